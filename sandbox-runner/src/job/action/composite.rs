//! A composite action: its steps run as the job's do, inside a frame that has contexts of its own.

use std::time::Instant;

use towline_protocol::{
    ExitReason, Stage, Status, StepKind, human_duration,
    journal::{JobReport, StepReport},
    runner::{Event, Urgency},
    spec::StepSpec,
};
use towline_workflow::{Composite, Value};

use super::{
    Work,
    library::{MAX_DEPTH, too_deep},
};
use crate::job::{
    Job,
    process::{Notes, Role, Run},
    step::Step,
};

/// One stage of a composite action, while it runs.
pub(in crate::job) struct Frame {
    pub(super) record: usize,
    /// The parent of its steps' rows.
    pub(in crate::job) row: u32,
    pub(in crate::job) stage: Stage,
    pub(in crate::job) inputs: Value,
    pub(in crate::job) steps: Value,
    /// That of the step that uses it, which wins over the job's.
    pub(in crate::job) env: Value,
    /// What it adds to that context.
    pub(in crate::job) github: Value,
    /// Of the first of its steps that counts against it.
    pub(in crate::job) failure: Option<Run>,
    pub(in crate::job) job_has_failed: bool,
    pub(in crate::job) deadline: Option<Instant>,
    pub(in crate::job) outlasts_cancel: bool,
}

impl Job<'_> {
    /// An error is why it could not start.
    pub(super) fn run_composite(&mut self, work: Work<'_>, runs: &Composite, notes: &mut Notes) -> Result<Run, String> {
        let Work { call, action, spec, role, index } = work;
        self.check_depth(work)?;
        let standing = self.standing();
        let scope = self.state.scope_of(spec, standing)?;
        let (limit, outlasts_cancel) = self.announce(spec, role, &scope)?;
        // As on GitHub, a cancel that comes while a step's action runs reaches its steps, whatever the step's own `if`.
        let outlasts_cancel = outlasts_cancel
            && (call.stage != Stage::Main
                || matches!(role, Role::Hook)
                || self.state.frames.last().is_some_and(|frame| frame.outlasts_cancel)
                || self.supervisor.poll_abort().is_some());
        let earlier_steps = (call.stage == Stage::Post).then(|| self.actions.records[call.record].steps.clone());
        let frame = Frame {
            record: call.record,
            row: index.cast_unsigned(),
            stage: call.stage,
            inputs: action.inputs(spec, &scope)?,
            steps: earlier_steps.unwrap_or_else(|| Value::object([])),
            env: self.state.scope(standing).variables(&spec.env)?,
            github: action.facts().with([("action_path", Value::from(&*action.folder.to_string_lossy()))]),
            failure: None,
            job_has_failed: standing.failure,
            deadline: limit.and_then(|limit| Instant::now().checked_add(limit)),
            outlasts_cancel,
        };
        let deadline = frame.deadline;
        self.state.frames.push(frame);
        self.run_inner_steps(work, &runs.steps);
        let standing = self.standing();
        let outputs = (call.stage == Stage::Main).then(|| self.state.scope(standing).render(&runs.outputs)).transpose();
        let (failure, steps) = self.state.frames.pop().map(|frame| (frame.failure, frame.steps)).unwrap_or_default();
        self.actions.records[call.record].steps = steps;
        let named = outputs.iter().flatten().flat_map(Value::entries);
        notes.outputs.extend(named.map(|(name, value)| (name.to_string(), value.to_text().to_string())));

        let failed = |reason, error| Run { outcome: JobReport::failed(reason, error), ..Run::SUCCESS };
        let abort = self.supervisor.poll_abort().filter(|abort| !outlasts_cancel || abort.urgency != Urgency::Orderly);
        Ok(match (abort, failure, outputs) {
            (Some(abort), ..) => Run { outcome: abort.outcome, exit: None, was_aborted: true },
            _ if deadline.is_some_and(|deadline| deadline <= Instant::now()) => {
                failed(ExitReason::Timeout, format!("timed out after {}", human_duration(limit.unwrap_or_default())))
            }
            (_, Some(failure), _) => failure,
            (.., Err(fault)) => failed(ExitReason::Error, format!("has a fault in its `outputs`: {fault}")),
            _ => Run::SUCCESS,
        })
    }

    fn run_inner_steps(&mut self, Work { call, .. }: Work<'_>, steps: &[StepSpec]) {
        if call.stage == Stage::Post {
            while let Some(inner) = self.actions.records.next_post_in(Some(call.record)) {
                self.run_stage(inner, Stage::Post, None);
            }
            return;
        }
        let deadline = self.state.frames.last().and_then(|frame| frame.deadline);
        for (number, spec) in (0..).zip(steps) {
            let is_late = deadline.is_some_and(|deadline| deadline <= Instant::now());
            if !self.may_start_more() || (is_late && call.stage != Stage::Main) {
                return;
            }
            let step = Step { spec, call: self.call_of(spec, number, call.kind) };
            if call.stage == Stage::Main {
                let name = self.inner_title(spec);
                let Some(report) = self.add_row(call.kind, name) else { return };
                if is_late {
                    self.output.report(Event::Step(StepReport { status: Status::Skipped, ..report }));
                } else {
                    self.run_step(step, StepKind::Step, report);
                }
            } else if let Some(inner) = step.call.filter(|_| self.has_pre(spec)) {
                self.run_stage(inner.record, Stage::Pre, None);
            }
        }
    }

    /// Without a `name` it is named after its script, which says more once its inputs are put in.
    fn inner_title(&mut self, spec: &StepSpec) -> String {
        let script = spec.run.as_ref().filter(|_| spec.name.is_none());
        let run =
            script.and_then(|script| self.scope_for(spec).render_text(script).ok()).map(|it| self.output.mask(&it));
        StepSpec { name: self.name_of(spec), run: run.or_else(|| spec.run.clone()), ..spec.clone() }.title()
    }

    /// A local action may use itself, as long as an `if` ends that in time.
    fn check_depth(&self, work: Work<'_>) -> Result<(), String> {
        if self.state.frames.len() < MAX_DEPTH {
            return Ok(());
        }
        let outer = self.state.frames.iter().filter_map(|frame| self.actions.records[frame.record].action.as_deref());
        let chain: Vec<_> = outer.chain([work.action]).map(|action| (&*action.uses, &*action.folder)).collect();
        Err(too_deep(&chain))
    }
}
