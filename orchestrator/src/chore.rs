//! Work that the store holds until it is due: one piece at a time for each key, and keys side by side.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{task::JoinSet, time::sleep};
use towline_protocol::{Timestamp, error_chain};

use crate::{
    Shared, now,
    store::{Result, Topic},
};

const MAX_AT_ONCE: usize = 32;
/// Nothing waits for this. It bounds what a jump of the clock can delay.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub(crate) trait Chore: 'static {
    /// Completes "cannot …".
    const WHAT: &str;
    const TOPIC: Topic;
    /// After each notice, for a topic that has many.
    const REST: Duration = Duration::ZERO;
    type Key: Clone + PartialEq + Send + Sync;

    fn agenda(shared: &Shared) -> impl Future<Output = Result<Vec<(Self::Key, Timestamp)>>> + Send;

    /// It must leave the key off the agenda, later on it, or with less to do.
    fn work(shared: &Shared, key: Self::Key) -> impl Future<Output = Result<()>> + Send;
}

/// Runs for ever.
pub(crate) async fn keep_up<C: Chore>(shared: Arc<Shared>) {
    let complain = |error| tracing::warn!("cannot {}: {}", C::WHAT, error_chain(&error));
    let (mut notices, mut tasks, mut busy) = (shared.store.watch(C::TOPIC), JoinSet::new(), HashMap::new());
    loop {
        let mut pause = LONGEST_SLEEP;
        let mut agenda = C::agenda(&shared).await.unwrap_or_else(|error| {
            complain(error);
            pause = RETRY_DELAY;
            Vec::new()
        });
        agenda.retain(|(key, _)| !busy.values().any(|other| other == key));
        agenda.sort_by_key(|&(_, due_at)| due_at);
        for (key, due_at) in agenda.into_iter().take(MAX_AT_ONCE - busy.len()) {
            let wait = due_at.since(now());
            if !wait.is_zero() {
                pause = pause.min(wait);
                break;
            }
            let (shared, own) = (shared.clone(), key.clone());
            let task = tasks.spawn(async move {
                if C::work(&shared, own).await.map_err(complain).is_err() {
                    sleep(RETRY_DELAY).await;
                }
            });
            busy.insert(task.id(), key);
        }
        tokio::select! {
            Some(ended) = tasks.join_next_with_id() => {
                if ended.is_err() {
                    sleep(RETRY_DELAY).await;
                }
                busy.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            () = notices.changed() => if !C::REST.is_zero() { sleep(C::REST).await },
            () = sleep(pause) => {}
        }
    }
}

/// Before the next try, after `tries` earlier ones: a second, and twice as long each time, up to five minutes.
pub(crate) fn backoff(tries: u32) -> Duration {
    Duration::from_secs((1 << tries.min(9)).min(300))
}
