//! The outbox of runs that are to be exported as traces.

use std::collections::HashMap;

use towline_protocol::{JobId, RunId, Timestamp};

use super::{
    Result, Store, Topic,
    change::Change,
    column::{Fields, sql},
};

impl Store {
    /// The one that is due first, when that is, and how often it has been tried.
    pub(crate) async fn next_trace(&self) -> Result<Option<(RunId, Timestamp, u32)>> {
        let row = sql!("SELECT * FROM traces ORDER BY due_at LIMIT 1").fetch_optional(&self.pool).await?;
        row.map(|row| Ok((row.field("run_id")?, row.field("due_at")?, row.field("tries")?))).transpose()
    }

    /// Without a time to try again, it is done with.
    pub(crate) async fn settle_trace(&self, run: RunId, again_at: Option<Timestamp>) -> Result<()> {
        let statement = match again_at {
            Some(time) => sql!("UPDATE traces SET tries = tries + 1, due_at = $2 WHERE run_id = $1", run, time),
            None => sql!("DELETE FROM traces WHERE run_id = $1", run),
        };
        statement.execute(&self.pool).await.map(drop)
    }

    /// By their indexes, of its last attempt.
    pub(crate) async fn step_starts(&self, job: JobId) -> Result<HashMap<u32, Timestamp>> {
        let steps = sql!(
            "SELECT s.step_index, s.started_at FROM jobs j JOIN attempts a ON a.job_id = j.id AND a.number = j.attempt
             JOIN steps s ON s.attempt_id = a.id WHERE j.id = $1 AND s.started_at IS NOT NULL",
            job
        );
        let rows = steps.fetch_all(&self.pool).await?;
        rows.iter().map(|row| Ok((row.field("step_index")?, row.field("started_at")?))).collect()
    }
}

impl Change<'_> {
    pub(super) async fn queue_trace(&mut self) -> Result<()> {
        sql!("INSERT INTO traces (run_id, due_at) VALUES ($1, $2)", self.run, self.now).execute(self.db()).await?;
        self.notify(Topic::Traces);
        Ok(())
    }
}
