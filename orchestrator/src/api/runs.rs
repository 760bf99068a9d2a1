//! The routes of runs.

use axum::{Extension, Json, extract::State, http::StatusCode};
use serde::Deserialize;
use towline_protocol::{
    RunId,
    api::{CancelRun, Page, Run},
};

use super::{
    App, Caller,
    input::{Body, Paging, Query, Reference, check_text, parsed},
    problem::{Problem, Result},
    reference,
    wait::Wait,
};
use crate::{
    Shared, now,
    scheduler::explain_waits,
    store::{RunFilter, Topic},
};

#[derive(Deserialize)]
pub(super) struct Filter {
    status: Option<String>,
    repo: Option<String>,
    trigger: Option<String>,
    agent: Option<String>,
    since: Option<String>,
    until: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Until {
    wait: Option<f64>,
    /// Also ends the wait once the run's revision is another than this.
    revision: Option<u64>,
}

pub(super) async fn list(
    State(shared): App,
    Query(paging): Query<Paging<u64>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Run>>> {
    check_text("repo", filter.repo.as_deref())?;
    check_text("agent", filter.agent.as_deref())?;
    let filter = RunFilter {
        status: parsed("status", filter.status.as_deref())?,
        trigger: parsed("trigger", filter.trigger.as_deref())?,
        since: parsed("since", filter.since.as_deref())?,
        until: parsed("until", filter.until.as_deref())?,
        repo: filter.repo,
        agent: filter.agent,
    };
    let mut runs = shared.store.runs(&filter, paging.cursor.unwrap_or(u64::MAX), paging.rows_to_read()).await?;
    explain_waits(&shared.store, &mut runs).await?;
    Ok(Json(paging.page(runs, |run| run.number)))
}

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

pub(super) async fn cancel(
    State(shared): App,
    Reference(run): Reference,
    Body(request): Body<CancelRun>,
) -> Result<(StatusCode, Json<Run>)> {
    let id = reference::run(&shared.store, &run).await?;
    shared.store.cancel(id, request.force, now()).await?;
    Ok((StatusCode::ACCEPTED, Json(view(&shared, id).await?)))
}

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

pub(super) async fn delete(State(shared): App, Reference(run): Reference) -> Result<StatusCode> {
    let is_deleted = shared.store.delete_run(reference::run(&shared.store, &run).await?, now()).await?;
    let unfinished = || Problem::new(StatusCode::CONFLICT, format!("run {run} has not ended yet; cancel it first"));
    is_deleted.then_some(StatusCode::NO_CONTENT).ok_or_else(unfinished)
}

/// Where a commit status leads. It needs no token, and so tells nothing of the run.
pub(super) async fn signpost(Reference(run): Reference<RunId>) -> String {
    format!("To see this run:\n\n  towline show {run}\n  towline logs {run}\n")
}

pub(super) async fn view(shared: &Shared, id: RunId) -> Result<Run> {
    let mut run = shared.store.run(id).await?.ok_or_else(|| Problem::not_found("run", id))?;
    explain_waits(&shared.store, std::slice::from_mut(&mut run)).await?;
    Ok(run)
}
