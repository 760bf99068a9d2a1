//! Hides secrets in a stream. It holds back only what could be the beginning of one.

use std::{
    borrow::Cow,
    cell::OnceCell,
    collections::BTreeSet,
    ops::{Bound, Range},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use aho_corasick::AhoCorasick;

use super::{forms::forms, sieve::Sieve};

pub(super) const MASK: &str = "***";
/// A shorter secret is hidden only as a word of its own: `test` would else take a bite out of `latest`.
const MIN_INSIDE_WORD_BYTES: usize = 6;
/// Of all forms together.
const MAX_BYTES: usize = 32 * 1024 * 1024;
const SIEVED_BYTES: usize = 4 * 1024;

#[derive(Clone, Default)]
pub(super) struct SharedMasks(Arc<Mutex<Masks>>);

#[derive(Default)]
pub(super) struct Masks {
    forms: BTreeSet<String>,
    bytes: usize,
    longest: usize,
    /// Built when it is next needed, since values often come many at a time.
    searcher: Option<AhoCorasick>,
    /// Likewise, but only for a text that is worth it.
    sieve: OnceCell<Option<Sieve>>,
    /// Something could not be masked, so nothing may be shown.
    has_given_up: bool,
}

#[derive(Default)]
pub(super) struct MaskedStream {
    /// What was last passed on, and then what is held back.
    text: String,
    passed: usize,
    /// How much of `text` is known to be part of a secret whose mask has been written.
    hidden: usize,
}

impl SharedMasks {
    pub(super) fn lock(&self) -> MutexGuard<'_, Masks> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Masks {
    /// Tells whether there was room for it.
    pub(super) fn add(&mut self, secret: &str) -> bool {
        for form in forms(secret) {
            let length = form.len();
            if !self.has_given_up && self.forms.insert(form) {
                (self.bytes, self.longest, self.searcher) = (self.bytes + length, self.longest.max(length), None);
                self.sieve.take();
                self.has_given_up = self.bytes > MAX_BYTES;
            }
        }
        !self.has_given_up
    }

    pub(super) fn is_empty(&self) -> bool {
        self.forms.is_empty() && !self.has_given_up
    }

    pub(super) fn give_up(&mut self) {
        self.has_given_up = true;
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.has_given_up
    }

    pub(super) fn apply(&mut self, text: &str) -> String {
        if self.has_given_up && !text.is_empty() {
            MASK.to_owned()
        } else {
            MaskedStream::default().push(text, true, self).into_owned()
        }
    }

    /// The secrets that begin within `starts`, in order. Those that overlap are one.
    fn find(&mut self, text: &str, starts: Range<usize>) -> Vec<Range<usize>> {
        let sieve = (text.len() >= SIEVED_BYTES).then(|| self.sieve.get_or_init(|| Sieve::of(&self.forms)).as_ref());
        if sieve.flatten().is_some_and(|sieve| sieve.rules_out(text)) {
            return Vec::new();
        }
        if self.searcher.is_none() {
            self.searcher = AhoCorasick::new(&self.forms).ok();
            self.has_given_up |= self.searcher.is_none();
        }
        let is_word = |character: Option<char>| character.is_some_and(char::is_alphanumeric);
        let stands_alone = |found: &Range<usize>| {
            let joins = |edge| is_word(text[..edge].chars().next_back()) && is_word(text[edge..].chars().next());
            // A colour's escape sequence ends in a letter, and is no part of a word.
            let follows_colour = || {
                text[..found.start]
                    .strip_suffix('m')
                    .is_some_and(|before| before.ends_with(|it: char| it.is_ascii_digit() || it == '['))
            };
            !joins(found.end) && (!joins(found.start) || follows_colour())
        };
        let all =
            self.searcher.iter().flat_map(|searcher| searcher.find_overlapping_iter(text)).map(|found| found.range());
        let mut found: Vec<Range<usize>> = Vec::new();
        for mut next in all.filter(|found| {
            starts.contains(&found.start) && (found.len() >= MIN_INSIDE_WORD_BYTES || stands_alone(found))
        }) {
            // They come in the order of their ends.
            while let Some(earlier) = found.pop_if(|earlier| earlier.end > next.start) {
                next.start = next.start.min(earlier.start);
            }
            found.push(next);
        }
        found
    }

    /// Where the end of `text` begins to be the beginning of a secret. A short one also waits for what follows it.
    fn undecided_from(&self, text: &str, from: usize) -> usize {
        let first = text.len().saturating_sub(self.longest).max(from);
        let is_undecided = |rest: &str| {
            let mut from_here = self
                .forms
                .range::<str, _>((Bound::Included(rest), Bound::Unbounded))
                .take_while(|form| form.starts_with(rest));
            from_here.any(|form| form.len() > rest.len() || form.len() < MIN_INSIDE_WORD_BYTES)
        };
        (first..text.len()).find(|&start| text.get(start..).is_some_and(is_undecided)).unwrap_or(text.len())
    }
}

impl MaskedStream {
    /// Returns what can be shown now; with `is_last`, all that is left.
    pub(super) fn push<'a>(&'a mut self, text: &'a str, is_last: bool, masks: &mut Masks) -> Cow<'a, str> {
        if masks.is_empty() {
            return text.into();
        }
        // A little of what was passed on stays, to tell whether a short secret begins a word.
        let kept = self.text.floor_char_boundary(self.passed.saturating_sub(2));
        self.text.drain(..kept);
        (self.passed, self.hidden) = (self.passed - kept, self.hidden.saturating_sub(kept));
        self.text.push_str(text);
        let decided = if is_last { self.text.len() } else { masks.undecided_from(&self.text, self.passed) };
        let found = masks.find(&self.text, self.passed..decided);
        if masks.has_given_up {
            *self = Self::default();
            return "".into();
        }
        let (mut shown, mut position) = (String::new(), self.passed.max(self.hidden));
        for found in found {
            if found.start >= position {
                shown.push_str(&self.text[position..found.start]);
                shown.push_str(MASK);
            }
            position = position.max(found.end);
        }
        (self.passed, self.hidden) = (decided, position);
        let rest = self.text.get(position..decided).unwrap_or_default();
        if shown.is_empty() { rest.into() } else { (shown + rest).into() }
    }
}

#[cfg(test)]
mod tests {
    use base64::{Engine, engine::general_purpose::STANDARD};
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn masks(secrets: &[impl AsRef<str>]) -> Masks {
        let mut masks = Masks::default();
        assert!(secrets.iter().all(|secret| masks.add(secret.as_ref())));
        masks
    }

    #[test]
    fn only_what_could_begin_a_secret_is_held_back() {
        let (mut masks, mut stream) = (masks(&["tok-12345678"]), MaskedStream::default());
        let shown = ["....", " tok-123", "45678", "\ntok-1", "x"]
            .map(|write| stream.push(write, false, &mut masks).into_owned());
        assert_eq!(shown, ["....", " ", "***", "\n", "tok-1x"]);
    }

    #[test]
    fn a_long_text_is_masked_also_of_a_secret_that_is_added_later() {
        let (first, later, filler) = ("the-first-long-secret", "a-later-and-longer-secret", ".".repeat(SIEVED_BYTES));
        let mut masks = masks(&[first]);
        assert_eq!(masks.apply(&format!("{filler}{later}")), format!("{filler}{later}"));
        assert!(masks.sieve.get().unwrap().is_some() && masks.add(later));
        for secret in [first, later] {
            assert_eq!(masks.apply(&format!("{filler}{secret}")), format!("{filler}***"));
        }
    }

    #[test]
    fn innocent_output_keeps_its_face() {
        let mut masks = masks(&[
            "{\n  \"key\": \"s3cr3t value\",\n  \"n\": [\n  1\n  ]\n}\n",
            "test",
            " ",
            "-----BEGIN KEY-----\nAAAABBBB\n-----END KEY-----",
        ]);
        let innocent = "{ [ 1 ] }\n}\nthe latest testing\n-----BEGIN KEY-----\n";
        assert_eq!(masks.apply(innocent), innocent);
        assert_eq!(
            masks.apply("a test, \x1b[31mtest\x1b[0m; key: s3cr3t value, AAAABBBB"),
            "a ***, \x1b[31m***\x1b[0m; *** ***"
        );
    }

    #[test]
    fn encoded_forms_are_hidden() {
        let mut masks = masks(&["pa'ss \"wörd\"/1+2"]);
        for form in [
            r#"pa'ss \"wörd\"/1+2"#,
            r#"pa'ss \"w\u00f6rd\"/1+2"#,
            "pa%27ss%20%22w%C3%B6rd%22%2F1%2B2",
            "pa%27ss+%22w%C3%B6rd%22%2F1%2B2",
            "pa'ss%20%22w%C3%B6rd%22%2F1%2B2",
            r#"pa'\''ss "wörd"/1+2"#,
            r#"pa\'ss\ \"wörd\"/1+2"#,
            "cGEnc3MgInfDtnJkIi8xKzIK",
        ] {
            assert_eq!(masks.apply(&format!("<{form}>")), "<***>", "{form}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn where_the_writes_fall_changes_nothing_and_no_secret_is_left(
            secrets in prop::collection::vec("[abé]{1,4}[ \n]?[abé]{1,5}", 1..4),
            writes in prop::collection::vec("[abé \n]{0,9}", 0..12),
        ) {
            let (mut masks, mut stream) = (masks(&secrets), MaskedStream::default());
            let mut shown: String = writes.iter().map(|write| stream.push(write, false, &mut masks).into_owned()).collect();
            shown += &stream.push("", true, &mut masks);
            prop_assert_eq!(&shown, &masks.apply(&writes.concat()));
            prop_assert!(!secrets.iter().any(|secret| secret.len() >= MIN_INSIDE_WORD_BYTES && shown.contains(secret)));
        }

        #[test]
        fn a_secret_is_hidden_inside_any_base64(secret in "[!-~]{9,70}", before in "[a-z]{0,60}", after in "[a-z]{0,5}") {
            let encoded = STANDARD.encode(format!("{before}{secret}{after}")).into_bytes();
            let wrapped = String::from_utf8(encoded.chunks(76).collect::<Vec<_>>().join(&b'\n')).unwrap();
            let left = masks(&[&secret]).apply(&wrapped).replace(MASK, "").replace('\n', "").len();
            prop_assert!(left <= (before.len() + after.len()) * 4 / 3 + 6, "{left} characters are left");
        }
    }
}
