//! A re-run is a new run with the plan of an earlier one, since what is final never changes.

use std::collections::HashSet;

use towline_protocol::{
    EventKind, RunId, Status,
    api::{Job, Run},
    spec::Contexts,
    typescript::DYNAMIC_JOB,
};
use towline_workflow::{JobTemplate, Leg};

use super::{
    Origin, Result, Store, Submission,
    change::Change,
    column::{Fields, sql},
    stream::Announcement,
};

pub(crate) struct Rerun {
    pub(super) of: RunId,
    /// The jobs that keep their legs, and the results of those that did not fail.
    pub(super) kept: HashSet<String>,
}

impl Store {
    /// `earlier` is final.
    pub(crate) async fn resubmission(&self, earlier: &Run, only_failed: bool, actor: &str) -> Result<Submission> {
        let run = sql!(
            "SELECT p.plan, p.contexts, r.max_log_size_bytes, r.repo_id, r.status_context, r.status_ref, r.overlay,
                    r.withheld, r.head_sha, r.merged_into, r.queue_ttl_ms
             FROM run_plans p JOIN runs r ON r.id = p.run_id WHERE r.id = $1",
            earlier.id
        );
        let run = run.fetch_one(&self.pool).await?;
        let templates = sql!("SELECT template FROM job_templates WHERE run_id = $1 ORDER BY position", earlier.id);
        let templates = templates.fetch_all(&self.pool).await?;
        let mut jobs = templates.iter().map(|row| row.json("template")).collect::<Result<Vec<JobTemplate>>>()?;
        let kept = if only_failed { unaffected(&earlier.jobs) } else { HashSet::new() };
        // A job that generates others does so again, unless it keeps its result.
        let is_redone = |key: &String| {
            let has_passed = || earlier.jobs.iter().any(|job| job.key == *key && job.status.is_clean());
            key.starts_with(DYNAMIC_JOB) && !(kept.contains(key) && has_passed())
        };
        jobs.retain(|job| !job.needs.iter().any(is_redone));
        // The session and the branch that a task went on with have moved on since.
        for task in jobs.iter_mut().filter_map(|job| job.spec.task.as_mut()) {
            task.branch = None;
            task.session.iter_mut().for_each(|session| session.forks = true);
        }
        let mut contexts: Contexts = run.json("contexts")?;
        if let Some(github) = contexts.get_mut("github").and_then(|github| github.as_object_mut()) {
            github.insert("triggering_actor".to_owned(), actor.into());
        }
        Ok(Submission {
            name: earlier.name.clone(),
            plan: run.json("plan")?,
            jobs,
            contexts,
            repo: earlier.repo.clone().unwrap_or_default(),
            max_log_size_bytes: run.field("max_log_size_bytes")?,
            rerun: Some(Rerun { of: earlier.id, kept }),
            idempotency: None,
            origin: Origin {
                repo_id: run.field("repo_id")?,
                path: earlier.path.clone(),
                is_fork: earlier.fork,
                withheld: run.field("withheld")?,
                head_sha: run.field("head_sha")?,
                merged_into: run.field("merged_into")?,
                queue_ttl: run.field("queue_ttl_ms")?,
                status_context: run.field("status_context")?,
                status_ref: run.field("status_ref")?,
                overlay: run.field("overlay")?,
                title: earlier.title.clone(),
                forge_url: earlier.forge_url.clone(),
                ..Origin::default()
            },
        })
    }
}

impl Change<'_> {
    pub(super) async fn copy_legs(&mut self, earlier: RunId, position: usize, template: &JobTemplate) -> Result<()> {
        let legs = sql!(
            "SELECT id, leg, status FROM jobs WHERE run_id = $1 AND job_key = $2 ORDER BY leg_index",
            earlier,
            template.key()
        );
        let settings = self.repo_settings().await?.unwrap_or_default();
        let capabilities = self.capabilities(template, &settings);
        for (leg_index, row) in legs.fetch_all(self.db()).await?.into_iter().enumerate() {
            let id = self.insert_job(position, leg_index, template).await?;
            if let Some(leg) = row.json::<Option<Leg>>("leg")? {
                self.set_leg(id, &leg, &capabilities).await?;
            }
            let status: Status = row.field("status")?;
            if status.is_clean() {
                self.announcements.push(Announcement::Job(EventKind::JobCompleted, id, status));
                sql!(
                    "UPDATE jobs SET (status, exit_reason, error, outputs, rules, started_at, finished_at, reused_from,
                     step_rows) =
                         (SELECT status, exit_reason, error, outputs, rules, started_at, finished_at,
                         COALESCE(reused_from, id), '[]'
                          FROM jobs WHERE id = $2)
                     WHERE id = $1",
                    id,
                    row.field::<String>("id")?
                )
                .execute(self.db())
                .await?;
            }
        }
        Ok(())
    }
}

/// The jobs that need no failed one, directly or not.
fn unaffected(jobs: &[Job]) -> HashSet<String> {
    let mut redone: HashSet<_> = jobs.iter().filter(|job| !job.status.is_clean()).map(|job| &job.key).collect();
    let mut kept: HashSet<_> = jobs.iter().map(|job| job.key.clone()).collect();
    while let Some(job) =
        jobs.iter().find(|job| kept.contains(&job.key) && job.needs.iter().any(|need| redone.contains(need)))
    {
        kept.remove(&job.key);
        redone.insert(&job.key);
    }
    kept
}
