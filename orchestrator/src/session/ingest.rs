//! Commits what a session has read, then acknowledges it. All that arrived during one commit goes into the next.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::{Instant, timeout_at},
};
use towline_protocol::{
    AttemptId,
    journal::{Entry, Report},
    session::{MAX_AGENT_FRAME_BYTES, OrchestratorMessage},
};

use super::{End, Session};
use crate::{Shared, now, store::Receipt};

/// More than an agent's window, so only an agent that ignores its window has its socket left unread.
const MAX_BACKLOG_BYTES: usize = 4 * MAX_AGENT_FRAME_BYTES;
const MAX_BACKLOG_ITEMS: usize = 1_024;
/// How long what can wait does so, for more to share its commit with.
const LINGER: Duration = Duration::from_millis(20);
/// Fewer than the connections to PostgreSQL.
const ATTEMPTS_AT_ONCE: usize = 8;

pub(super) enum Work {
    /// An entry, or only a sign of life.
    Report(AttemptId, Option<Entry>),
    Reject(AttemptId, String),
    /// With its problem, if that is why.
    Draining(bool, Option<String>),
}

pub(super) struct Intake {
    sender: mpsc::Sender<(Work, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
}

pub(super) struct Backlog(mpsc::Receiver<(Work, OwnedSemaphorePermit)>);

pub(super) fn queue() -> (Intake, Backlog) {
    let (sender, receiver) = mpsc::channel(MAX_BACKLOG_ITEMS);
    (Intake { sender, room: Arc::new(Semaphore::new(MAX_BACKLOG_BYTES)) }, Backlog(receiver))
}

impl Work {
    /// No job waits for it, and no viewer would notice.
    fn can_wait(&self) -> bool {
        match self {
            Self::Report(_, Some(entry)) => matches!(entry.report, Report::Context(_) | Report::Step(_)),
            Self::Report(_, None) => true,
            Self::Reject(..) | Self::Draining(..) => false,
        }
    }
}

impl Intake {
    /// Waits while the backlog is full. Work is dropped only where the session is ending, unacknowledged.
    pub(super) async fn push(&self, work: Work, bytes: usize) {
        if let Ok(room) = self.room.clone().acquire_many_owned(bytes.min(MAX_BACKLOG_BYTES) as u32).await {
            let _ = self.sender.send((work, room)).await;
        }
    }
}

impl Backlog {
    /// Runs until the intake is dropped and all is committed.
    pub(super) async fn commit_all(mut self, session: Session<'_>) -> Result<(), End> {
        loop {
            let mut waiting = Vec::new();
            if self.0.recv_many(&mut waiting, MAX_BACKLOG_ITEMS).await == 0 {
                return Ok(());
            }
            let due = Instant::now() + LINGER;
            while waiting.len() < MAX_BACKLOG_ITEMS && waiting.iter().all(|(work, _)| work.can_wait()) {
                let Ok(1..) = timeout_at(due, self.0.recv_many(&mut waiting, MAX_BACKLOG_ITEMS)).await else { break };
            }
            let (work, _room): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
            // Boxed, so that an idle agent needs no room for it.
            Box::pin(commit(session, work)).await?;
        }
    }
}

async fn commit(session: Session<'_>, work: Vec<Work>) -> Result<(), End> {
    let Session { shared: Shared { store, fleet, .. }, connected, .. } = session;
    let mut reports = BTreeMap::<AttemptId, Vec<Entry>>::new();
    for item in work {
        match item {
            Work::Report(attempt, entry) => reports.entry(attempt).or_default().extend(entry),
            Work::Reject(attempt, reason) => {
                store.reject(connected.agent, attempt, &reason, now()).await?;
                fleet.free_slot(connected, attempt);
            }
            Work::Draining(draining, problem) => {
                store.set_draining(connected, draining, problem.as_deref(), now()).await?
            }
        }
    }
    // Side by side, so that they share a commit. None is cancelled where another fails.
    let results = stream::iter(reports).map(|(attempt, entries)| report(session, attempt, entries));
    results.buffer_unordered(ATTEMPTS_AT_ONCE).fold(Ok(()), async |all, one| all.and(one)).await
}

async fn report(session: Session<'_>, attempt: AttemptId, entries: Vec<Entry>) -> Result<(), End> {
    let Session { shared: Shared { store, fleet, .. }, connected, lease } = session;
    let joins_at = entries.iter().find(|entry| matches!(entry.report, Report::Concurrency(_))).map(|entry| entry.seq);
    let emits = entries.iter().any(|entry| matches!(entry.report, Report::Emit(_)));
    let staged = store.stage(connected.agent, attempt, entries, lease, now()).await?;
    if staged.makes_way() {
        // Now, so that the claim of the slot's next job shares this commit.
        fleet.free_slot(connected, attempt);
    }
    let Receipt { cursor, refused, emitted, .. } = staged.commit().await?;
    if joins_at.is_some_and(|seq| seq <= cursor.seq) {
        session.send(OrchestratorMessage::ConcurrencyAck { attempt_id: attempt, proceed: cursor.stop.is_none() });
    }
    if emits {
        emitted.into_iter().for_each(|emitted| session.send(OrchestratorMessage::Emitted(emitted)));
    }
    session.send(OrchestratorMessage::JournalAck(cursor));
    if cursor.complete {
        fleet.free_slot(connected, attempt);
    }
    refused.map_or(Ok(()), |fault| Err(End::Refused(fault)))
}
