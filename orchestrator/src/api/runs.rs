//! The routes of runs.

use axum::{Extension, Json, extract::State, http::StatusCode};
use serde::Deserialize;
use towline_protocol::{
    RunId,
    api::{CancelRun, Cancellation, Page, Run},
};
use utoipa::IntoParams;

use super::{
    App, Caller,
    input::{PageParams, Paging, Query, Reference, Written, check_text, parsed},
    problem::{Problem, Result},
    reference,
    wait::Wait,
    warnings,
};
use crate::{
    Shared, now,
    scheduler::explain_waits,
    store::{Detail, RunFilter, Topic},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Filter {
    status: Option<String>,
    repo: Option<String>,
    trigger: Option<String>,
    /// A whole ref, or the name of a branch or a tag.
    #[serde(rename = "ref")]
    git_ref: Option<String>,
    /// A workflow's file.
    path: Option<String>,
    /// The name or the id of one that has had a job of it.
    agent: Option<String>,
    /// That of a coding agent in it.
    profile: Option<String>,
    /// A date or an RFC 3339 time.
    since: Option<String>,
    until: Option<String>,
}

impl Filter {
    pub(crate) fn read(self) -> Result<RunFilter> {
        let Self { status, repo, trigger, git_ref, path, agent, profile, since, until } = self;
        for (field, value) in
            [("repo", &repo), ("ref", &git_ref), ("path", &path), ("agent", &agent), ("profile", &profile)]
        {
            check_text(field, value.as_deref())?;
        }
        Ok(RunFilter {
            status: parsed("status", status.as_deref())?,
            trigger: parsed("trigger", trigger.as_deref())?,
            since: parsed("since", since.as_deref())?,
            until: parsed("until", until.as_deref())?,
            repo,
            git_ref,
            path,
            agent,
            profile,
            are_final: false,
        })
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Until {
    wait: Option<f64>,
    /// Also ends the wait once the run's revision is another than this.
    revision: Option<u64>,
}

/// List runs
#[utoipa::path(get, path = "/api/v1/runs", params(PageParams, Filter), responses((status = 200, body = Page<Run>)))]
pub(super) async fn list(
    State(shared): App,
    Query(paging): Query<Paging<u64>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Run>>> {
    warnings::check_repo(&shared, filter.repo.as_deref()).await?;
    let before = paging.cursor.unwrap_or(u64::MAX);
    let filter = filter.read()?;
    let mut runs = shared.store.runs(&filter, before, paging.rows_to_read(), Detail::Brief).await?;
    if runs.is_empty() {
        warnings::check_profile(&shared, filter.profile.as_deref()).await;
        warnings::check_agent(&shared, filter.agent.as_deref()).await?;
    }
    explain_waits(&shared.store, &mut runs).await?;
    Ok(Json(paging.page(runs, |run| run.number)))
}

/// A run; with `wait`, as soon as it has ended
#[utoipa::path(get, path = "/api/v1/runs/{id}", params(Until), responses((status = 200, body = Run)))]
pub(super) async fn get(
    State(shared): App,
    Reference(run): Reference,
    Query(until): Query<Until>,
) -> Result<Json<Run>> {
    let id = reference::run(&shared.store, &run).await?;
    let mut wait = Wait::new(&shared, Topic::Run(id), until.wait);
    while let Some((status, revision)) = shared.store.run_progress(id).await?
        && !status.is_final()
        && until.revision.is_none_or(|seen| seen == revision)
        && wait.changed().await
    {}
    view(&shared, id).await.map(Json)
}

/// Cancel a run
#[utoipa::path(
    post, path = "/api/v1/runs/{id}/cancel", request_body = CancelRun,
    responses((status = 202, body = Cancellation<Run>))
)]
pub(super) async fn cancel(
    State(shared): App,
    Reference(run): Reference,
    Written(request): Written<CancelRun>,
) -> Result<(StatusCode, Json<Cancellation<Run>>)> {
    let id = reference::run(&shared.store, &run).await?;
    let was_going = shared.store.cancel(id, None, request.force, now()).await?;
    let run = view(&shared, id).await?;
    Ok((StatusCode::ACCEPTED, Json(Cancellation::new(was_going, run.status, run))))
}

/// Approve the commit of a fork's run
#[utoipa::path(post, path = "/api/v1/runs/{id}/approve", responses((status = 200, body = Run)))]
pub(super) async fn approve(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Reference(run): Reference,
) -> Result<Json<Run>> {
    let run = view(&shared, reference::run(&shared.store, &run).await?).await?;
    if !run.awaits_approval {
        return Err(Problem::new(StatusCode::CONFLICT, format!("run {} is not waiting for an approval", run.number)));
    }
    shared.store.approve(run.id, &caller.name, now()).await?;
    view(&shared, run.id).await.map(Json)
}

/// Delete a finished run with its logs
#[utoipa::path(delete, path = "/api/v1/runs/{id}", responses((status = 204)))]
pub(super) async fn delete(State(shared): App, Reference(run): Reference) -> Result<StatusCode> {
    let is_deleted = shared.store.delete_run(reference::run(&shared.store, &run).await?, now()).await?;
    let unfinished = || Problem::new(StatusCode::CONFLICT, format!("run {run} has not ended yet; cancel it first"));
    is_deleted.then_some(StatusCode::NO_CONTENT).ok_or_else(unfinished)
}

pub(crate) async fn view(shared: &Shared, id: RunId) -> Result<Run> {
    view_with(shared, id, Detail::Full).await
}

pub(crate) async fn view_with(shared: &Shared, id: RunId, detail: Detail) -> Result<Run> {
    let mut run = shared.store.run(id, detail).await?.ok_or_else(|| Problem::not_found("run", id))?;
    explain_waits(&shared.store, std::slice::from_mut(&mut run)).await?;
    Ok(run)
}
