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
    // It may take over from one that has been dead for a while, and the clock may have jumped since the start.
    let mut last_pass = Timestamp::default();
    let (mut failing, mut is_settling) = (false, false);
    loop {
        tokio::time::sleep(INTERVAL).await;
        let began = now();
        match pass(&shared, last_pass, began, is_settling).await {
            Ok(was_outage) => (last_pass, failing, is_settling) = (began, false, was_outage),
            Err(error) if !std::mem::replace(&mut failing, true) => {
                tracing::warn!("cannot check leases: {}", error_chain(&error));
            }
            Err(_) => {}
        }
    }
}

/// Tells whether there has been an outage. The pass after one `is_settling`, and renews all leases too: a report that
/// was under way may since have stored one by the clock as it was.
async fn pass(shared: &Shared, last_pass: Timestamp, began: Timestamp, is_settling: bool) -> Result<bool> {
    let Shared { store, store_failed, .. } = shared;
    let was_outage = |since: Timestamp| {
        let now = now();
        now.since(since) > OUTAGE || since.since(now) > OUTAGE || store_failed.load(Ordering::Relaxed)
    };
    let is_new = was_outage(last_pass);
    if is_new || is_settling {
        store.renew_all_leases(shared.leases.default, began).await?;
        store_failed.store(false, Ordering::Relaxed);
        return Ok(is_new);
    }
    // Asked again with each lock in hand: heartbeats have had to wait for it just as long.
    let reaped = store.reap(began, || !was_outage(began)).await?;
    if reaped > 0 {
        tracing::warn!(attempts = reaped, "leases ran out");
    }
    Ok(false)
}
