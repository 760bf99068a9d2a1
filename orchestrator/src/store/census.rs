//! How much there is of everything right now.

use towline_protocol::Timestamp;

use super::{
    Result, Store,
    column::{Fields, sql},
};

/// The queued jobs that ask for one set of labels.
pub(crate) struct Queue {
    pub(crate) labels: Vec<String>,
    pub(crate) depth: u64,
    pub(crate) oldest: Timestamp,
}

pub(crate) struct Census {
    /// For each status: how many, and their slots.
    pub(crate) agents: Vec<(String, u64, u64)>,
    pub(crate) active_jobs: u64,
    pub(crate) pending_deliveries: u64,
    pub(crate) unsent_statuses: u64,
}

impl Store {
    pub(crate) async fn queues(&self) -> Result<Vec<Queue>> {
        let rows = sql!(
            "SELECT labels, COUNT(*) AS depth, MIN(queued_at) AS oldest FROM jobs WHERE status = 'queued'
             GROUP BY labels ORDER BY oldest"
        );
        let mut queues = Vec::new();
        for row in rows.fetch_all(&self.pool).await? {
            let oldest = row.field::<Option<_>>("oldest")?.unwrap_or_default();
            queues.push(Queue { labels: row.json("labels")?, depth: row.field("depth")?, oldest });
        }
        Ok(queues)
    }

    pub(crate) async fn census(&self) -> Result<Census> {
        let by_status = sql!(
            "SELECT CASE WHEN status = 'online' AND drained = 1 THEN 'draining' ELSE status END AS state,
                    COUNT(*) AS count, CAST(SUM(slots) AS BIGINT) AS slots
             FROM agents GROUP BY 1"
        );
        let mut agents = Vec::new();
        for row in by_status.fetch_all(&self.pool).await? {
            agents.push((row.field("state")?, row.field("count")?, row.field("slots")?));
        }
        let counts = sql!(
            "SELECT (SELECT COUNT(*) FROM leases) AS active, (SELECT COUNT(*) FROM statuses) AS unsent,
                    (SELECT COUNT(*) FROM deliveries WHERE status = 'pending') AS pending"
        );
        let counts = counts.fetch_one(&self.pool).await?;
        Ok(Census {
            agents,
            active_jobs: counts.field("active")?,
            pending_deliveries: counts.field("pending")?,
            unsent_statuses: counts.field("unsent")?,
        })
    }
}
