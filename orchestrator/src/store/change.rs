//! One transaction on one run: the only way in which a job changes state.

use std::collections::{HashMap, HashSet};

use sqlx::{Any, AnyConnection, Transaction};
use towline_protocol::{JobId, RunId, Status, Timestamp, clip, journal::JobReport};
use towline_workflow::{Readiness, readiness};

use super::{
    Dialect, Error, Result, Store, Topic,
    column::{Fields, sql},
};

const MAX_ERROR_BYTES: usize = 10_000;

/// Holds its run's lock, which is taken before any other of the run's rows, so changes cannot deadlock
/// and two jobs that end together cannot both miss the job that needs them.
pub(super) struct Change<'a> {
    store: &'a Store,
    transaction: Transaction<'static, Any>,
    pub(super) run: RunId,
    pub(super) run_status: Status,
    pub(super) cancel_forced: bool,
    pub(super) now: Timestamp,
    /// The run's status must be worked out again.
    unsettled: bool,
    notices: HashSet<Topic>,
}

/// A job, as this change last saw it.
#[derive(Clone, Copy)]
pub(super) struct JobState {
    pub(super) id: JobId,
    pub(super) status: Status,
}

impl Store {
    /// `None` where there is no such run.
    pub(super) async fn change(&self, run: RunId, now: Timestamp) -> Result<Option<Change<'_>>> {
        let mut transaction = self.begin().await?;
        let lock = match self.dialect {
            // The transaction has the whole file to itself.
            Dialect::Sqlite => "SELECT status, cancel_forced FROM runs WHERE id = $1",
            Dialect::Postgres => "SELECT status, cancel_forced FROM runs WHERE id = $1 FOR UPDATE",
        };
        let Some(row) = sql!(lock, run).fetch_optional(&mut *transaction).await? else { return Ok(None) };
        let mut change = Change::of_new_run(self, transaction, run, now);
        (change.run_status, change.cancel_forced) = (row.field("status")?, row.field("cancel_forced")?);
        change.unsettled = false;
        Ok(Some(change))
    }
}

impl<'a> Change<'a> {
    /// For a run that `transaction` has inserted, which nobody else can see yet.
    pub(super) fn of_new_run(
        store: &'a Store,
        transaction: Transaction<'static, Any>,
        run: RunId,
        now: Timestamp,
    ) -> Self {
        let (run_status, notices) = (Status::Queued, HashSet::new());
        Self { store, transaction, run, run_status, cancel_forced: false, now, unsettled: true, notices }
    }

    pub(super) fn db(&mut self) -> &mut AnyConnection {
        &mut self.transaction
    }

    pub(super) fn notify(&mut self, topic: Topic) {
        self.notices.insert(topic);
    }

    /// To a state that is not final.
    pub(super) async fn move_job(&mut self, job: &mut JobState, next: Status, detail: Option<&str>) -> Result<()> {
        let started_at = (next == Status::Running).then_some(self.now);
        let update = sql!(
            "UPDATE jobs SET status = $3, started_at = COALESCE(started_at, $4) WHERE id = $1 AND status = $2",
            job.id,
            job.status,
            next,
            started_at
        );
        let updated = update.execute(self.db()).await?.rows_affected();
        self.record(job, next, detail, updated).await
    }

    pub(super) async fn finish_job(&mut self, job: &mut JobState, outcome: &JobReport) -> Result<()> {
        let error = outcome.error.as_deref().map(|error| clip(error, MAX_ERROR_BYTES));
        let update = sql!(
            "UPDATE jobs SET status = $3, exit_reason = $4, error = $5, finished_at = $6 WHERE id = $1 AND status = $2",
            job.id,
            job.status,
            outcome.status,
            outcome.exit_reason,
            error,
            self.now
        );
        let updated = update.execute(self.db()).await?.rows_affected();
        self.record(job, outcome.status, error.as_deref(), updated).await
    }

    pub(super) fn request_cancel(&mut self, force: bool) {
        self.run_status = Status::Cancelling;
        self.cancel_forced |= force;
        self.unsettled = true;
    }

    pub(super) async fn commit(mut self) -> Result<()> {
        if self.unsettled {
            self.settle().await?;
        }
        self.transaction.commit().await?;
        for topic in &self.notices {
            self.store.watchers.notify(topic);
        }
        Ok(())
    }

    async fn record(&mut self, job: &mut JobState, next: Status, detail: Option<&str>, updated: u64) -> Result<()> {
        if updated != 1 || !job.status.can_become(next) {
            let cause = format!("job {} cannot go from {} to {next}", job.id, job.status);
            return Err(Error::Damaged { what: "status", cause });
        }
        sql!("INSERT INTO events (job_id, status, detail, at) VALUES ($1, $2, $3, $4)", job.id, next, detail, self.now)
            .execute(self.db())
            .await?;
        job.status = next;
        if next == Status::Running && self.run_status == Status::Queued {
            self.run_status = Status::Running;
        }
        self.unsettled = true;
        self.notify(Topic::Job(job.id));
        if next == Status::Queued {
            self.notify(Topic::Queue);
        }
        Ok(())
    }

    /// Queues or skips the jobs whose needs have ended, and sets the run's status.
    async fn settle(&mut self) -> Result<()> {
        let rows = sql!("SELECT id, job_key, needs, status FROM jobs WHERE run_id = $1 ORDER BY position", self.run)
            .fetch_all(self.db())
            .await?;
        let mut statuses = HashMap::<String, Status>::new();
        let mut pending = Vec::new();
        for row in rows {
            let (key, job): (String, _) =
                (row.field("job_key")?, JobState { id: row.field("id")?, status: row.field("status")? });
            statuses.insert(key.clone(), job.status);
            if job.status == Status::Pending {
                pending.push((key, row.json::<Vec<String>>("needs")?, job));
            }
        }

        // A skip spreads to the jobs that need the skipped one, wherever in the file they stand.
        let mut skipped_any = true;
        while std::mem::take(&mut skipped_any) {
            for (key, needs, job) in pending.iter_mut().filter(|(_, _, job)| job.status == Status::Pending) {
                match readiness(needs, |need| statuses.get(need).copied()) {
                    Readiness::Waits(_) => continue,
                    Readiness::Ready => self.move_job(job, Status::Queued, None).await?,
                    Readiness::Blocked(need, status) => {
                        let error = Some(format!("it needs `{need}`, which ended as {status}"));
                        self.finish_job(job, &JobReport { status: Status::Skipped, exit_reason: None, error }).await?;
                        skipped_any = true;
                    }
                }
                statuses.insert(key.clone(), job.status);
            }
        }

        let status = run_status(self.run_status, &statuses.into_values().collect::<Vec<_>>());
        sql!(
            "UPDATE runs SET status = $2, cancel_forced = $3, revision = revision + 1,
                 started_at = COALESCE(started_at, $4), finished_at = $5
             WHERE id = $1",
            self.run,
            status,
            self.cancel_forced,
            (self.run_status == Status::Running).then_some(self.now),
            status.is_final().then_some(self.now),
        )
        .execute(self.db())
        .await?;
        self.notify(Topic::Run(self.run));
        Ok(())
    }
}

fn run_status(current: Status, jobs: &[Status]) -> Status {
    if !jobs.iter().all(|job| job.is_final()) {
        current
    } else if current == Status::Cancelling {
        Status::Cancelled
    } else {
        let worst = [Status::Failed, Status::Expired, Status::Cancelled].into_iter().find(|bad| jobs.contains(bad));
        worst.unwrap_or(Status::Success)
    }
}
