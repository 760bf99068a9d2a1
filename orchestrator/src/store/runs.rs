//! Starts and cancels runs.

use towline_protocol::{
    AgentId, AttemptId, JobId, RunId, Status, Timestamp, Trigger, journal::JobReport, session::Stop,
};
use towline_workflow::PlannedJob;

use super::{
    Result, Store, Topic,
    change::{Change, JobState},
    column::{Fields, json, sql},
    new_id,
};
use crate::credentials;

pub(crate) struct Submission {
    pub(crate) name: String,
    pub(crate) jobs: Vec<PlannedJob>,
    pub(crate) trigger: Trigger,
    pub(crate) git_ref: Option<String>,
    pub(crate) sha: Option<String>,
    pub(crate) max_log_size_bytes: Option<u64>,
    pub(crate) idempotency: Option<Idempotency>,
}

pub(crate) struct Idempotency {
    pub(crate) key: String,
    pub(crate) request_hash: String,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Submitted {
    /// The new run, or the one that the same request made before.
    Run(RunId),
    /// The idempotency key belongs to another request.
    KeyReused,
}

impl Store {
    pub(crate) async fn submit(&self, submission: &Submission, now: Timestamp) -> Result<Submitted> {
        let mut transaction = self.begin().await?;
        // The counter's lock also puts two requests with the same key in order.
        let number: u64 = sql!("UPDATE counters SET value = value + 1 WHERE name = 'runs' RETURNING value")
            .fetch_one(&mut *transaction)
            .await?
            .field("value")?;
        let (key, request_hash) =
            submission.idempotency.as_ref().map(|given| (&given.key, &given.request_hash)).unzip();
        if let Some(key) = key
            && let Some(earlier) = sql!("SELECT id, request_hash FROM runs WHERE idempotency_key = $1", key)
                .fetch_optional(&mut *transaction)
                .await?
        {
            let is_same = Some(&earlier.field::<String>("request_hash")?) == request_hash;
            return Ok(if is_same { Submitted::Run(earlier.field("id")?) } else { Submitted::KeyReused });
        }

        let run = new_id();
        sql!(
            "INSERT INTO runs (id, number, name, status, trigger_kind, git_ref, sha, max_log_size_bytes,
                               idempotency_key, request_hash, created_at)
             VALUES ($1, $2, $3, 'queued', $4, $5, $6, $7, $8, $9, $10)",
            run,
            number,
            submission.name,
            submission.trigger,
            submission.git_ref,
            submission.sha,
            submission.max_log_size_bytes,
            key,
            request_hash,
            now
        )
        .execute(&mut *transaction)
        .await?;
        let mut change = Change::of_new_run(self, transaction, run, now);
        for (position, job) in submission.jobs.iter().enumerate() {
            insert_job(&mut change, position, job).await?;
        }
        change.commit().await?;
        Ok(Submitted::Run(run))
    }

    /// Stores the request. The sessions of the run's agents pass it on.
    pub(crate) async fn cancel(&self, run: RunId, force: bool, now: Timestamp) -> Result<()> {
        let Some(mut change) = self.change(run, now).await?.filter(|change| !change.run_status.is_final()) else {
            return Ok(());
        };
        change.request_cancel(force);
        for row in sql!("SELECT id, status FROM jobs WHERE run_id = $1", run).fetch_all(change.db()).await? {
            change.cancel_job(&mut JobState { id: row.field("id")?, status: row.field("status")? }).await?;
        }
        change.commit().await
    }

    /// The agent's attempts whose jobs are being cancelled.
    pub(crate) async fn stops_for(&self, agent: AgentId) -> Result<Vec<(AttemptId, Stop)>> {
        let stops = sql!(
            "SELECT l.attempt_id, r.cancel_forced
             FROM leases l JOIN attempts a ON a.id = l.attempt_id JOIN jobs j ON j.id = a.job_id JOIN runs r ON r.id = j.run_id
             WHERE l.agent_id = $1 AND j.status = 'cancelling'",
            agent
        );
        let rows = stops.fetch_all(&self.reader).await?;
        rows.iter().map(|row| Ok((row.field("attempt_id")?, stop(row.field("cancel_forced")?)))).collect()
    }
}

impl Change<'_> {
    /// What the job's current attempt must be told.
    pub(super) fn stop_for(&self, job: JobState) -> Option<Stop> {
        (job.status == Status::Cancelling).then_some(stop(self.cancel_forced))
    }

    /// Ends a job that no agent has, and has any other stopped.
    async fn cancel_job(&mut self, job: &mut JobState) -> Result<()> {
        if matches!(job.status, Status::Pending | Status::Queued) {
            self.finish_job(job, &JobReport::CANCELLED).await?;
        } else if job.status.can_become(Status::Cancelling) {
            self.move_job(job, Status::Cancelling, None).await?;
        }
        if job.status == Status::Cancelling {
            let holder = sql!("SELECT agent_id FROM attempts WHERE job_id = $1 ORDER BY number DESC LIMIT 1", job.id);
            let agent = holder.fetch_one(self.db()).await?.field("agent_id")?;
            self.notify(Topic::Stop(agent));
        }
        Ok(())
    }
}

fn stop(forced: bool) -> Stop {
    if forced { Stop::Force } else { Stop::Cancel }
}

async fn insert_job(change: &mut Change<'_>, position: usize, job: &PlannedJob) -> Result<()> {
    let id: JobId = new_id();
    let labels = json(&job.labels)?;
    let step_names = json(&job.spec.steps.iter().map(|step| &step.name).collect::<Vec<_>>())?;
    sql!(
        "INSERT INTO jobs (id, run_id, position, job_key, name, needs, labels, queue, step_names, status)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, 'pending')",
        id,
        change.run,
        position,
        job.spec.key,
        job.name,
        json(&job.needs)?,
        labels,
        credentials::hash(&labels),
        step_names
    )
    .execute(change.db())
    .await?;
    sql!("INSERT INTO job_specs (job_id, spec) VALUES ($1, $2)", id, json(&job.spec)?).execute(change.db()).await?;
    Ok(())
}
