//! Ends the attempts whose agents have been away for too long.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use towline_protocol::{Timestamp, error_chain};

use crate::{Shared, now, store::Result};

const INTERVAL: Duration = Duration::from_millis(250);
/// A longer time between two good passes is an outage: the process stood still, the store was down, or
/// the clock jumped. No agent could have renewed its lease in that time.
const OUTAGE: Duration = Duration::from_secs(2);

/// Runs for ever.
pub(crate) async fn reap(shared: Arc<Shared>) {
    // It may take over from one that has been dead for a while.
    let mut last_pass = if shared.store.is_shared() { Timestamp::default() } else { now() };
    let mut failing = false;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let began = now();
        match pass(&shared, last_pass, began).await {
            Ok(()) => (last_pass, failing) = (began, false),
            Err(error) if !std::mem::replace(&mut failing, true) => {
                tracing::warn!("cannot check leases: {}", error_chain(&error));
            }
            Err(_) => {}
        }
    }
}

async fn pass(shared: &Shared, last_pass: Timestamp, began: Timestamp) -> Result<()> {
    let Shared { store, store_failed, .. } = shared;
    let was_outage = |since: Timestamp| {
        let now = now();
        now.since(since) > OUTAGE || since.since(now) > OUTAGE || store_failed.load(Ordering::Relaxed)
    };
    if was_outage(last_pass) {
        store.renew_all_leases(shared.leases.default, began).await?;
        store_failed.store(false, Ordering::Relaxed);
        return Ok(());
    }
    // Asked again with each lock in hand: heartbeats have had to wait for it just as long.
    let reaped = store.reap(began, || !was_outage(began)).await?;
    if reaped > 0 {
        tracing::warn!(attempts = reaped, "leases ran out");
    }
    Ok(())
}
