//! A job's rows: those that were planned, and those that its actions add as it runs.

use std::{collections::HashMap, time::Instant};

use towline_protocol::{
    Action, Stage, Status, StepKind,
    journal::{JobReport, StepReport},
    runner::Event,
    spec::{JobSpec, MAX_STEPS, Row, StepSpec},
    uses::Uses,
};

use super::{
    Job, milliseconds_since,
    process::{Notes, Role},
    step::Step,
};

pub(super) struct Rows {
    /// For each planned row, its `github.action`.
    action_names: Vec<String>,
    /// How many of those are behind the job.
    passed: u32,
    /// With those that have been added.
    count: u32,
}

impl Rows {
    pub(super) fn of(job: &JobSpec) -> Self {
        let mut uses = HashMap::<String, u32>::new();
        let name = |row: Row<'_>| {
            row.spec.id.clone().unwrap_or_else(|| {
                let name = generated_name(row.spec);
                match *uses.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1) {
                    1 => name,
                    count => format!("{name}_{count}"),
                }
            })
        };
        let action_names: Vec<_> = job.rows().map(name).collect();
        Self { count: action_names.len() as u32, action_names, passed: 0 }
    }

    pub(super) fn pass(&mut self, planned: usize) {
        self.passed = self.passed.max(planned as u32);
    }

    pub(super) fn action_name(&self, index: u32) -> String {
        self.action_names.get(index as usize).cloned().unwrap_or_default()
    }
}

/// As GitHub names a step that has no id.
fn generated_name(spec: &StepSpec) -> String {
    let name = match spec.uses.as_deref().map(|uses| (uses, Uses::parse(uses))) {
        None => "run",
        Some((_, Ok(Uses::Remote(repo, _)))) => &repo.repository.clone(),
        Some((_, Ok(Uses::Local(_) | Uses::Own(_)))) => "self",
        Some((uses, _)) => uses.split('@').next().unwrap_or(uses),
    };
    format!("__{}", name.replace(|it: char| !it.is_ascii_alphanumeric() && it != '-', "_"))
}

impl Job<'_> {
    pub(super) fn run_row(&mut self, index: u32, row: Row<'_>) {
        self.rows.pass(index as usize + 1);
        self.state.action_name = self.rows.action_name(index);
        let step = Step { spec: row.spec, call: self.call_of(row.spec, index, row.kind) };
        let report = self.planned_report(index, row);
        self.run_step(step, row.kind, report);
    }

    pub(super) fn run_pre_of_row(&mut self, index: u32, row: Row<'_>) {
        // A hook's comes just before the hook, which may never run.
        if !matches!(row.kind, StepKind::Init | StepKind::Step) {
            self.rows.pass(index as usize);
        }
        if let Some(call) = self.has_pre(row.spec).then(|| self.call_of(row.spec, index, row.kind)).flatten() {
            self.run_stage(call.record, Stage::Pre, None);
        }
    }

    /// The post stages that are due, the last first. `planned` has a row for each step that is `actions/cache`, in that
    /// same order, and then one for a coding agent's changes.
    pub(super) fn run_posts(&mut self, planned: &[(u32, Row<'_>)]) {
        let (first_step, mut planned) = (self.execution.job.init.len(), planned.iter().copied().peekable());
        let step_of =
            |row: &Row<'_>| (row.spec.action() == Some(Action::Cache)).then(|| (first_step + row.number) as u32);
        while let Some(record) = self.actions.records.next_post() {
            let (step, is_own) = (self.actions.records[record].row, self.actions.records[record].number.is_some());
            while let Some((index, row)) = planned.next_if(|(_, row)| step_of(row) > Some(step)) {
                self.run_planned_post(index, row);
            }
            let own = planned.next_if(|(_, row)| is_own && step_of(row) == Some(step));
            own.inspect(|&(index, _)| self.rows.pass(index as usize + 1));
            let report = own.map(|(index, row)| self.planned_report(index, row));
            self.run_stage(record, Stage::Post, report);
        }
        planned.for_each(|(index, row)| self.run_planned_post(index, row));
    }

    /// It hands in a coding agent's changes, or is that of a cache with nothing to save.
    fn run_planned_post(&mut self, index: u32, row: Row<'_>) {
        self.rows.pass(index as usize + 1);
        let report = self.planned_report(index, row);
        let has_worked = row.spec.prompt.is_some() && self.prompted.conversation.profile.is_some();
        if !(has_worked && self.hands_in() && self.may_start_more()) {
            return self.output.report(Event::Step(StepReport { status: Status::Skipped, ..report }));
        }
        self.output.report(Event::Step(report.clone()));
        let (began, mut notes, has_passed) =
            (Instant::now(), Notes::default(), self.outcome().status == Status::Success);
        let role = Role::Step { outlasts_cancel: !has_passed };
        let run = self
            .take_turn(&StepSpec::default(), role, index.cast_signed(), &mut notes, |turn| turn.hand_in(has_passed));
        let JobReport { status, error, .. } = run.outcome.clone();
        if status == Status::Failed {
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

    /// One that was not planned, inside the composite action that is running. `None` fails that, or else the job.
    pub(super) fn add_row(&mut self, kind: StepKind, name: String) -> Option<StepReport> {
        if self.rows.count as usize >= MAX_STEPS {
            self.fail_unstarted(&name, &format!("a job has at most {MAX_STEPS} steps, with those of its actions"));
            return None;
        }
        self.rows.count += 1;
        Some(StepReport {
            parent: self.state.frames.last().map(|frame| frame.row),
            planned_before: Some(self.rows.passed),
            ..StepReport::new(self.rows.count - 1, kind, name, Status::Running)
        })
    }

    fn planned_report(&mut self, index: u32, row: Row<'_>) -> StepReport {
        StepReport::new(index, row.kind, row.title(self.name_of(row.spec).as_deref()), Status::Running)
    }

    /// Its `name`, evaluated as far as that can be done.
    pub(super) fn name_of(&mut self, spec: &StepSpec) -> Option<String> {
        let name = spec.name.as_ref()?;
        let name = self.scope_for(spec).render_text(name).map_or_else(|_| name.clone(), |name| self.output.mask(&name));
        Some(name).filter(|name| !name.trim().is_empty())
    }
}
