//! One text as an expression, a condition and a template.
#![no_main]

use std::sync::LazyLock;

use serde_json::json;
use towline_workflow::{Scope, evaluate};

static SCOPE: LazyLock<Scope> = LazyLock::new(|| {
    let contexts = json!({
        "github": {"ref": "refs/heads/main", "event": {"commits": [{"id": 1, "added": ["a", "ß"]}, {"id": null}]}},
        "needs": {"a": {"result": "success", "outputs": {"list": "[1, 2.5, {}]"}}},
    });
    Scope::of(contexts.as_object().unwrap())
});

libfuzzer_sys::fuzz_target!(|source: &str| {
    let _ = (SCOPE.holds(Some(source), true), SCOPE.render_text(source));
    let quoted = format!("${{{{ '{}' }}}}", source.replace('\'', "''"));
    assert_eq!(&*SCOPE.render_text(&quoted).unwrap(), source);

    let Ok(value) = evaluate(source, &SCOPE) else { return };
    assert_eq!(*SCOPE.render_text(&format!("${{{{ {source} }}}}")).unwrap(), *value.to_text());
    for (wrapped, expected) in [
        (format!("({source})"), value.to_json()),
        (format!("!({source})"), json!(!value.is_truthy())),
        (format!("format('{{0}}', {source})"), json!(*value.to_text())),
    ] {
        match evaluate(&wrapped, &SCOPE) {
            Ok(found) => assert_eq!(found.to_json(), expected, "{wrapped}"),
            Err(fault) => assert!(fault.contains("levels deep") || fault.contains("bytes of text"), "{fault}"),
        }
    }
});
