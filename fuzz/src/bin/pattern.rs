//! A name on the first line, and a filter's patterns on the others.
#![no_main]

#[path = "../../../workflow/src/trigger/pattern.rs"]
mod pattern;

use pattern::Patterns;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let lines: Vec<_> = input.split('\n').take(5).collect();
    let (name, patterns) = (lines[0], &lines[1..]);
    let admits = |patterns: &[&str]| Patterns::new(patterns).expect("any text is a pattern").admit(name);

    // Behind `**`, a pattern with a `!` refuses just what it matches.
    let matches =
        |pattern: &&&str| if pattern.starts_with('!') { !admits(&["**", pattern]) } else { admits(&[pattern]) };
    let last_match = patterns.iter().rfind(matches);
    assert_eq!(admits(patterns), last_match.is_some_and(|pattern| !pattern.starts_with('!')));

    let escaped: String = name.chars().flat_map(|character| ['\\', character]).collect();
    assert!(admits(&[&escaped]));
});
