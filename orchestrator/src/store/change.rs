//! One transaction on one run: the only way in which a job changes state.

use std::collections::BTreeSet;

use towline_protocol::{EventKind, ExitReason, JobId, RunId, Status, Timestamp, clip, journal::JobReport};

use super::{
    Dialect, Error, Result, Store, Topic,
    column::{Fields, json, sql},
    driver::Transaction,
    stream::Announcement,
};

const MAX_ERROR_BYTES: usize = 10_000;

/// Holds its run's lock, which is taken before any other of the run's rows, so changes cannot deadlock
/// and two jobs that end together cannot both miss the job that needs them.
pub(super) struct Change<'a> {
    pub(super) store: &'a Store,
    transaction: Transaction,
    pub(super) run: RunId,
    pub(super) run_status: Status,
    /// As it was stored. `None` for a new run.
    earlier_status: Option<Status>,
    pub(super) repo: String,
    pub(super) cancel_forced: bool,
    pub(super) awaits_approval: bool,
    /// It has a check at its forge.
    pub(super) has_check: bool,
    /// Its commit is a merge that the forge does not have.
    pub(super) is_own_merge: bool,
    pub(super) now: Timestamp,
    /// A job has started in this change.
    has_started: bool,
    /// The most that has happened in it.
    stir: Stir,
    notices: BTreeSet<Topic>,
    pub(super) announcements: Vec<Announcement>,
}

/// How much must be worked out again before the commit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stir {
    None,
    /// Only the run's own row: no other job waits for that.
    JobMoved,
    /// Also its jobs, if some wait or none is left.
    JobSucceeded,
    Anything,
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
        self.change_in(self.begin().await?, run, now).await
    }

    pub(super) async fn change_in(
        &self,
        transaction: Transaction,
        run: RunId,
        now: Timestamp,
    ) -> Result<Option<Change<'_>>> {
        let change = Change::lock(self, transaction, run, now).await?;
        Ok(change.map(|change| Change { earlier_status: Some(change.run_status), stir: Stir::None, ..change }))
    }
}

impl<'a> Change<'a> {
    /// Treats the run as new. [`Store::change`] corrects that for one that was stored before.
    pub(super) async fn lock(
        store: &'a Store,
        mut transaction: Transaction,
        run: RunId,
        now: Timestamp,
    ) -> Result<Option<Self>> {
        let lock = match store.pool.dialect() {
            // The transaction has the whole file to itself.
            Dialect::Sqlite => {
                "SELECT status, repo, cancel_forced, awaits_approval, status_context, merged_into FROM runs WHERE id = $1"
            }
            Dialect::Postgres => {
                "SELECT status, repo, cancel_forced, awaits_approval, status_context, merged_into FROM runs
                 WHERE id = $1 FOR UPDATE"
            }
        };
        let Some(row) = sql!(lock, run).fetch_optional(&mut transaction).await? else { return Ok(None) };
        Ok(Some(Self {
            store,
            transaction,
            run,
            run_status: row.field("status")?,
            earlier_status: None,
            repo: row.field("repo")?,
            cancel_forced: row.field("cancel_forced")?,
            awaits_approval: row.field("awaits_approval")?,
            has_check: row.field::<Option<String>>("status_context")?.is_some(),
            is_own_merge: row.field::<Option<String>>("merged_into")?.is_some(),
            now,
            has_started: false,
            stir: Stir::Anything,
            notices: BTreeSet::new(),
            announcements: Vec::new(),
        }))
    }

    pub(super) fn db(&mut self) -> &mut Transaction {
        &mut self.transaction
    }

    pub(super) fn notify(&mut self, topic: Topic) {
        self.notices.insert(topic);
    }

    /// To a state that is not final.
    pub(super) async fn move_job(&mut self, job: &mut JobState, next: Status, detail: Option<&str>) -> Result<()> {
        let started_at = (next == Status::Running).then_some(self.now);
        let update = sql!(
            "UPDATE jobs SET status = $3, started_at = CASE WHEN $3 <> 'pending' THEN COALESCE(started_at, $4) END,
                 queued_at = COALESCE($5, queued_at),
                 expires_at = CASE WHEN $3 = 'queued' THEN $5 + (SELECT queue_ttl_ms FROM runs WHERE id = run_id) END
             WHERE id = $1 AND status = $2",
            job.id,
            job.status,
            next,
            started_at,
            (next == Status::Queued).then_some(self.now)
        );
        let updated = update.execute(self.db()).await?;
        self.record(job, next, detail, updated).await
    }

    pub(super) async fn finish_job(&mut self, job: &mut JobState, outcome: &JobReport) -> Result<()> {
        let error = outcome.error.as_deref().map(|error| clip(error, MAX_ERROR_BYTES));
        let update = sql!(
            "UPDATE jobs SET status = $3, exit_reason = $4, error = COALESCE(error, $5), finished_at = $6, outputs = $7
             WHERE id = $1 AND status = $2",
            job.id,
            job.status,
            outcome.status,
            outcome.exit_reason,
            error,
            self.now,
            json(&outcome.outputs)?
        );
        let updated = update.execute(self.db()).await?;
        self.record(job, outcome.status, error.as_deref(), updated).await?;
        self.leave_group(job.id).await
    }

    pub(super) async fn fail_job(&mut self, job: &mut JobState, fault: String) -> Result<()> {
        self.finish_job(job, &JobReport::failed(ExitReason::SetupFailed, fault)).await
    }

    pub(super) async fn job_state(&mut self, id: JobId) -> Result<JobState> {
        Ok(JobState {
            id,
            status: sql!("SELECT status FROM jobs WHERE id = $1", id).fetch_one(self.db()).await?.field("status")?,
        })
    }

    /// To a state that is not final.
    pub(super) fn move_run(&mut self, next: Status) {
        self.run_status = next;
        self.stir = Stir::Anything;
    }

    pub(super) async fn commit(mut self) -> Result<()> {
        if self.stir != Stir::None {
            self.settle().await?;
        }
        if !self.announcements.is_empty() {
            self.store.lock_stream(&mut self.transaction).await?;
            self.write_announcements().await?;
        }
        // On SQLite the dispatcher reads what is not durable yet, so its claim can share this commit.
        if self.notices.contains(&Topic::Queue) && self.store.pool.dialect() == Dialect::Sqlite {
            self.store.watchers.notify(&Topic::Queue);
        }
        // A commit that has failed may have taken effect all the same.
        let result = self.transaction.commit().await;
        for topic in &self.notices {
            self.store.watchers.notify(topic);
        }
        result
    }

    async fn record(&mut self, job: &mut JobState, next: Status, detail: Option<&str>, updated: u64) -> Result<()> {
        if updated != 1 || !job.status.can_become(next) {
            let cause = format!("job {} cannot go from {} to {next}", job.id, job.status);
            return Err(Error::Damaged { what: "status", cause });
        }
        sql!("INSERT INTO events (job_id, status, detail, at) VALUES ($1, $2, $3, $4)", job.id, next, detail, self.now)
            .execute(self.db())
            .await?;
        let kind = match next {
            Status::Running if job.status == Status::Claimed => Some(EventKind::JobStarted),
            Status::Success | Status::Skipped => Some(EventKind::JobCompleted),
            Status::Failed | Status::Expired => Some(EventKind::JobFailed),
            Status::Cancelled => Some(EventKind::JobCancelled),
            _ => None,
        };
        self.announcements.extend(kind.map(|kind| Announcement::Job(kind, job.id, next)));
        job.status = next;
        self.has_started |= next == Status::Running;
        if next == Status::Running && self.run_status == Status::Queued {
            self.run_status = Status::Running;
        }
        self.stir = self.stir.max(match next {
            Status::Claimed | Status::Running | Status::Recovering => Stir::JobMoved,
            Status::Success => Stir::JobSucceeded,
            _ => Stir::Anything,
        });
        self.notify(Topic::Job(job.id));
        if next == Status::Queued {
            self.notify(Topic::Queue);
        }
        Ok(())
    }

    /// To read all jobs for each of them would cost a matrix the square of its size.
    async fn may_advance(&mut self) -> Result<bool> {
        if self.stir != Stir::JobSucceeded {
            return Ok(self.stir == Stir::Anything);
        }
        // The range has `queued`, `recovering` and `running`. Without any of those, few jobs are left.
        let busy = sql!(
            "SELECT job_key FROM jobs WHERE run_id = $1 AND finished_at IS NULL AND status > 'pending' LIMIT 1",
            self.run
        );
        let Some(busy) = busy.fetch_optional(self.db()).await? else { return Ok(true) };
        // None can go on if all that wait need that one.
        let free = sql!(
            "SELECT 1 AS found FROM jobs WHERE run_id = $1 AND finished_at IS NULL AND status = 'pending'
             AND (leg IS NOT NULL OR REPLACE(needs, $2, '') = needs) LIMIT 1",
            self.run,
            json(&busy.field::<String>("job_key")?)?
        );
        Ok(free.fetch_optional(self.db()).await?.is_some())
    }

    /// Moves on the jobs that can, and sets the run's status.
    async fn settle(&mut self) -> Result<()> {
        let ended = if self.may_advance().await? { self.advance_jobs().await? } else { None };
        let status = ended.map_or(self.run_status, |ended| {
            if self.run_status == Status::Cancelling { Status::Cancelled } else { ended }
        });
        if status.is_final() {
            self.awaits_approval = false;
            self.leave_all_groups().await?;
        }
        if self.earlier_status != Some(status) {
            self.announcements.extend(status.is_final().then_some(Announcement::Run(EventKind::RunFinished, status)));
            self.queue_status(self.earlier_status, status).await?;
            if status.is_final() && self.store.is_traced {
                self.queue_trace().await?;
            }
        }
        sql!(
            "UPDATE runs SET status = $2, cancel_forced = $3, revision = revision + 1,
                 started_at = COALESCE(started_at, $4), finished_at = $5, awaits_approval = $6
             WHERE id = $1",
            self.run,
            status,
            self.cancel_forced,
            self.has_started.then_some(self.now),
            status.is_final().then_some(self.now),
            self.awaits_approval,
        )
        .execute(self.db())
        .await?;
        self.notify(Topic::Run(self.run));
        Ok(())
    }
}
