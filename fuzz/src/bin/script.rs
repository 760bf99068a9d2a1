//! A `run:`, and after a NUL the title of an outsider's pull request.
#![no_main]

use serde_json::json;
use towline_workflow::{Scope, Script, shell_command};

const COMMAND: &str = "$(canary)";

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (run, title) = input.split_once('\0').unwrap_or((input, ""));
    let _ = shell_command(run);
    // An author may write it.
    if run.contains("canary") {
        return;
    }
    let title = format!("{title}{COMMAND}");
    let event = json!({"title": title, "list": ["word", title], "json": json!([title]).to_string()});
    let contexts = json!({
        "github": {"head_ref": title, "event": event},
        "needs": {"a": {"outputs": {"title": title}}},
    });
    let (scope, _) = Scope::guarded(contexts.as_object().unwrap());
    for shell in ["bash", "python"] {
        let Ok(Script { text, variables }) = Script::render(run, shell, &scope) else { continue };
        assert!(!text.contains(COMMAND), "{text}");
        assert!(shell == "bash" || variables.is_empty());
        assert!(variables.iter().all(|(name, value)| text.contains(name) && !value.contains('\0')));
    }
});
