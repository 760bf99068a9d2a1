//! What a step writes to `GITHUB_ENV`, and the same text as an outsider's, of which a step makes one variable.
#![no_main]

#[allow(dead_code)]
#[path = "../../../sandbox-runner/src/job/files.rs"]
mod files;

use serde_json::json;
use towline_workflow::{OutsiderText, Scope};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let folder = tempfile::tempdir().unwrap();
    let files = files::Files::create(&folder.path().join("step")).unwrap();
    let read = |written: &str, outsider: &OutsiderText| {
        std::fs::write(folder.path().join("step.env"), written).unwrap();
        files.env(outsider).unwrap_or_default()
    };
    for (name, _) in read(text, &OutsiderText::default()) {
        assert!(!name.is_empty() && !name.contains(['=', '\n']), "{name:?}");
    }

    // As by `echo "TITLE=$TITLE" >> "$GITHUB_ENV"`.
    let (_, outsider) = Scope::guarded(json!({"github": {"event": {"title": text}}}).as_object().unwrap());
    let variables = read(&format!("TITLE={text}\n"), &outsider);
    assert!(variables.len() <= 1, "an outsider has set a variable: {variables:?}");
});
