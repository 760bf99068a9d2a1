//! The beginning of a session: who the agent is, and where its journals stand.

use std::time::Duration;

use axum::extract::ws::Message;
use futures_util::StreamExt;
use tokio::sync::mpsc;
use towline_protocol::{
    clip,
    session::{AgentMessage, MAX_SLOTS, OrchestratorMessage, PROTOCOL_VERSION, Registration},
    spec::{check_agent, normalize_labels},
};

use super::{End, MAX_COMPLAINT_BYTES, Session, Source};
use crate::{
    Shared,
    api::Caller,
    credentials, now,
    scheduler::Seat,
    store::{Began, Offer},
};

const REGISTER_TIMEOUT: Duration = Duration::from_secs(10);
/// An agent whose slots were lowered, or whose last results are unacknowledged, has more attempts than slots.
const MAX_ATTEMPTS: usize = 4 * MAX_SLOTS as usize;

/// The agent's identity, and its registration.
pub(super) async fn read(source: &mut Source, caller: &Caller) -> Result<(String, Registration), End> {
    let first =
        tokio::time::timeout(REGISTER_TIMEOUT, source.next()).await.map_err(|_| End::Silent(REGISTER_TIMEOUT))?;
    let refused = |fault: &str| End::Refused(format!("cannot register: {}", clip(fault, MAX_COMPLAINT_BYTES)));
    let message = match first.ok_or(End::Closed)?? {
        Message::Text(text) => serde_json::from_str(&text).map_err(|error| refused(&error.to_string()))?,
        _ => AgentMessage::Unknown,
    };
    let AgentMessage::Register(mut registration) = message else {
        return Err(refused("the first message must be `agent.register`"));
    };
    registration.labels = normalize_labels(&registration.labels);
    check(&registration).map_err(|fault| refused(&fault))?;

    Ok((identity(&registration, caller), registration))
}

pub(crate) fn identity(registration: &Registration, caller: &Caller) -> String {
    credentials::hash(match &registration.key {
        Some(key) => format!("key {}", key.expose()),
        None => format!("token {} {}", caller.token_hash, registration.name),
    })
}

/// Settles the agent's attempts, seats it in the fleet, and returns its `register.ack`.
pub(super) async fn admit(
    session: Session<'_>,
    registration: &Registration,
    began: Began,
    outbox: mpsc::Sender<OrchestratorMessage>,
) -> Result<OrchestratorMessage, End> {
    let Session { shared: Shared { store, fleet, .. }, connected, lease } = session;
    store.resume_jobs(connected.agent, &registration.attempts, began, now()).await?;
    let (mut cursors, mut unfinished) = (Vec::new(), Vec::new());
    for &attempt in &registration.attempts {
        let receipt = store.report(connected.agent, attempt, Vec::new(), lease, now()).await?;
        cursors.push(receipt.cursor);
        // A step may still be waiting for it. The outbox has room for one of each attempt.
        for emitted in receipt.emitted.into_iter().filter(|_| !receipt.cursor.complete) {
            let _ = outbox.try_send(OrchestratorMessage::Emitted(emitted));
        }
        unfinished.extend((!receipt.cursor.complete).then_some(attempt));
    }

    let seat = Seat::new(connected, Offer::from(registration.clone()), (registration.slots, lease), unfinished, outbox);
    fleet.join(connected.agent, seat);
    fleet.settle_in(connected, store.is_drained(connected).await?.ok_or(End::Replaced)?);
    Ok(OrchestratorMessage::RegisterAck {
        protocol_version: PROTOCOL_VERSION,
        agent_id: connected.agent,
        heartbeat_ms: u64::try_from(session.heartbeat_interval().as_millis()).unwrap_or(u64::MAX),
        cursors,
    })
}

pub(crate) fn check(registration: &Registration) -> Result<(), String> {
    let Registration { protocol_version, name, labels, slots, attempts, .. } = registration;
    // A newer agent is let in: it learns this side's version from the acknowledgement.
    if *protocol_version < PROTOCOL_VERSION {
        return Err(format!("protocol version {protocol_version} is older than {PROTOCOL_VERSION}"));
    }
    check_agent(name, labels)?;
    // They have the same limits as labels.
    check_agent(name, &registration.fallback_labels).and(check_agent(name, &registration.capabilities))?;
    if !(1..=MAX_SLOTS).contains(slots) {
        Err(format!("an agent has 1 to {MAX_SLOTS} slots"))
    } else if attempts.len() > MAX_ATTEMPTS {
        Err(format!("an agent has at most {MAX_ATTEMPTS} attempts in flight"))
    } else {
        Ok(())
    }
}
