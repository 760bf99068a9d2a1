//! Claims queued jobs for connected agents and sends them.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use towline_protocol::error_chain;

use crate::{
    Shared, now,
    store::{ACK_TIMEOUT, Result, Topic},
};

/// No job waits for this. It tries again after a store error or an agent's pause.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Runs for ever.
pub(crate) async fn dispatch(shared: Arc<Shared>) {
    let mut queued = shared.store.watch(Topic::Queue);
    loop {
        match dispatch_oldest(&shared).await {
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::warn!("cannot dispatch: {}", error_chain(&error)),
        }
        tokio::select! {
            () = queued.changed() => {}
            () = shared.fleet.slot_freed.notified() => {}
            () = tokio::time::sleep(RETRY_INTERVAL) => {}
        }
    }
}

/// Takes the oldest job that some agent has room for, and tells whether there was one.
async fn dispatch_oldest(Shared { store, fleet, .. }: &Shared) -> Result<bool> {
    if !fleet.has_free_slot(Instant::now()) {
        return Ok(false);
    }
    for head in store.queue_heads().await? {
        let Some(chosen) = fleet.choose(&head.labels, Instant::now()) else { continue };
        // Taken before the lease begins: a silent agent is then out of the running before its job is requeued.
        let ack_due = Instant::now() + ACK_TIMEOUT;
        if let Some(dispatch) = store.claim(&head, chosen.agent, now()).await? {
            let attempt = dispatch.attempt.attempt_id;
            if !fleet.hand_over(chosen, dispatch, ack_due) {
                store.reject(chosen.agent, attempt, "it had just left", now()).await?;
            }
        }
        return Ok(true);
    }
    Ok(false)
}
