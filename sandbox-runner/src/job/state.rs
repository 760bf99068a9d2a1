//! What a job's expressions and processes see, and how its steps change that.

use std::{collections::BTreeSet, env, path::PathBuf, sync::Arc};

use towline_protocol::{
    Stage, Status,
    runner::{ATTEMPT_VARIABLE, Execution},
    session::JOB_TOKEN,
    spec::{Env, StepSpec},
};
use towline_workflow::{OutsiderText, Scope, Standing, Value};

use super::action::Frame;
use crate::{hash_files, workspace::Workspace};

/// The keys of `github` that are no variables. A program would take `TOWLINE_TOKEN` for its own.
const NO_VARIABLES: [&str; 4] = ["token", "action_status", "repositoryUrl", "secret_source"];

pub(super) struct State<'a> {
    execution: &'a Execution,
    pub(super) workspace: Workspace,
    /// As the job's own steps see it, but for what follows from the standing.
    scope: Scope,
    /// The composite actions that are running, the outermost first.
    pub(super) frames: Vec<Frame>,
    /// `github.action`, which a composite action's steps share with the job's step that uses it.
    pub(super) action_name: String,
    pub(super) outsider: OutsiderText,
    /// Processes have it, and the `env` context has not.
    container_env: Value,
    /// From `GITHUB_PATH`; the first is searched first.
    path: Vec<String>,
    processes: usize,
    pub(super) annotations: usize,
    pub(super) summary_bytes: usize,
}

impl<'a> State<'a> {
    pub(super) fn new(execution: &'a Execution, workspace: Workspace) -> Result<Self, String> {
        let (mut scope, outsider) = Scope::guarded(&execution.contexts);
        let path = |path: &PathBuf| Value::from(&*path.to_string_lossy());
        let github = [
            ("job", execution.job.key.as_str().into()),
            ("workspace", path(&workspace.path)),
            ("event_path", path(&workspace.event)),
            ("artifacts", path(&workspace.artifacts)),
            ("artifacts_list", path(&workspace.artifacts_list)),
            ("token", execution.secrets.get(JOB_TOKEN).map_or("", |token| token.expose()).into()),
            ("action_repository", "".into()),
            ("action_ref", "".into()),
        ];
        scope.set("github", scope.context("github").with(github));
        scope.set("job", job_context(execution, &scope.context("github")));
        scope.set_secrets(&execution.secrets);
        scope.set("steps", Value::object([]));
        let architecture = match env::consts::ARCH {
            "x86_64" => "X64".to_owned(),
            "aarch64" => "ARM64".to_owned(),
            other => other.to_uppercase(),
        };
        let mut runner = vec![
            ("name", execution.agent_name.as_str().into()),
            ("os", "Linux".into()),
            ("arch", architecture.as_str().into()),
            ("environment", "self-hosted".into()),
            ("temp", path(&workspace.temp)),
            ("tool_cache", path(&workspace.tool_cache.path)),
            ("workspace", path(&execution.root)),
        ];
        runner.extend(execution.wants_debug().then(|| ("debug", "1".into())));
        scope.set("runner", Value::object(runner));
        let folder = workspace.path.clone();
        scope.hash_files = Some(Arc::new(move |patterns| hash_files(&folder, patterns)));
        scope.set("env", scope.job_env(&execution.job)?);
        let container_env = scope.variables(&execution.job.container_env)?;
        Ok(Self {
            execution,
            workspace,
            scope,
            frames: Vec::new(),
            action_name: String::new(),
            outsider,
            container_env,
            path: Vec::new(),
            processes: 0,
            annotations: 0,
            summary_bytes: 0,
        })
    }

    pub(super) fn scope(&self, standing: Standing) -> Scope {
        let word = |has_failed| match (standing.cancelled, has_failed) {
            (true, _) => "cancelled",
            (_, true) => "failure",
            _ => "success",
        };
        let mut scope = self.scope.clone();
        scope.standing = standing;
        let own = self.frames.first().filter(|frame| frame.stage == Stage::Main);
        let job_has_failed = own.map_or(standing.failure, |frame| frame.job_has_failed);
        scope.set("job", scope.context("job").with([("status", word(job_has_failed).into())]));
        for frame in &self.frames {
            scope.set("env", overlaid(&scope.context("env"), &frame.env));
        }
        if let Some(frame) = self.frames.last() {
            let github = overlaid(&scope.context("github"), &frame.github);
            scope.set("github", github.with([("action_status", word(frame.failure.is_some()).into())]));
            scope.set("inputs", frame.inputs.clone());
            scope.set("steps", frame.steps.clone());
        }
        scope
    }

    /// For what is sent as it is: masking it would make two jobs disagree on one name.
    pub(super) fn scope_without_secrets(&self) -> Scope {
        let mut scope = self.scope(Standing::default());
        scope.set("secrets", Value::object([]));
        scope.set("github", scope.context("github").with([("token", "".into())]));
        scope.set("env", scope.job_env(&self.execution.job).unwrap_or_default());
        scope
    }

    /// With the step's own `env`.
    pub(super) fn scope_of(&self, spec: &StepSpec, standing: Standing) -> Result<Scope, String> {
        let mut scope = self.scope(standing);
        scope.set("github", scope.context("github").with([("action", self.action_name.as_str().into())]));
        scope.set("env", scope.add_variables(&scope.context("env"), &spec.env)?);
        Ok(scope)
    }

    /// What a process gets on top of the sandbox's own environment. Later sources win.
    pub(super) fn process_env(&self, scope: &Scope) -> Env {
        let mut env = Env::from([("CI".to_owned(), "true".to_owned())]);
        env.extend(self.workspace.spare_home.iter().map(|home| ("HOME".to_owned(), home.display().to_string())));
        let sources = [
            (self.container_env.clone(), &[""][..]),
            (scope.context("env"), &[""]),
            (scope.context("github"), &["GITHUB_", "TOWLINE_"]),
            (scope.context("runner"), &["RUNNER_"]),
        ];
        for (source, prefixes) in sources {
            let is_variable = |name: &str| prefixes == [""] || !NO_VARIABLES.contains(&name);
            for (name, value) in source.entries().iter().filter(|(name, it)| it.is_primitive() && is_variable(name)) {
                let name = |prefix: &&str| {
                    if prefix.is_empty() { name.to_string() } else { format!("{prefix}{}", name.to_uppercase()) }
                };
                env.extend(prefixes.iter().map(|prefix| (name(prefix), value.to_text().replace('\0', ""))));
            }
        }
        // The toolkit has a default only for one that is not set.
        env.retain(|name, value| !(value.is_empty() && ["GITHUB_API_URL", "GITHUB_GRAPHQL_URL"].contains(&&**name)));
        let ids = self.execution.attempt;
        let fixed = [
            ("GITHUB_ACTIONS", "true".to_owned()),
            ("TOWLINE_ACTIONS", "true".to_owned()),
            ("TOWLINE", "true".to_owned()),
            ("TOWLINE_RUN_ID", ids.run_id.to_string()),
            ("TOWLINE_JOB_ID", ids.job_id.to_string()),
            (ATTEMPT_VARIABLE, ids.attempt_id.to_string()),
        ];
        env.extend(fixed.map(|(name, value)| (name.to_owned(), value)));
        if !self.path.is_empty() {
            let before = env.get("PATH").cloned().or_else(|| env::var("PATH").ok());
            env.insert("PATH".to_owned(), self.path.iter().cloned().chain(before).collect::<Vec<_>>().join(":"));
        }
        env
    }

    pub(super) fn env_names(&self) -> Vec<String> {
        let inherited = env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
        inherited.chain(self.process_env(&self.scope).into_keys()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// `defaults` are for the job's own scripts alone.
    pub(super) fn shell_and_directory(
        &self,
        spec: &StepSpec,
        has_defaults: bool,
        scope: &Scope,
    ) -> Result<(Option<String>, PathBuf), String> {
        let (mut shell, mut directory) = (None, None);
        for defaults in self.execution.job.defaults.iter().filter(|_| has_defaults) {
            let defaults = scope.render(defaults).map_err(|error| format!("`defaults`: {error}"))?;
            shell = defaults.get("shell").map(Value::to_text).or(shell);
            directory = defaults.get("working-directory").map(Value::to_text).or(directory);
        }
        // A composite action's step may have an expression there.
        let is_inner = !self.frames.is_empty();
        if let Some(own) = spec.shell.as_deref() {
            shell = Some(if is_inner { scope.render_text(own)? } else { Value::from(own).to_text() });
        }
        if shell.as_ref().is_some_and(|shell| shell.is_from_outsider()) {
            return Err("its shell is chosen by text from outside the project".to_owned());
        }
        // As on GitHub, a job's container has `sh` for its default.
        let in_container = self.execution.job.container.as_ref().map(|_| "sh".to_owned());
        let shell = shell.map(|shell| shell.to_string()).filter(|shell| !shell.is_empty()).or(in_container);

        let directory =
            spec.working_directory.as_deref().map(|written| scope.render_text(written)).transpose()?.or(directory);
        let directory = directory
            .filter(|it| !it.is_empty())
            .map_or_else(|| self.workspace.path.clone(), |it| self.workspace.path.join(&*it));
        if !directory.is_dir() {
            return Err(format!("its working directory `{}` does not exist", directory.display()));
        }
        Ok((shell, directory))
    }

    /// A name for a process's script and files.
    pub(super) fn next_file(&mut self) -> PathBuf {
        self.processes += 1;
        self.execution.root.join(format!("step-{}", self.processes))
    }

    /// Puts a row that has an id into `steps`.
    pub(super) fn record(
        &mut self,
        spec: &StepSpec,
        outcome: Status,
        conclusion: Status,
        outputs: Vec<(String, String)>,
    ) {
        let Some(id) = &spec.id else { return };
        let word = |status: Status| Value::from(if status == Status::Failed { "failure" } else { status.as_str() });
        let outputs =
            Value::object([]).with(outputs.iter().map(|(name, value)| (name.as_str(), self.outsider.mark(value))));
        let step = Value::object([("outputs", outputs), ("outcome", word(outcome)), ("conclusion", word(conclusion))]);
        match self.frames.last_mut() {
            Some(frame) => frame.steps = frame.steps.with([(id.as_str(), step)]),
            None => self.scope.set("steps", self.scope.context("steps").with([(id.as_str(), step)])),
        }
    }

    pub(super) fn set_variables(&mut self, variables: &[(String, String)]) -> Result<(), String> {
        if variables.iter().any(|(name, value)| name.is_empty() || name.contains(['=', '\0']) || value.contains('\0')) {
            return Err("set a variable whose name is not valid, or whose value has a NUL character".to_owned());
        }
        let marked = variables.iter().map(|(name, value)| (name.as_str(), self.outsider.mark(value)));
        self.scope.set("env", self.scope.context("env").with(marked));
        Ok(())
    }

    pub(super) fn add_path(&mut self, folder: String) {
        self.path.retain(|known| *known != folder);
        self.path.insert(0, folder);
    }
}

pub(super) fn overlaid(base: &Value, top: &Value) -> Value {
    base.with(top.entries().iter().map(|(name, value)| (&**name, value.clone())))
}

/// Without its status.
fn job_context(execution: &Execution, github: &Value) -> Value {
    let fact = |key| github.get(key).cloned().unwrap_or_else(|| "".into());
    let (workflow_ref, repository) = (fact("workflow_ref").to_text(), fact("repository").to_text());
    let file = workflow_ref.strip_prefix(&*repository).and_then(|rest| rest.split_once("@refs/"));
    // A number as on GitHub, made of the random end of the job's id.
    let id = execution.attempt.job_id.to_string();
    let number = id.rsplit('-').next().and_then(|end| u64::from_str_radix(end, 16).ok()).unwrap_or_default();
    let container = |id: &String| Value::object([("id", id.as_str().into()), ("network", "bridge".into())]);
    let always = [
        ("check_run_id", Value::Number(number as f64)),
        ("workflow_ref", fact("workflow_ref")),
        ("workflow_sha", fact("workflow_sha")),
        ("workflow_repository", fact("repository")),
        ("workflow_file_path", file.map_or("", |(file, _)| file.trim_start_matches('/')).into()),
    ];
    Value::object(always.into_iter().chain(execution.container_id.as_ref().map(|id| ("container", container(id)))))
}
