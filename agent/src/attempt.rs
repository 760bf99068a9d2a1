//! What an attempt's job, its journal and the session tell each other.

use std::{fs::File, sync::Arc};

use tokio::sync::watch;
use towline_protocol::{
    DeliveryId,
    journal::AttemptRef,
    session::{Cursor, Emitted, Stop},
};

pub(crate) struct Attempt {
    pub(crate) ids: AttemptRef,
    pub(crate) journal: Arc<File>,
    progress: watch::Sender<Progress>,
    /// The response to its last event.
    emitted: watch::Sender<Option<Emitted>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    pub(crate) written: Position,
    /// The number of the runner's last event that is in the journal.
    pub(crate) event: u64,
    /// The `seq` of the last entry that the orchestrator answers.
    pub(crate) request: u64,
    /// The last `seq` that the orchestrator has committed. Unknown for a journal found on disk, until it says.
    pub(crate) cursor: Option<u64>,
    /// A place at or before the cursor, from which a new session starts to read.
    pub(crate) acknowledged: Position,
    /// The orchestrator takes no more.
    pub(crate) complete: bool,
    pub(crate) stop: Option<Stop>,
}

/// The place in a journal that lies behind entry `seq`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Position {
    pub(crate) seq: u64,
    pub(crate) offset: u64,
}

impl Attempt {
    pub(crate) fn new(ids: AttemptRef, journal: File, progress: Progress) -> Arc<Self> {
        Arc::new(Self {
            ids,
            journal: Arc::new(journal),
            progress: watch::Sender::new(progress),
            emitted: watch::Sender::default(),
        })
    }

    pub(crate) fn progress(&self) -> Progress {
        *self.progress.borrow()
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_modify(change);
    }

    pub(crate) async fn wait_until(&self, condition: impl Fn(&Progress) -> bool) -> Progress {
        // The sender is `self`, so the channel cannot close.
        self.progress.subscribe().wait_for(condition).await.map_or_else(|_| self.progress(), |progress| *progress)
    }

    pub(crate) fn take_response(&self, emitted: Emitted) {
        self.emitted.send_replace(Some(emitted));
    }

    /// Until the event at `seq` has its response, which a new session brings again.
    pub(crate) async fn emitted(&self, seq: u64) -> Result<DeliveryId, String> {
        let mut responses = self.emitted.subscribe();
        let response = responses.wait_for(|emitted| emitted.as_ref().is_some_and(|it| it.seq == seq)).await;
        let (delivery, error) = response.ok().and_then(|it| it.clone()).map(|it| (it.delivery_id, it.error)).unzip();
        delivery.flatten().ok_or_else(|| error.flatten().unwrap_or_default())
    }

    /// A stop can become more urgent, and never less.
    pub(crate) fn stop(&self, stop: Stop) {
        self.update(|progress| progress.stop = progress.stop.max(Some(stop)));
    }

    /// One update, so that nobody sees the cursor move without the stop that came with it.
    pub(crate) fn acknowledge(&self, cursor: Cursor) {
        self.update(|progress| {
            progress.cursor = Some(cursor.seq);
            progress.complete |= cursor.complete;
            progress.stop = progress.stop.max(cursor.stop);
        });
    }
}
