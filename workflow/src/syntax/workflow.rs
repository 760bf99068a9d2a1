//! The syntax of a workflow: GitHub's, with the contexts that it allows in each place, and Towline's own keys.

use serde_json::Value as Json;
use towline_protocol::uses::Uses;

use super::{
    events::ON,
    shape::{Field, Fields, Finding, Names, Shape, Shape::*, compiled, fields, key, required},
};
use crate::{
    expression::{Scope, Value},
    plan::{self, container, matrix},
    script,
};

pub(super) const WORKFLOW: Shape = Mapping(&[fields(
    "a workflow",
    &[&[
        key("name", Text),
        key("description", Text),
        key("run-name", With(RUN, &Text)),
        key("on", ON),
        key("env", With(&["github", "inputs", "vars", "secrets"], &ENV)),
        key("defaults", Mapping(&[fields("the workflow's `defaults`", &[&[key("run", RUN_DEFAULTS)]])])),
        key("permissions", PERMISSIONS),
        key("concurrency", With(RUN, &CONCURRENCY)),
        required("jobs", Map(&JOB)),
    ]],
)]);

/// Its `env` and its group may come from an `__init__` job.
pub(super) const COMPILED_WORKFLOW: Shape = Mapping(&[compiled(
    "a workflow",
    &[&[
        key("name", Text),
        key("on", ON),
        key("env", With(&["github", "inputs", "vars", "needs", "secrets"], &ENV)),
        key("concurrency", With(NEEDS, &CONCURRENCY)),
        required("jobs", Map(&JOB)),
    ]],
)]);

const RUN: Names = plan::KNOWN_AT_SUBMISSION;
const NEEDS: Names = &["github", "inputs", "vars", "needs"];
const JOB_IF: Names = &["github", "inputs", "vars", "needs", "always", "cancelled", "failure", "success"];
const LEG: Names = plan::KNOWN_AT_DISPATCH;
const LEG_AND_SECRETS: Names = &["github", "inputs", "vars", "needs", "strategy", "matrix", "secrets"];
const LEG_AND_ENV: Names = &["github", "inputs", "vars", "needs", "strategy", "matrix", "env"];
/// The last three are Towline's own. Only the sandbox knows them.
const GROUP: Names = &["github", "inputs", "vars", "needs", "strategy", "matrix", "env", "runner", "hashFiles"];
const SANDBOX: Names =
    &["github", "inputs", "vars", "needs", "strategy", "matrix", "secrets", "steps", "job", "runner", "env"];
const STEP: Names = &[
    "github",
    "inputs",
    "vars",
    "needs",
    "strategy",
    "matrix",
    "secrets",
    "steps",
    "job",
    "runner",
    "env",
    "hashFiles",
];
pub(super) const STEP_IF: Names = &[
    "github",
    "inputs",
    "vars",
    "needs",
    "strategy",
    "matrix",
    "steps",
    "job",
    "runner",
    "env",
    "hashFiles",
    "always",
    "cancelled",
    "failure",
    "success",
];

pub(super) const ENV: Shape = Checked(&Variables(&Text), |env| Ok(Scope::default().variables(env).map(drop)?));
const SHELL: Shape = Checked(&NonEmpty, is_shell);
const MINUTES: Shape = Checked(&Number, |minutes| Ok(Scope::default().timeout_ms(minutes).map(drop)?));
const RUN_DEFAULTS: Shape =
    Mapping(&[fields("`defaults.run`", &[&[key("shell", SHELL), key("working-directory", NonEmpty)]])]);

const CONCURRENCY: Shape = Either(&[
    Text,
    Mapping(&[fields(
        "`concurrency`",
        &[&[required("group", NonEmpty), key("cancel-in-progress", Boolean), key("queue", Word(&["single", "max"]))]],
    )]),
]);

const ACCESS: Shape = Word(&["read", "write", "none"]);
const PERMISSIONS: Shape = Checked(
    &Either(&[
        Word(&["read-all", "write-all"]),
        Mapping(&[fields(
            "`permissions`",
            &[&[
                key("actions", ACCESS),
                key("artifact-metadata", ACCESS),
                key("attestations", ACCESS),
                key("checks", ACCESS),
                key("code-quality", ACCESS),
                key("contents", ACCESS),
                key("copilot-requests", Word(&["write", "none"])),
                key("deployments", ACCESS),
                key("discussions", ACCESS),
                key("id-token", Word(&["write", "none"])),
                key("issues", ACCESS),
                key("models", Word(&["read", "none"])),
                key("packages", ACCESS),
                key("pages", ACCESS),
                key("pull-requests", ACCESS),
                key("repository-projects", ACCESS),
                key("security-events", ACCESS),
                key("statuses", ACCESS),
                key("vulnerability-alerts", Word(&["read", "none"])),
            ]],
        )]),
    ]),
    |permissions| match permissions.get("id-token").and_then(Json::as_str) {
        Some("write") => Err(Finding::Warning("`id-token` has no effect: Towline makes no identity token".to_owned())),
        _ => Ok(()),
    },
);

const JOB: Shape = Mapping(&[
    fields("a job", &[ANY_JOB, GITHUB_JOB, TOWLINE_JOB]),
    fields("a job that calls a workflow", &[ANY_JOB, CALL]),
]);

const ANY_JOB: &[Field] = &[
    key("name", With(LEG, &Text)),
    key("needs", OneOrMany(&NonEmpty)),
    key("if", With(JOB_IF, &Condition)),
    key("strategy", With(NEEDS, &STRATEGY)),
    key("permissions", PERMISSIONS),
    key("concurrency", With(GROUP, &CONCURRENCY)),
];

const GITHUB_JOB: &[Field] = &[
    required("runs-on", With(LEG, &Checked(&RUNS_ON, |runs_on| Ok(plan::labels(&runs_on.into()).map(drop)?)))),
    key("timeout-minutes", With(LEG, &MINUTES)),
    key("cancel-timeout-minutes", Unsupported(&With(LEG, &Number))),
    key("continue-on-error", With(LEG, &Boolean)),
    key("container", With(LEG, &Either(&[IMAGE, Mapping(&[fields("`container`", &[ANY_CONTAINER, JOB_CONTAINER])])]))),
    key(
        "services",
        Unsupported(&With(LEG, &Map(&Either(&[Text, Mapping(&[fields("a service", &[ANY_CONTAINER, SERVICE])])])))),
    ),
    key("env", With(LEG_AND_SECRETS, &ENV)),
    key("environment", Unsupported(&With(LEG, &ENVIRONMENT))),
    key("outputs", Map(&With(SANDBOX, &Text))),
    key("defaults", Mapping(&[fields("a job's `defaults`", &[&[key("run", With(LEG_AND_ENV, &RUN_DEFAULTS))]])])),
    key("steps", List(&Mapping(STEPS))),
    key("snapshot", Unsupported(&SNAPSHOT)),
];

const TOWLINE_JOB: &[Field] = &[
    key("retry", Either(&[ATTEMPTS, Mapping(&[fields("a job's `retry`", &[JOB_RETRY])])])),
    key("checkout", Boolean),
    key("rules", List(&Mapping(RULES))),
    key("init", OneOrMany(&Either(&[Word(plan::PRESETS), Mapping(INIT)]))),
    key("hooks", Mapping(&[fields("`hooks`", &[HOOKS])])),
];

const INIT: &[Fields] = &[
    fields("an init entry", &[ROW, SCRIPT, CACHE]),
    fields("an init entry that uses an action", &[ROW, ACTION, CACHE]),
    compiled("an init entry", &[ROW, FUNCTION, CACHE]),
];

const CALL: &[Field] = &[
    required("uses", Unsupported(&NonEmpty)),
    key("with", Map(&With(LEG, &Text))),
    key("secrets", Either(&[Word(&["inherit"]), Map(&With(LEG_AND_SECRETS, &Text))])),
];

const COMBINATIONS: Shape = List(&Map(&Any));
const MATRIX: Fields = Fields {
    rest: Some(&List(&Any)),
    ..fields("`matrix`", &[&[key("include", COMBINATIONS), key("exclude", COMBINATIONS)]])
};
const STRATEGY: Shape = Mapping(&[fields(
    "`strategy`",
    &[&[
        key("matrix", Checked(&Mapping(&[MATRIX]), |written| Ok(matrix::combinations(&written.into()).map(drop)?))),
        key("fail-fast", Boolean),
        key("max-parallel", Checked(&Number, |number| Ok(matrix::max_parallel(&number.into()).map(drop)?))),
    ]],
)]);

const LABELS: Shape = OneOrMany(&NonEmpty);
const RUNS_ON: Shape =
    Either(&[Mapping(&[fields("`runs-on`", &[&[key("group", NonEmpty), key("labels", LABELS)]])]), LABELS]);

const IMAGE: Shape = Checked(&Text, |image| {
    container::image(image.as_str().unwrap_or_default()).map(drop).map_err(Finding::Unsupported)
});
const CREDENTIALS: Shape =
    Mapping(&[fields("`credentials`", &[&[key("username", NonEmpty), key("password", NonEmpty)]])]);
const ANY_CONTAINER: &[Field] = &[
    key("env", Variables(&With(SANDBOX, &Text))),
    key("ports", Unsupported(&List(&NonEmpty))),
    key("volumes", Unsupported(&List(&NonEmpty))),
    key(
        "credentials",
        With(&["github", "inputs", "vars", "needs", "strategy", "matrix", "secrets", "env"], &CREDENTIALS),
    ),
];
const JOB_CONTAINER: &[Field] = &[required("image", IMAGE), key("options", Checked(&Text, has_known_options))];
const SERVICE: &[Field] =
    &[required("image", Text), key("options", Text), key("entrypoint", Text), key("command", Text)];

const ENVIRONMENT: Shape = Either(&[
    Text,
    Mapping(&[fields(
        "`environment`",
        &[&[required("name", Text), key("url", With(SANDBOX, &Text)), key("deployment", Boolean)]],
    )]),
]);
const SNAPSHOT: Shape = Either(&[
    NonEmpty,
    Mapping(&[fields(
        "`snapshot`",
        &[&[required("image-name", NonEmpty), key("version", NonEmpty), key("if", With(LEG, &Condition))]],
    )]),
]);

const STEPS: &[Fields] = &[
    fields("a step", &[ROW, SCRIPT, STEP_ONLY]),
    fields("a step that uses an action", &[ROW, STEP_ONLY, ACTION]),
    fields("a prompt step", &[ROW, STEP_ONLY, &[required("prompt", With(STEP, &NonEmpty)), key("profile", NonEmpty)]]),
    fields("an emit step", &[ROW, STEP_ONLY, &[required("emit", With(STEP, &EMIT))]]),
    fields("a wait step", &[ROW, &[required("wait", Unsupported(&OneOrMany(&NonEmpty)))]]),
    fields("a wait-all step", &[ROW, &[required("wait-all", Unsupported(&Either(&[Null, Boolean])))]]),
    fields("a cancel step", &[ROW, &[required("cancel", Unsupported(&NonEmpty))]]),
    compiled("a step", &[ROW, FUNCTION, STEP_ONLY]),
    compiled("a step", &[ROW, &[required("build", Word(&["source", "dependencies"]))]]),
];
const EMIT: Shape = Mapping(&[fields("`emit`", &[&[required("event", NonEmpty), key("payload", Any)]])]);

const ROW: &[Field] = &[
    key("id", NonEmpty),
    key("name", With(STEP, &Text)),
    key("if", With(STEP_IF, &Condition)),
    key("env", With(STEP, &ENV)),
    key("timeout-minutes", With(STEP, &MINUTES)),
    key("continue-on-error", With(STEP, &Boolean)),
    key("retry", Either(&[ATTEMPTS, Mapping(&[fields("a step's `retry`", &[STEP_RETRY])])])),
];
const SCRIPT: &[Field] =
    &[required("run", With(STEP, &Text)), key("shell", SHELL), key("working-directory", With(STEP, &Text))];
const ACTION: &[Field] = &[required("uses", USES), key("with", With(STEP, &Map(&Text)))];
pub(super) const USES: Shape = Checked(&NonEmpty, is_action);
const FUNCTION: &[Field] = &[
    required("function", NonEmpty),
    key("with", With(STEP, &Map(&Text))),
    key("working-directory", With(STEP, &Text)),
];
const STEP_ONLY: &[Field] =
    &[key("keep-going", With(STEP, &Boolean)), key("background", Checked(&Boolean, is_foreground))];
const CACHE: &[Field] = &[key("cache", With(STEP, &Mapping(&[fields("`cache`", &[CACHE_KEYS])])))];
const CACHE_KEYS: &[Field] = &[
    required("key", NonEmpty),
    required("paths", OneOrMany(&NonEmpty)),
    key("restore-keys", OneOrMany(&NonEmpty)),
    key("overwrite", Boolean),
];

const RULE_NAME: &[Field] = &[key("name", With(STEP, &Text))];
const RULES: &[Fields] = &[
    fields(
        "a rule",
        &[RULE_NAME, SCRIPT, &[key("env", With(STEP, &ENV)), key("timeout-minutes", With(STEP, &MINUTES))]],
    ),
    fields("a rule with a condition", &[RULE_NAME, &[required("if", With(STEP_IF, &Condition))]]),
    compiled("a rule", &[RULE_NAME, FUNCTION, &[key("timeout-minutes", With(STEP, &MINUTES))]]),
];

const HOOK: Shape = OneOrMany(&Mapping(&[
    fields("a hook", &[ROW, SCRIPT]),
    fields("a hook that uses an action", &[ROW, ACTION]),
    compiled("a hook", &[ROW, FUNCTION]),
]));
const HOOKS: &[Field] = &[
    key("before-step", HOOK),
    key("after-step", HOOK),
    key("on-success", HOOK),
    key("on-failure", HOOK),
    key("on-cancel", HOOK),
    key("cleanup", HOOK),
];

const ATTEMPTS: Shape = Checked(&Number, |attempts| match attempts.as_u64() {
    Some(1..=100) => Ok(()),
    _ => Err(format!("the number of attempts is a whole number from 1 to 100, not {attempts}").into()),
});
const DELAY: Shape = Checked(&Number, |seconds| match seconds.as_f64() {
    Some(0.0..=3_600.0) => Ok(()),
    _ => Err(format!("`delay-seconds` is from 0 to 3600, not {seconds}").into()),
});
const JOB_RETRY: &[Field] = &[
    required("attempts", ATTEMPTS),
    key("on", OneOrMany(&Word(&["error", "timeout", "out_of_memory", "agent_lost", "setup_failed"]))),
];
const STEP_RETRY: &[Field] = &[
    required("attempts", ATTEMPTS),
    key("on", OneOrMany(&Word(&["error", "timeout", "out_of_memory"]))),
    key("delay-seconds", DELAY),
];

/// GitHub, too, finds an unknown shell only when the step runs.
fn is_shell(shell: &Json) -> Result<(), Finding> {
    match shell.as_str().unwrap_or_default() {
        // Such a step mostly has an `if` that leaves it to the Windows legs of its matrix.
        name @ ("cmd" | "powershell") => {
            Err(Finding::Warning(format!("`{name}` is a shell of Windows, so this step fails wherever it runs")))
        }
        other => script::shell_command(other).map(drop).map_err(Finding::Unsupported),
    }
}

fn has_known_options(options: &Json) -> Result<(), Finding> {
    let container = Value::object([("image", "any".into()), ("options", options.into())]);
    container::read(&container).map(drop).map_err(Finding::Unsupported)
}

fn is_action(action: &Json) -> Result<(), Finding> {
    let action = action.as_str().unwrap_or_default();
    let cannot_run = |cause: &str| Finding::Unsupported(format!("Towline cannot run the action `{action}`: {cause}"));
    match Uses::parse(action)? {
        Uses::Docker => Err(cannot_run("it is a Docker action")),
        Uses::Remote(repo, _) => repo.check().map_err(|fault| cannot_run(&fault)),
        Uses::BuiltIn(_) | Uses::Local(_) | Uses::Own(_) => Ok(()),
    }
}

fn is_foreground(background: &Json) -> Result<(), Finding> {
    let advice = "Towline cannot run `background` steps; a command that ends in `&` runs on until the job ends";
    if *background == true { Err(Finding::Unsupported(advice.to_owned())) } else { Ok(()) }
}
