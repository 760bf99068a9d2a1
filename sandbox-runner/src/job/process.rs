//! Runs one script, and says how a process has ended.

use std::{
    io::PipeReader,
    os::unix::process::ExitStatusExt,
    path::PathBuf,
    process::ExitStatus,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;
use towline_protocol::{
    ExitReason, Level, clip, human_duration,
    journal::{Annotation, JobReport},
    runner::{Event, LIMIT_AFTER_ABORT},
    spec::{Env, StepBody, StepSpec},
};
use towline_workflow::{Scope, Script};

use super::{Job, files::Files};
use crate::{
    memory,
    node::Reply,
    shell::Shell,
    supervisor::{End, Watch},
};

const MINUTE: Duration = Duration::from_secs(60);
const MAX_ERROR_BYTES: usize = 4_000;

#[derive(Clone, Copy)]
pub(super) enum Role {
    Rule,
    Init,
    Step {
        outlasts_cancel: bool,
    },
    /// It is stopped along with its step.
    HookBeforeStep,
    Hook,
}

/// How a script ended. The outcome's error completes "it …", unless it is an abort's.
#[derive(Clone)]
pub(super) struct Run {
    pub(super) outcome: JobReport,
    pub(super) exit: Option<ExitStatus>,
    pub(super) was_aborted: bool,
}

/// What a row's processes have left for its report.
#[derive(Default)]
pub(super) struct Notes {
    pub(super) outputs: Vec<(String, String)>,
    pub(super) annotations: Vec<Annotation>,
    pub(super) summary: String,
    pub(super) state: Vec<(String, String)>,
    /// Its script is Towline's, and may set any variable.
    pub(super) is_preset: bool,
}

/// What a script and a function both begin with.
pub(super) struct Setting {
    files: Files,
    pub(super) scope: Scope,
    pub(super) env: Env,
    shell: Option<String>,
    pub(super) directory: PathBuf,
    memory_kills: Option<u64>,
}

/// How its process has come to an end.
pub(super) struct Ending {
    pub(super) exit: Option<ExitStatus>,
    pub(super) end: End,
    pub(super) limit: Option<Duration>,
}

impl Role {
    pub(super) fn outlasts_cancel(self) -> bool {
        matches!(self, Self::Hook | Self::Step { outlasts_cancel: true })
    }

    /// For one without `timeout-minutes`. A job's own limit takes the place of its steps'.
    fn default_limit(self, job_has_limit: bool) -> Option<Duration> {
        match self {
            Self::Rule | Self::Init => Some(10 * MINUTE),
            Self::Step { .. } => (!job_has_limit).then_some(30 * MINUTE),
            Self::HookBeforeStep | Self::Hook => Some(5 * MINUTE),
        }
    }
}

impl Run {
    pub(super) const SUCCESS: Self = Self { outcome: JobReport::SUCCESS, exit: None, was_aborted: false };

    pub(super) fn faulty(cause: &str) -> Self {
        Self { outcome: JobReport::failed(ExitReason::Error, format!("could not start: {cause}")), ..Self::SUCCESS }
    }
}

impl Job<'_> {
    /// Its output goes to the log of row `index`.
    pub(super) fn run_once(&mut self, spec: &StepSpec, role: Role, index: i32, notes: &mut Notes) -> Run {
        let run = spec.body().and_then(|body| match body {
            StepBody::Script(script) => self.run_script(spec, script, role, index, notes),
            StepBody::Preset(name) => self.run_preset(name, role, index, notes),
            StepBody::Prompt(_) => self.run_prompt(spec, role, index, notes),
            StepBody::Function => Ok(self.run_function(spec, role, index, notes)),
            StepBody::Build(build) => Ok(self.take_turn(spec, role, index, notes, |turn| turn.build(build))),
            StepBody::Emit(_) => Ok(self.take_turn(spec, role, index, notes, |turn| turn.emit(spec))),
            StepBody::Action(_) => Err("only a step, an init entry or a hook can use an action".to_owned()),
        });
        run.unwrap_or_else(|cause| self.unstarted(&cause))
    }

    pub(super) fn unstarted(&self, cause: &str) -> Run {
        Run::faulty(&clip(&self.output.mask(cause), MAX_ERROR_BYTES))
    }

    pub(super) fn setting(&mut self, spec: &StepSpec, role: Role) -> Result<Setting, String> {
        let files = self.spare_files.take().map_or_else(|| Files::create(&self.state.next_file()), Ok);
        let files = files.map_err(|error| format!("cannot make its files: {error}"))?;
        let standing = self.standing();
        let mut scope = self.state.scope_of(spec, standing)?;
        scope.set("github", scope.context("github").with(files.context()));
        let env = self.state.process_env(&scope);
        let has_defaults = matches!(role, Role::Step { .. }) && spec.uses.is_none() && self.state.frames.is_empty();
        let (shell, directory) = self.state.shell_and_directory(spec, has_defaults, &scope)?;
        Ok(Setting { files, scope, env, shell, directory, memory_kills: self.memory_kills() })
    }

    /// Takes in what the process has left.
    pub(super) fn conclude(
        &mut self,
        setting: &Setting,
        Ending { exit, end, limit }: Ending,
        notes: &mut Notes,
    ) -> Run {
        self.output.drain();
        let requests = self.supervisor.wait_until_drained();
        // In this order, nothing can write to them after they have been looked at.
        let (is_alone, are_untouched) = (!self.supervisor.has_processes(), setting.files.are_untouched());
        let requests = self.grant(requests, &setting.env, notes);
        let files = if are_untouched { Ok(()) } else { self.take_files(&setting.files, notes) };
        if self.state.workspace.take_declared_artifacts() {
            let warning = "What the step wrote to $GITHUB_ARTIFACTS is dropped: Towline keeps no attestations";
            self.annotate(Annotation::new(Level::Warning, warning), notes);
        }
        // To make and delete them would be much of a short step's cost.
        if is_alone && are_untouched {
            self.spare_files = Some(setting.files.clone());
        }

        let failed = |what: String| JobReport::failed(ExitReason::Error, what);
        let was_aborted = matches!(end, End::Aborted(_));
        let outcome = match end {
            End::Aborted(outcome) => outcome,
            End::TimedOut => JobReport::failed(
                ExitReason::Timeout,
                format!("timed out after {}", human_duration(limit.unwrap_or(LIMIT_AFTER_ABORT))),
            ),
            _ if exit.is_some_and(|exit| exit.success()) => requests
                .and(files)
                .map_or_else(|fault| failed(clip(&self.output.mask(&fault), MAX_ERROR_BYTES)), |()| JobReport::SUCCESS),
            _ if self.was_killed_for_memory(setting) => self.execution.job.out_of_memory(),
            End::Replied(Reply::Failed { error, .. }) => failed(clip(&self.output.mask(&error), MAX_ERROR_BYTES)),
            _ => failed(describe_exit(exit)),
        };
        Run { outcome, exit, was_aborted }
    }

    /// An error is why it could not start.
    fn run_script(
        &mut self,
        spec: &StepSpec,
        script: &str,
        role: Role,
        index: i32,
        notes: &mut Notes,
    ) -> Result<Run, String> {
        let mut setting = self.setting(spec, role)?;
        let shell = Shell::find(setting.shell.as_deref(), &setting.env, &setting.directory)?;
        let script = Script::render(script, &shell.name, &setting.scope)?;
        setting.env.extend(script.variables);
        let start = || shell.start(&script.text, setting.files.script(), &setting.env, &setting.directory);
        let ending = self.run_process(spec, role, index, &setting.scope, start)?;
        Ok(self.conclude(&setting, ending, notes))
    }

    /// `start` returns its id and its output.
    pub(super) fn run_process(
        &mut self,
        spec: &StepSpec,
        role: Role,
        index: i32,
        scope: &Scope,
        start: impl FnOnce() -> Result<(u32, PipeReader), String>,
    ) -> Result<Ending, String> {
        let (limit, outlasts_cancel) = self.announce(spec, role, scope)?;
        let mut watch = self.supervisor.watch(limit, outlasts_cancel);
        let (pid, pipe) = start()?;
        self.output.capture_script(index, pipe);
        let (exit, end) = self.wait_for(pid, &mut watch);
        Ok(Ending { exit, end, limit })
    }

    /// Meanwhile it serves the cache, also to a server that an earlier action has left running.
    pub(super) fn wait_for(&mut self, pid: u32, watch: &mut Watch) -> (Option<ExitStatus>, End) {
        loop {
            match self.supervisor.wait_for(pid, watch) {
                (_, End::Called(call)) => self.serve_cache(*call, watch),
                ended => return ended,
            }
        }
    }

    pub(super) fn was_killed_for_memory(&self, setting: &Setting) -> bool {
        self.memory_kills() > setting.memory_kills
    }

    fn memory_kills(&self) -> Option<u64> {
        self.execution.in_container.then(memory::kill_count).flatten()
    }

    /// Tells the agent of what is about to start, and returns its time limit and whether it outlasts a cancel.
    pub(super) fn announce(
        &mut self,
        spec: &StepSpec,
        role: Role,
        scope: &Scope,
    ) -> Result<(Option<Duration>, bool), String> {
        let own_limit = scope.timeout_ms(&spec.timeout_minutes)?.map(Duration::from_millis);
        let limit = match self.state.frames.last() {
            // The steps of a composite action share its time.
            Some(frame) => frame.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())),
            None => own_limit.or(role.default_limit(self.execution.job.timeout_ms.is_some())),
        };
        Ok((limit, self.announce_limit(limit, role, scope)))
    }

    /// Tells whether it outlasts a cancel.
    pub(super) fn announce_limit(&mut self, limit: Option<Duration>, role: Role, scope: &Scope) -> bool {
        // What starts after an abort was asked for in the knowledge of it.
        let outlasts_cancel = role.outlasts_cancel()
            || self.state.frames.last().is_some_and(|frame| frame.outlasts_cancel)
            || (scope.standing.failure && self.supervisor.poll_abort().is_some());
        self.output.report(Event::Busy {
            limit_ms: limit.and_then(|limit| limit.as_millis().try_into().ok()),
            outlasts_cancel,
        });
        outlasts_cancel
    }
}

/// It completes "it …".
pub(super) fn describe_exit(exit: Option<ExitStatus>) -> String {
    match exit.map(|exit| (exit.code(), exit.signal())) {
        Some((Some(code), _)) => format!("exited with code {code}"),
        Some((_, Some(signal))) => format!("was ended by {}", signal_name(signal)),
        _ => "ended without an exit status".to_owned(),
    }
}

pub(super) fn signal_name(signal: i32) -> String {
    Signal::try_from(signal).map_or_else(|_| format!("signal {signal}"), |signal| signal.as_str().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_gets_thirty_minutes_only_where_its_job_has_no_limit() {
        let minutes = |role: Role, job_has_limit| role.default_limit(job_has_limit).map(|limit| limit.as_secs() / 60);
        let step = Role::Step { outlasts_cancel: false };
        assert_eq!((minutes(step, false), minutes(step, true)), (Some(30), None));
        assert_eq!((minutes(Role::Init, true), minutes(Role::Hook, true)), (Some(10), Some(5)));
    }
}
