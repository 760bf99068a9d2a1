//! Ends the jobs that have waited too long, and deletes runs.

use std::time::Duration;

use towline_protocol::{ExitReason, RunId, Status, Timestamp, human_duration, journal::JobReport};

use super::{
    Result, Store, Topic,
    column::{Fields, ids, sql},
};

/// How many one call deals with, so that nothing else waits long.
const BATCH: usize = 100;

impl Store {
    /// Ends some of the jobs that have been queued for their run's time to live, or else for `time_to_live`, and tells
    /// whether there were any.
    pub(crate) async fn expire(&self, time_to_live: Duration, now: Timestamp) -> Result<bool> {
        let stale = sql!(
            "SELECT id, run_id, expires_at - queued_at AS own FROM jobs
             WHERE status = 'queued' AND queued_at <= $1 AND expires_at IS NULL
             UNION ALL SELECT id, run_id, expires_at - queued_at FROM jobs
             WHERE status = 'queued' AND expires_at IS NOT NULL AND expires_at <= $2 LIMIT $3",
            now - time_to_live,
            now,
            BATCH
        );
        let mut any = false;
        for row in stale.fetch_all(&self.pool).await? {
            let Some(mut change) = self.change(row.field("run_id")?, now).await? else { continue };
            let mut job = change.job_state(row.field("id")?).await?;
            if job.status == Status::Queued {
                let waited = human_duration(row.field::<Option<_>>("own")?.unwrap_or(time_to_live));
                let failure = JobReport::failed(ExitReason::Timeout, format!("no agent took it within {waited}"));
                let outcome = JobReport { status: Status::Expired, ..failure };
                change.finish_job(&mut job, &outcome).await?;
                change.commit().await?;
                any = true;
            }
        }
        Ok(any)
    }

    /// With its logs, artifacts and transcripts. Tells whether it had ended; otherwise it stays.
    pub(crate) async fn delete_run(&self, run: RunId, now: Timestamp) -> Result<bool> {
        let Some(mut change) = self.change(run, now).await? else { return Ok(true) };
        if !change.run_status.is_final() {
            return Ok(false);
        }
        for statement in [
            // Waits for a log that is just moving to the blob store, and keeps any other from beginning to.
            "UPDATE attempts SET archive_due = 0 WHERE job_id IN (SELECT id FROM jobs WHERE run_id = $1)",
            "INSERT INTO doomed_blobs (blob_key)
             SELECT DISTINCT s.blob_key FROM jobs j JOIN attempts a ON a.job_id = j.id
             JOIN log_segments s ON s.attempt_id = a.id WHERE j.run_id = $1 ON CONFLICT DO NOTHING",
            "INSERT INTO doomed_blobs (blob_key)
             SELECT 'archives/' || a.id FROM jobs j JOIN archives a ON a.job_id = j.id
             WHERE j.run_id = $1 AND a.kind <> 'cache' ON CONFLICT DO NOTHING",
            "DELETE FROM archives WHERE kind <> 'cache' AND job_id IN (SELECT id FROM jobs WHERE run_id = $1)",
            "DELETE FROM runs WHERE id = $1",
        ] {
            sql!(statement, run).execute(change.db()).await?;
        }
        change.notify(Topic::Archive);
        change.notify(Topic::Run(run));
        change.commit().await.map(|()| true)
    }

    /// Some of the runs that ended before `time`.
    pub(crate) async fn runs_ended_before(&self, time: Timestamp) -> Result<Vec<RunId>> {
        ids(sql!("SELECT id FROM runs WHERE finished_at < $1 LIMIT $2", time, BATCH).fetch_all(&self.pool).await?)
    }

    /// Some of the ended runs that are not among the newest `count` of their repository.
    pub(crate) async fn runs_beyond(&self, count: u64) -> Result<Vec<RunId>> {
        let crowded = sql!("SELECT repo AS id FROM runs GROUP BY repo HAVING COUNT(*) > $1", count);
        let mut runs = Vec::new();
        for repo in ids::<String>(crowded.fetch_all(&self.pool).await?)? {
            let surplus = sql!(
                "SELECT id FROM runs WHERE repo = $1 AND finished_at IS NOT NULL
                 AND number <= (SELECT number FROM runs WHERE repo = $1 ORDER BY number DESC LIMIT 1 OFFSET $2)
                 LIMIT $3",
                repo,
                count,
                BATCH
            );
            runs.extend(ids::<RunId>(surplus.fetch_all(&self.pool).await?)?);
        }
        Ok(runs)
    }

    /// Those that have been offline since before `time`. One that comes back is new.
    pub(crate) async fn forget_agents(&self, time: Timestamp) -> Result<()> {
        sql!(
            "DELETE FROM agents WHERE status = 'offline' AND since < $1 AND drained = 0
             AND NOT EXISTS (SELECT 1 FROM leases WHERE agent_id = agents.id)",
            time
        )
        .execute(&self.pool)
        .await?;
        Ok(())
    }

    pub(crate) async fn doomed_blobs(&self, limit: usize) -> Result<Vec<String>> {
        ids(sql!("SELECT blob_key AS id FROM doomed_blobs LIMIT $1", limit).fetch_all(&self.pool).await?)
    }

    pub(crate) async fn forget_blob(&self, key: &str) -> Result<()> {
        sql!("DELETE FROM doomed_blobs WHERE blob_key = $1", key).execute(&self.pool).await?;
        Ok(())
    }
}
