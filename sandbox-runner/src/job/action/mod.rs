//! A step that uses an action, in each of its stages.

mod cache_calls;
mod composite;
mod javascript;
mod library;
mod node;
mod records;

use std::rc::Rc;

use towline_protocol::{
    Stage, Status, StepKind,
    journal::StepReport,
    one_line,
    runner::Event,
    session::JOB_TOKEN,
    spec::{MAX_NAME_BYTES, StepSpec, Template},
};
use towline_workflow::{Runs, Value};

pub(super) use self::composite::Frame;
use self::{
    library::{Action, Library},
    node::Nodes,
    records::Records,
};
use super::{
    Job,
    process::{Notes, Role, Run},
    step::Step,
};
use crate::cache_service::CacheService;

/// All that a job has for its actions.
#[derive(Default)]
pub(super) struct Actions {
    library: Library,
    pub(super) records: Records,
    nodes: Nodes,
    /// From the first JavaScript action on.
    cache_service: Option<CacheService>,
    has_advised_on_token: bool,
}

/// One stage of a step that uses an action.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) record: usize,
    pub(super) stage: Stage,
    /// Of its row, and so of a composite action's inner ones.
    kind: StepKind,
}

impl Job<'_> {
    /// The main stage. `number` is the step's in the composite action that is running, or else its row's.
    pub(super) fn call_of(&mut self, spec: &StepSpec, number: u32, kind: StepKind) -> Option<Call> {
        let parent = self.state.frames.last().map(|frame| frame.record);
        let record = spec.uses.as_ref().map(|_| self.actions.records.of(parent, number, spec))?;
        Some(Call { record, stage: Stage::Main, kind })
    }

    /// For a hook around the step of this row. Each time that it runs has stages of its own.
    pub(super) fn call_of_hook(&mut self, spec: &StepSpec, row: u32) -> Option<Call> {
        let record = spec.uses.as_ref().map(|_| self.actions.records.of_hook(row, spec))?;
        Some(Call { record, stage: Stage::Main, kind: StepKind::Step })
    }

    pub(super) fn has_pre(&self, spec: &StepSpec) -> bool {
        self.fetched_action(spec).is_some_and(|action| action.has_pre)
    }

    /// A pre or a post stage, in a row of its own unless one was `planned`.
    pub(super) fn run_stage(&mut self, record: usize, stage: Stage, planned: Option<StepReport>) {
        if !self.may_start_more() {
            let skip = |report| self.output.report(Event::Step(StepReport { status: Status::Skipped, ..report }));
            return planned.into_iter().for_each(skip);
        }
        let own = &self.actions.records[record];
        let condition = match own.action.clone().or_else(|| self.fetched_action(&own.spec)).as_deref() {
            Some(Action { manifest, .. }) => match &manifest.runs {
                Runs::JavaScript(runs) => runs.entry_point(stage).map(|entry| entry.condition.clone()),
                _ => Some("always()".to_owned()),
            },
            // A cache is saved only in a job that has passed so far.
            None => Some("success() && !failure()".to_owned()),
        };
        let spec = StepSpec { condition, id: None, retry: None, cache: Template::Null, ..own.spec.clone() };
        self.state.action_name = self.rows.action_name(own.row);

        let (kind, word) = if stage == Stage::Pre { (StepKind::Init, "Pre") } else { (StepKind::Post, "Post") };
        let name = one_line(&format!("{word} {}", self.name_of(&spec).unwrap_or_else(|| spec.title())), MAX_NAME_BYTES);
        if let Some(report) = planned.or_else(|| self.add_row(kind, name)) {
            self.run_step(Step { spec: &spec, call: Some(Call { record, stage, kind }) }, StepKind::Step, report);
        }
    }

    /// Its output goes to the log of row `index`.
    pub(super) fn run_action(&mut self, call: Call, spec: &StepSpec, role: Role, index: i32, notes: &mut Notes) -> Run {
        if let Some(built_in) = spec.action() {
            let unsaved = self.actions.records[call.record].cache.take().filter(|_| call.stage == Stage::Post);
            let run = self.take_turn(spec, role, index, notes, |turn| match &unsaved {
                Some(cache) => turn.save_cache(cache),
                None => turn.use_built_in(built_in, spec),
            });
            if let Some(cache) = self.unsaved.take() {
                self.actions.records[call.record].cache = Some(cache);
                self.actions.records.queue_post(call.record);
            }
            return run;
        }
        if self.actions.records[call.record].action.is_none() {
            let begun = self.take_turn(spec, role, index, notes, |turn| turn.begin_action(call.record, spec));
            if begun.outcome.status != Status::Success {
                return begun;
            }
        }
        let Some(action) = self.actions.records[call.record].action.clone() else {
            return Run::faulty("it is unknown");
        };
        let work = Work { call, action: &action, spec, role, index };
        let run = match &action.manifest.runs {
            Runs::JavaScript(runs) => self.run_javascript(work, runs, notes),
            Runs::Composite(runs) => self.run_composite(work, runs, notes),
            Runs::Docker => Err(format!("Towline cannot run the action `{}`: it is a Docker action", action.uses)),
        };
        run.unwrap_or_else(|cause| self.unstarted(&cause))
    }

    /// For a step that has failed.
    pub(super) fn advise_on_token(&mut self, Step { spec, call }: Step<'_>, index: i32, notes: &mut Notes) {
        if self.actions.has_advised_on_token || self.execution.secrets.contains_key(JOB_TOKEN) {
            return;
        }
        let action = call.and_then(|call| self.actions.records[call.record].action.as_ref());
        let by_default = action.is_some_and(|action| action.manifest.defaults_to_token(&Value::from(&spec.with)));
        let written = serde_json::json!([spec, self.execution.job.env]).to_string().to_ascii_lowercase();
        if by_default || ["github.token", "secrets.github_token"].iter().any(|name| written.contains(name)) {
            self.actions.has_advised_on_token = true;
            let remedy = match self.execution.seed {
                Some(_) => "give one with `--secret GITHUB_TOKEN=…`",
                None => "store one with `towline secret set GITHUB_TOKEN`, or give the repository a GitHub App",
            };
            let advice = format!("This step uses `github.token`, which is empty. If that is why it failed, {remedy}");
            self.warn(index, &advice, notes);
        }
    }

    /// One that was fetched before the job's first step, or with the composite action that is running.
    fn fetched_action(&self, spec: &StepSpec) -> Option<Rc<Action>> {
        let known = self.running_action().map_or(&self.actions.library.of_job, |action| &action.inner);
        known.get(spec.uses.as_ref()?).cloned()
    }

    fn running_action(&self) -> Option<&Rc<Action>> {
        self.actions.records[self.state.frames.last()?.record].action.as_ref()
    }
}

/// A stage that is about to start.
#[derive(Clone, Copy)]
struct Work<'w> {
    call: Call,
    action: &'w Action,
    spec: &'w StepSpec,
    role: Role,
    index: i32,
}
