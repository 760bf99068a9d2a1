//! The syntax of `on`.

use serde_json::Value as Json;
use towline_protocol::parse_duration;

use super::shape::{Field, Finding, Shape, Shape::*, fields, key, required};
use crate::{Schedule, plan::check_input};

/// An event that takes nothing, or these groups of keys.
macro_rules! event {
    ($name:literal $(, $group:expr)*) => {
        key($name, Either(&[Null, Mapping(&[fields(concat!("`", $name, "`"), &[$($group),*])])]))
    };
}

macro_rules! types {
    ($($name:literal),*) => {
        &[key("types", OneOrMany(&Shape::KnownWord(&[$($name),*])))]
    };
}

pub(super) const ON: Shape = Either(&[Mapping(&[fields("`on`", &[EVENTS])]), OneOrMany(&Checked(&NonEmpty, is_event))]);

const PATTERNS: Shape = OneOrMany(&NonEmpty);
const REFS: Shape = OneOrMany(&Checked(&NonEmpty, is_short_ref));
const FILES: Shape = OneOrMany(&Checked(&NonEmpty, is_from_root));
const BRANCHES: &[Field] = &[key("branches", Checked(&REFS, admits_any)), key("branches-ignore", REFS)];
const TAGS: &[Field] = &[key("tags", Checked(&REFS, admits_any)), key("tags-ignore", REFS)];
const PATHS: &[Field] = &[key("paths", Checked(&FILES, admits_any)), key("paths-ignore", FILES)];
const EDITS: &[Field] = types!("created", "edited", "deleted");
const PULL_REQUEST: &[Field] = types!(
    "assigned",
    "unassigned",
    "labeled",
    "unlabeled",
    "opened",
    "edited",
    "closed",
    "reopened",
    "synchronize",
    "converted_to_draft",
    "ready_for_review",
    "locked",
    "unlocked",
    "enqueued",
    "dequeued",
    "milestoned",
    "demilestoned",
    "review_requested",
    "review_request_removed",
    "auto_merge_enabled",
    "auto_merge_disabled",
    "stacked"
);
const ISSUES: &[Field] = types!(
    "opened",
    "edited",
    "deleted",
    "transferred",
    "pinned",
    "unpinned",
    "closed",
    "reopened",
    "assigned",
    "unassigned",
    "labeled",
    "unlabeled",
    "locked",
    "unlocked",
    "milestoned",
    "demilestoned",
    "typed",
    "untyped",
    "field_added",
    "field_removed"
);
const DISCUSSION: &[Field] = types!(
    "created",
    "edited",
    "deleted",
    "transferred",
    "pinned",
    "unpinned",
    "labeled",
    "unlabeled",
    "locked",
    "unlocked",
    "category_changed",
    "answered",
    "unanswered"
);

const EVENTS: &[Field] = &[
    event!("branch_protection_rule", EDITS),
    event!("check_run", types!("created", "rerequested", "completed", "requested_action")),
    event!("check_suite", types!("completed")),
    event!("create"),
    event!("delete"),
    event!("deployment"),
    event!("deployment_status"),
    event!("discussion", DISCUSSION),
    event!("discussion_comment", EDITS),
    event!("fork"),
    event!("gollum"),
    event!(
        "image_version",
        types!("created", "ready", "deleted"),
        &[key("names", PATTERNS), key("versions", PATTERNS)]
    ),
    event!("issue_comment", EDITS),
    event!("issues", ISSUES),
    event!("label", EDITS),
    event!("merge_group", types!("checks_requested"), BRANCHES),
    event!("milestone", types!("created", "closed", "opened", "edited", "deleted")),
    event!("page_build"),
    event!("project", types!("created", "updated", "closed", "reopened", "edited", "deleted")),
    event!("project_card", types!("created", "moved", "converted", "edited", "deleted")),
    event!("project_column", types!("created", "updated", "moved", "deleted")),
    event!("public"),
    event!("pull_request", PULL_REQUEST, BRANCHES, PATHS),
    event!("pull_request_comment", EDITS),
    event!("pull_request_review", types!("submitted", "edited", "dismissed")),
    event!("pull_request_review_comment", EDITS),
    event!("pull_request_target", PULL_REQUEST, BRANCHES, PATHS),
    event!("push", BRANCHES, TAGS, PATHS),
    event!("registry_package", types!("published", "updated")),
    event!("release", types!("published", "unpublished", "created", "edited", "deleted", "prereleased", "released")),
    event!("repository_dispatch", &[key("types", PATTERNS)]),
    key("schedule", Checked(&List(&Checked(&SCHEDULE, is_schedule)), are_few)),
    event!("status"),
    event!("watch", types!("started")),
    key(
        "workflow_call",
        Checked(&Either(&[Null, Mapping(&[fields("`workflow_call`", &[CALL])])]), |_| {
            Err(Finding::Warning(
                "Towline cannot call a workflow, so the inputs of `workflow_call` are empty".to_owned(),
            ))
        }),
    ),
    event!("workflow_dispatch", &[key("inputs", Map(&Either(&[Null, Checked(&DISPATCH_INPUT, has_valid_default)])))]),
    event!("workflow_run", types!("requested", "completed", "in_progress"), BRANCHES, &[key("workflows", PATTERNS)]),
];

pub(super) const MAX_SCHEDULES: usize = 100;
const DURATION: Shape = Checked(&NonEmpty, |text| Ok(parse_duration(text.as_str().unwrap_or_default()).map(drop)?));
const CRON: Shape = Checked(&NonEmpty, |cron| Ok(Schedule::check_cron(cron.as_str().unwrap_or_default())?));
const MISSED: &[Field] = &[key("missed", Word(&["skip", "latest", "all"])), key("missed-within", DURATION)];
const SCHEDULE: Shape = Mapping(&[
    fields("a schedule", &[&[required("cron", CRON), key("timezone", NonEmpty)], MISSED]),
    fields("a schedule with an interval", &[&[required("every", DURATION)], MISSED]),
]);
const DESCRIBED: &[Field] = &[key("description", Text), key("required", Boolean)];

const DISPATCH_INPUT: Shape = Mapping(&[fields(
    "an input",
    &[
        DESCRIBED,
        &[
            key("type", Word(&["string", "boolean", "number", "choice", "environment"])),
            key("default", Text),
            key("options", List(&Text)),
        ],
    ],
)]);

const CALL_INPUT: &[Field] = &[
    required("type", Word(&["string", "boolean", "number"])),
    key("default", With(&["github", "inputs", "vars"], &Text)),
];
const CALL_OUTPUT: &[Field] =
    &[key("description", Text), required("value", With(&["github", "inputs", "vars", "jobs"], &Text))];
const CALL: &[Field] = &[
    key("inputs", Map(&Mapping(&[fields("an input of a called workflow", &[DESCRIBED, CALL_INPUT])]))),
    key("secrets", Map(&Either(&[Null, Mapping(&[fields("a secret", &[DESCRIBED])])]))),
    key("outputs", Map(&Mapping(&[fields("an output", &[CALL_OUTPUT])]))),
];

pub(super) fn is_known(name: &str) -> bool {
    EVENTS.iter().any(|event| event.key == name)
}

fn is_event(name: &Json) -> Result<(), Finding> {
    let name = name.as_str().unwrap_or_default();
    let hint = || super::suggestion(name, EVENTS.iter().map(|event| event.key));
    if is_known(name) { Ok(()) } else { Err(format!("unknown event `{name}`{}", hint()).into()) }
}

fn is_schedule(schedule: &Json) -> Result<(), Finding> {
    Ok(Schedule::read(schedule).map(drop)?)
}

fn is_short_ref(pattern: &Json) -> Result<(), Finding> {
    let is_whole = pattern.as_str().is_some_and(|it| it.starts_with("refs/heads/") || it.starts_with("refs/tags/"));
    warn_unless(!is_whole, "this is matched against the name without `refs/heads/` or `refs/tags/`")
}

fn is_from_root(pattern: &Json) -> Result<(), Finding> {
    let pattern = pattern.as_str().unwrap_or_default().trim_start_matches('!');
    let is_odd = pattern.starts_with('/') || pattern.starts_with("./") || pattern.ends_with('/');
    warn_unless(!is_odd, "this matches no file: a folder's files are written like `src/**`")
}

fn admits_any(patterns: &Json) -> Result<(), Finding> {
    let patterns = patterns.as_array().map_or(&[][..], Vec::as_slice);
    let are_all_negated = patterns.iter().all(|pattern| pattern.as_str().is_some_and(|it| it.starts_with('!')));
    warn_unless(
        patterns.is_empty() || !are_all_negated,
        "with only `!` patterns this matches nothing; put `'**'` first",
    )
}

fn warn_unless(holds: bool, advice: &str) -> Result<(), Finding> {
    if holds { Ok(()) } else { Err(Finding::Warning(advice.to_owned())) }
}

fn are_few(schedules: &Json) -> Result<(), Finding> {
    let count = schedules.as_array().map_or(0, Vec::len);
    if count > MAX_SCHEDULES { Err(format!("a workflow has at most {MAX_SCHEDULES} schedules").into()) } else { Ok(()) }
}

/// Only a warning, since the input can still be given.
fn has_valid_default(input: &Json) -> Result<(), Finding> {
    input
        .get("default")
        .map_or(Ok(()), |default| check_input(input, default).map(drop))
        .map_err(|fault| Finding::Warning(format!("the default {fault}")))
}
