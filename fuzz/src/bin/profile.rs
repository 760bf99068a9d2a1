//! A `profile.yml`, and the same text as a prompt's template.
#![no_main]

use towline_protocol::task::Profile;
use towline_workflow::{ProfileText, fill_prompt};

libfuzzer_sys::fuzz_target!(|text: &str| {
    assert!(fill_prompt(text, |_| String::new()).len() <= text.len());
    let mut profile = Profile::default();
    match ProfileText::parse(text).and_then(|parsed| parsed.apply(&mut profile)) {
        Ok(()) => towline_fuzz::assert_survives_json(&profile),
        Err(fault) => assert!(fault.split_once(": ").is_some_and(|(line, _)| line.parse::<usize>().is_ok()), "{fault}"),
    }
});
