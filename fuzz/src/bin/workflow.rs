//! A workflow's file, from its bytes to the specs of its jobs.
#![no_main]

use towline_workflow::{Verdict, check, decode};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = decode(bytes) else { return };
    let Verdict { workflow, warnings } = check(&text);
    // The parser puts the end of the file on a line of its own.
    let lines = 1..=text.matches(['\n', '\r']).count() + 2;
    for diagnostic in warnings.iter().chain(workflow.as_ref().err().into_iter().flatten()) {
        assert!(lines.contains(&diagnostic.line) && diagnostic.column > 0, "{diagnostic:?}");
    }
    match workflow {
        Ok(workflow) => {
            assert!(workflow.jobs.iter().all(|job| !job.key().starts_with("__")), "a reserved id");
            towline_fuzz::plan(&workflow);
        }
        Err(faults) => assert!(!faults.is_empty()),
    }
});
