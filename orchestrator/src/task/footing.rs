//! What a task starts from: its repository and commit, and what it takes over from an earlier job.

use std::time::Duration;

use axum::http::StatusCode;
use towline_git::Tip;
use towline_protocol::{JobId, Status, api::Run, task::TaskSpec};
use towline_workflow::Launch;

use crate::{
    Shared,
    api::{
        problem::{Problem, Result},
        repos, runs,
        wait::Wait,
    },
    now,
    repo::Repo,
    store::{Ancestor, Lineage, Origin, Topic, pin},
    trigger::Code,
};

/// For a worktree that is still being prepared. A client waits longer for its answer.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Footing {
    /// Empty for none.
    pub(super) repo: String,
    pub(super) launch: Launch,
    pub(super) origin: Origin,
    pub(super) task: TaskSpec,
    pub(super) lineage: Lineage,
    /// The label of the one agent that it is to run on.
    pub(super) pin: Option<String>,
    /// These two are for a request that has none of its own.
    pub(super) prompt: Option<String>,
    pub(super) profile: Option<String>,
}

impl Footing {
    /// The ref is only looked up, so that the answer comes at once. The agent fetches it.
    pub(super) async fn fresh(shared: &Shared, repo: Option<&str>, base_ref: Option<&str>) -> Result<Self> {
        let Some(name) = repo else {
            return base_ref.map_or(Ok(Self::default()), |_| Err(Problem::invalid("`baseRef` needs a `repo`")));
        };
        let repo = repos::find(shared, name).await?;
        let code = Code::of(shared, &repo).await?;
        let tip = code.resolve(base_ref).await?;
        let mut footing = Self::at(&code, &tip);
        if footing.origin.status_ref.is_none() {
            footing.origin.is_fork = shared.store.is_strangers(repo.id, &tip.sha, !tip.git_ref.is_empty()).await?;
        }
        Ok(footing)
    }

    pub(super) async fn of_worktree(shared: &Shared, id: JobId) -> Result<Self> {
        let find = async || shared.store.ancestor(id, now()).await.map_err(Problem::from);
        let is_worktree = |job: &Ancestor| job.spec.keeps_worktree_ms.is_some();
        find().await?.filter(is_worktree).ok_or_else(|| Problem::not_found("worktree", id))?;
        let mut run = run_of(shared, id).await?;
        let mut wait = Wait::new(shared, Topic::Run(run.id), Some(PATIENCE.as_secs_f64()));
        loop {
            run = runs::view(shared, run.id).await?;
            if run.status.is_final() || !wait.changed().await {
                break;
            }
        }
        let why = run.jobs.first().and_then(|job| job.error.clone().or(job.waiting_reason.clone()));
        let why = why.unwrap_or_else(|| format!("its job is {}", run.status));
        if !run.status.is_final() {
            return Err(Problem::new(StatusCode::CONFLICT, format!("that worktree is not ready yet: {why}")));
        } else if run.status != Status::Success {
            return Err(Problem::invalid(format!("that worktree could not be prepared: {why}")));
        } else if run.created_at + shared.housekeeping.keep_worktrees_for < now() {
            return Err(Problem::new(StatusCode::GONE, "that worktree has expired"));
        }
        let job = find().await?.ok_or_else(|| Problem::not_found("worktree", id))?;
        let mut footing = match repo_of(shared, &job).await? {
            Some(repo) => Self::at(&Code::of(shared, &repo).await?, &tip_of(&run)),
            None => Self::default(),
        };
        (footing.task.worktree, footing.lineage.worktree, footing.origin.is_fork) = (Some(id), Some(id), run.fork);
        // Where its agent has gone, any other is better than none.
        Ok(Self { pin: job.agent.map(pin), ..footing })
    }

    pub(super) fn at(code: &Code<'_>, tip: &Tip) -> Self {
        let (launch, origin) = (code.launch(tip, Default::default()), code.origin(tip, ""));
        Self { repo: code.repo.name.clone(), launch, origin, ..Self::default() }
    }
}

pub(super) async fn run_of(shared: &Shared, job: JobId) -> Result<Run> {
    runs::view(shared, shared.store.job(job).await?.ok_or_else(|| Problem::not_found("job", job))?.run_id).await
}

pub(super) async fn repo_of(shared: &Shared, job: &Ancestor) -> Result<Option<Repo>> {
    let Some(id) = job.repo_id else { return Ok(None) };
    let removed = || Problem::invalid(format!("the repository of job {} was removed", job.id));
    shared.store.repo(id).await?.ok_or_else(removed).map(Some)
}

pub(super) fn tip_of(run: &Run) -> Tip {
    Tip { git_ref: run.git_ref.clone().unwrap_or_default(), sha: run.sha.clone().unwrap_or_default() }
}
