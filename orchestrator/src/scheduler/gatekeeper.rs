//! Lets runs and jobs into their concurrency groups.

use std::{sync::Arc, time::Duration};

use towline_protocol::error_chain;

use crate::{Shared, now, store::Topic};

const RETRY_DELAY: Duration = Duration::from_secs(1);

/// Runs for ever.
pub(crate) async fn keep_gates(shared: Arc<Shared>) {
    let mut groups = shared.store.watch(Topic::Groups);
    loop {
        match shared.store.open_gates(now()).await {
            Ok(()) => groups.changed().await,
            Err(error) => {
                tracing::warn!("cannot move the concurrency groups on: {}", error_chain(&error));
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }
}
