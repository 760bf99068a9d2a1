//! Follows a run to its end, also across restarts of the orchestrator, and shows what its jobs write.

use std::{
    collections::{HashMap, HashSet},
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
/// Each change of a run sends all its jobs, so a larger one is asked for less often.
const FEW_JOBS: usize = 20;
const REST_FOR_EACH_JOB: Duration = Duration::from_millis(1);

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
    /// Their places in the run, until they have been shown to their end.
    unshown: Vec<usize>,
    /// Why each job waits, and since when, until that has been said.
    waits: HashMap<JobId, (String, Option<Instant>)>,
    updates: mpsc::Sender<Update>,
    tasks: JoinSet<Option<()>>,
}

/// Shows the view's jobs, and returns the run as it stands when they have ended.
pub(crate) async fn follow(client: &Client, mut run: Run, view: &mut LiveView) -> Result<Run, Failure> {
    // Small, so that a slow terminal holds the downloads back.
    let (updates, mut received) = mpsc::channel(2);
    let mut follower = Follower {
        client,
        view,
        stages: HashMap::new(),
        unshown: Vec::new(),
        waits: HashMap::new(),
        updates,
        tasks: JoinSet::new(),
    };
    follower.tasks.spawn(watch_run(client.clone(), run.clone(), follower.updates.clone()));

    let mut last_complaint = None;
    // Records change nothing about which jobs are shown, and come by the thousand.
    let mut is_stale = true;
    follower.learn(&run)?;
    while !(std::mem::replace(&mut is_stale, true) && follower.advance(&run)?) {
        let Some(update) = received.recv().await else { break };
        match update {
            Update::Run(newer) => {
                run = *newer;
                follower.learn(&run)?;
            }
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
    /// A matrix adds jobs while the run goes on.
    fn learn(&mut self, run: &Run) -> Result<(), Failure> {
        self.view.learn(run);
        self.unshown.clear();
        for (index, job) in run.jobs.iter().enumerate().filter(|(_, job)| self.view.shows(job.id)) {
            if *self.stages.entry(job.id).or_insert(Stage::NotBegun) != Stage::Shown {
                self.unshown.push(index);
            }
        }
        run.jobs.iter().try_for_each(|job| self.explain_wait(run, job))
    }

    /// Begins and ends what `run` allows, and tells whether all is shown.
    fn advance(&mut self, run: &Run) -> Result<bool, Failure> {
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            // Most of a large run's jobs are still to come.
            let begun = self
                .unshown
                .iter()
                .map(|&index| &run.jobs[index])
                .filter(|job| job.attempt > 0 || job.status.is_final());
            let (begun, mut awaited): (Vec<_>, Option<HashSet<_>>) = (begun.collect(), None);
            let mut is_replaying =
                begun.iter().any(|job| matches!(self.stages[&job.id], Stage::Replay | Stage::LogEnded));
            for job in begun {
                // A job is shown after those that it needs, even where the viewer has fallen behind.
                let keys = || self.unshown.iter().map(|&index| &run.jobs[index].key).collect();
                let next = match (self.stages[&job.id], job.status.is_final()) {
                    (Stage::LogEnded, true) => self.view.job_ended(job).map(|()| Stage::Shown)?,
                    (Stage::NotBegun, true) if is_replaying && job.attempt > 0 => continue,
                    (Stage::NotBegun, _)
                        if job.needs.iter().any(|need| awaited.get_or_insert_with(keys).contains(need)) =>
                    {
                        continue;
                    }
                    (Stage::NotBegun, _) if job.attempt == 0 => Stage::LogEnded,
                    (Stage::NotBegun, is_final) => {
                        self.tasks.spawn(read_log(self.client.clone(), job.id, self.updates.clone()));
                        if is_final { Stage::Replay } else { Stage::Live }
                    }
                    _ => continue,
                };
                is_replaying |= matches!(next, Stage::Replay | Stage::LogEnded);
                has_moved |= matches!(next, Stage::Shown | Stage::LogEnded);
                self.stages.insert(job.id, next);
            }
            if has_moved {
                self.unshown.retain(|&index| {
                    !run.jobs[index].status.is_final() || self.stages[&run.jobs[index].id] != Stage::Shown
                });
            }
        }
        Ok(self.unshown.is_empty())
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
        if run.jobs.len() > FEW_JOBS && !run.status.is_final() {
            tokio::time::sleep(REST_FOR_EACH_JOB * run.jobs.len() as u32).await;
        }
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
