//! Who speaks for a job, and what becomes of the job when nobody does any more.

use std::{collections::BTreeMap, time::Duration};

use towline_protocol::{
    AgentId, AttemptId, ExitReason, JobId, Status, Timestamp, clip,
    journal::JobReport,
    session::{Emitted, REJECT_BUSY, REJECT_DRAINING, Stop},
};
use towline_workflow::Leg;

use super::{
    Result, Store, Topic,
    change::{Change, JobState},
    column::{Fields, sql},
    driver::Row,
};

const MAX_REQUEUES: u32 = 5;
const MAX_REASON_BYTES: usize = 200;

/// An attempt and its job, read under their run's lock.
pub(super) struct Attempt {
    pub(super) id: AttemptId,
    pub(super) job: JobState,
    pub(super) agent: AgentId,
    pub(super) agent_name: String,
    pub(super) cursor: u64,
    pub(super) complete: bool,
    pub(super) log_lines: u64,
    pub(super) log_bytes: u64,
    pub(super) log_open: bool,
    pub(super) log_marks: u64,
    /// The response to its last event.
    pub(super) emitted: Option<Emitted>,
    /// `None` once the attempt has ended or is superseded.
    pub(super) lease: Option<Timestamp>,
}

impl Store {
    /// Ends the attempts whose leases have run out, as long as that `is_fair`, and returns how many.
    pub(crate) async fn reap(&self, now: Timestamp, is_fair: impl Fn() -> bool) -> Result<usize> {
        let lapsed = sql!("SELECT attempt_id FROM leases WHERE expires_at <= $1", now).fetch_all(&self.pool).await?;
        let mut reaped = 0;
        for row in lapsed {
            // A heartbeat may have come in since the list was read.
            if let Some((mut change, mut attempt)) = self.change_attempt(row.field("attempt_id")?, now).await?
                && attempt.lease.is_some_and(|expires_at| expires_at <= now)
                && is_fair()
            {
                let cause = match attempt.job.status {
                    Status::Claimed => "did not start the job in time",
                    _ => "was away for longer than the lease",
                };
                change.lose(&mut attempt, cause).await?;
                change.commit().await?;
                reaped += 1;
            }
        }
        Ok(reaped)
    }

    /// Gives every attempt a full lease, after a time in which no heartbeat could have been stored.
    pub(crate) async fn renew_all_leases(&self, lease: Duration, now: Timestamp) -> Result<()> {
        sql!("UPDATE leases SET expires_at = $1 + COALESCE(length_ms, $2)", now, lease).execute(&self.pool).await?;
        sql!(
            "UPDATE agents SET present_until = $1 + COALESCE(lease_ms, $2)
             WHERE present_until IS NOT NULL AND status <> 'offline'",
            now,
            lease
        )
        .execute(&self.pool)
        .await?;
        Ok(())
    }

    /// Puts a job that its agent did not take back in the queue.
    pub(crate) async fn reject(&self, agent: AgentId, id: AttemptId, reason: &str, now: Timestamp) -> Result<()> {
        let Some((mut change, mut attempt)) = self.change_attempt(id, now).await? else { return Ok(()) };
        let is_open = matches!(attempt.job.status, Status::Claimed | Status::Cancelling);
        if attempt.agent != agent || attempt.lease.is_none() || !is_open {
            return Ok(());
        }
        let cause = format!("did not take the job ({})", clip(reason, MAX_REASON_BYTES));
        if attempt.job.status == Status::Claimed && [REJECT_BUSY, REJECT_DRAINING].contains(&reason) {
            change.end_lease(&mut attempt).await?;
            change.move_job(&mut attempt.job, Status::Queued, Some(&cause)).await?;
        } else {
            change.lose(&mut attempt, &cause).await?;
        }
        change.commit().await
    }

    /// Takes a job from its agent and queues it again, whatever it has done. The inner error is the job's status.
    pub(crate) async fn requeue(
        &self,
        job: JobId,
        by: &str,
        now: Timestamp,
    ) -> Result<std::result::Result<(), Option<Status>>> {
        let Some((status, attempts)) = self.attempts_of(job, 0).await? else { return Ok(Err(None)) };
        let Some(&(_, id)) = attempts.last() else { return Ok(Err(Some(status))) };
        let Some((mut change, mut attempt)) = self.change_attempt(id, now).await? else { return Ok(Err(None)) };
        if attempt.lease.is_none() || attempt.job.status == Status::Cancelling {
            return Ok(Err(Some(attempt.job.status)));
        }
        change.end_lease(&mut attempt).await?;
        change.move_job(&mut attempt.job, Status::Queued, Some(&format!("it was requeued by {by}"))).await?;
        change.notify(Topic::Agent(attempt.agent));
        change.commit().await.map(Ok)
    }

    /// The attempts that speak for their jobs, and whether each must stop.
    pub(crate) async fn leases_of(&self, agent: AgentId) -> Result<BTreeMap<AttemptId, Option<Stop>>> {
        let leases = sql!(
            "SELECT l.attempt_id, j.status, r.cancel_forced
             FROM leases l JOIN attempts a ON a.id = l.attempt_id JOIN jobs j ON j.id = a.job_id
             JOIN runs r ON r.id = j.run_id WHERE l.agent_id = $1",
            agent
        );
        let lease = |row: &Row| {
            let is_cancelling = row.field::<Status>("status")? == Status::Cancelling;
            Ok((row.field("attempt_id")?, is_cancelling.then_some(stop(row.field("cancel_forced")?))))
        };
        leases.fetch_all(&self.pool).await?.iter().map(lease).collect()
    }

    /// Locks the run that `id` belongs to. `None` where there is no such attempt.
    pub(super) async fn change_attempt(&self, id: AttemptId, now: Timestamp) -> Result<Option<(Change<'_>, Attempt)>> {
        let run = sql!("SELECT j.run_id FROM attempts a JOIN jobs j ON j.id = a.job_id WHERE a.id = $1", id);
        let mut transaction = self.begin().await?;
        let Some(run) = run.fetch_optional(&mut transaction).await? else { return Ok(None) };
        let Some(mut change) = self.change_in(transaction, run.field("run_id")?, now).await? else { return Ok(None) };
        let row = sql!(
            "SELECT a.job_id, j.status, a.agent_id, a.agent_name, a.cursor_seq, a.complete, a.log_lines, a.log_bytes,
                    a.log_open, a.log_marks, a.emitted, l.expires_at
             FROM attempts a JOIN jobs j ON j.id = a.job_id LEFT JOIN leases l ON l.attempt_id = a.id
             WHERE a.id = $1",
            id
        )
        .fetch_one(change.db())
        .await?;
        let attempt = Attempt {
            id,
            job: JobState { id: row.field("job_id")?, status: row.field("status")? },
            agent: row.field("agent_id")?,
            agent_name: row.field("agent_name")?,
            cursor: row.field("cursor_seq")?,
            complete: row.field("complete")?,
            log_lines: row.field("log_lines")?,
            log_bytes: row.field("log_bytes")?,
            log_open: row.field("log_open")?,
            log_marks: row.field("log_marks")?,
            emitted: row.json("emitted")?,
            lease: row.field("expires_at")?,
        };
        Ok(Some((change, attempt)))
    }
}

impl Change<'_> {
    /// What the job's current attempt must be told.
    pub(super) fn stop_for(&self, job: JobState) -> Option<Stop> {
        (job.status == Status::Cancelling).then_some(stop(self.cancel_forced))
    }

    pub(super) async fn renew_lease(&mut self, attempt: &Attempt, lease: Duration) -> Result<()> {
        sql!(
            "UPDATE leases SET expires_at = $2 + COALESCE(length_ms, $3) WHERE attempt_id = $1",
            attempt.id,
            self.now,
            lease
        )
        .execute(self.db())
        .await?;
        Ok(())
    }

    pub(super) async fn end_lease(&mut self, attempt: &mut Attempt) -> Result<()> {
        attempt.lease = None;
        sql!("DELETE FROM leases WHERE attempt_id = $1", attempt.id).execute(self.db()).await?;
        self.archive_if_large(attempt).await
    }

    /// Ends an attempt that will bring no result. `cause` completes "the agent …".
    ///
    /// An agent starts no step before `running` is committed, so a job that is still `claimed` has had no
    /// effect and may be given to another. Any other job may have had some, and runs again only
    /// where its `retry` says so.
    pub(super) async fn lose(&mut self, attempt: &mut Attempt, cause: &str) -> Result<()> {
        self.give_up(attempt, cause, attempt.job.status == Status::Claimed).await
    }

    pub(super) async fn give_up(&mut self, attempt: &mut Attempt, cause: &str, is_unstarted: bool) -> Result<()> {
        self.end_lease(attempt).await?;
        self.notify(Topic::Agent(attempt.agent));
        let cause = format!("the agent `{}` {cause}", attempt.agent_name);
        let cut_short = format!("{cause}; the end of the log may be missing");
        let outcome = match attempt.job.status {
            Status::Cancelling => JobReport { error: Some(cut_short), ..JobReport::CANCELLED },
            _ if is_unstarted => {
                let counted = sql!(
                    "UPDATE jobs SET requeues = requeues + 1 WHERE id = $1 AND requeues < $2",
                    attempt.job.id,
                    MAX_REQUEUES
                );
                if counted.execute(self.db()).await? == 1 {
                    return self.move_job(&mut attempt.job, Status::Queued, Some(&cause)).await;
                }
                JobReport::failed(ExitReason::AgentLost, format!("{cause}, after it was requeued {MAX_REQUEUES} times"))
            }
            _ => JobReport::failed(ExitReason::AgentLost, cut_short),
        };
        self.retry_or_finish(&mut attempt.job, &outcome).await
    }

    pub(super) async fn retry_or_finish(&mut self, job: &mut JobState, outcome: &JobReport) -> Result<()> {
        if outcome.status == Status::Failed {
            let row = sql!("SELECT leg, retries FROM jobs WHERE id = $1", job.id).fetch_one(self.db()).await?;
            let tries = row.field::<u32>("retries")? + 1;
            if row
                .json::<Leg>("leg")?
                .retry
                .or_else(|| self.store.default_retry.clone())
                .is_some_and(|retry| retry.allows(tries, outcome.exit_reason))
            {
                sql!("UPDATE jobs SET retries = $2, rules = NULL WHERE id = $1", job.id, tries)
                    .execute(self.db())
                    .await?;
                let cause = outcome.error.as_deref().map(|error| clip(error, MAX_REASON_BYTES));
                return self.move_job(job, Status::Queued, cause.as_deref()).await;
            }
        }
        self.finish_job(job, outcome).await
    }
}

fn stop(forced: bool) -> Stop {
    if forced { Stop::Force } else { Stop::Cancel }
}
