//! The agents that are connected to this process, and their free slots. Only hints: the store decides.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{
    sync::{Notify, mpsc},
    time::Instant,
};
use towline_protocol::{
    AgentId, AttemptId,
    session::{Dispatch, OrchestratorMessage},
};

use crate::store::{Connected, Demand, Offer};

/// An agent that rejects a job is passed over for this long, so the two cannot spin.
const REJECTION_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Fleet {
    seats: Mutex<BTreeMap<AgentId, Seat>>,
    pub(super) slot_freed: Notify,
}

/// One agent's place in the fleet. Dropping it ends the agent's session, through `outbox`.
pub(crate) struct Seat {
    session: u64,
    offer: Offer,
    slots: usize,
    lease: Duration,
    /// The attempts that take up a slot, each with the time by which it must be acknowledged, until it is.
    attempts: BTreeMap<AttemptId, Option<Instant>>,
    paused_until: Option<Instant>,
    /// By an operator. Unknown until the store has been asked.
    is_drained: Option<bool>,
    outbox: mpsc::Sender<OrchestratorMessage>,
}

impl Seat {
    pub(crate) fn new(
        connected: Connected,
        offer: Offer,
        (slots, lease): (u32, Duration),
        attempts: impl IntoIterator<Item = AttemptId>,
        outbox: mpsc::Sender<OrchestratorMessage>,
    ) -> Self {
        let attempts = attempts.into_iter().map(|attempt| (attempt, None)).collect();
        Self {
            session: connected.session,
            offer,
            slots: slots as usize,
            lease,
            attempts,
            paused_until: None,
            is_drained: None,
            outbox,
        }
    }

    fn free_slots(&self, now: Instant) -> usize {
        let unavailable = self.offer.draining
            || self.is_drained != Some(false)
            || self.paused_until.is_some_and(|until| now < until)
            || self.ack_due().is_some_and(|due| due <= now);
        if unavailable { 0 } else { self.slots.saturating_sub(self.attempts.len()) }
    }

    fn ack_due(&self) -> Option<Instant> {
        self.attempts.values().flatten().min().copied()
    }
}

impl Fleet {
    /// Of two sessions of one agent, the one that registered later stays.
    pub(crate) fn join(&self, agent: AgentId, seat: Seat) {
        let mut seats = self.seats();
        if seats.get(&agent).is_none_or(|seated| seated.session < seat.session) {
            seats.insert(agent, seat);
        }
    }

    /// Returns the dispatches that the agent has not answered.
    pub(crate) fn leave(&self, connected: Connected) -> Vec<AttemptId> {
        match self.seats().entry(connected.agent) {
            Entry::Occupied(seat) if seat.get().session == connected.session => {
                seat.remove().attempts.into_iter().filter_map(|(attempt, ack_due)| ack_due.and(Some(attempt))).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Each connects again.
    pub(crate) fn dismiss_all(&self) {
        self.seats().clear();
    }

    pub(crate) fn attempts(&self, connected: Connected) -> Vec<AttemptId> {
        self.with_seat(connected, |seat| seat.attempts.keys().copied().collect()).unwrap_or_default()
    }

    /// Tells whether the message is on its way. An agent that reads none is dropped, and catches up when it is back.
    pub(crate) fn send(&self, connected: Connected, message: OrchestratorMessage) -> bool {
        let sent = self.with_seat(connected, |seat| seat.outbox.try_send(message).is_ok());
        if sent == Some(false) {
            self.leave(connected);
        }
        sent == Some(true)
    }

    /// When the oldest dispatch that the agent has not answered is overdue.
    pub(crate) fn ack_due(&self, connected: Connected) -> Option<Instant> {
        self.with_seat(connected, |seat| seat.ack_due()).flatten()
    }

    pub(crate) fn answered(&self, connected: Connected, attempt: AttemptId) {
        self.with_seat(connected, |seat| seat.attempts.get_mut(&attempt).map(Option::take));
    }

    pub(crate) fn pause_after_rejection(&self, connected: Connected, now: Instant) {
        self.with_seat(connected, |seat| seat.paused_until = Some(now + REJECTION_PAUSE));
    }

    pub(crate) fn free_slot(&self, connected: Connected, attempt: AttemptId) {
        if self.with_seat(connected, |seat| seat.attempts.remove(&attempt)).flatten().is_some() {
            self.slot_freed.notify_one();
        }
    }

    /// Tells whether that is news.
    pub(crate) fn set_draining(&self, connected: Connected, draining: bool) -> bool {
        self.with_seat(connected, |seat| std::mem::replace(&mut seat.offer.draining, draining)) == Some(!draining)
    }

    /// What the store says of an agent that has just joined, unless an operator has spoken since.
    pub(crate) fn settle_in(&self, connected: Connected, is_drained: bool) {
        self.with_seat(connected, |seat| seat.is_drained = seat.is_drained.or(Some(is_drained)));
        self.slot_freed.notify_one();
    }

    pub(crate) fn set_drained(&self, agent: AgentId, is_drained: bool) {
        self.seats().entry(agent).and_modify(|seat| seat.is_drained = Some(is_drained));
        self.slot_freed.notify_one();
    }

    /// It stops counting at `most`.
    pub(crate) fn free_slots(&self, most: usize, now: Instant) -> usize {
        let seats = self.seats();
        seats.values().flat_map(|seat| 0..seat.free_slots(now)).take(most).count()
    }

    pub(super) fn has_fallback(&self) -> bool {
        self.seats().values().any(|seat| !seat.offer.fallback_labels.is_empty())
    }

    /// The least busy agent that can take the job. Among equals it is the one with the fewest labels,
    /// which keeps special machines free for the jobs that need them.
    /// `promised` has an agent once for each job that it is about to get.
    pub(super) fn choose(&self, demand: Demand<'_>, promised: &[AgentId], now: Instant) -> Option<Connected> {
        let (seats, coming) = (self.seats(), |agent: &AgentId| promised.iter().filter(|&other| other == agent).count());
        let able = seats
            .iter()
            .filter(|(agent, seat)| seat.free_slots(now) > coming(agent) && seat.offer.fits(**agent, demand));
        able.min_by_key(|(agent, seat)| (seat.attempts.len() + coming(agent), seat.offer.labels.len()))
            .map(|(&agent, seat)| Connected { agent, session: seat.session })
    }

    /// Tells whether the agent is still there.
    pub(super) fn hand_over(&self, connected: Connected, mut dispatch: Dispatch, ack_due: Instant) -> bool {
        dispatch.lease_ms = self.with_seat(connected, |seat| seat.lease.as_millis().try_into().ok()).flatten();
        self.with_seat(connected, |seat| seat.attempts.insert(dispatch.attempt.attempt_id, Some(ack_due)));
        self.send(connected, OrchestratorMessage::Dispatch(Box::new(dispatch)))
    }

    fn with_seat<T>(&self, connected: Connected, action: impl FnOnce(&mut Seat) -> T) -> Option<T> {
        self.seats().get_mut(&connected.agent).filter(|seat| seat.session == connected.session).map(action)
    }

    fn seats(&self) -> MutexGuard<'_, BTreeMap<AgentId, Seat>> {
        self.seats.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
