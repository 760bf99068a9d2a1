//! The attempts that the agent has in hand, and whether it takes more.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::{sync::watch, time::Instant};
use towline_protocol::{
    AttemptId,
    session::{REJECT_BUSY, REJECT_DRAINING, Stop},
};

use crate::attempt::Attempt;

pub(crate) struct Roster {
    pub(crate) slots: u32,
    ephemeral: bool,
    state: watch::Sender<State>,
}

#[derive(Default)]
pub(crate) struct State {
    /// Each stays until its final status is acknowledged.
    pub(crate) attempts: BTreeMap<AttemptId, Arc<Attempt>>,
    /// Those that have a sandbox, and so take up a slot.
    pub(crate) active: BTreeSet<AttemptId>,
    pub(crate) draining: bool,
    /// Why it takes no jobs until that has passed.
    pub(crate) problem: Option<String>,
    /// When a job's set-up last found no room.
    pub(crate) ran_short_at: Option<Instant>,
    /// The agent has been told to stop its jobs.
    pub(crate) stop: Option<Stop>,
    pub(crate) connected: bool,
    pub(crate) jobs_taken: u64,
    pub(crate) connections: u64,
}

impl State {
    /// To the orchestrator, that is draining.
    pub(crate) fn is_closed(&self) -> bool {
        self.draining || self.problem.is_some()
    }
}

impl Roster {
    pub(crate) fn new(slots: u32, ephemeral: bool) -> Self {
        Self { slots: if ephemeral { 1 } else { slots }, ephemeral, state: watch::Sender::default() }
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.state.borrow())
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<State> {
        self.state.subscribe()
    }

    pub(crate) fn get(&self, id: AttemptId) -> Option<Arc<Attempt>> {
        self.read(|state| state.attempts.get(&id).cloned())
    }

    /// Why a dispatch cannot be taken now.
    pub(crate) fn refusal(&self) -> Option<&'static str> {
        self.read(|state| match state {
            _ if state.is_closed() => Some(REJECT_DRAINING),
            State { active, .. } if active.len() >= self.slots as usize => Some(REJECT_BUSY),
            _ => None,
        })
    }

    pub(crate) fn take_slot(&self, attempt: Arc<Attempt>) {
        self.state.send_modify(|state| {
            // A signal may have come since `refusal` was asked.
            if let Some(stop) = state.stop {
                attempt.stop(stop);
            }
            state.active.insert(attempt.ids.attempt_id);
            state.attempts.insert(attempt.ids.attempt_id, attempt);
            state.jobs_taken += 1;
            state.draining |= self.ephemeral;
        });
    }

    /// For an attempt of an earlier process, of which only the journal is left.
    pub(crate) fn adopt(&self, attempt: Arc<Attempt>) {
        self.state.send_modify(|state| drop(state.attempts.insert(attempt.ids.attempt_id, attempt)));
    }

    pub(crate) fn free_slot(&self, id: AttemptId) {
        self.state.send_if_modified(|state| state.active.remove(&id));
    }

    pub(crate) fn forget(&self, id: AttemptId) {
        self.state.send_if_modified(|state| state.attempts.remove(&id).is_some());
    }

    pub(crate) fn set_connected(&self, connected: bool) {
        self.state.send_modify(|state| {
            state.connected = connected;
            state.connections += u64::from(connected);
        });
    }

    pub(crate) fn set_problem(&self, problem: Option<String>) {
        self.state.send_if_modified(|state| {
            match (&state.problem, &problem) {
                (None, Some(problem)) => tracing::error!("taking no jobs: {problem}"),
                (Some(_), None) => tracing::info!("taking jobs again"),
                _ => return false,
            }
            state.problem = problem;
            true
        });
    }

    pub(crate) fn note_shortage(&self) {
        self.state.send_modify(|state| state.ran_short_at = Some(Instant::now()));
    }

    pub(crate) fn drain(&self) {
        self.state.send_modify(|state| state.draining = true);
    }

    pub(crate) fn stop_all(&self, stop: Stop) {
        self.state.send_modify(|state| {
            state.draining = true;
            state.stop = state.stop.max(Some(stop));
            state.attempts.values().for_each(|attempt| attempt.stop(stop));
        });
    }

    /// Until the agent has drained. Once its jobs were stopped, it waits only `patience` for acknowledgements.
    pub(crate) async fn finished(&self, patience: Duration) {
        let stopped = async {
            self.wait_until(|state| state.stop.is_some() && state.active.is_empty()).await;
            tokio::time::sleep(patience).await;
        };
        tokio::select! {
            () = self.wait_until(|state| state.draining && state.attempts.is_empty()) => {}
            () = stopped => tracing::warn!("some results are not acknowledged; the next start will send them"),
        }
    }

    async fn wait_until(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is `self`, so the channel cannot close.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}
