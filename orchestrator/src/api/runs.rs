//! The routes of runs.

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::{Deserialize, Serialize};
use towline_protocol::{
    RunId, Status,
    api::{CancelRun, NewRun, Page, Rerun, Run},
    spec::check_name,
};
use towline_workflow::Launch;

use super::{
    App, Caller,
    input::{Body, Paging, Query, Reference, check_text},
    problem::{Problem, Result},
    reference,
    wait::Wait,
};
use crate::{
    Shared, credentials, now,
    scheduler::explain_waits,
    store::{Idempotency, RunFilter, Submission, Submitted, Topic},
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
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    Body(request): Body<NewRun>,
) -> Result<(StatusCode, Json<Run>)> {
    let idempotency = idempotency(&headers, &request)?;
    let submission = tokio::task::spawn_blocking(|| plan(request, caller.name))
        .await
        .map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "reading the workflow failed"))??;
    created(&shared, shared.store.submit(&Submission { idempotency, ..submission }, now()).await?).await
}

pub(super) async fn rerun(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Reference(run): Reference,
    headers: HeaderMap,
    Body(request): Body<Rerun>,
) -> Result<(StatusCode, Json<Run>)> {
    let earlier = view(&shared, reference::run(&shared.store, &run).await?).await?;
    if !earlier.status.is_final() {
        return Err(Problem::new(StatusCode::CONFLICT, format!("run {} has not ended yet", earlier.number)));
    }
    if request.failed && earlier.jobs.iter().all(|job| job.status.is_clean()) {
        return Err(Problem::new(StatusCode::CONFLICT, format!("run {} has no failed job", earlier.number)));
    }
    let idempotency = idempotency(&headers, &(earlier.id, &request))?;
    let submission = shared.store.resubmission(&earlier, request.failed, &caller.name).await?;
    created(&shared, shared.store.submit(&Submission { idempotency, ..submission }, now()).await?).await
}

pub(super) async fn list(
    State(shared): App,
    Query(paging): Query<Paging<u64>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Run>>> {
    let status = filter.status.map(|status| status.parse::<Status>()).transpose();
    let status = status.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("the status {error}")))?;
    check_text("repo", filter.repo.as_deref())?;
    let filter = RunFilter { status, repo: filter.repo };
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

pub(super) async fn view(shared: &Shared, id: RunId) -> Result<Run> {
    let mut run = shared.store.run(id).await?.ok_or_else(|| Problem::not_found("run", id))?;
    explain_waits(&shared.store, std::slice::from_mut(&mut run)).await?;
    Ok(run)
}

async fn created(shared: &Shared, submitted: Submitted) -> Result<(StatusCode, Json<Run>)> {
    match submitted {
        Submitted::Run(id) => Ok((StatusCode::CREATED, Json(view(shared, id).await?))),
        Submitted::KeyReused => Err(Problem::invalid("this Idempotency-Key was used for another request")),
        Submitted::Invalid(fault) => Err(Problem::invalid(fault)),
    }
}

fn plan(request: NewRun, actor: String) -> Result<Submission> {
    let NewRun { workflow, path, repo, git_ref, sha, event, payload, inputs, job, max_log_size_bytes } = request;
    for (field, value) in [("path", &path), ("repo", &repo), ("ref", &git_ref), ("sha", &sha), ("event", &event)] {
        check_text(field, value.as_deref())?;
    }
    let file = path.unwrap_or_else(|| "workflow".to_owned());
    let mut workflow =
        towline_workflow::check(&workflow).workflow.map_err(|errors| Problem::invalid_workflow(&file, errors))?;
    if let Some(job) = job {
        workflow.keep_only(&job).map_err(Problem::invalid)?;
    }
    let (name, payload, inputs) =
        (workflow.name.clone().unwrap_or(file), payload.unwrap_or_default(), inputs.unwrap_or_default());
    let launch =
        Launch { workflow_name: name.clone(), event, payload, inputs, repo: repo.clone(), git_ref, sha, actor };
    let contexts = workflow.contexts(launch).map_err(Problem::invalid)?;
    let (plan, jobs, repo) = (workflow.run, workflow.jobs, repo.unwrap_or_default());
    Ok(Submission { name, plan, jobs, contexts, repo, max_log_size_bytes, rerun: None, idempotency: None })
}

fn idempotency(headers: &HeaderMap, request: &impl Serialize) -> Result<Option<Idempotency>> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    let key = String::from_utf8_lossy(key.as_bytes()).into_owned();
    check_name(&key).map_err(|fault| Problem::new(StatusCode::BAD_REQUEST, format!("the Idempotency-Key {fault}")))?;
    let request = serde_json::to_vec(request).map_err(|error| Problem::invalid(error.to_string()))?;
    Ok(Some(Idempotency { key, request_hash: credentials::hash(request) }))
}
