//! Warnings about what is valid and would surprise its author only when it runs.

use serde_json::json;
use towline_protocol::{Action, spec::Contexts};

use super::{Findings, events::MAX_SCHEDULES, shape::Finding, suggestion};
use crate::{
    Schedule, Scope, Script, expression::Expression, plan::KNOWN_AT_DISPATCH, script::REFUSAL, trigger::DELIVERED,
    yaml::Node,
};

/// What the `github` context has.
const GITHUB: &[&str] = &[
    "action",
    "action_path",
    "action_ref",
    "action_repository",
    "action_status",
    "actor",
    "actor_id",
    "api_url",
    "artifacts",
    "artifacts_list",
    "base_ref",
    "env",
    "event",
    "event_name",
    "event_path",
    "graphql_url",
    "head_ref",
    "job",
    "output",
    "path",
    "ref",
    "ref_name",
    "ref_protected",
    "ref_type",
    "repository",
    "repository_id",
    "repository_owner",
    "repository_owner_id",
    "repositoryUrl",
    "retention_days",
    "run_attempt",
    "run_id",
    "run_number",
    "secret_source",
    "server_url",
    "sha",
    "state",
    "step_summary",
    "token",
    "triggering_actor",
    "workflow",
    "workflow_ref",
    "workflow_sha",
    "workspace",
];

pub(super) fn unnamed_secret(expression: &Expression) -> Option<Finding> {
    let is_known_early = |key: &Expression| key.check_names(KNOWN_AT_DISPATCH).is_ok();
    let all_named = expression.keys_of("secrets").into_iter().all(|key| key.is_some_and(is_known_early));
    let rule = "a job gets only the secrets that it names before it starts, as in `secrets.NAME` or \
                `secrets[matrix.name]`";
    (!all_named).then(|| Finding::Unsupported(rule.to_owned()))
}

pub(super) fn always_empty(expression: &Expression) -> Option<Finding> {
    let mut keys = expression.keys_of("github").into_iter().flatten().filter_map(Expression::as_literal_text);
    let key = keys.find(|key| !GITHUB.iter().any(|known| known.eq_ignore_ascii_case(key)))?;
    Some(Finding::Warning(format!(
        "`github.{key}` is always empty in Towline{}",
        suggestion(key, GITHUB.iter().copied())
    )))
}

/// Tries the row's script on an event whose free text is what people write.
pub(super) fn check_script(findings: &mut Findings, row: &Node) {
    let Some((node, run)) =
        row.get("run").and_then(|node| Some((node, node.text()?))).filter(|(_, run)| run.contains("github"))
    else {
        return;
    };
    let text = "it's some text";
    let (post, person) = (json!({"title": text, "body": text, "name": text}), json!({"name": text}));
    let commit = json!({"message": text, "author": person, "committer": person});
    let event = json!({
        "issue": post, "pull_request": post, "comment": post, "review": post, "discussion": post, "release": post,
        "head_commit": commit, "commits": [commit],
    });
    let (mut scope, _) = Scope::guarded(&Contexts::from_iter([("github".to_owned(), json!({"event": event}))]));
    scope.share_room_with(&findings.trials);
    let shell = row.get("shell").and_then(|shell| shell.written().split(' ').next()).unwrap_or("sh");
    if let Err(refusal) = Script::render(run, shell, &scope)
        && refusal.contains(REFUSAL)
    {
        findings
            .note(node, Finding::Warning(format!("this step is refused unless the text is a single word: {refusal}")));
    }
}

/// The inputs that a built-in action lacks, or does not act on.
pub(super) fn check_inputs(findings: &mut Findings, action: Action, step: &Node) {
    let given = step.get("with").map(Node::entries).unwrap_or_default();
    let is_computed = step.get("with").is_some_and(|inputs| inputs.text().is_some());
    for name in action.required_inputs() {
        if !is_computed && !given.iter().any(|(key, _)| key.written().eq_ignore_ascii_case(name)) {
            findings.note(step, Finding::Warning(format!("this step fails without `{name}` under `with`")));
        }
    }
    for (key, _) in given.iter().filter(|(key, _)| !action.knows_input(key.written())) {
        let hint = suggestion(key.written(), action.inputs().iter().copied());
        findings.note(key, Finding::Warning(format!("`{}` has no effect in Towline{hint}", key.written())));
    }
}

/// Finding that one never comes takes a while, so no more are tried than a workflow may have.
pub(super) fn check_schedules(findings: &mut Findings, on: &Node) {
    for node in on.get("schedule").map(Node::one_or_many).unwrap_or_default().iter().take(MAX_SCHEDULES) {
        if Schedule::read(&node.to_json()).is_ok_and(|schedule| schedule.next_after(Default::default()).is_none()) {
            findings.note(node, Finding::Warning("this schedule never comes".to_owned()));
        }
    }
}

/// The events under `on` that no webhook or schedule is taken for.
pub(super) fn check_events(findings: &mut Findings, on: &Node) {
    let keys = on.entries().iter().map(|(key, _)| key);
    for event in keys.chain(on.one_or_many()).filter(|event| super::events::is_known(event.written())) {
        let name = event.written();
        if !DELIVERED.contains(&name) && !["workflow_dispatch", "workflow_call"].contains(&name) {
            findings.note(event, Finding::Warning(format!("Towline starts no run on `{name}`")));
        }
    }
}
