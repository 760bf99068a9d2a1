//! What an agent needs to know to run a job.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    Action, ExitReason, Secret, StepKind,
    journal::JobReport,
    one_line,
    task::{DEFAULT_PROFILE, Profile, TaskSpec},
    typescript::{BuildStep, Module},
    uses::Uses,
};

/// With its init, post and hook rows, and those of its actions.
pub const MAX_STEPS: usize = 1_000;
pub const MAX_LABELS: usize = 64;
/// For the names of workflows, jobs, steps, agents, tokens and labels.
pub const MAX_NAME_BYTES: usize = 256;
/// For a job's outputs together, as JSON.
pub const MAX_OUTPUTS_BYTES: usize = 1024 * 1024;

pub type Env = BTreeMap<String, String>;
/// A part of a workflow in whose strings `${{ }}` is still to be evaluated. Null where it was not written.
pub type Template = serde_json::Value;
/// What expressions read, by the context's name.
pub type Contexts = serde_json::Map<String, serde_json::Value>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct JobSpec {
    /// The job's key under `jobs`.
    pub key: String,
    /// The workflow's, then the job's.
    pub env: Vec<Template>,
    /// `defaults.run`, likewise.
    pub defaults: Vec<Template>,
    pub container: Option<ContainerSpec>,
    pub container_env: Template,
    pub timeout_ms: Option<u64>,
    /// Only where the sandbox must work the group out, and has not yet.
    pub concurrency: Template,
    /// `checkout: false`.
    pub starts_empty: bool,
    pub rules: Vec<StepSpec>,
    pub init: Vec<StepSpec>,
    pub steps: Vec<StepSpec>,
    pub hooks: Hooks,
    pub outputs: Template,
    /// For a job of a workflow in TypeScript.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<Module>,
    /// Those that its `prompt` steps name. They are added when it is dispatched.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub profiles: BTreeMap<String, Profile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task: Option<Box<TaskSpec>>,
    /// Its checkout is for a later task, and is kept for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keeps_worktree_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ContainerSpec {
    pub image: String,
    pub credentials: Option<RegistryLogin>,
    pub user: Option<String>,
    pub memory_bytes: Option<i64>,
    pub nano_cpus: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RegistryLogin {
    pub username: String,
    pub password: Secret,
}

/// A step, or a rule, an init entry or a hook, as it is stored and sent; `body` says what it does. It also reads the
/// workflow's own spelling of its keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct StepSpec {
    pub id: Option<String>,
    pub name: Option<String>,
    #[serde(rename = "if")]
    pub condition: Option<String>,
    pub run: Option<String>,
    pub uses: Option<String>,
    /// For a coding agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prompt: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    /// By this its module finds it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub build: Option<BuildStep>,
    /// The action's inputs, or the function's secrets.
    #[serde(skip_serializing_if = "Template::is_null")]
    pub with: Template,
    /// `{event, payload}`.
    #[serde(skip_serializing_if = "Template::is_null")]
    pub emit: Template,
    /// An init entry's.
    #[serde(skip_serializing_if = "Template::is_null")]
    pub cache: Template,
    /// An init entry from the runner's table.
    pub preset: Option<String>,
    pub shell: Option<String>,
    #[serde(alias = "working-directory")]
    pub working_directory: Option<String>,
    pub env: Template,
    #[serde(alias = "timeout-minutes")]
    pub timeout_minutes: Template,
    #[serde(alias = "continue-on-error")]
    pub continue_on_error: Template,
    #[serde(alias = "keep-going")]
    pub keep_going: Template,
    pub retry: Option<Retry>,
}

/// What a step does.
#[derive(Clone, Debug, PartialEq)]
pub enum StepBody<'a> {
    Script(&'a str),
    Preset(&'a str),
    Action(Uses<'a>),
    Prompt(&'a str),
    Function,
    Build(BuildStep),
    Emit(&'a Template),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Hooks {
    #[serde(alias = "before-step")]
    pub before_step: Vec<StepSpec>,
    #[serde(alias = "after-step")]
    pub after_step: Vec<StepSpec>,
    #[serde(alias = "on-success")]
    pub on_success: Vec<StepSpec>,
    #[serde(alias = "on-failure")]
    pub on_failure: Vec<StepSpec>,
    #[serde(alias = "on-cancel")]
    pub on_cancel: Vec<StepSpec>,
    pub cleanup: Vec<StepSpec>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Retry {
    /// In all, the first included.
    pub attempts: u32,
    /// Empty for every kind of failure.
    pub on: Vec<ExitReason>,
    #[serde(alias = "delay-seconds")]
    pub delay_seconds: f64,
}

/// A concurrency group, and what a newcomer does to those before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Concurrency {
    pub group: String,
    #[serde(default)]
    pub cancel_in_progress: bool,
    /// `queue: single`.
    #[serde(default)]
    pub cancel_waiting: bool,
}

/// What has an index and a log of its own.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    pub kind: StepKind,
    /// Among those of its kind; a post row has its step's.
    pub number: usize,
    pub spec: &'a StepSpec,
}

/// Whether one of `words`, which are in lower case, stands anywhere in it, in whatever case. `a['b']` counts as `a.b`.
pub fn mentions(part: &impl Serialize, words: &[&str]) -> bool {
    let text = serde_json::to_string(part).unwrap_or_default().to_ascii_lowercase().replace("['", ".");
    words.iter().any(|word| text.contains(word))
}

impl JobSpec {
    /// Those that are known before the job runs, in the order in which they run, which is that of their indexes.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let Hooks { on_success, on_failure, on_cancel, cleanup, .. } = &self.hooks;
        fn of(kind: StepKind, specs: &[StepSpec]) -> impl DoubleEndedIterator<Item = Row<'_>> {
            specs.iter().enumerate().map(move |(number, spec)| Row { kind, number, spec })
        }
        let hooks = [
            (StepKind::OnSuccess, on_success),
            (StepKind::OnFailure, on_failure),
            (StepKind::OnCancel, on_cancel),
            (StepKind::Cleanup, cleanup),
        ];
        of(StepKind::Init, &self.init)
            .chain(of(StepKind::Step, &self.steps))
            .chain(of(StepKind::Post, &self.steps).rev().filter(|row| row.spec.action() == Some(Action::Cache)))
            .chain(
                // It hands in what all of them have changed.
                of(StepKind::Post, &self.steps).rfind(|row| row.spec.prompt.is_some() && !self.starts_empty),
            )
            .chain(hooks.into_iter().flat_map(|(kind, specs)| of(kind, specs)))
    }

    /// The addresses of those of its rules, rows and hooks that are functions.
    pub fn functions(&self) -> impl Iterator<Item = &str> {
        let others = [&self.rules, &self.hooks.before_step, &self.hooks.after_step].into_iter().flatten();
        self.rows().map(|row| row.spec).chain(others).filter_map(|spec| spec.function.as_deref())
    }

    /// Its init entries, steps and hooks, each once.
    pub fn all_steps(&self) -> impl Iterator<Item = &StepSpec> {
        let Hooks { before_step, after_step, on_success, on_failure, on_cancel, cleanup } = &self.hooks;
        [&self.init, before_step, &self.steps, after_step, on_success, on_failure, on_cancel, cleanup]
            .into_iter()
            .flatten()
    }

    /// Whether it uses one that is not built in.
    pub fn uses_actions(&self) -> bool {
        self.all_steps().any(|step| step.uses.is_some() && step.action().is_none())
    }

    pub fn mentions(&self, words: &[&str]) -> bool {
        mentions(self, words)
    }

    /// Whether anything in it is likely to look into `RUNNER_TOOL_CACHE`.
    pub fn uses_tool_cache(&self) -> bool {
        self.uses_actions() || self.mentions(&["tool_cache"])
    }

    pub fn prompts(&self) -> impl Iterator<Item = &StepSpec> {
        self.steps.iter().filter(|step| step.prompt.is_some())
    }

    /// Whether what its coding agents change is to become a pull request.
    pub fn proposes_changes(&self) -> bool {
        !self.starts_empty && self.profiles.values().any(|profile| profile.auto_pr)
    }

    pub fn checkouts(&self) -> impl Iterator<Item = &StepSpec> {
        self.all_steps().filter(|step| step.action() == Some(Action::Checkout))
    }

    /// Not where its first act is a checkout with inputs, which would only be made over the other.
    pub fn starts_checked_out(&self) -> bool {
        let is_own_checkout = |step: &StepSpec| {
            step.action() == Some(Action::Checkout) && !step.with.is_null() && step.condition.is_none()
        };
        let nothing_before = self.concurrency.is_null()
            && [&self.rules, &self.init, &self.hooks.before_step].iter().all(|rows| rows.is_empty());
        !(self.starts_empty || (nothing_before && self.steps.first().is_some_and(is_own_checkout)))
    }

    /// How the job ends when the kernel kills a step, or the runner itself, for memory.
    pub fn out_of_memory(&self) -> JobReport {
        let error = match self.container.as_ref().and_then(|container| container.memory_bytes) {
            Some(limit) => format!("out of memory: the container's limit is {} MiB", limit >> 20),
            None => "out of memory: the agent's machine had none left".to_owned(),
        };
        JobReport::failed(ExitReason::OutOfMemory, error)
    }
}

impl StepSpec {
    pub fn body(&self) -> Result<StepBody<'_>, String> {
        Ok(match self {
            Self { uses: Some(uses), .. } => StepBody::Action(Uses::parse(uses)?),
            Self { build: Some(build), .. } => StepBody::Build(*build),
            Self { emit, .. } if !emit.is_null() => StepBody::Emit(emit),
            Self { function: Some(_), .. } => StepBody::Function,
            Self { prompt: Some(prompt), .. } => StepBody::Prompt(prompt),
            Self { preset: Some(name), .. } => StepBody::Preset(name),
            Self { run: Some(script), .. } => StepBody::Script(script),
            // To pass over what a newer orchestrator has sent would make the job green.
            _ => return Err("this agent does not know this kind of step; upgrade it".to_owned()),
        })
    }

    /// What it is given for an action's input, as it is written.
    pub fn input(&self, name: &str) -> Option<&Template> {
        self.with.as_object()?.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Where it uses one that is built in.
    pub fn action(&self) -> Option<Action> {
        self.uses.as_deref().and_then(Action::named)
    }

    pub fn profile(&self) -> &str {
        self.profile.as_deref().unwrap_or(DEFAULT_PROFILE)
    }

    /// Its `name` as written, or else one made from what it does.
    pub fn title(&self) -> String {
        const MAX_EXCERPT_BYTES: usize = 60;
        let action = [&self.run, &self.uses, &self.preset].into_iter().flatten().next();
        let excerpt = |text: &str| one_line(text.trim_start().lines().next().unwrap_or_default(), MAX_EXCERPT_BYTES);
        match (&self.name, action) {
            (Some(name), _) => one_line(name, MAX_NAME_BYTES),
            (None, Some(action)) => format!("Run {}", excerpt(action)),
            (None, None) if let Some(prompt) = &self.prompt => format!("Prompt: {}", excerpt(prompt)),
            (None, None) if !self.emit.is_null() => {
                format!("Emit {}", excerpt(self.emit["event"].as_str().unwrap_or("an event")))
            }
            (None, None) => excerpt(self.condition.as_deref().unwrap_or_default()),
        }
    }
}

impl Row<'_> {
    /// `name` is the spec's, evaluated as far as that can be done.
    pub fn title(&self, name: Option<&str>) -> String {
        let own = |prefix: String| name.map_or_else(|| prefix.clone(), |name| format!("{prefix} {name}"));
        let title = match self.kind {
            StepKind::Step => name.map_or_else(|| self.spec.title(), str::to_owned),
            StepKind::Post if self.spec.prompt.is_some() => "Hand in the changes".to_owned(),
            StepKind::Post => format!("Post {}", name.map_or_else(|| self.spec.title(), str::to_owned)),
            StepKind::Init => own(format!("init:{}", self.number)),
            hook => own(format!("hook:{hook}")),
        };
        one_line(&title, MAX_NAME_BYTES)
    }
}

impl Retry {
    /// Whether to try again after `tries` tries, of which the last failed for `reason`.
    pub fn allows(&self, tries: u32, reason: Option<ExitReason>) -> bool {
        tries < self.attempts && (self.on.is_empty() || reason.is_some_and(|reason| self.on.contains(&reason)))
    }
}

/// Labels match whatever their case and order, so they are kept in lower case, sorted, once each.
pub fn normalize_labels(labels: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let mut labels: Vec<_> = labels.into_iter().map(|label| label.as_ref().trim().to_lowercase()).collect();
    labels.sort();
    labels.dedup();
    labels
}

/// Checks a name that will be stored and shown in tables. The error completes "the name …".
pub fn check_name(name: &str) -> Result<(), String> {
    if name.trim().is_empty() {
        Err("is empty".to_owned())
    } else if name.len() > MAX_NAME_BYTES {
        Err(format!("is longer than {MAX_NAME_BYTES} bytes"))
    } else if name.contains(char::is_control) {
        Err("contains a control character".to_owned())
    } else {
        Ok(())
    }
}

/// An agent asks this at its start, and the orchestrator when it registers.
pub fn check_agent(name: &str, labels: &[String]) -> Result<(), String> {
    check_name(name).map_err(|fault| format!("the agent's name {fault}"))?;
    labels.iter().try_for_each(|label| check_name(label)).map_err(|fault| format!("a label {fault}"))?;
    if labels.len() > MAX_LABELS { Err(format!("an agent has at most {MAX_LABELS} labels")) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_init_then_steps_then_hooks() {
        let spec: JobSpec = serde_json::from_value(serde_json::json!({
            "hooks": {"cleanup": [{"run": "x"}], "on-failure": [{"run": "x", "name": "Page\nme"}], "before-step": [{"run": "x"}]},
            "steps": [{"uses": "actions/cache@v4", "name": "Crates"}, {"run": "\n make\n make test"}],
            "init": [{"preset": "mise"}],
        }))
        .unwrap();
        let titles: Vec<_> = spec.rows().map(|row| row.title(row.spec.name.as_deref())).collect();
        assert_eq!(titles, ["init:0", "Crates", "Run make", "Post Crates", "hook:on-failure Page me", "hook:cleanup"]);
    }

    #[test]
    fn labels_ignore_case_order_and_repeats() {
        assert_eq!(normalize_labels(["Linux", "GPU", " linux"]), ["gpu", "linux"]);
    }
}
