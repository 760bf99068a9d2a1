//! What has become of jobs over time.

use towline_protocol::{JobId, RunId, Status, Timestamp, json_text};

use super::{
    Result, Store,
    column::{Fields, sql},
    driver::Row,
};

/// A job's change of state.
pub(crate) struct Moment {
    pub(crate) job: JobId,
    pub(crate) status: Status,
    pub(crate) detail: Option<String>,
    pub(crate) at: Timestamp,
}

/// An attempt.
pub(crate) struct Try {
    pub(crate) number: u32,
    pub(crate) agent: String,
    pub(crate) claimed_at: Timestamp,
    /// What the job became when it was over.
    pub(crate) end: Option<Moment>,
}

impl Store {
    /// By their names, as text.
    pub(crate) async fn inputs(&self, run: RunId) -> Result<Vec<(String, String)>> {
        let plan = sql!("SELECT contexts FROM run_plans WHERE run_id = $1", run).fetch_optional(&self.pool).await?;
        let contexts: serde_json::Value = plan.map(|row| row.json("contexts")).transpose()?.unwrap_or_default();
        Ok(contexts["inputs"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| (name.clone(), json_text(value)))
            .collect())
    }

    /// Of all its jobs, oldest first.
    pub(crate) async fn moments(&self, run: RunId) -> Result<Vec<Moment>> {
        let moments =
            sql!("SELECT e.* FROM jobs j JOIN events e ON e.job_id = j.id WHERE j.run_id = $1 ORDER BY e.id", run);
        moments.fetch_all(&self.pool).await?.iter().map(moment).collect()
    }

    pub(crate) async fn tries(&self, job: JobId) -> Result<Vec<Try>> {
        let attempts =
            sql!("SELECT number, agent_name, claimed_at FROM attempts WHERE job_id = $1 ORDER BY number", job);
        let attempts = attempts.fetch_all(&self.pool).await?;
        let events = sql!("SELECT * FROM events WHERE job_id = $1 ORDER BY id", job).fetch_all(&self.pool).await?;
        let mut moments = events.iter().map(moment).collect::<Result<Vec<_>>>()?.into_iter();
        let mut tries = Vec::new();
        for row in attempts {
            moments.find(|moment| moment.status == Status::Claimed);
            let end = moments.find(|it| it.status.is_final() || matches!(it.status, Status::Queued | Status::Pending));
            tries.push(Try {
                number: row.field("number")?,
                agent: row.field("agent_name")?,
                claimed_at: row.field("claimed_at")?,
                end,
            });
        }
        Ok(tries)
    }
}

fn moment(row: &Row) -> Result<Moment> {
    Ok(Moment {
        job: row.field("job_id")?,
        status: row.field("status")?,
        detail: row.field("detail")?,
        at: row.field("at")?,
    })
}
