//! Runs and jobs as the API shows them.
//!
//! A run is read before its jobs, and a job before its steps. So whatever is shown as final is shown whole.

use std::{collections::BTreeMap, ops::RangeInclusive};

use sqlx::any::AnyRow;
use towline_protocol::{
    AttemptId, JobId, RunId, Status,
    api::{Job, Run, Step},
};

use super::{
    Result, Store,
    column::{Fields, FromColumn, sql},
};

macro_rules! runs_where {
    ($condition:literal) => {
        concat!(
            "SELECT id, number, name, status, trigger_kind, git_ref, sha, revision, created_at, started_at, finished_at
             FROM runs WHERE ",
            $condition
        )
    };
}

macro_rules! jobs_where {
    ($condition:literal) => {
        concat!(
            "SELECT j.id, j.run_id, j.job_key, j.name, j.status, j.exit_reason, j.error, j.needs, j.labels, j.step_names,
                    j.attempt, j.started_at, j.finished_at, a.id AS attempt_id, a.agent_name, a.context
             FROM jobs j LEFT JOIN attempts a ON a.job_id = j.id AND a.number = j.attempt WHERE ",
            $condition
        )
    };
}

impl Store {
    pub(crate) async fn run(&self, id: RunId) -> Result<Option<Run>> {
        match sql!(runs_where!("id = $1"), id).fetch_optional(&self.reader).await? {
            Some(row) => self.run_of(&row).await.map(Some),
            None => Ok(None),
        }
    }

    /// Its status and revision, for those who wait for either.
    pub(crate) async fn run_progress(&self, id: RunId) -> Result<Option<(Status, u64)>> {
        let row = sql!("SELECT status, revision FROM runs WHERE id = $1", id).fetch_optional(&self.reader).await?;
        row.map(|row| Ok((row.field("status")?, row.field("revision")?))).transpose()
    }

    /// Newest first, from behind the number `before`.
    pub(crate) async fn runs(&self, status: Option<Status>, before: u64, limit: usize) -> Result<Vec<Run>> {
        let query = match status {
            Some(status) => {
                sql!(runs_where!("number < $1 AND status = $3 ORDER BY number DESC LIMIT $2"), before, limit, status)
            }
            None => sql!(runs_where!("number < $1 ORDER BY number DESC LIMIT $2"), before, limit),
        };
        let mut runs = Vec::new();
        for row in query.fetch_all(&self.reader).await? {
            runs.push(self.run_of(&row).await?);
        }
        Ok(runs)
    }

    pub(crate) async fn job(&self, id: JobId) -> Result<Option<Job>> {
        match sql!(jobs_where!("j.id = $1"), id).fetch_optional(&self.reader).await? {
            Some(row) => self.job_of(&row).await.map(Some),
            None => Ok(None),
        }
    }

    pub(crate) async fn run_numbered(&self, number: u64) -> Result<Vec<RunId>> {
        ids(sql!("SELECT id FROM runs WHERE number = $1", number).fetch_all(&self.reader).await?)
    }

    /// At most two: enough to tell whether a prefix is ambiguous.
    pub(crate) async fn runs_within(&self, range: RangeInclusive<RunId>) -> Result<Vec<RunId>> {
        let runs = sql!("SELECT id FROM runs WHERE id BETWEEN $1 AND $2 LIMIT 2", range.start(), range.end());
        ids(runs.fetch_all(&self.reader).await?)
    }

    /// At most two, likewise.
    pub(crate) async fn jobs_within(&self, range: RangeInclusive<JobId>) -> Result<Vec<JobId>> {
        let jobs = sql!("SELECT id FROM jobs WHERE id BETWEEN $1 AND $2 LIMIT 2", range.start(), range.end());
        ids(jobs.fetch_all(&self.reader).await?)
    }

    async fn run_of(&self, row: &AnyRow) -> Result<Run> {
        let id = row.field("id")?;
        let mut jobs = Vec::new();
        for job in sql!(jobs_where!("j.run_id = $1 ORDER BY j.position"), id).fetch_all(&self.reader).await? {
            jobs.push(self.job_of(&job).await?);
        }
        Ok(Run {
            id,
            number: row.field("number")?,
            name: row.field("name")?,
            status: row.field("status")?,
            trigger: row.field("trigger_kind")?,
            git_ref: row.field("git_ref")?,
            sha: row.field("sha")?,
            revision: row.field("revision")?,
            created_at: row.field("created_at")?,
            started_at: row.field("started_at")?,
            finished_at: row.field("finished_at")?,
            jobs,
        })
    }

    async fn job_of(&self, row: &AnyRow) -> Result<Job> {
        let status = row.field("status")?;
        // Back in the queue, it has no agent, whichever had it last.
        let has_agent = status != Status::Queued;
        Ok(Job {
            id: row.field("id")?,
            run_id: row.field("run_id")?,
            key: row.field("job_key")?,
            name: row.field("name")?,
            status,
            exit_reason: row.field("exit_reason")?,
            error: row.field("error")?,
            waiting_reason: None,
            needs: row.json("needs")?,
            labels: row.json("labels")?,
            attempt: row.field("attempt")?,
            agent: row.field::<Option<_>>("agent_name")?.filter(|_| has_agent),
            started_at: row.field("started_at")?,
            finished_at: row.field("finished_at")?,
            context: row.json("context")?,
            outputs: BTreeMap::new(),
            steps: self.steps(row.json("step_names")?, row.field("attempt_id")?, status).await?,
        })
    }

    /// The planned steps, with what the attempt has reported of them.
    async fn steps(&self, names: Vec<String>, attempt: Option<AttemptId>, job: Status) -> Result<Vec<Step>> {
        let planned = |(index, name)| {
            (index, Step { index, name, status: Status::Pending, exit_code: None, signal: None, duration_ms: None })
        };
        let mut steps: BTreeMap<u32, Step> = (0..).zip(names).map(planned).collect();
        if let Some(attempt) = attempt {
            for row in sql!("SELECT step FROM steps WHERE attempt_id = $1", attempt).fetch_all(&self.reader).await? {
                let step: Step = row.json("step")?;
                steps.insert(step.index, step);
            }
        }
        if job.is_final() {
            for step in steps.values_mut().filter(|step| !step.status.is_final()) {
                step.status = if step.status == Status::Pending { Status::Skipped } else { job };
            }
        }
        Ok(steps.into_values().collect())
    }
}

fn ids<T: FromColumn>(rows: Vec<AnyRow>) -> Result<Vec<T>> {
    rows.iter().map(|row| row.field("id")).collect()
}
