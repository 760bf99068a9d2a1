//! One row of a job: its condition, its tries, the hooks around it, and its report.

use std::{
    os::unix::process::ExitStatusExt,
    time::{Duration, Instant},
};

use towline_protocol::{
    ExitReason, Status, StepKind,
    journal::{JobReport, StepReport},
    runner::Event,
    spec::{Row, StepSpec},
};
use towline_workflow::{Scope, Standing};

use super::{
    Job, milliseconds_since,
    process::{Notes, Role, Run, signal_name},
};

/// What a row's failure does to its job.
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
    pub(super) fn run_row(&mut self, index: u32, row: Row<'_>) {
        let (began, standing) = (Instant::now(), self.standing());
        let scope = self.state.scope_of(row.spec, standing).unwrap_or_else(|_| self.state.scope(standing));
        let name = row
            .spec
            .name
            .as_ref()
            .map(|name| scope.render_text(name).map_or_else(|_| name.clone(), |name| self.output.mask(&name)));
        let mut report = StepReport::new(
            index,
            row.kind,
            row.title(name.as_deref().filter(|name| !name.trim().is_empty())),
            Status::Running,
        );

        let mut notes = Notes::default();
        if row.kind == StepKind::Post {
            return self.run_post(row, report);
        }
        let (run, on_failure) = match role_of(row.kind, row.spec, &scope) {
            Ok(None) => {
                self.state.record(row.spec, Status::Skipped, Status::Skipped, Vec::new());
                return self.output.report(Event::Step(StepReport { status: Status::Skipped, ..report }));
            }
            Ok(Some((role, on_failure))) => (self.run_with_hooks(row.spec, role, &mut report, &mut notes), on_failure),
            Err(error) => (Run::faulty(&error), OnFailure::Halt),
        };

        let status = run.outcome.status;
        let is_tolerated = on_failure.tolerates(&run);
        if row.kind == StepKind::Step && (row.spec.function.is_some() || row.spec.build.is_some()) {
            self.returned.extend(notes.outputs.iter().cloned());
        }
        self.state.record(row.spec, status, if is_tolerated { Status::Success } else { status }, notes.outputs);
        if status == Status::Failed && !is_tolerated {
            self.is_halted |= on_failure == OnFailure::Halt;
            let subject = if row.kind == StepKind::Step {
                format!("step `{}`", report.name)
            } else {
                format!("`{}`", report.name)
            };
            let error = run.outcome.error.as_ref().map(|error| match run.outcome.exit_reason {
                Some(ExitReason::OutOfMemory) => error.clone(),
                _ => format!("{subject} {error}"),
            });
            self.failure.get_or_insert(JobReport { error, ..run.outcome.clone() });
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

    /// Saves the cache of its step, in a job that has passed so far, or hands in a coding agent's changes.
    fn run_post(&mut self, row: Row<'_>, report: StepReport) {
        let step = i32::try_from(self.execution.job.init.len() + row.number).unwrap_or(i32::MAX);
        let has_passed = self.outcome().status == Status::Success;
        let cache = self.unsaved.remove(&step).filter(|_| has_passed);
        let has_worked = row.spec.prompt.is_some() && self.prompted.conversation.profile.is_some();
        if cache.is_none() && !(has_worked && self.hands_in() && self.may_start_more()) {
            return self.output.report(Event::Step(StepReport { status: Status::Skipped, ..report }));
        }
        self.output.report(Event::Step(report.clone()));
        let (began, mut notes, index) = (Instant::now(), Notes::default(), report.step_index.cast_signed());
        let role = Role::Step { outlasts_cancel: !has_passed };
        let run = match cache {
            Some(cache) => self.take_turn(row.spec, role, index, &mut notes, |turn| turn.save_cache(&cache)),
            None => self.take_turn(&StepSpec::default(), role, index, &mut notes, |turn| turn.hand_in(has_passed)),
        };
        let JobReport { status, error, .. } = run.outcome.clone();
        if status == Status::Failed && row.spec.prompt.is_some() {
            let error = error.as_ref().map(|error| format!("handing in the changes {error}"));
            self.failure.get_or_insert(JobReport { error, ..run.outcome });
        }
        let duration_ms = Some(milliseconds_since(began));
        self.output.report(Event::Step(StepReport {
            status,
            error,
            duration_ms,
            annotations: notes.annotations,
            ..report
        }));
    }

    /// Its tries, with an init entry's cache around them.
    fn run_cached(&mut self, spec: &StepSpec, role: Role, report: &mut StepReport, notes: &mut Notes) -> Run {
        let index = report.step_index.cast_signed();
        if !spec.cache.is_null() {
            let restored = self.take_turn(spec, role, index, notes, |turn| turn.restore_init_cache(&spec.cache));
            if restored.outcome.status != Status::Success {
                return restored;
            }
        }
        let of_cache = if spec.cache.is_null() { Vec::new() } else { std::mem::take(&mut notes.outputs) };
        let run = self.run_tries(spec, role, index, notes, Some(report));
        notes.outputs.extend(of_cache);
        let is_due = !spec.cache.is_null() && run.outcome.status == Status::Success;
        match is_due.then(|| self.unsaved.remove(&index)).flatten() {
            Some(cache) => {
                Run { exit: run.exit, ..self.take_turn(spec, role, index, notes, |turn| turn.save_cache(&cache)) }
            }
            None => run,
        }
    }

    /// `before-step` and `after-step` go once around all tries of a step, and write to its log.
    fn run_with_hooks(&mut self, spec: &StepSpec, role: Role, report: &mut StepReport, notes: &mut Notes) -> Run {
        report.attempt = spec.retry.as_ref().map(|_| 1);
        self.output.report(Event::Step(report.clone()));
        let (index, hooks) = (report.step_index.cast_signed(), &self.execution.job.hooks);
        let is_step = report.kind == StepKind::Step;
        let around = |hooks| if is_step { hooks } else { &[][..] };

        let mut run = match self.run_hooks("before-step", around(&hooks.before_step), role, index, notes) {
            Some(failed) => failed,
            None => self.run_cached(spec, role, report, notes),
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
            let standing = self.standing();
            let scope = self.state.scope_of(hook, standing).unwrap_or_else(|_| self.state.scope(standing));
            let Some(chosen) = role_of(StepKind::Cleanup, hook, &scope).transpose() else {
                self.state.record(hook, Status::Skipped, Status::Skipped, Vec::new());
                continue;
            };
            let step_outputs = std::mem::take(&mut notes.outputs);
            let role = if like.outlasts_cancel() { Role::Hook } else { Role::HookBeforeStep };
            let (mut run, on_failure) = match chosen {
                Ok((_, on_failure)) => (self.run_tries(hook, role, index, notes, None), on_failure),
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
        spec: &StepSpec,
        role: Role,
        index: i32,
        notes: &mut Notes,
        mut report: Option<&mut StepReport>,
    ) -> Run {
        let mut tries = 1;
        loop {
            let run = self.run_once(spec, role, index, notes);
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
