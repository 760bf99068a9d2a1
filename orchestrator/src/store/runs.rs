//! Starts and cancels runs.

use towline_protocol::{
    AgentId, AttemptId, JobId, RunId, Status, Timestamp, Trigger, journal::JobReport, session::Stop,
};
use towline_workflow::PlannedJob;

use super::{
    Result, Store,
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

    /// Stores the request, and returns the attempts whose agents should hear of it now. One that misses
    /// the news gets it with its next acknowledgement.
    pub(crate) async fn cancel(
        &self,
        run: RunId,
        force: bool,
        now: Timestamp,
    ) -> Result<Vec<(AgentId, AttemptId, Stop)>> {
        let Some(mut change) = self.change(run, now).await?.filter(|change| !change.run_status.is_final()) else {
            return Ok(Vec::new());
        };
        change.request_cancel(force);
        let jobs = sql!(
            "SELECT j.id, j.status, a.id AS attempt_id, a.agent_id
             FROM jobs j LEFT JOIN attempts a ON a.job_id = j.id AND a.number = j.attempt
             WHERE j.run_id = $1",
            run
        )
        .fetch_all(change.db())
        .await?;

        let mut to_stop = Vec::new();
        for row in jobs {
            let mut job = JobState { id: row.field("id")?, status: row.field("status")? };
            if matches!(job.status, Status::Pending | Status::Queued) {
                change.finish_job(&mut job, &JobReport::CANCELLED).await?;
            } else if job.status.can_become(Status::Cancelling) {
                change.move_job(&mut job, Status::Cancelling, None).await?;
            }
            if let Some(stop) = change.stop_for(job) {
                to_stop.push((row.field("agent_id")?, row.field("attempt_id")?, stop));
            }
        }
        change.commit().await?;
        Ok(to_stop)
    }
}

impl Change<'_> {
    /// What the job's current attempt must be told.
    pub(super) fn stop_for(&self, job: JobState) -> Option<Stop> {
        (job.status == Status::Cancelling).then_some(if self.cancel_forced { Stop::Force } else { Stop::Cancel })
    }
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
