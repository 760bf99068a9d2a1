//! The routes of runs.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::Deserialize;
use towline_protocol::{
    RunId, Status, Trigger,
    api::{CancelRun, NewRun, Page, Run},
    spec::check_name,
};

use super::{
    App,
    input::{Body, Paging, Query, Reference},
    problem::{Problem, Result},
    reference,
    wait::Wait,
};
use crate::{
    Shared, credentials, now,
    scheduler::explain_waits,
    store::{Idempotency, Submission, Submitted, Topic},
};

#[derive(Deserialize)]
pub(super) struct Filter {
    status: Option<String>,
    repo: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Until {
    wait: Option<f64>,
    /// Also ends the wait once the run's revision is another than this.
    revision: Option<u64>,
}

pub(super) async fn submit(
    State(shared): App,
    headers: HeaderMap,
    Body(request): Body<NewRun>,
) -> Result<(StatusCode, Json<Run>)> {
    let idempotency = idempotency(&headers, &request)?;
    let submission = tokio::task::spawn_blocking(|| plan(request, idempotency))
        .await
        .map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "reading the workflow failed"))??;
    match shared.store.submit(&submission, now()).await? {
        Submitted::Run(id) => Ok((StatusCode::CREATED, Json(view(&shared, id).await?))),
        Submitted::KeyReused => Err(Problem::invalid("this Idempotency-Key was used for another request")),
    }
}

pub(super) async fn list(
    State(shared): App,
    Query(paging): Query<Paging<u64>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Run>>> {
    let status = filter.status.map(|status| status.parse::<Status>()).transpose();
    let status = status.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("the status {error}")))?;
    let mut runs = match filter.repo {
        // No run belongs to a repository.
        Some(_) => Vec::new(),
        None => shared.store.runs(status, paging.cursor.unwrap_or(u64::MAX), paging.rows_to_read()).await?,
    };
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

pub(super) async fn view(shared: &Shared, id: RunId) -> Result<Run> {
    let mut run = shared.store.run(id).await?.ok_or_else(|| Problem::not_found("run", id))?;
    explain_waits(&shared.store, std::slice::from_mut(&mut run)).await?;
    Ok(run)
}

fn plan(request: NewRun, idempotency: Option<Idempotency>) -> Result<Submission> {
    let NewRun { workflow, path, repo, git_ref, sha, job, max_log_size_bytes } = request;
    if repo.is_some() {
        return Err(Problem::invalid("Towline does not support `repo` yet; send the workflow's text as `workflow`"));
    }
    for (field, value) in [("path", &path), ("ref", &git_ref), ("sha", &sha)] {
        value.as_deref().map_or(Ok(()), check_name).map_err(|fault| Problem::invalid(format!("`{field}` {fault}")))?;
    }
    let file = path.unwrap_or_else(|| "workflow".to_owned());
    let mut plan = towline_workflow::parse(&workflow).map_err(|errors| Problem::invalid_workflow(&file, errors))?;
    if let Some(job) = job {
        plan.keep_only(&job).map_err(Problem::invalid)?;
    }
    let (name, jobs) = (plan.name.unwrap_or(file), plan.jobs);
    Ok(Submission { name, jobs, trigger: Trigger::Manual, git_ref, sha, max_log_size_bytes, idempotency })
}

fn idempotency(headers: &HeaderMap, request: &NewRun) -> Result<Option<Idempotency>> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    let key = String::from_utf8_lossy(key.as_bytes()).into_owned();
    check_name(&key).map_err(|fault| Problem::new(StatusCode::BAD_REQUEST, format!("the Idempotency-Key {fault}")))?;
    let request = serde_json::to_vec(request).map_err(|error| Problem::invalid(error.to_string()))?;
    Ok(Some(Idempotency { key, request_hash: credentials::hash(request) }))
}
