//! The ends of the logs that tabs are watching. Each is read once, however many watch it.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use serde_json::value::{RawValue, to_raw_value};
use tokio::{sync::watch, time::sleep};
use towline_protocol::{AttemptId, JobId, Status, error_chain};

use crate::{
    Shared,
    log::Lines,
    store::{PlacedStep, Result, Store, Topic},
};

/// What happens meanwhile goes out as one message, so a busy log costs a tab no more than a calm one.
pub(super) const REST: Duration = Duration::from_millis(50);
/// More than a screen holds.
const TAIL_LINES: u64 = 150;
/// Further behind, it is quicker to look the place up than to read on.
const MAX_READ_THROUGH: u64 = 2_000;

/// A job, and its attempt unless the log is to go on from each to the next.
type Subject = (JobId, Option<u32>);
/// The index and the parent of each row, in the order in which they run.
pub(super) type Order = Vec<(u32, Option<u32>)>;
/// `None` until it has been read. The channel closes where it cannot be.
type News = Option<Arc<LogEnd>>;

#[derive(Default)]
pub(crate) struct LogEnds(Mutex<HashMap<Subject, watch::Sender<News>>>);

#[derive(Clone, Default)]
pub(super) struct LogEnd {
    pub(super) attempt: u32,
    pub(super) attempt_id: Option<AttemptId>,
    pub(super) total: u64,
    pub(super) ended: u64,
    pub(super) done: bool,
    /// By their numbers, as JSON.
    pub(super) lines: VecDeque<(u64, Box<RawValue>)>,
    /// The last line that has one.
    pub(super) last_mark: u64,
    pub(super) steps: Arc<Vec<PlacedStep>>,
    pub(super) order: Arc<Order>,
}

#[derive(Default)]
struct Reader {
    end: LogEnd,
    lines: Option<Lines>,
    /// What `end` was made of: the log's last entry, the job's status, and whether it is done.
    basis: Option<(u64, Status, bool)>,
}

impl LogEnds {
    fn lock(&self) -> MutexGuard<'_, HashMap<Subject, watch::Sender<News>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) fn watch(shared: &Arc<Shared>, subject: Subject) -> watch::Receiver<News> {
    let start = || {
        let sender = watch::Sender::default();
        shared.spawn_until_shutdown(keep_reading(shared.clone(), subject, sender.clone()));
        sender
    };
    let mut news = shared.log_ends.lock().entry(subject).or_insert_with(start).subscribe();
    news.mark_changed();
    news
}

async fn keep_reading(shared: Arc<Shared>, subject: Subject, tabs: watch::Sender<News>) {
    let (mut job, mut reader) = (shared.store.watch(Topic::Job(subject.0)), Reader::default());
    loop {
        let result = reader.read_on(&shared, subject).await;
        match &result {
            Ok(true) => drop(tabs.send_replace(Some(Arc::new(reader.end.clone())))),
            Ok(false) => {}
            Err(error) => tracing::warn!("cannot follow a log: {}", error_chain(error)),
        }
        sleep(REST).await;
        tokio::select! {
            () = job.changed(), if result.is_ok() => {}
            () = tabs.closed(), if result.is_ok() => {}
            else => {}
        }
        // Under the lock, so that no tab joins one that is ending.
        let mut ends = shared.log_ends.lock();
        if result.is_err() || tabs.is_closed() {
            return drop(ends.remove(&subject));
        }
    }
}

impl Reader {
    /// Tells whether anything is new.
    async fn read_on(&mut self, Shared { store, logs, .. }: &Shared, (job, pinned): Subject) -> Result<bool> {
        let Some((status, extent)) = store.extent(job, pinned).await? else { return Ok(false) };
        let (attempt, seq) = extent.as_ref().map_or((0, 0), |extent| (extent.number, extent.seq));
        if attempt != self.end.attempt {
            *self = Self::default();
        }
        let (end, is_over) = (&mut self.end, extent.as_ref().is_some_and(|extent| extent.is_over));
        (end.attempt, end.done) = (attempt, status.is_final() || (is_over && pinned.is_some()));
        if self.basis.replace((seq, status, end.done)) == Some((seq, status, end.done)) {
            return Ok(false);
        }
        let Some(extent) = extent else { return Ok(true) };
        let unread = end.ended + 1;
        (end.total, end.ended) = (extent.total, extent.ended);
        (end.attempt_id, end.last_mark) = (Some(extent.id), store.last_mark(extent.id).await?);

        let first = end.total.saturating_sub(TAIL_LINES);
        let from = unread.max(first).min(extent.ended + 1);
        let mut lines = match self.lines.take().filter(|lines| lines.number() + MAX_READ_THROUGH >= from) {
            Some(lines) => lines,
            None => Lines::before(logs, extent.id, from).await?,
        };
        end.lines.retain(|(number, _)| (first..from).contains(number));
        let new = lines.read(logs, from..=u64::MAX, seq).await?;
        end.lines.extend(new.iter().filter_map(|line| Some((line.number, to_raw_value(line).ok()?))));
        self.lines = Some(lines);

        let mut steps = store.placed_steps(extent.id).await?;
        for step in steps.iter_mut().filter(|step| is_over && !step.status.is_final()) {
            // Its attempt ended before it could report.
            step.status = if status == Status::Cancelled { status } else { Status::Failed };
        }
        if steps.len() != end.steps.len() {
            end.order = order(store, job, attempt).await?.into();
        }
        end.steps = steps.into();
        Ok(true)
    }
}

async fn order(store: &Store, job: JobId, attempt: u32) -> Result<Order> {
    let job = match store.job(job).await? {
        Some(job) if job.attempt != attempt => store.job_at(job, attempt).await?,
        last => last,
    };
    Ok(job.iter().flat_map(|job| &job.steps).map(|step| (step.index, step.parent)).collect())
}
