//! The runs of forks, which wait until an operator has approved their commit.

use towline_protocol::{DeliveryId, RepoId, RunId, Timestamp};
use towline_workflow::{RunPlan, Scope};

use super::{
    Result, Store,
    change::Change,
    column::{Fields, ids, sql},
};

impl Store {
    /// Approves the commit of `run`, and so starts every run that waits for that.
    /// `by` is kept for whoever audits the database.
    pub(crate) async fn approve(&self, run: RunId, by: &str, now: Timestamp) -> Result<()> {
        sql!(
            "INSERT INTO approvals (repo_id, sha, approved_by, approved_at)
             SELECT repo_id, COALESCE(head_sha, sha), $2, $3 FROM runs r JOIN repos ON repos.id = r.repo_id
             WHERE r.id = $1 ON CONFLICT DO NOTHING",
            run,
            by,
            now
        )
        .execute(&self.pool)
        .await?;
        self.start_approved(now).await
    }

    /// Also mends what a crash has left between an approval and its runs.
    pub(crate) async fn start_approved(&self, now: Timestamp) -> Result<()> {
        let approved = sql!(
            "SELECT r.id FROM runs r JOIN approvals a ON a.repo_id = r.repo_id AND a.sha = COALESCE(r.head_sha, r.sha)
             WHERE r.awaits_approval = 1 ORDER BY r.id"
        );
        for run in ids(approved.fetch_all(&self.pool).await?)? {
            let Some(mut change) = self.change(run, now).await?.filter(|change| change.awaits_approval) else {
                continue;
            };
            let plan = sql!("SELECT plan FROM run_plans WHERE run_id = $1", run).fetch_one(change.db()).await?;
            // It has been evaluated without a fault before, on the same contexts.
            let concurrency = plan.json::<RunPlan>("plan")?.concurrency(&Scope::of(&change.contexts().await?));
            change.awaits_approval = false;
            change.begin_run(concurrency.unwrap_or_default()).await?;
            change.commit().await?;
        }
        Ok(())
    }

    /// Whether all that is known of a commit is that it came from a fork. `is_of_pull` is for one that is unknown.
    pub(crate) async fn is_strangers(&self, repo: RepoId, sha: &str, is_of_pull: bool) -> Result<bool> {
        let known = sql!(
            "SELECT MIN(is_fork) AS is_fork FROM runs
             WHERE ((repo_id = $1 AND sha = $2) OR (repo_id = $1 AND head_sha = $2)) AND delivery_id IS NOT NULL",
            repo,
            sha
        );
        Ok(known.fetch_one(&self.pool).await?.field::<Option<bool>>("is_fork")?.unwrap_or(is_of_pull))
    }

    /// Cancels the unapproved runs of the pull request of `delivery`, but for those of later deliveries and of the
    /// commit `kept`.
    pub(crate) async fn withdraw(
        &self,
        repo: RepoId,
        delivery: DeliveryId,
        kept: &str,
        why: &str,
        now: Timestamp,
    ) -> Result<()> {
        let outdated = sql!(
            "SELECT r.id FROM runs r JOIN deliveries own ON own.id = $2 LEFT JOIN deliveries d ON d.id = r.delivery_id
             WHERE r.awaits_approval = 1 AND r.repo_id = $1 AND r.git_ref = own.git_ref
             AND COALESCE(r.head_sha, r.sha) <> $3 AND COALESCE(d.number, 0) < own.number",
            repo,
            delivery,
            kept
        );
        self.decline(ids(outdated.fetch_all(&self.pool).await?)?, why, now).await
    }

    /// Cancels those that have waited since before `time`, or whose repository is gone.
    pub(crate) async fn give_up_approvals(&self, time: Timestamp, now: Timestamp) -> Result<()> {
        let forsaken = sql!(
            "SELECT id FROM runs WHERE awaits_approval = 1
             AND (created_at < $1 OR repo_id NOT IN (SELECT id FROM repos WHERE removed = 0))",
            time
        );
        self.decline(ids(forsaken.fetch_all(&self.pool).await?)?, "it was never approved", now).await
    }

    async fn decline(&self, runs: Vec<RunId>, why: &str, now: Timestamp) -> Result<()> {
        for run in runs {
            if let Some(mut change) = self.change(run, now).await?.filter(|change| change.awaits_approval) {
                change.cancel_run(Some(why)).await?;
                change.commit().await?;
            }
        }
        Ok(())
    }
}

impl Change<'_> {
    pub(super) async fn is_approved(&mut self) -> Result<bool> {
        let approval = sql!(
            "SELECT a.sha FROM approvals a JOIN runs r ON r.repo_id = a.repo_id AND COALESCE(r.head_sha, r.sha) = a.sha
             WHERE r.id = $1",
            self.run
        );
        Ok(approval.fetch_optional(self.db()).await?.is_some())
    }
}
