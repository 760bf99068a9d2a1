//! The outbox of commit statuses. One is queued in the transaction that changes its run, so none is forgotten.

use serde_json::Value as Json;
use towline_protocol::{RepoId, RunId, Status, Timestamp, human_duration, one_line};

use super::{
    Result, Store, Topic,
    change::Change,
    column::{Fields, agenda, sql},
};
use crate::trigger::CONFLICT;

const MAX_DESCRIPTION_BYTES: usize = 1_000;

/// The oldest status of each check.
macro_rules! first_in_line {
    () => {
        "NOT EXISTS (SELECT 1 FROM statuses e
                     WHERE e.repo_id = s.repo_id AND e.sha = s.sha AND e.context = s.context AND e.id < s.id)"
    };
}

pub(crate) struct CommitStatus {
    pub(crate) id: u64,
    pub(crate) sha: String,
    pub(crate) context: String,
    pub(crate) git_ref: Option<String>,
    pub(crate) run: RunId,
    pub(crate) status: Status,
    pub(crate) description: String,
    pub(crate) tries: u32,
    pub(crate) created_at: Timestamp,
}

impl Store {
    /// When each repository has a status to send.
    pub(crate) async fn statuses_due(&self) -> Result<Vec<(RepoId, Timestamp)>> {
        let due = sql!(concat!(
            "SELECT r.id AS key,
                    MIN(CASE WHEN s.due_at > r.paused_until THEN s.due_at ELSE r.paused_until END) AS due_at
             FROM statuses s JOIN repos r ON r.id = s.repo_id WHERE ",
            first_in_line!(),
            " GROUP BY r.id"
        ));
        agenda(&due.fetch_all(&self.pool).await?)
    }

    pub(crate) async fn next_status(&self, repo: RepoId, now: Timestamp) -> Result<Option<CommitStatus>> {
        let next = sql!(
            concat!(
                "SELECT * FROM statuses s WHERE repo_id = $1 AND due_at <= $2 AND ",
                first_in_line!(),
                " ORDER BY id LIMIT 1"
            ),
            repo,
            now
        );
        let Some(row) = next.fetch_optional(&self.pool).await? else { return Ok(None) };
        Ok(Some(CommitStatus {
            id: row.field("id")?,
            sha: row.field("sha")?,
            context: row.field("context")?,
            git_ref: row.field("git_ref")?,
            run: row.field("run_id")?,
            status: row.field("status")?,
            description: row.field("description")?,
            tries: row.field("tries")?,
            created_at: row.field("created_at")?,
        }))
    }

    /// Whether a newer run speaks for its check. With `by_ref`, as on GitLab, each ref has checks of its own.
    pub(crate) async fn is_outdated(&self, status: &CommitStatus, by_ref: bool) -> Result<bool> {
        let newer = sql!(
            "SELECT 1 AS found FROM runs r JOIN runs n
                 ON (n.repo_id = r.repo_id AND n.sha = $2 AND n.head_sha IS NULL) OR (n.repo_id = r.repo_id AND n.head_sha = $2)
             WHERE r.id = $1 AND n.number > r.number AND n.status_context = r.status_context AND n.is_fork <= r.is_fork
             AND ($3 = 0 OR n.status_ref = r.status_ref) LIMIT 1",
            status.run,
            status.sha,
            by_ref
        );
        Ok(newer.fetch_optional(&self.pool).await?.is_some())
    }

    /// `pull_request.head` of the run's event, where that is a fork's.
    pub(crate) async fn fork_of(&self, run: RunId) -> Result<Option<Json>> {
        let plan = sql!(
            "SELECT contexts FROM run_plans p JOIN runs r ON r.id = p.run_id WHERE r.id = $1 AND r.is_fork = 1",
            run
        );
        let contexts = plan.fetch_optional(&self.pool).await?.map(|row| row.json::<Json>("contexts")).transpose()?;
        Ok(contexts.and_then(|contexts| contexts.pointer("/github/event/pull_request/head").cloned()))
    }

    /// What came of sending one. Without `again_at` it leaves the outbox.
    pub(crate) async fn settle_status(
        &self,
        repo: RepoId,
        status: u64,
        error: Option<&str>,
        again_at: Option<Timestamp>,
        paused_until: Option<Timestamp>,
    ) -> Result<()> {
        let mut transaction = self.begin().await?;
        sql!(
            "UPDATE repos SET status_error = $2, paused_until = $3 WHERE id = $1",
            repo,
            error,
            paused_until.unwrap_or_default()
        )
        .execute(&mut transaction)
        .await?;
        let settle = match again_at {
            Some(due_at) => sql!("UPDATE statuses SET tries = tries + 1, due_at = $2 WHERE id = $1", status, due_at),
            None => sql!("DELETE FROM statuses WHERE id = $1", status),
        };
        settle.execute(&mut transaction).await?;
        transaction.commit().await?;
        self.watchers.notify(&Topic::Overview);
        Ok(())
    }
}

impl Change<'_> {
    /// For a run whose status has changed.
    pub(super) async fn queue_status(&mut self, earlier: Option<Status>, status: Status) -> Result<()> {
        if !self.has_check {
            return Ok(());
        }
        let description = match (earlier, status) {
            (_, Status::Pending) if self.awaits_approval => "Waiting for an operator's approval".to_owned(),
            (None, Status::Pending) | (_, Status::Queued) => "Queued".to_owned(),
            // It was running before it waited for its group, and its forge has not been told otherwise.
            (Some(Status::Pending), Status::Running) => return Ok(()),
            (_, Status::Running) => "Running".to_owned(),
            _ if status.is_final() => self.ending(status).await?,
            _ => return Ok(()),
        };
        // Anybody can open a pull request with a commit of the project's own, and must not spoil its check by that.
        sql!(
            "INSERT INTO statuses (repo_id, sha, context, git_ref, run_id, status, description, due_at, created_at)
             SELECT repo_id, COALESCE(head_sha, sha), status_context, status_ref, r.id, $2, $3, $4, $4
             FROM runs r JOIN repos ON repos.id = r.repo_id WHERE r.id = $1
             AND (r.is_fork = 0 OR NOT EXISTS (
                 SELECT 1 FROM runs own WHERE own.is_fork = 0 AND own.status_context = r.status_context
                 AND ((own.repo_id = r.repo_id AND own.sha = COALESCE(r.head_sha, r.sha))
                      OR (own.repo_id = r.repo_id AND own.head_sha = COALESCE(r.head_sha, r.sha)))))",
            self.run,
            status,
            one_line(&description, MAX_DESCRIPTION_BYTES),
            self.now
        )
        .execute(self.db())
        .await?;
        self.notify(Topic::Statuses);
        Ok(())
    }

    async fn ending(&mut self, status: Status) -> Result<String> {
        let decisive = sql!(
            "SELECT j.name, j.error, j.attempt, r.started_at, r.is_fork FROM jobs j JOIN runs r ON r.id = j.run_id
             WHERE r.id = $1 AND j.status = $2 ORDER BY j.finished_at, j.position LIMIT 1",
            self.run,
            status
        );
        let Some(job) = decisive.fetch_optional(self.db()).await? else {
            return Ok(if status == Status::Success { "Skipped" } else { "Cancelled" }.to_owned());
        };
        let time = job.field::<Option<Timestamp>>("started_at")?.map(|started| human_duration(self.now.since(started)));
        let (name, error) = (job.field::<String>("name")?, job.field::<Option<String>>("error")?);
        // A check may be public, so it has nothing from a sandbox, nor what a stranger's expression has read.
        let is_fork = job.field::<bool>("is_fork")?;
        let is_private = is_fork || job.field::<u32>("attempt")? > 0;
        if job.field::<u32>("attempt")? == 0 && error.as_deref().is_some_and(|error| error.starts_with(CONFLICT)) {
            return Ok(format!("Not run: {CONFLICT}"));
        }
        Ok(match (status, error.filter(|_| !is_private)) {
            (Status::Success, _) => time.map_or_else(|| "Passed".to_owned(), |time| format!("Passed in {time}")),
            (Status::Cancelled, Some(why)) => format!("Cancelled: {why}"),
            (Status::Cancelled, None) => "Cancelled".to_owned(),
            _ if is_fork => "Failed".to_owned(),
            (_, Some(error)) => format!("{name}: {error}"),
            (_, None) => format!("{name} failed"),
        })
    }
}
