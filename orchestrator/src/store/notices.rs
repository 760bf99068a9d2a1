//! Carries notices between orchestrators, by PostgreSQL's LISTEN and NOTIFY.
//!
//! They are sent after their commits and many at once, since a NOTIFY takes a lock of the whole database. So one can
//! be lost, and wherever that may have happened, all that is watched is read again.

use std::{convert::Infallible, io, time::Duration};

use sqlx::postgres::PgListener;
use tokio::time::timeout;

use super::{
    Result, Store, Topic,
    column::{json, sql},
    driver,
};

const CHANNEL: &str = "towline";
/// A payload has less than 8,000 bytes, and a topic less than 90.
const TOPICS_AT_ONCE: usize = 80;
/// Each orchestrator sends something this often, and hears that itself.
const INTERVAL: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);

impl Store {
    /// Until it fails.
    pub(crate) async fn send_notices(&self) -> Result<Infallible> {
        let Some(outgoing) = &self.watchers.outgoing else { return std::future::pending().await };
        let mut db = timeout(PATIENCE, driver::connect(self.pool.url()?)).await??;
        // For what was on its way when the last connection broke.
        outgoing.add(Topic::Everything);
        loop {
            let _ = timeout(INTERVAL, outgoing.has_news.notified()).await;
            let topics = outgoing.take();
            for topics in topics.chunks(TOPICS_AT_ONCE).chain(topics.is_empty().then_some(&[][..])) {
                let notify = sql!("SELECT 1 FROM pg_notify($1, $2)", CHANNEL, json(&(self.member_id(), topics))?);
                timeout(PATIENCE, notify.execute(&mut db)).await??;
            }
        }
    }

    /// Until it fails. `own_token` is the hash of one that is in no table.
    pub(crate) async fn receive_notices(&self, own_token: &str) -> Result<Infallible> {
        let mut listener = timeout(PATIENCE, PgListener::connect(self.pool.url()?)).await??;
        listener.eager_reconnect(false);
        timeout(PATIENCE, listener.listen(CHANNEL)).await??;
        self.look_again(own_token, true).await?;
        loop {
            let lost = || sqlx::Error::Io(io::ErrorKind::ConnectionAborted.into());
            let notice = timeout(PATIENCE, listener.try_recv()).await??.ok_or_else(lost)?;
            // A newer orchestrator may have topics that this one has not.
            let (sender, topics) = serde_json::from_str(notice.payload()).unwrap_or((0, vec![Topic::Everything]));
            for topic in topics.iter().filter(|_| sender != self.member_id()) {
                match topic {
                    Topic::Everything => self.look_again(own_token, true).await?,
                    topic => self.watchers.notify_here(topic),
                }
            }
        }
    }

    /// Wakes all watchers. Agents are many, and learn what they must also from each acknowledgement.
    pub(crate) async fn look_again(&self, own_token: &str, with_agents: bool) -> Result<()> {
        for topic in self.watchers.watched() {
            let is_due = match &topic {
                Topic::Agent(_) => with_agents,
                // This one is no hint, but the fact itself.
                Topic::Revoked(hash) if hash == own_token => false,
                Topic::Revoked(hash) => {
                    let in_force = sql!(
                        "SELECT hash FROM tokens WHERE hash = $1 AND revoked_at IS NULL
                         UNION ALL SELECT hash FROM sessions WHERE hash = $1",
                        hash
                    );
                    in_force.fetch_optional(&self.pool).await?.is_none()
                }
                _ => true,
            };
            if is_due {
                self.watchers.notify_here(&topic);
            }
        }
        Ok(())
    }
}
