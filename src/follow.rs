//! Follows a run to its end, also across restarts of the orchestrator, and shows what its jobs write.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use tokio::{sync::mpsc, task::JoinSet};
use towline_protocol::{
    JobId, RunId, Status,
    api::{Job, LogRecord, Run},
};

use crate::{
    client::{self, Client, LONG_WAIT},
    failure::Failure,
    terminal::{self, LiveView},
};

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// Failures with less between them are reported once.
const SAME_OUTAGE: Duration = Duration::from_secs(60);
/// A shorter wait is not worth a line. While a job waits, the run is also read this often, since the
/// reason can change without the run.
const NOTABLE_WAIT: Duration = Duration::from_secs(1);

enum Update {
    Run(Box<Run>),
    Records(JobId, Vec<LogRecord>),
    LogEnded(JobId),
    Unreachable(String),
    Failed(client::Error),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    NotBegun,
    Live,
    /// Finished before its log was asked for. Those are shown one at a time.
    Replay,
    LogEnded,
    Shown,
}

struct Follower<'a> {
    client: &'a Client,
    view: &'a mut LiveView,
    /// Of the jobs that are shown.
    stages: HashMap<JobId, Stage>,
    /// Why each job waits, and since when, until that has been said.
    waits: HashMap<JobId, (String, Option<Instant>)>,
    updates: mpsc::Sender<Update>,
    tasks: JoinSet<Option<()>>,
}

/// Shows the view's jobs, and returns the run as it stands when they have ended.
pub(crate) async fn follow(client: &Client, mut run: Run, view: &mut LiveView) -> Result<Run, Failure> {
    // Small, so that a slow terminal holds the downloads back.
    let (updates, mut received) = mpsc::channel(2);
    let mut follower =
        Follower { client, view, stages: HashMap::new(), waits: HashMap::new(), updates, tasks: JoinSet::new() };
    follower.tasks.spawn(watch_run(client.clone(), run.clone(), follower.updates.clone()));

    let mut last_complaint = None;
    // Records change nothing about which jobs are shown, and come by the thousand.
    let mut is_stale = true;
    while !(std::mem::replace(&mut is_stale, true) && follower.advance(&run)?) {
        let Some(update) = received.recv().await else { break };
        match update {
            Update::Run(newer) => run = *newer,
            Update::Records(job, records) => {
                follower.view.records(job, &records)?;
                is_stale = false;
            }
            Update::LogEnded(job) => drop(follower.stages.insert(job, Stage::LogEnded)),
            Update::Unreachable(cause) => {
                if last_complaint.replace(Instant::now()).is_none_or(|last| last.elapsed() > SAME_OUTAGE) {
                    follower.view.note(None, &format!("{cause}; trying again"))?;
                }
            }
            Update::Failed(error) => return Err(error.into()),
        }
    }
    Ok(run)
}

/// Cancels at the first interrupt and forces at the second. Returns at the third, or when it may not cancel.
pub(crate) async fn cancel_on_interrupt(client: &Client, run: RunId, mut interrupt: impl AsyncFnMut()) {
    interrupt().await;
    for (force, message) in
        [(false, "Cancelling; press Ctrl-C again to force"), (true, "Forcing; press Ctrl-C again to leave")]
    {
        terminal::aside(message);
        let cancel = async {
            loop {
                match client.cancel(run, force).await {
                    Ok(_) => std::future::pending().await,
                    Err(client::Error::Unavailable(_)) => tokio::time::sleep(RETRY_DELAY).await,
                    Err(error) => return error,
                }
            }
        };
        tokio::select! {
            error = cancel => return terminal::aside(&format!("The run goes on: {error}")),
            () = interrupt() => {}
        }
    }
}

impl Follower<'_> {
    /// Begins and ends what `run` allows, and tells whether all is shown.
    fn advance(&mut self, run: &Run) -> Result<bool, Failure> {
        // A matrix adds jobs while the run goes on.
        self.view.learn(run);
        for job in run.jobs.iter().filter(|job| self.view.shows(job.id)) {
            self.stages.entry(job.id).or_insert(Stage::NotBegun);
        }
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            for job in &run.jobs {
                let next = match self.stages.get(&job.id) {
                    Some(Stage::NotBegun) => self.begin(run, job),
                    Some(Stage::LogEnded) if job.status.is_final() => {
                        Some(self.view.job_ended(job).map(|()| Stage::Shown)?)
                    }
                    _ => None,
                };
                has_moved |= next.is_some();
                self.stages.extend(next.map(|stage| (job.id, stage)));
            }
        }
        for job in &run.jobs {
            self.explain_wait(run, job)?;
        }
        Ok(self.stages.values().all(|&stage| stage == Stage::Shown))
    }

    /// A job is shown after those that it needs, even where the viewer has fallen behind.
    fn begin(&mut self, run: &Run, job: &Job) -> Option<Stage> {
        let is_shown = |other: &Job| self.stages.get(&other.id).is_none_or(|&stage| stage == Stage::Shown);
        if !run.jobs.iter().filter(|other| job.needs.contains(&other.key)).all(is_shown) {
            return None;
        }
        let stage = match (job.attempt, job.status.is_final()) {
            (0, true) => return Some(Stage::LogEnded),
            (0, false) => return None,
            (_, true) if self.stages.values().any(|&stage| matches!(stage, Stage::Replay | Stage::LogEnded)) => {
                return None;
            }
            (_, true) => Stage::Replay,
            (_, false) => Stage::Live,
        };
        self.tasks.spawn(read_log(self.client.clone(), job.id, self.updates.clone()));
        Some(stage)
    }

    fn explain_wait(&mut self, run: &Run, job: &Job) -> Result<(), Failure> {
        let Some(reason) = job.waiting_reason.as_ref().filter(|_| is_held_up(run, job) && self.view.shows(job.id))
        else {
            self.waits.remove(&job.id);
            return Ok(());
        };
        match self.waits.get_mut(&job.id) {
            Some((known, since)) if known == reason => {
                if since.take_if(|since| since.elapsed() >= NOTABLE_WAIT).is_some() {
                    let advice =
                        if reason.starts_with("no online agent") { "; an agent's --label gives it one" } else { "" };
                    self.view.note(Some(job.id), &format!("waiting: {reason}{advice}"))?;
                }
            }
            _ => drop(self.waits.insert(job.id, (reason.clone(), Some(Instant::now())))),
        }
        Ok(())
    }
}

fn is_held_up(run: &Run, job: &Job) -> bool {
    let waits_for_group = job.waiting_reason.as_ref().is_some_and(|reason| reason.contains("concurrency group"));
    run.awaits_approval || waits_for_group || matches!(job.status, Status::Queued | Status::Recovering)
}

async fn watch_run(client: Client, mut run: Run, updates: mpsc::Sender<Update>) -> Option<()> {
    while !run.status.is_final() {
        let wait = if run.jobs.iter().any(|job| is_held_up(&run, job)) { NOTABLE_WAIT } else { LONG_WAIT };
        let (id, revision) = (run.id, run.revision);
        run = until_answered(&updates, || client.run_after(id, revision, wait)).await?;
        updates.send(Update::Run(Box::new(run.clone()))).await.ok()?;
    }
    None
}

async fn read_log(client: Client, job: JobId, updates: mpsc::Sender<Update>) -> Option<()> {
    let mut cursor = None;
    loop {
        let page = until_answered(&updates, || client.log(job, cursor.as_deref(), LONG_WAIT)).await?;
        updates.send(Update::Records(job, page.items)).await.ok()?;
        if page.done {
            return updates.send(Update::LogEnded(job)).await.ok();
        }
        cursor = Some(page.next);
    }
}

/// `None` when there is no use in going on.
async fn until_answered<T, F>(updates: &mpsc::Sender<Update>, ask: impl Fn() -> F) -> Option<T>
where
    F: Future<Output = client::Result<T>>,
{
    loop {
        match ask().await {
            Ok(answer) => return Some(answer),
            Err(client::Error::Unavailable(cause)) => updates.send(Update::Unreachable(cause)).await.ok()?,
            Err(error) => return updates.send(Update::Failed(error)).await.ok().and(None),
        }
        tokio::time::sleep(RETRY_DELAY).await;
    }
}
