//! GitHub's filter patterns, for branches, tags and paths.

use regex_automata::meta::Regex;

/// A list in which the last pattern that matches decides, and a `!` turns it against.
pub(super) struct Patterns {
    /// Last first, since the first of several that match is the one found.
    regex: Regex,
    is_positive: Vec<bool>,
}

impl Patterns {
    pub(super) fn new(patterns: &[&str]) -> Result<Self, String> {
        let read = |pattern: &&str| match pattern.strip_prefix('!') {
            Some(negated) => (translate(negated), false),
            None => (translate(pattern), true),
        };
        let (regexes, is_positive): (Vec<_>, _) = patterns.iter().rev().map(read).unzip();
        let regex = Regex::new_many(&regexes).map_err(|_| "its patterns are too many or too long".to_owned())?;
        Ok(Self { regex, is_positive })
    }

    pub(super) fn admit(&self, name: &str) -> bool {
        self.regex.find(name).is_some_and(|found| self.is_positive[found.pattern().as_usize()])
    }
}

fn translate(pattern: &str) -> String {
    let literal = |character: char| format!(r"\x{{{:x}}}", u32::from(character));
    let (mut regex, mut rest, mut can_repeat) = (String::from("^(?s:"), pattern, false);
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let (part, left, is_one) = match first {
            // It also stands for no folder at all.
            '*' if let Some(left) = after.strip_prefix("*/") => ("(?:.*/)?".to_owned(), left, false),
            '*' if after.starts_with('*') => (".*".to_owned(), after.trim_start_matches('*'), false),
            '*' => ("[^/]*".to_owned(), after, false),
            '?' | '+' if can_repeat => (first.to_string(), after, false),
            '[' if let Some((class, left)) = after.split_once(']')
                && is_class(class) =>
            {
                (format!("[{class}]"), left, true)
            }
            '\\' if let Some(next) = after.chars().next() => (literal(next), &after[next.len_utf8()..], true),
            _ => (literal(first), after, true),
        };
        regex.push_str(&part);
        (rest, can_repeat) = (left, is_one);
    }
    regex + ")$"
}

/// Letters, digits, `.` and `_`, and ranges of them in order.
fn is_class(class: &str) -> bool {
    let is_member = |byte: &u8| byte.is_ascii_alphanumeric() || b"._".contains(byte);
    let mut rest = class.as_bytes();
    loop {
        rest = match rest {
            [from, b'-', to, left @ ..] if is_member(from) && is_member(to) && from <= to => left,
            [member, left @ ..] if is_member(member) => left,
            [] | [b'-'] => return !class.is_empty(),
            _ => return false,
        };
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn patterns_mean_what_they_do_on_github() {
        for (patterns, admitted, refused) in [
            ("feature/*", "feature/a", "feature/a/b feature xfeature/a"),
            ("feature/**", "feature/a feature/a/b", "features/a"),
            ("*", "main", "a/b"),
            ("v[12].[0-9]+.[0-9]+", "v1.10.1 v2.0.0", "v3.0.0 v1x1.1 v1..1"),
            ("*.jsx?", "a.js a.jsx", "a.jsxx a.j d/a.js"),
            ("**.js", "a.js a/b/c.js", "a.json"),
            ("docs/**/*.md", "docs/a.md docs/x/y/ü.md", "a.md docsa.md"),
            ("**/README.md", "README.md a/README.md", "aREADME.md"),
            ("*.md !README.md", "a.md", "README.md"),
            ("*.md !README.md README*", "a.md README.md README.doc", "b"),
            (r"a\*b c\+\+ (x)|$", "a*b c++ (x)|$", "axb cc x"),
        ] {
            let list = Patterns::new(&patterns.split(' ').collect::<Vec<_>>()).unwrap();
            admitted.split(' ').for_each(|name| assert!(list.admit(name), "{patterns} must admit {name}"));
            refused.split(' ').for_each(|name| assert!(!list.admit(name), "{patterns} must refuse {name}"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]
        #[test]
        fn any_text_is_a_pattern(pattern in r"[-*?+\[\]\\!a-c/.é^&~]{0,12}") {
            prop_assert!(Patterns::new(&[&pattern]).is_ok());
        }
    }
}
