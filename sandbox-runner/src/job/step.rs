//! One step, at whatever depth: its condition, its tries, the hooks around it, and its report.

use std::{
    os::unix::process::ExitStatusExt,
    time::{Duration, Instant},
};

use towline_protocol::{ExitReason, Stage, Status, StepKind, journal::StepReport, runner::Event, spec::StepSpec};
use towline_workflow::{Scope, Standing};

use super::{
    Job,
    action::Call,
    milliseconds_since,
    process::{Notes, Role, Run, signal_name},
};

#[derive(Clone, Copy)]
pub(super) struct Step<'s> {
    pub(super) spec: &'s StepSpec,
    /// Where it uses an action.
    pub(super) call: Option<Call>,
}

/// What a step's failure does to its job, or to its composite action.
#[derive(Clone, Copy, PartialEq)]
enum OnFailure {
    Halt,
    KeepGoing,
    Tolerate,
}

impl OnFailure {
    fn tolerates(self, run: &Run) -> bool {
        self == Self::Tolerate && run.outcome.status == Status::Failed && !run.was_aborted
    }
}

impl Job<'_> {
    /// It is treated as one of the kind `like`, whatever kind its row has.
    pub(super) fn run_step(&mut self, step: Step<'_>, like: StepKind, mut report: StepReport) {
        let (began, spec, mut notes) = (Instant::now(), step.spec, Notes::default());
        report.stage = step.call.filter(|_| spec.action().is_none()).map(|call| call.stage);
        let (run, on_failure) = match role_of(like, spec, &self.scope_for(spec)) {
            Ok(None) => {
                self.state.record(spec, Status::Skipped, Status::Skipped, Vec::new());
                return self.output.report(Event::Step(StepReport { status: Status::Skipped, ..report }));
            }
            Ok(Some((role, on_failure))) => (self.run_with_hooks(step, role, &mut report, &mut notes), on_failure),
            Err(error) => (Run::faulty(&error), OnFailure::Halt),
        };

        let (status, is_tolerated) = (run.outcome.status, on_failure.tolerates(&run));
        if report.kind == StepKind::Step && (spec.function.is_some() || spec.build.is_some()) {
            self.returned.extend(notes.outputs.iter().cloned());
        }
        if run.outcome.exit_reason == Some(ExitReason::Error) && !run.was_aborted {
            self.advise_on_token(step, report.step_index.cast_signed(), &mut notes);
        }
        self.state.record(spec, status, if is_tolerated { Status::Success } else { status }, notes.outputs);
        if status == Status::Failed && !is_tolerated {
            let noun = if report.kind == StepKind::Step { "step " } else { "" };
            self.fail(noun, &report.name, run.clone(), on_failure);
        }
        self.output.report(Event::Step(StepReport {
            status,
            exit_code: run.exit.and_then(|exit| exit.code()),
            signal: run.exit.and_then(|exit| exit.signal()).map(signal_name),
            duration_ms: Some(milliseconds_since(began)),
            error: run.outcome.error,
            tolerated: is_tolerated,
            annotations: notes.annotations,
            summary: Some(notes.summary).filter(|summary| !summary.is_empty()),
            ..report
        }));
    }

    /// Without its own `env` where that has a fault, which is reported when it starts.
    pub(super) fn scope_for(&mut self, spec: &StepSpec) -> Scope {
        let standing = self.standing();
        self.state.scope_of(spec, standing).unwrap_or_else(|_| self.state.scope(standing))
    }

    pub(super) fn fail_unstarted(&mut self, name: &str, cause: &str) {
        self.fail("", name, Run::faulty(cause), OnFailure::Halt);
    }

    /// The composite action that is running, or else the job. The first failure stands.
    fn fail(&mut self, noun: &str, name: &str, mut run: Run, on_failure: OnFailure) {
        let frame = self.state.frames.last_mut();
        run.outcome.error = run.outcome.error.map(|error| match &frame {
            _ if run.outcome.exit_reason == Some(ExitReason::OutOfMemory) => error,
            Some(_) => format!("failed at its step `{name}`, which {error}"),
            None => format!("{noun}`{name}` {error}"),
        });
        if let Some(frame) = frame {
            frame.failure.get_or_insert(run);
        } else {
            self.is_halted |= on_failure == OnFailure::Halt;
            self.failure.get_or_insert(run.outcome);
        }
    }

    /// Its tries, with an init entry's cache around them.
    fn run_cached(&mut self, step: Step<'_>, role: Role, report: &mut StepReport, notes: &mut Notes) -> Run {
        let (spec, index) = (step.spec, report.step_index.cast_signed());
        if spec.cache.is_null() {
            return self.run_tries(step, role, index, notes, Some(report));
        }
        let restored = self.take_turn(spec, role, index, notes, |turn| turn.restore_init_cache(&spec.cache));
        if restored.outcome.status != Status::Success {
            return restored;
        }
        let (unsaved, of_cache) = (self.unsaved.take(), std::mem::take(&mut notes.outputs));
        let run = self.run_tries(step, role, index, notes, Some(report));
        notes.outputs.extend(of_cache);
        match unsaved.filter(|_| run.outcome.status == Status::Success) {
            Some(cache) => {
                Run { exit: run.exit, ..self.take_turn(spec, role, index, notes, |turn| turn.save_cache(&cache)) }
            }
            None => run,
        }
    }

    /// `before-step` and `after-step` go once around all tries of one of the job's own steps, and write to its log.
    fn run_with_hooks(&mut self, step: Step<'_>, role: Role, report: &mut StepReport, notes: &mut Notes) -> Run {
        report.attempt = step.spec.retry.as_ref().map(|_| 1);
        self.output.report(Event::Step(report.clone()));
        let (index, hooks) = (report.step_index.cast_signed(), &self.execution.job.hooks);
        let is_step = report.kind == StepKind::Step && report.parent.is_none();
        let around = |hooks| if is_step { hooks } else { &[][..] };

        let mut run = match self.run_hooks("before-step", around(&hooks.before_step), role, index, notes) {
            Some(failed) => failed,
            None => self.run_cached(step, role, report, notes),
        };
        if let Some(failed) = self.run_hooks("after-step", around(&hooks.after_step), Role::Hook, index, notes)
            && run.outcome.status == Status::Success
        {
            run = Run { exit: run.exit, ..failed };
        }
        run
    }

    /// Returns the first that fails. `like` is the role whose way with a cancel they share.
    fn run_hooks(&mut self, name: &str, hooks: &[StepSpec], like: Role, index: i32, notes: &mut Notes) -> Option<Run> {
        for hook in hooks {
            if !self.may_start_more() {
                return None;
            }
            let Some(chosen) = role_of(StepKind::Cleanup, hook, &self.scope_for(hook)).transpose() else {
                self.state.record(hook, Status::Skipped, Status::Skipped, Vec::new());
                continue;
            };
            let step = Step { spec: hook, call: self.call_of_hook(hook, index.cast_unsigned()) };
            if let Some(call) = step.call.filter(|_| self.has_pre(hook)) {
                self.run_stage(call.record, Stage::Pre, None);
            }
            let step_outputs = std::mem::take(&mut notes.outputs);
            let role = if like.outlasts_cancel() { Role::Hook } else { Role::HookBeforeStep };
            let (mut run, on_failure) = match chosen {
                Ok((_, on_failure)) => (self.run_tries(step, role, index, notes, None), on_failure),
                Err(error) => (Run::faulty(&error), OnFailure::Halt),
            };
            let (status, outputs) = (run.outcome.status, std::mem::replace(&mut notes.outputs, step_outputs));
            let conclusion = if on_failure.tolerates(&run) { Status::Success } else { status };
            self.state.record(hook, status, conclusion, outputs);
            if run.was_aborted || (status != Status::Success && on_failure != OnFailure::Tolerate) {
                run.outcome.error = run
                    .outcome
                    .error
                    .map(|error| if run.was_aborted { error } else { format!("has a {name} hook that {error}") });
                return Some(run);
            }
        }
        None
    }

    fn run_tries(
        &mut self,
        Step { spec, call }: Step<'_>,
        role: Role,
        index: i32,
        notes: &mut Notes,
        mut report: Option<&mut StepReport>,
    ) -> Run {
        let mut tries = 1;
        loop {
            let run = match call {
                Some(call) => self.run_action(call, spec, role, index, notes),
                None => self.run_once(spec, role, index, notes),
            };
            let is_worth_another = run.outcome.status == Status::Failed && self.supervisor.poll_abort().is_none();
            let Some(retry) =
                spec.retry.as_ref().filter(|retry| is_worth_another && retry.allows(tries, run.outcome.exit_reason))
            else {
                return run;
            };
            let delay = Duration::try_from_secs_f64(retry.delay_seconds).unwrap_or_default();
            self.output.report(Event::Busy { limit_ms: u64::try_from(delay.as_millis()).ok(), outlasts_cancel: false });
            self.supervisor.sleep(delay);
            if self.supervisor.poll_abort().is_some() {
                return run;
            }
            tries += 1;
            notes.outputs.clear();
            if let Some(report) = &mut report {
                report.attempt = Some(tries);
                self.output.report(Event::Step(report.clone()));
            }
        }
    }
}

/// `None` where its `if` says that it does not run.
fn role_of(kind: StepKind, spec: &StepSpec, scope: &Scope) -> Result<Option<(Role, OnFailure)>, String> {
    let is_hook = !matches!(kind, StepKind::Init | StepKind::Step);
    let holds = |scope: &Scope| scope.holds(spec.condition.as_deref(), is_hook || scope.standing.success);
    if !holds(scope).map_err(|error| format!("`if`: {error}"))? {
        return Ok(None);
    }
    // As on GitHub, a step runs on through a cancel if it would also have started after one.
    let mut cancelled = scope.clone();
    cancelled.standing = Standing { success: false, cancelled: true, ..scope.standing };
    let role = match kind {
        StepKind::Init => Role::Init,
        StepKind::Step => {
            Role::Step { outlasts_cancel: scope.standing.cancelled || holds(&cancelled).unwrap_or(false) }
        }
        _ => Role::Hook,
    };
    let on_failure = match (
        scope.flag("continue-on-error", &spec.continue_on_error)?,
        scope.flag("keep-going", &spec.keep_going)?,
    ) {
        (true, _) => OnFailure::Tolerate,
        (_, true) => OnFailure::KeepGoing,
        _ => OnFailure::Halt,
    };
    Ok(Some((role, on_failure)))
}
