//! The queue, and the one claim that takes a job from it.

use std::time::Duration;

use towline_protocol::{
    AgentId, ExitReason, JobId, RunId, Status, Timestamp,
    journal::{AttemptRef, JobReport},
    session::Dispatch,
};

use super::{
    Result, Store,
    change::JobState,
    column::{Fields, sql},
    new_id,
};

/// A claim's first lease. The agent's acknowledgement extends it to the full one.
pub(crate) const ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// The oldest of the queued jobs that ask for these labels.
#[derive(Debug)]
pub(crate) struct QueueHead {
    pub(crate) run: RunId,
    pub(crate) job: JobId,
    pub(crate) labels: Vec<String>,
}

impl Store {
    /// One job for each set of labels, oldest first. It costs one index probe a set, however long the queue.
    pub(crate) async fn queue_heads(&self) -> Result<Vec<QueueHead>> {
        let (mut heads, mut queue) = (Vec::new(), String::new());
        while let Some(row) = sql!(
            "SELECT id, run_id, labels, queue FROM jobs WHERE status = 'queued' AND queue > $1 ORDER BY queue, id LIMIT 1",
            queue
        )
        .fetch_optional(&self.reader)
        .await?
        {
            heads.push(QueueHead { run: row.field("run_id")?, job: row.field("id")?, labels: row.json("labels")? });
            queue = row.field("queue")?;
        }
        heads.sort_by_key(|head| head.job);
        Ok(heads)
    }

    /// Makes an attempt. `None` where the job is no longer queued; either way it has left the queue.
    pub(crate) async fn claim(&self, head: &QueueHead, agent: AgentId, now: Timestamp) -> Result<Option<Dispatch>> {
        let Some(mut change) = self.change(head.run, now).await? else {
            self.fail_orphan(head.job, now).await?;
            return Ok(None);
        };
        let claimed = sql!(
            "SELECT j.attempt, s.spec, r.number, r.name, r.git_ref, r.sha, r.max_log_size_bytes
             FROM jobs j JOIN runs r ON r.id = j.run_id LEFT JOIN job_specs s ON s.job_id = j.id
             WHERE j.id = $1 AND j.status = 'queued'",
            head.job
        );
        let Some(row) = claimed.fetch_optional(change.db()).await? else { return Ok(None) };
        let mut job = JobState { id: head.job, status: Status::Queued };
        let spec = match row.json("spec") {
            Ok(spec) => spec,
            // Left in the queue, it would block every job behind it.
            Err(error) => {
                change.finish_job(&mut job, &JobReport::failed(ExitReason::SetupFailed, error.to_string())).await?;
                return change.commit().await.map(|()| None);
            }
        };

        let (attempt_id, number) = (new_id(), row.field::<u32>("attempt")? + 1);
        change.move_job(&mut job, Status::Claimed, None).await?;
        sql!("UPDATE jobs SET attempt = $2 WHERE id = $1", job.id, number).execute(change.db()).await?;
        sql!(
            "INSERT INTO attempts (id, job_id, number, agent_id, agent_name, claimed_at)
             VALUES ($1, $2, $3, $4, (SELECT name FROM agents WHERE id = $4), $5)",
            attempt_id,
            job.id,
            number,
            agent,
            now
        )
        .execute(change.db())
        .await?;
        sql!(
            "INSERT INTO leases (attempt_id, agent_id, expires_at) VALUES ($1, $2, $3)",
            attempt_id,
            agent,
            now + ACK_TIMEOUT
        )
        .execute(change.db())
        .await?;
        let dispatch = Dispatch {
            attempt: AttemptRef { run_id: head.run, job_id: job.id, attempt_id },
            run_number: row.field("number")?,
            workflow: row.field("name")?,
            git_ref: row.field("git_ref")?,
            sha: row.field("sha")?,
            max_log_size_bytes: row.field("max_log_size_bytes")?,
            job: spec,
        };
        change.commit().await?;
        Ok(Some(dispatch))
    }

    /// Foreign keys rule this out, but the `sqlite3` shell has them off.
    async fn fail_orphan(&self, job: JobId, now: Timestamp) -> Result<()> {
        sql!(
            "UPDATE jobs SET status = 'failed', exit_reason = 'setup_failed', error = 'its run was deleted', finished_at = $2
             WHERE id = $1 AND status = 'queued'",
            job, now
        )
        .execute(&self.writer)
        .await?;
        Ok(())
    }
}
