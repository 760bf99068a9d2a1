//! What a job's expressions and processes see, and how its steps change that.

use std::{collections::BTreeSet, env, path::PathBuf, sync::Arc};

use towline_protocol::{
    Status,
    runner::{ATTEMPT_VARIABLE, Execution},
    spec::{Env, StepSpec},
};
use towline_workflow::{OutsiderText, Scope, Standing, Value};

use crate::{hash_files, workspace::Workspace};

pub(super) struct State<'a> {
    execution: &'a Execution,
    pub(super) workspace: Workspace,
    /// All but `job`, which follows from the standing.
    scope: Scope,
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
        ];
        scope.set("github", scope.context("github").with(github));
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
            ("tool_cache", path(&workspace.temp.join("tools"))),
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
            outsider,
            container_env,
            path: Vec::new(),
            processes: 0,
            annotations: 0,
            summary_bytes: 0,
        })
    }

    pub(super) fn scope(&self, standing: Standing) -> Scope {
        let status = match standing {
            Standing { cancelled: true, .. } => "cancelled",
            Standing { failure: true, .. } => "failure",
            _ => "success",
        };
        let mut scope = self.scope.clone();
        scope.standing = standing;
        scope.set("job", Value::object([("status", status.into())]));
        scope
    }

    /// For what is sent as it is: masking it would make two jobs disagree on one name.
    pub(super) fn scope_without_secrets(&self) -> Scope {
        let mut scope = self.scope(Standing::default());
        scope.set("secrets", Value::object([]));
        scope.set("env", scope.job_env(&self.execution.job).unwrap_or_default());
        scope
    }

    /// With the step's own `env`.
    pub(super) fn scope_of(&self, spec: &StepSpec, standing: Standing) -> Result<Scope, String> {
        let mut scope = self.scope(standing);
        scope.set("github", scope.context("github").with([("action", spec.id.as_deref().unwrap_or("__run").into())]));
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
            for (name, value) in source.entries().iter().filter(|(_, value)| value.is_primitive()) {
                let name = |prefix: &&str| {
                    if prefix.is_empty() { name.to_string() } else { format!("{prefix}{}", name.to_uppercase()) }
                };
                env.extend(prefixes.iter().map(|prefix| (name(prefix), value.to_text().replace('\0', ""))));
            }
        }
        let ids = self.execution.attempt;
        let fixed = [
            ("GITHUB_ACTIONS", "true".to_owned()),
            ("TOWLINE_ACTIONS", "true".to_owned()),
            ("TOWLINE", "true".to_owned()),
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

    /// `defaults` are for steps alone.
    pub(super) fn shell_and_directory(
        &self,
        spec: &StepSpec,
        is_step: bool,
        scope: &Scope,
    ) -> Result<(Option<String>, PathBuf), String> {
        let (mut shell, mut directory) = (None, None);
        for defaults in self.execution.job.defaults.iter().filter(|_| is_step) {
            let defaults = scope.render(defaults).map_err(|error| format!("`defaults`: {error}"))?;
            shell = defaults.get("shell").map(Value::to_text).or(shell);
            directory = defaults.get("working-directory").map(Value::to_text).or(directory);
        }
        if spec.shell.is_none() && shell.as_ref().is_some_and(|shell| shell.is_from_outsider()) {
            return Err("its shell is chosen by text from outside the project".to_owned());
        }
        // As on GitHub, a job's container has `sh` for its default.
        let in_container = self.execution.job.container.as_ref().map(|_| "sh".to_owned());
        let shell = spec
            .shell
            .clone()
            .or(shell.map(|shell| shell.to_string()))
            .filter(|shell| !shell.is_empty())
            .or(in_container);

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
        self.scope.set("steps", self.scope.context("steps").with([(id.as_str(), step)]));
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
