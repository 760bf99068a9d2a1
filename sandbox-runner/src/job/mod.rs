//! The life of a job: its concurrency group, its rules, its init, its steps, its hooks and its outputs.

mod action;
mod built_in;
mod effects;
mod files;
mod function;
mod process;
mod prompt;
mod row;
mod state;
mod step;
mod survey;

use std::{
    collections::{BTreeMap, HashSet},
    path::PathBuf,
    time::Instant,
};

use towline_protocol::{
    ExitReason, Secret, Stage, Status, StepKind, clip, error_chain,
    journal::{JobReport, RuleResult, SETUP_STEP, StepReport},
    runner::{Answer, Errand, Event, Execution, Urgency},
    spec::{MAX_OUTPUTS_BYTES, StepSpec},
};
use towline_workflow::Standing;

use self::{
    action::Actions,
    built_in::Cache,
    process::{Notes, Role},
    prompt::Prompted,
    state::State,
    survey::Survey,
};
use crate::{
    node::Link,
    output::Output,
    supervisor::{End, Supervisor},
    workspace::Workspace,
};

const MAX_RULE_ERROR_BYTES: usize = 1_000;

const NEEDS_REPOSITORY: &str = "needs a run of a repository that `towline repo add` has added";
const NO_COMMIT: &str = "the workspace does not hold the run's own commit, so no change could be handed in";

struct Job<'a> {
    execution: &'a Execution,
    supervisor: &'a mut Supervisor,
    output: &'a Output,
    state: State<'a>,
    /// The first that counts against the job.
    failure: Option<JobReport>,
    /// Later steps run only if their `if` asks for it.
    is_halted: bool,
    /// The workspace itself holds the run's own commit.
    is_checked_out: bool,
    /// Those that a step has checked something out into.
    checkout_folders: HashSet<PathBuf>,
    /// How many the agent has been given.
    errands: u32,
    /// The cache that has just been looked for, where it is to be saved later.
    unsaved: Option<Cache>,
    actions: Actions,
    rows: row::Rows,
    /// The top of the files that its module is among.
    source: PathBuf,
    has_dependencies: bool,
    /// The last that was started, with its process id.
    node: Option<(u32, Link)>,
    /// What the steps of its module have returned.
    returned: BTreeMap<String, String>,
    /// Those of an earlier process, which has left them empty and nothing running.
    spare_files: Option<files::Files>,
    prompted: Prompted,
    /// Of the run's own commit, as it was checked out, where changes may be handed in.
    survey: Option<Survey>,
}

/// Returns how the job ends.
pub(crate) fn run(execution: &Execution, supervisor: &mut Supervisor, output: &Output) -> JobReport {
    let state = match prepare(execution) {
        Ok(state) => state,
        Err(error) => return JobReport::failed(ExitReason::SetupFailed, error),
    };
    output.report(Event::Ready {
        working_directory: state.workspace.path.display().to_string(),
        env_names: state.env_names(),
    });
    let is_checked_out = execution.job.starts_checked_out();
    let mut job = Job {
        execution,
        supervisor,
        output,
        source: state.workspace.path.clone(),
        state,
        failure: None,
        is_halted: false,
        is_checked_out,
        checkout_folders: HashSet::new(),
        errands: 0,
        unsaved: None,
        actions: Actions::default(),
        rows: row::Rows::of(&execution.job),
        has_dependencies: false,
        node: None,
        returned: BTreeMap::new(),
        spare_files: None,
        prompted: Prompted::default(),
        survey: None,
    };
    for fault in std::mem::take(&mut job.state.workspace.tool_cache.faults) {
        job.say(SETUP_STEP, &format!("::warning::{fault}"));
    }
    job.take_survey(is_checked_out);
    let ready = job.join_group().and_then(|()| job.load_module()).and_then(|()| job.apply_rules());
    ready.and_then(|()| job.fetch_actions()).map_or_else(|outcome| outcome, |()| job.run_rows())
}

fn prepare(execution: &Execution) -> Result<State<'_>, String> {
    let checks_out_own = execution.job.checkouts().any(|step| step.input("repository").is_none());
    if execution.seed.is_none() && !execution.has_repository && checks_out_own {
        return Err(format!("`actions/checkout` {NEEDS_REPOSITORY}"));
    }
    let workspace = Workspace::create(execution).map_err(|error| {
        format!("cannot make the workspace in `{}`: {}", execution.root.display(), error_chain(&error))
    })?;
    State::new(execution, workspace)
}

impl Job<'_> {
    /// Before anything that has an effect, since an attempt that must wait gives its agent back.
    fn join_group(&mut self) -> Result<(), JobReport> {
        if self.execution.job.concurrency.is_null() {
            return Ok(());
        }
        let concurrency = self.state.scope_without_secrets().concurrency(&self.execution.job.concurrency);
        let Some(concurrency) = concurrency.map_err(|error| JobReport::failed(ExitReason::SetupFailed, error))? else {
            return Ok(());
        };
        self.output.report(Event::Concurrency(concurrency));
        self.supervisor.wait_for_leave();
        self.supervisor.poll_abort().map_or(Ok(()), |abort| Err(abort.outcome))
    }

    fn apply_rules(&mut self) -> Result<(), JobReport> {
        let mut rules = Vec::new();
        for spec in &self.execution.job.rules {
            if let Some(abort) = self.supervisor.poll_abort() {
                return Err(JobReport { rules, ..abort.outcome });
            }
            let rule = self.apply_rule(spec);
            let why = match &rule.error {
                _ if rule.passed => None,
                Some(error) => Some(format!("the rule `{}` failed: it {error}", rule.name)),
                None => Some(format!("the rule `{}` is false", rule.name)),
            };
            rules.push(rule);
            if let Some(why) = why {
                let outcome =
                    self.supervisor.poll_abort().map_or_else(|| JobReport::skipped(why), |abort| abort.outcome);
                return Err(JobReport { rules, ..outcome });
            }
        }
        if !rules.is_empty() {
            self.output.report(Event::RulesPassed { rules });
        }
        Ok(())
    }

    fn apply_rule(&mut self, spec: &StepSpec) -> RuleResult {
        let (began, scope) = (Instant::now(), self.state.scope(Standing::default()));
        let name = spec.name.as_ref().and_then(|name| scope.render_text(name).ok()).map(|name| self.output.mask(&name));
        let name = StepSpec { name, ..spec.clone() }.title();
        let verdict = if spec.run.is_some() || spec.function.is_some() {
            let mut notes = Notes::default();
            let outcome = self.run_once(spec, Role::Rule, SETUP_STEP, &mut notes).outcome;
            if outcome.status == Status::Success {
                Ok(spec.function.is_none() || notes.outputs.contains(&("passed".to_owned(), "true".to_owned())))
            } else {
                Err(outcome.error.unwrap_or_else(|| "was cancelled".to_owned()))
            }
        } else {
            scope.holds(spec.condition.as_deref(), true).map_err(|error| format!("has a fault {error}"))
        };
        let error = verdict.as_ref().err().map(|error| clip(&self.output.mask(error), MAX_RULE_ERROR_BYTES));
        RuleResult { name, passed: verdict == Ok(true), duration_ms: milliseconds_since(began), error }
    }

    fn run_rows(&mut self) -> JobReport {
        let rows: Vec<_> = (0..).zip(self.execution.job.rows()).collect();
        let (steps, rest) = rows.split_at(self.execution.job.init.len() + self.execution.job.steps.len());
        let (posts, hooks) = rest.split_at(rest.partition_point(|(_, row)| row.kind == StepKind::Post));
        steps.iter().for_each(|&(index, row)| self.run_pre_of_row(index, row));
        let mut init_failed = false;
        for &(index, row) in steps {
            if !init_failed && self.may_start_more() {
                self.run_row(index, row);
                init_failed = row.kind == StepKind::Init && self.is_halted;
            }
        }
        self.rows.pass(steps.len());
        self.run_posts(posts);
        let outputs = self.outputs().unwrap_or_else(|error| {
            self.failure.get_or_insert(JobReport::failed(ExitReason::Error, format!("the job's outputs: {error}")));
            BTreeMap::new()
        });

        // Settled once, so that a hook's own failure starts no other kind of hook.
        let due = match self.outcome().status {
            Status::Success => StepKind::OnSuccess,
            Status::Cancelled => StepKind::OnCancel,
            _ => StepKind::OnFailure,
        };
        for &(index, row) in hooks.iter().filter(|(_, row)| row.kind == due || row.kind == StepKind::Cleanup) {
            if self.may_start_more() {
                self.run_pre_of_row(index, row);
                self.run_row(index, row);
            }
        }
        self.rows.pass(rows.len());
        self.run_posts(&[]);
        JobReport { outputs, ..self.outcome() }
    }

    /// A task's changes are kept even where they are not pushed, for whoever resumes it.
    fn hands_in(&self) -> bool {
        let job = &self.execution.job;
        self.execution.has_repository && !job.starts_empty && (job.task.is_some() || job.proposes_changes())
    }

    fn take_survey(&mut self, is_own_commit: bool) {
        self.survey = (is_own_commit && self.hands_in()).then(|| Survey::of(&self.state.workspace.path).ok()).flatten();
    }

    /// An error is why the wait ended without the agent's answer.
    fn run_errand(
        &mut self,
        errand: Errand,
        deadline: Option<Instant>,
        outlasts_cancel: bool,
    ) -> Result<Result<Answer, String>, End> {
        self.errands += 1;
        self.output.report(Event::Errand { id: self.errands, errand });
        self.supervisor.wait_for_answer(self.errands, deadline, outlasts_cancel)
    }

    fn may_start_more(&mut self) -> bool {
        self.supervisor.poll_abort().is_none_or(|abort| abort.urgency == Urgency::Orderly)
    }

    fn outputs(&mut self) -> Result<BTreeMap<String, String>, String> {
        let standing = self.standing();
        let outputs = self.state.scope(standing).render(&self.execution.job.outputs)?;
        let written = outputs.entries().iter().map(|(name, value)| (name.to_string(), value.to_text().to_string()));
        let (mut masked, mut rewritten) = (BTreeMap::new(), Vec::new());
        for (name, value) in std::mem::take(&mut self.returned).into_iter().chain(written) {
            let (name, shown) = (self.output.mask(&name), self.output.mask(&value));
            if shown != value {
                let secret = secret_in(&value, &shown, &self.execution.secrets);
                rewritten.push(format!("The output `{name}` has {secret} in it, so other jobs get *** in its place"));
            }
            masked.insert(name, shown);
        }
        self.warn_in_own_row("Set the job's outputs", &rewritten);
        match serde_json::to_vec(&masked).map_or(usize::MAX, |json| json.len()) {
            ..=MAX_OUTPUTS_BYTES => Ok(masked),
            _ => Err(format!("they are larger than {MAX_OUTPUTS_BYTES} bytes")),
        }
    }

    /// For what is no step's doing.
    fn warn_in_own_row(&mut self, name: &str, warnings: &[String]) {
        let Some(report) = (!warnings.is_empty()).then(|| self.add_row(StepKind::Step, name.to_owned())).flatten()
        else {
            return;
        };
        let mut notes = Notes::default();
        self.output.report(Event::Step(report.clone()));
        warnings.iter().for_each(|warning| self.warn(report.step_index.cast_signed(), warning, &mut notes));
        self.output.report(Event::Step(StepReport {
            status: Status::Success,
            annotations: notes.annotations,
            ..report
        }));
    }

    /// How the job would end now.
    fn outcome(&mut self) -> JobReport {
        self.supervisor
            .poll_abort()
            .map(|abort| abort.outcome)
            .or_else(|| self.failure.clone())
            .unwrap_or(JobReport::SUCCESS)
    }

    /// A composite action's steps go by how the action has fared, and not the job.
    fn standing(&mut self) -> Standing {
        let abort = self.supervisor.poll_abort().map(|abort| abort.outcome.status);
        let cancelled = abort == Some(Status::Cancelled);
        let (has_failed, is_halted, abort) = match self.state.frames.last().filter(|it| it.stage == Stage::Main) {
            Some(frame) => (frame.failure.is_some(), frame.failure.is_some(), abort.filter(|_| !frame.outlasts_cancel)),
            None => (self.failure.is_some(), self.is_halted, abort),
        };
        Standing {
            success: abort.is_none() && !is_halted,
            failure: has_failed || abort == Some(Status::Failed),
            cancelled,
        }
    }
}

fn milliseconds_since(began: Instant) -> u64 {
    u64::try_from(began.elapsed().as_millis()).unwrap_or(u64::MAX)
}

/// Names the secret of the first part that `shown` hides.
fn secret_in(value: &str, shown: &str, secrets: &BTreeMap<String, Secret>) -> String {
    let start =
        value.char_indices().zip(shown.chars()).find(|((_, one), other)| one != other).map_or(0, |((at, _), _)| at);
    let hidden = &value[start..];
    // That part begins where the two differ, and is as long as a secret has it.
    let overlap = |secret: &Secret| {
        hidden
            .char_indices()
            .take(200)
            .take_while(|(at, it)| secret.expose().contains(&hidden[..at + it.len_utf8()]))
            .count()
    };
    match secrets.iter().map(|(name, secret)| (overlap(secret), secret, name)).max_by_key(|(length, ..)| *length) {
        Some((length, secret, name)) if length >= secret.expose().trim().len().clamp(1, 4) => {
            format!("all or a part of the secret {name}")
        }
        _ => "an encoded secret, or a value that a step has masked,".to_owned(),
    }
}
