//! The life of one attempt on the agent, from its dispatch to the acknowledgement of its final status.

mod actions;
mod adoption;
mod checkouts;
mod conversation;
mod errands;
mod hand_in;
mod leaks;
mod token;
mod watchdog;
mod worktree;

use std::{
    env,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use tokio::time::{Instant, sleep_until};
use towline_protocol::{
    ExitReason, Status, human_duration,
    journal::{JobReport, Report},
    matches_pattern,
    runner::{Answer, Execution, Survival},
    session::{Dispatch, Stop},
};

pub(crate) use self::adoption::Orphan;
use crate::{
    Shared,
    archives::Offered,
    custody::Custody,
    journal::Journal,
    sandbox::{Sandbox, container_name},
};

/// For a job without a limit of its own: what a step would get.
const DEFAULT_SETUP_TIMEOUT: Duration = Duration::from_secs(30 * 60);
/// For a dispatch that names none.
const DEFAULT_LEASE_MS: u64 = 120_000;
const NO_CUSTODY: &str = "cannot note the job in the data folder";
/// Of the agent's own variables, a coding agent gets these.
const TELEMETRY: [&str; 7] = [
    "CLAUDE_CODE_ENABLE_TELEMETRY",
    "OTEL_METRICS_EXPORTER",
    "OTEL_LOGS_EXPORTER",
    "OTEL_EXPORTER_OTLP_PROTOCOL",
    "OTEL_EXPORTER_OTLP_ENDPOINT",
    "OTEL_LOG_USER_PROMPTS",
    "OTEL_LOG_TOOL_DETAILS",
];

struct Job<'a> {
    shared: &'a Shared,
    dispatch: &'a Dispatch,
    journal: &'a Journal,
    /// When the job's time began to count.
    began: Instant,
    offered: Offered,
}

pub(crate) async fn run(shared: Arc<Shared>, mut dispatch: Dispatch, journal: Journal) {
    tracing::info!("job #{} {} begins", dispatch.run_number, dispatch.job.key);
    for warning in &dispatch.warnings {
        journal.say(&format!("::warning::{warning}")).await;
    }
    if dispatch.has_job_token {
        token::add_to(&shared, &mut dispatch, &journal).await;
    }
    let mut sandbox = shared.sandboxes.for_job(&dispatch, shared.config.slots);
    let job = Job {
        shared: &shared,
        dispatch: &dispatch,
        journal: &journal,
        began: Instant::now(),
        offered: Offered::default(),
    };
    let outcome = tokio::select! {
        outcome = job.run(&mut *sandbox) => Ok(outcome.unwrap_or_else(|outcome| outcome)),
        cause = journal.jammed() => Err(cause),
    };
    conclude(&shared, &dispatch, journal, sandbox, outcome).await;
}

/// An error is why the journal is jammed.
async fn conclude(
    shared: &Shared,
    dispatch: &Dispatch,
    journal: Journal,
    mut sandbox: Box<dyn Sandbox>,
    outcome: Result<JobReport, String>,
) {
    if outcome.is_err() {
        sandbox.abort().await;
    }
    let outcome = outcome.unwrap_or_else(|cause| {
        let error = format!("the agent cannot write its journal: {cause}; the end of the log is missing");
        JobReport::failed(ExitReason::Error, error)
    });
    let label = format!("#{} {}", dispatch.run_number, dispatch.job.key);
    if let Err(error) = sandbox.tear_down(outcome.status == Status::Failed).await {
        tracing::error!("job {label} has left something behind, for the next start to remove: {error:#}");
    }
    tracing::info!("job {label} ends: {}", outcome.status);

    // In this order, a final status means that the sandbox is gone and the slot is free.
    shared.roster.free_slot(dispatch.attempt.attempt_id);
    journal.append(Report::Job(outcome)).await;
    settle(shared, journal).await;
}

async fn settle(shared: &Shared, journal: Journal) {
    let id = journal.attempt().ids.attempt_id;
    Custody::of(&shared.data.custody(), id).release();
    journal.settle().await;
    shared.roster.forget(id);
}

impl Job<'_> {
    /// An error is how the job ends without having reached its runner.
    async fn run(mut self, sandbox: &mut dyn Sandbox) -> Result<JobReport, JobReport> {
        let setup_failed = |error| JobReport::failed(ExitReason::SetupFailed, format!("{error:#}"));
        let setup_limit = self.time_limit().unwrap_or(DEFAULT_SETUP_TIMEOUT);
        let set_up = async {
            self.explain_fallback(sandbox).await;
            sandbox.set_up(self.journal).await?;
            self.first_checkout().await
        };
        let checkout = tokio::select! {
            checkout = set_up => checkout.map_err(|error| self.give_back_or_fail(format!("{error:#}")))?,
            outcome = self.interruption(Some(setup_limit)) => return Err(outcome),
        };

        let custody = self.custody();
        custody.iter().try_for_each(Custody::note_unstarted).context(NO_CUSTODY).map_err(setup_failed)?;
        let running = self.journal.append(Report::Job(JobReport::RUNNING)).await;
        let link = tokio::select! {
            link = sandbox.execute() => link.map_err(setup_failed)?,
            outcome = self.interruption(Some(setup_limit)) => return Err(outcome),
        };

        // This is why a job runs once: until the orchestrator has committed `running` it may give the job to
        // another agent, so until then no step starts. The wait is not taken from the job's time.
        let asked = Instant::now();
        if let Some(stop) = self.answer_to(running).await {
            return Err(self.stopped(stop));
        }
        self.began += asked.elapsed();
        let survival = custody.map(|custody| self.take_into(&custody, sandbox)).transpose().context(NO_CUSTODY);
        let execution = self.execution(sandbox, checkout, survival.map_err(setup_failed)?);
        Ok(conversation::hold(&self, sandbox, link, Some(execution)).await)
    }

    /// For a set-up that has failed.
    fn give_back_or_fail(&self, error: String) -> JobReport {
        if crate::room::has_run_short(self.shared, &error) {
            JobReport { unstarted: true, ..JobReport::failed(ExitReason::AgentLost, error) }
        } else {
            JobReport::failed(ExitReason::SetupFailed, error)
        }
    }

    /// A job that has asked for a hosted runner's image should say that it has got none.
    async fn explain_fallback(&self, sandbox: &mut dyn Sandbox) {
        let Shared { labels, fallback_labels, name, .. } = self.shared;
        let has = |patterns: &[String], label: &str| patterns.iter().any(|pattern| matches_pattern(pattern, label));
        let Some(label) = self.dispatch.labels.iter().find(|it| has(fallback_labels, it) && !has(labels, it)) else {
            return;
        };
        let place = sandbox.layout().image.map_or_else(|| "its own machine".to_owned(), |it| format!("the image {it}"));
        let text = format!("No agent has the label {label}, so {name} runs this job with the tools of {place}");
        self.journal.say(&format!("{text} ({})", env::consts::ARCH)).await;
    }

    /// `None` where no later process will take the job over.
    fn custody(&self) -> Option<Custody> {
        let Shared { sandboxes, data, .. } = self.shared;
        (!sandboxes.end_with_agent).then(|| Custody::of(&data.custody(), self.dispatch.attempt.attempt_id))
    }

    fn take_into(&self, custody: &Custody, sandbox: &dyn Sandbox) -> anyhow::Result<Survival> {
        let key = custody.begin(self.dispatch, sandbox.whereabouts(), SystemTime::now() - self.began.elapsed())?;
        Ok(Survival { lease_ms: self.dispatch.lease_ms.unwrap_or(DEFAULT_LEASE_MS), key })
    }

    /// Until entry `seq` is committed. `None` is leave to go on.
    async fn answer_to(&self, seq: u64) -> Option<Stop> {
        self.journal.attempt().wait_until(|progress| progress.stop.is_some() || progress.cursor >= Some(seq)).await.stop
    }

    fn time_limit(&self) -> Option<Duration> {
        self.dispatch.job.timeout_ms.map(Duration::from_millis)
    }

    /// Until the job is told to stop or has used up `limit`. The result is how it then ends.
    async fn interruption(&self, limit: Option<Duration>) -> JobReport {
        let deadline = limit.and_then(|limit| self.began.checked_add(limit));
        tokio::select! {
            progress = self.journal.attempt().wait_until(|progress| progress.stop.is_some()) => {
                self.stopped(progress.stop.unwrap_or(Stop::Cancel))
            }
            () = sleep_until(deadline.unwrap_or(self.began)), if deadline.is_some() => {
                let limit = human_duration(limit.unwrap_or_default());
                JobReport::failed(ExitReason::Timeout, format!("the job timed out after {limit}"))
            }
        }
    }

    fn stopped(&self, stop: Stop) -> JobReport {
        let error = if self.shared.roster.read(|state| state.stop.is_some()) {
            Some(format!("the agent `{}` was shut down", self.shared.name))
        } else {
            matches!(stop, Stop::Superseded | Stop::Disowned)
                .then(|| "the orchestrator has given this attempt up".to_owned())
        };
        JobReport { error, ..JobReport::CANCELLED }
    }

    fn execution(&self, sandbox: &dyn Sandbox, checkout: Option<Answer>, survival: Option<Survival>) -> Execution {
        let layout = sandbox.layout();
        let in_container = layout.image.is_some();
        Execution {
            job: self.dispatch.job.clone(),
            attempt: self.dispatch.attempt,
            agent_name: self.shared.name.clone(),
            contexts: self.dispatch.contexts.clone(),
            secrets: self.dispatch.secrets.clone(),
            root: layout.root,
            seed: layout.seed,
            has_repository: self.dispatch.source.is_some(),
            is_trusted: self.dispatch.is_trusted(),
            checkout,
            max_log_size_bytes: self.dispatch.max_log_size_bytes.unwrap_or(self.shared.config.max_log_size_bytes),
            grace_ms: u64::try_from(layout.grace.as_millis()).unwrap_or(u64::MAX),
            survival,
            in_container,
            tool_cache: self.shared.sandboxes.tools.cache_of(self.dispatch, in_container),
            container_id: in_container.then(|| container_name(self.dispatch.attempt)),
            repo_url: self.dispatch.source.as_ref().map(|source| source.url.clone()),
            telemetry: TELEMETRY.into_iter().filter_map(|name| Some((name.to_owned(), env::var(name).ok()?))).collect(),
        }
    }
}
