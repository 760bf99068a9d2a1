//! A lock file, and the jobs that a run generates.
#![no_main]

use towline_fuzz::{assert_survives_json, plan};
use towline_workflow::{JobTemplate, Lock, check_compiled};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(lock) = Lock::parse(bytes) {
        assert_survives_json(&lock);
        lock.workflows.iter().flat_map(|compiled| check_compiled(compiled).workflow).for_each(|it| plan(&it));
    }
    let existing = ["lint".to_owned()];
    for job in JobTemplate::default().generated(&String::from_utf8_lossy(bytes), &existing).unwrap_or_default() {
        assert!(!job.key().eq_ignore_ascii_case(&existing[0]));
        assert_survives_json(&job);
    }
});
