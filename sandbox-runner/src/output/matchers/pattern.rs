//! An ECMAScript regular expression, searched in linear time unless it needs backtracking.

use std::{ops::Range, sync::Arc, time::Duration};

use regex_automata::meta::Regex;
use regex_syntax::hir::{Hir, HirKind};

use super::{
    backtracker::{Backtracker, TimedOut},
    translation::translate,
};

const MAX_BYTES: usize = 4 * 1024;
const MAX_COMPILED_BYTES: usize = 1024 * 1024;

/// Where each group has matched. The first is the whole match.
pub(super) type Groups = Vec<Option<Range<usize>>>;

pub(super) struct Pattern {
    /// It matches every line that the expression does.
    linear: Regex,
    /// Has the last word, where `linear` matches other lines too.
    backtracking: Option<Arc<regress::Regex>>,
    required_texts: Option<Vec<Vec<u8>>>,
}

impl Pattern {
    /// An error completes "the expression …".
    pub(super) fn new(expression: &str) -> Result<Self, String> {
        let too_large = || "is too large".to_owned();
        // First, since the parser of `regress` has no limit on its depth.
        let translation =
            Some(expression).filter(|it| it.len() <= MAX_BYTES).and_then(translate).ok_or_else(too_large)?;
        let backtracking = regress::Regex::new(expression).map_err(|error| format!("is not valid: {error}"))?;
        let tree = regex_syntax::parse(&translation.text).map_err(|_| "is not supported".to_owned())?;
        let config = Regex::config().nfa_size_limit(Some(MAX_COMPILED_BYTES));
        Ok(Self {
            linear: Regex::builder().configure(config).build_from_hir(&tree).map_err(|_| too_large())?,
            backtracking: (!translation.is_exact).then(|| backtracking.into()),
            required_texts: required_texts(&tree),
        })
    }

    /// With the whole match.
    pub(super) fn group_count(&self) -> usize {
        self.linear.captures_len()
    }

    /// A line that matches has one of them.
    pub(super) fn required_texts(&self) -> Option<&[Vec<u8>]> {
        self.required_texts.as_deref()
    }

    pub(super) fn may_match(&self, line: &str) -> bool {
        self.linear.is_match(line)
    }

    pub(super) fn find(
        &self,
        line: &str,
        backtracker: &mut Backtracker,
        limit: Duration,
    ) -> Result<Option<Groups>, TimedOut> {
        if !self.may_match(line) {
            return Ok(None);
        }
        if let Some(regex) = &self.backtracking {
            return backtracker.find(regex, line, limit);
        }
        let mut captures = self.linear.create_captures();
        self.linear.captures(line, &mut captures);
        Ok(captures.is_match().then(|| captures.iter().map(|span| span.map(|span| span.range())).collect()))
    }
}

/// Of a sequence, those of the part whose shortest is longest, and so likely rarest.
fn required_texts(tree: &Hir) -> Option<Vec<Vec<u8>>> {
    match tree.kind() {
        HirKind::Literal(literal) => Some(vec![literal.0.to_vec()]),
        HirKind::Capture(group) => required_texts(&group.sub),
        HirKind::Repetition(repetition) if repetition.min > 0 => required_texts(&repetition.sub),
        HirKind::Concat(parts) => {
            parts.iter().filter_map(required_texts).max_by_key(|texts| texts.iter().map(Vec::len).min())
        }
        HirKind::Alternation(choices) => Some(choices.iter().map(required_texts).collect::<Option<Vec<_>>>()?.concat()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    #[rustfmt::skip]
    const PARTS: &[&str] = &[
        "a", "b", "é", "1", " ", "-", "&&", "~", "#", ".", "^", "$", "|", "(", "(", ")", ")", "(?:", "(?<n>", "(?=", "(?!",
        "(?<=", "(?<!", "(?i:", "[", "[", "[^", "]", "]", "*", "+", "?", "{", "}", "{2}", "{1,2}", "{,2}", r"\d", r"\D",
        r"\s", r"\S", r"\w", r"\W", r"\b", r"\B", r"\1", r"\61", r"\k<n>", r"\x61", r"\u00e9", r"\x", r"\cI", r"\c", r"\t",
        r"\-", r"\<", r"\a", r"\\", r"\]",
    ];

    fn texts(groups: Option<Groups>, line: &str) -> Option<Vec<&str>> {
        Some(groups?.into_iter().map(|group| group.map_or("", |range| &line[range])).collect())
    }

    #[test]
    fn only_lookaround_and_the_like_need_backtracking() {
        let needs_it = |expression| Pattern::new(expression).unwrap().backtracking.is_some();
        assert!(!needs_it(r#"^(?:\s+\d+\>)?([^\s].*?)[\(:](?<line>\d{1,5})\b\"[\w-.]\x1b(a+)+$"#));
        assert_eq!([r"a(?!b)", r"(a)\1", r"(?i:a)"].map(needs_it), [true; 3]);
    }

    #[test]
    fn the_longest_required_texts_are_chosen() {
        let required = |expression| Pattern::new(expression).unwrap().required_texts;
        assert_eq!(required(r"^(.+):(optional)? *(error|warning)\s"), Some(vec![b"error".into(), b"warning".into()]));
        assert_eq!(required(r"error|\d"), None);
    }

    #[test]
    fn a_huge_expression_is_refused() {
        for expression in ["(".repeat(2_000) + &")".repeat(2_000), "a".repeat(5_000), "(?=(.{999}){999})".to_owned()] {
            assert_eq!(Pattern::new(&expression).err().as_deref(), Some("is too large"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_finds_what_backtracking_alone_finds(
            parts in prop::collection::vec(select(PARTS), 1..7),
            lines in prop::collection::vec(r"[abAé1 \t\u{a0}&<\\cx{}\]-]{0,5}", 12),
        ) {
            let expression = parts.concat();
            let (pattern, reference) = (Pattern::new(&expression), regress::Regex::new(&expression));
            prop_assert_eq!(pattern.is_ok(), reference.is_ok(), "{}", expression);
            let (Ok(pattern), Ok(reference)) = (pattern, reference) else { return Ok(()) };
            let mut backtracker = Backtracker::default();
            for line in &lines {
                let found = pattern.find(line, &mut backtracker, Duration::from_secs(60)).ok().unwrap();
                let expected = reference.find(line).map(|found| found.groups().collect());
                let has = |text: &Vec<u8>| memchr::memmem::find(line.as_bytes(), text).is_some();
                prop_assert!(expected.is_none() || pattern.required_texts().is_none_or(|all| all.iter().any(has)));
                prop_assert_eq!(texts(found, line), texts(expected, line), "{} in {:?}", expression, line);
            }
        }
    }
}
