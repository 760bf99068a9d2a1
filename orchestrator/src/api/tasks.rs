//! The routes of coding-agent tasks.

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use towline_protocol::{
    Trigger,
    api::{NewTask, NewWorktree, Page, ProfileInfo, Run, Worktree},
};

use super::{
    App, Caller,
    input::Written,
    problem::{Problem, Result},
    submit::{idempotency, start, trigger_of},
};
use crate::task;

/// Start a task for a coding agent, or resume or fork an earlier one
#[utoipa::path(
    post, path = "/api/v1/tasks", params(("Idempotency-Key" = Option<String>, Header)), request_body = NewTask,
    responses((status = 201, body = Run))
)]
pub(super) async fn submit(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    Written(request): Written<NewTask>,
) -> Result<(StatusCode, Json<Run>)> {
    let (idempotency, trigger) = (idempotency(&headers, &request)?, trigger_of(&caller, request.trigger)?);
    let trigger = if request.fork.is_some() { Trigger::Fork } else { trigger };
    start(&shared, task::plan(&shared, request, caller.name).await?, trigger, idempotency).await
}

/// Prepare a worktree on an agent, for a task that is to come
#[utoipa::path(
    post, path = "/api/v1/worktrees", params(("Idempotency-Key" = Option<String>, Header)), request_body = NewWorktree,
    responses((status = 201, body = Worktree))
)]
pub(super) async fn prepare_worktree(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    Written(request): Written<NewWorktree>,
) -> Result<(StatusCode, Json<Worktree>)> {
    let (idempotency, trigger) = (idempotency(&headers, &request)?, trigger_of(&caller, None)?);
    let submission = task::plan_worktree(&shared, request, caller.name).await?;
    let (status, Json(run)) = start(&shared, submission, trigger, idempotency).await?;
    let id = run.jobs.first().ok_or_else(|| Problem::not_found("job of run", run.number))?.id;
    let expires_at = run.created_at + shared.housekeeping.keep_worktrees_for;
    Ok((status, Json(Worktree { id, run_id: run.id, sha: run.sha.unwrap_or_default(), expires_at })))
}

/// List the profiles of coding agents
#[utoipa::path(get, path = "/api/v1/profiles", responses((status = 200, body = Page<ProfileInfo>)))]
pub(super) async fn profiles(State(shared): App) -> Json<Page<ProfileInfo>> {
    Json(Page { items: shared.store.profiles.list().await, next: None })
}
