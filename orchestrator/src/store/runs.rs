//! Starts and cancels runs.

use std::time::Duration;

use serde_json::Value as Json;
use towline_protocol::{
    DeliveryId, EventKind, JobId, RepoId, RunId, Status, Timestamp, Trigger, clip,
    journal::JobReport,
    spec::{Concurrency, Contexts, MAX_NAME_BYTES},
};
use towline_workflow::{JobTemplate, Launch, RunPlan, Scope, Workflow};

use super::{
    Error, Lineage, Result, Store, Topic,
    change::{Change, JobState},
    column::{Fields, sql},
    new_id,
    reruns::Rerun,
    settings,
    stream::Announcement,
};
use crate::trigger::Chain;

pub(crate) struct Submission {
    pub(crate) name: String,
    pub(crate) plan: RunPlan,
    pub(crate) jobs: Vec<JobTemplate>,
    /// `github` and `inputs`.
    pub(crate) contexts: Contexts,
    /// Empty for none.
    pub(crate) repo: String,
    pub(crate) max_log_size_bytes: Option<u64>,
    pub(crate) rerun: Option<Rerun>,
    pub(crate) idempotency: Option<Idempotency>,
    pub(crate) origin: Origin,
}

/// How a run came about.
#[derive(Clone, Default)]
pub(crate) struct Origin {
    pub(crate) trigger: Trigger,
    /// The repository that its jobs check out.
    pub(crate) repo_id: Option<RepoId>,
    pub(crate) path: Option<String>,
    pub(crate) delivery: Option<DeliveryId>,
    pub(crate) fingerprint: Option<String>,
    pub(crate) is_fork: bool,
    /// Why it gets no secrets, although it needs no approval.
    pub(crate) withheld: Option<String>,
    /// Of a pull request, where another commit is built. It has the check and the approval.
    pub(crate) head_sha: Option<String>,
    /// The other parent, where Towline has made the commit.
    pub(crate) merged_into: Option<String>,
    /// Instead of the orchestrator's own.
    pub(crate) queue_ttl: Option<Duration>,
    pub(crate) status_context: Option<String>,
    pub(crate) status_ref: Option<String>,
    pub(crate) title: Option<String>,
    pub(crate) forge_url: Option<String>,
    pub(crate) chain: Option<Chain>,
    /// Sealed.
    pub(crate) overlay: Option<Vec<u8>>,
    /// For a task.
    pub(crate) lineage: Option<Lineage>,
}

pub(crate) struct Idempotency {
    pub(crate) key: String,
    pub(crate) request_hash: String,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Submitted {
    /// The new run and its number, or those that the same request made before.
    Run(RunId, u64),
    /// The idempotency key belongs to another request.
    KeyReused,
    /// An expression about the whole run has failed.
    Invalid(String),
    /// Another task has its session, its name or its worktree.
    Conflict(String),
}

impl Submission {
    /// `launch` has the name for a workflow without one. An error is a fault in its inputs.
    pub(crate) fn new(
        workflow: Workflow,
        launch: Launch,
        repo: String,
        origin: Origin,
    ) -> std::result::Result<Self, String> {
        workflow.check_size()?;
        let name = workflow.name.clone().unwrap_or(launch.workflow_name);
        let contexts =
            workflow.contexts(Launch { workflow_name: name.clone(), path: origin.path.clone(), ..launch })?;
        let (plan, jobs) = (workflow.run, workflow.jobs);
        Ok(Self { name, plan, jobs, contexts, repo, max_log_size_bytes: None, rerun: None, idempotency: None, origin })
    }
}

impl Store {
    pub(crate) async fn submit(&self, submission: &Submission, now: Timestamp) -> Result<Submitted> {
        let mut transaction = self.begin().await?;
        // The counter's lock also puts two requests with the same key in order.
        let number: u64 = sql!("UPDATE counters SET value = value + 1 WHERE name = 'runs' RETURNING value")
            .fetch_one(&mut transaction)
            .await?
            .field("value")?;
        let (key, request_hash) =
            submission.idempotency.as_ref().map(|given| (&given.key, &given.request_hash)).unzip();
        if let Some(key) = key
            && let Some(earlier) = sql!("SELECT id, number, request_hash FROM runs WHERE idempotency_key = $1", key)
                .fetch_optional(&mut transaction)
                .await?
        {
            // Not rolled back: the earlier run may still be waiting for the same commit.
            sql!("UPDATE counters SET value = value - 1 WHERE name = 'runs'").execute(&mut transaction).await?;
            transaction.commit().await?;
            let is_same = Some(&earlier.field::<String>("request_hash")?) == request_hash;
            return Ok(if is_same {
                Submitted::Run(earlier.field("id")?, earlier.field("number")?)
            } else {
                Submitted::KeyReused
            });
        }

        if let Some(lineage) = &submission.origin.lineage
            && let Some(conflict) = lineage.conflict(&mut transaction).await?
        {
            return Ok(Submitted::Conflict(conflict));
        }

        let run: RunId = new_id();
        let mut contexts = submission.contexts.clone();
        contexts.insert("vars".to_owned(), settings::variables(&mut transaction, &submission.repo).await?);
        let github = contexts.entry("github").or_insert(Json::Null);
        number_run(github, number);
        github["retention_days"] = self.retention_days.to_string().into();
        let Origin { is_fork, withheld, head_sha, merged_into, queue_ttl, .. } = &submission.origin;
        github["secret_source"] = if *is_fork || withheld.is_some() { "None" } else { "Actions" }.into();
        let [git_ref, sha, event, actor] = ["ref", "sha", "event_name", "triggering_actor"]
            .map(|key| github[key].as_str().filter(|text| !text.is_empty()).map(|text| clip(text, MAX_NAME_BYTES)));
        let scope = Scope::of(&contexts);
        let (name, concurrency) = match (submission.plan.name(&scope), submission.plan.concurrency(&scope)) {
            (Ok(name), Ok(concurrency)) => (name.unwrap_or_else(|| submission.name.clone()), concurrency),
            (Err(fault), _) | (_, Err(fault)) => return Ok(Submitted::Invalid(fault)),
        };

        let Origin { trigger, repo_id, path, delivery, fingerprint, chain, .. } = &submission.origin;
        let Origin { status_context, status_ref, title, forge_url, overlay, .. } = &submission.origin;
        sql!(
            "INSERT INTO runs (id, number, name, status, trigger_kind, repo, rerun_of, git_ref, sha, max_log_size_bytes,
                               idempotency_key, request_hash, created_at, repo_id, event, path, delivery_id,
                               fingerprint, is_fork, status_context, chain, chain_depth, status_ref, title, actor,
                               forge_url, overlay, withheld, head_sha, merged_into, queue_ttl_ms)
             VALUES ($1, $2, $3, 'queued', $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16,
                     $17, $18, $19, $20, $21, $22, $23, $24, $25, $26, $27, $28, $29, $30)",
            run, number, name, trigger, submission.repo, submission.rerun.as_ref().map(|rerun| rerun.of),
            git_ref, sha, submission.max_log_size_bytes, key, request_hash, now, repo_id, event, path, delivery,
            fingerprint, is_fork, status_context, chain.map(|chain| chain.root), chain.map_or(0, |chain| chain.depth),
            status_ref, title, actor, forge_url, overlay, withheld, head_sha, merged_into, queue_ttl
        )
        .execute(&mut transaction)
        .await?;
        let mut change = Change::lock(self, transaction, run, now).await?.ok_or_else(|| Error::missing("run"))?;
        change.announcements.push(Announcement::Run(EventKind::RunCreated, Status::Pending));
        change.insert_plan(submission, &contexts).await?;
        // Until it is approved a stranger's run does nothing, and so displaces no other from a group.
        let can_run = !submission.jobs.iter().all(JobTemplate::is_refused);
        if *is_fork && can_run && !change.is_approved().await? {
            change.awaits_approval = true;
            change.move_run(Status::Pending);
        } else {
            change.begin_run(concurrency.filter(|_| can_run)).await?;
        }
        change.commit().await?;
        Ok(Submitted::Run(run, number))
    }

    /// Stores the request, for the whole run or for one job. The sessions of their agents pass it on. Tells whether
    /// there was anything to stop.
    pub(crate) async fn cancel(&self, run: RunId, job: Option<JobId>, force: bool, now: Timestamp) -> Result<bool> {
        let Some(mut change) = self.change(run, now).await?.filter(|change| !change.run_status.is_final()) else {
            return Ok(false);
        };
        if let Some(job) = job {
            let mut job = change.job_state(job).await?;
            if job.status.is_final() {
                return Ok(false);
            }
            change.cancel_job(&mut job, None).await?;
        } else {
            change.cancel_forced |= force;
            change.cancel_run(None).await?;
        }
        change.commit().await.map(|()| true)
    }
}

impl Change<'_> {
    /// Queues the run, or puts it in line for its group.
    pub(super) async fn begin_run(&mut self, concurrency: Option<Concurrency>) -> Result<()> {
        let waits = match concurrency {
            Some(concurrency) => self.join_group(None, &concurrency).await?.is_ok(),
            None => false,
        };
        self.move_run(if waits { Status::Pending } else { Status::Queued });
        Ok(())
    }

    /// Ends a job that no agent has, and has any other stopped. `why` is for a cancel that no person asked for.
    pub(super) async fn cancel_job(&mut self, job: &mut JobState, why: Option<&str>) -> Result<()> {
        if matches!(job.status, Status::Pending | Status::Queued) {
            self.finish_job(job, &JobReport { error: why.map(str::to_owned), ..JobReport::CANCELLED }).await?;
        } else if job.status.can_become(Status::Cancelling) {
            self.move_job(job, Status::Cancelling, why).await?;
            sql!("UPDATE jobs SET error = $2 WHERE id = $1", job.id, why).execute(self.db()).await?;
        }
        if job.status == Status::Cancelling {
            let holder = sql!("SELECT agent_id FROM attempts WHERE job_id = $1 ORDER BY number DESC LIMIT 1", job.id);
            let agent = holder.fetch_one(self.db()).await?.field("agent_id")?;
            self.notify(Topic::Agent(agent));
        }
        Ok(())
    }
}

/// Adds what only the store knows to the `github` context. They are text, as on GitHub.
fn number_run(github: &mut Json, number: u64) {
    let earlier = |key: &str| github[key].as_str().and_then(|text| text.parse::<u64>().ok());
    // A re-run keeps it. A run from before it was a number has only its own number to give.
    let id = earlier("run_id").or(earlier("run_number")).unwrap_or(number);
    github["run_attempt"] = (earlier("run_attempt").unwrap_or(0) + 1).to_string().into();
    github["run_id"] = id.to_string().into();
    github["run_number"] = number.to_string().into();
}
