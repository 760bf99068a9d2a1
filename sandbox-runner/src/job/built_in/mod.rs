//! The steps that are no script: `emit`, the built-in actions, and those of `__build__`.

mod artifacts;
mod cache;
mod checkout;
mod credentials;
mod dependencies;
mod emit;
mod hand_in;
mod history;
mod inputs;
mod mise;
mod source;
mod transcript;
mod transfer;

use std::time::{Duration, Instant};

use towline_protocol::{
    Action, ExitReason, Level, human_duration,
    journal::{Annotation, JobReport},
    one_line,
    runner::{Answer, Errand, Event, LIMIT_AFTER_ABORT},
    spec::StepSpec,
    typescript::BuildStep,
};
use towline_workflow::Scope;

pub(super) use self::cache::Cache;
use self::inputs::Inputs;
use super::{
    Job,
    process::{Notes, Role, Run},
};
use crate::supervisor::End;

const MAX_LINE_BYTES: usize = 4_000;

/// Why a built-in step did not succeed.
pub(super) enum Setback {
    Fault(String),
    Ended(Box<Run>),
}

/// One piece of built-in work, with its row and its time.
pub(super) struct Turn<'t, 'a> {
    pub(super) job: &'t mut Job<'a>,
    pub(super) scope: Scope,
    index: i32,
    notes: &'t mut Notes,
    limit: Option<Duration>,
    deadline: Option<Instant>,
    outlasts_cancel: bool,
}

impl From<String> for Setback {
    fn from(fault: String) -> Self {
        Self::Fault(fault)
    }
}

impl<'a> Job<'a> {
    pub(super) fn take_turn(
        &mut self,
        spec: &StepSpec,
        role: Role,
        index: i32,
        notes: &mut Notes,
        work: impl FnOnce(&mut Turn<'_, 'a>) -> Result<(), Setback>,
    ) -> Run {
        let standing = self.standing();
        let result = self.state.scope_of(spec, standing).map_err(Setback::Fault).and_then(|scope| {
            let (limit, outlasts_cancel) = self.announce(spec, role, &scope)?;
            let deadline = limit.map(|limit| Instant::now() + limit);
            work(&mut Turn { job: self, scope, index, notes, limit, deadline, outlasts_cancel })
        });
        match result {
            Ok(()) => Run::SUCCESS,
            Err(Setback::Fault(fault)) => {
                let error = format!("failed: {}", one_line(&self.output.mask(&fault), MAX_LINE_BYTES));
                Run { outcome: JobReport::failed(ExitReason::Error, error), ..Run::SUCCESS }
            }
            Err(Setback::Ended(run)) => *run,
        }
    }

    /// To the log of row `index`. On one line, so that no name in it can begin a `::command`.
    pub(super) fn say(&mut self, index: i32, text: &str) {
        if self.output.write_line(index, &one_line(&self.output.mask(text), MAX_LINE_BYTES)).is_ok() {
            self.supervisor.wait_until_drained();
        }
    }

    pub(super) fn warn(&mut self, index: i32, text: &str, notes: &mut Notes) {
        self.say(index, &format!("::warning::{text}"));
        self.annotate(Annotation::new(Level::Warning, text), notes);
    }
}

impl Turn<'_, '_> {
    pub(super) fn use_built_in(&mut self, action: Action, spec: &StepSpec) -> Result<(), Setback> {
        let inputs = Inputs(self.scope.render(&spec.with)?);
        // Of the job's own steps, `check` and the run's page have said that.
        if !self.job.state.frames.is_empty() {
            for (name, _) in inputs.0.entries().iter().filter(|(name, _)| !action.knows_input(name)) {
                self.warn(&format!("`{}` has no effect in Towline", &**name));
            }
        }
        match action {
            Action::Checkout => self.check_out(&inputs, major_version(spec)),
            Action::Cache | Action::RestoreCache | Action::SaveCache => self.use_cache(action, &inputs),
            Action::UploadArtifact => self.upload_artifact(&inputs, major_version(spec)),
            Action::DownloadArtifact => self.download_artifacts(&inputs, major_version(spec)),
        }
    }

    pub(super) fn build(&mut self, step: BuildStep) -> Result<(), Setback> {
        match step {
            BuildStep::Source => self.pack_source(),
            BuildStep::Dependencies => self.build_dependencies(),
        }
    }

    pub(super) fn say(&mut self, text: &str) {
        self.job.say(self.index, text);
    }

    pub(super) fn warn(&mut self, text: &str) {
        self.job.warn(self.index, text, self.notes);
    }

    fn set_output(&mut self, name: &str, value: impl ToString) {
        self.notes.outputs.push((name.to_owned(), value.to_string()));
    }

    fn output(&self, name: &str) -> &str {
        self.notes.outputs.iter().rfind(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// Of the `github` context.
    fn fact(&self, key: &str) -> String {
        self.scope.context("github").get(key).map(|value| value.to_text().to_string()).unwrap_or_default()
    }

    /// The answer's outputs become the step's.
    pub(super) fn ask(&mut self, errand: Errand) -> Result<Answer, Setback> {
        let answer = self.job.run_errand(errand, self.deadline, self.outlasts_cancel);
        let mut answer = answer.map_err(|end| self.ended(end))??;
        self.notes.outputs.append(&mut answer.outputs);
        Ok(answer)
    }

    /// For the runner's own long work to ask now and then.
    fn go_on(&mut self) -> Result<(), Setback> {
        // It takes in what the agent has said meanwhile.
        self.job.supervisor.poll_abort();
        self.job.supervisor.check(&mut self.deadline, self.outlasts_cancel).map_err(|end| self.ended(end))
    }

    fn restart_clock(&mut self) {
        self.deadline = self.limit.map(|limit| Instant::now() + limit);
        let limit_ms = self.limit.and_then(|limit| limit.as_millis().try_into().ok());
        self.job.output.report(Event::Busy { limit_ms, outlasts_cancel: self.outlasts_cancel });
    }

    fn ended(&self, end: End) -> Setback {
        let (outcome, was_aborted) = match end {
            End::Aborted(outcome) => (outcome, true),
            _ => {
                let error = format!("timed out after {}", human_duration(self.limit.unwrap_or(LIMIT_AFTER_ABORT)));
                (JobReport::failed(ExitReason::Timeout, error), false)
            }
        };
        Setback::Ended(Box::new(Run { outcome, exit: None, was_aborted }))
    }
}

/// Of the action that a step uses. A commit or a branch counts as the newest.
fn major_version(spec: &StepSpec) -> u32 {
    let version = spec.uses.as_deref().and_then(|uses| uses.split_once("@v")?.1.split(['.', '-']).next()?.parse().ok());
    version.unwrap_or(u32::MAX)
}
