//! The routes by which an attempt gets its actions, its token, and the way to another repository.

use std::time::Duration;

use axum::{Json, extract::State, http::StatusCode};
use towline_protocol::{
    session::JobToken,
    source::{MAX_REPOSITORY_PARTS, OtherRepo, RepositoryName},
    uses::{ActionRequest, ResolvedAction, check_repository},
};

use super::{
    App,
    input::Body,
    problem::{Problem, Result},
};
use crate::{actions, forge::make_job_token, store::Pass};

/// Below what a proxy allows for an answer.
const MAX_WAIT: Duration = Duration::from_secs(30);

/// The commit and the archive of an action; 503 while it is still being fetched
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/actions", params(("X-Attempt-Key" = String, Header)),
    request_body = ActionRequest, responses((status = 200, body = ResolvedAction))
)]
pub(super) async fn resolve_action(
    State(shared): App,
    pass: Pass,
    Body(request): Body<ActionRequest>,
) -> Result<Json<ResolvedAction>> {
    request.repo.check().map_err(Problem::invalid)?;
    if !shared.actions.allows(&request.repo) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "it is not allowed by the orchestrator's --allow-action"));
    }
    let later = Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("{} is still being fetched", request.repo));
    let Some(pending) = actions::resolve(&shared, pass, request) else { return Err(later) };
    tokio::time::timeout(MAX_WAIT, pending).await.map_err(|_| later)?.map(Json)
}

/// A new token for the attempt's job, from its repository's GitHub App
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/token", params(("X-Attempt-Key" = String, Header)),
    responses((status = 200, body = JobToken))
)]
pub(super) async fn job_token(State(shared): App, pass: Pass) -> Result<Json<JobToken>> {
    let repo = match pass.repo_id {
        Some(id) => shared.store.repo(id).await?.filter(|repo| repo.settings.app_id.is_some()),
        None => None,
    };
    let repo = repo.ok_or_else(|| Problem::invalid("its repository has no GitHub App"))?;
    Ok(Json(make_job_token(&shared, &pass, &repo).await?))
}

/// Where another repository is, and what lets the attempt's agent read it
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/repositories", params(("X-Attempt-Key" = String, Header)),
    request_body = RepositoryName, responses((status = 200, body = OtherRepo))
)]
pub(super) async fn other_repo(
    State(shared): App,
    pass: Pass,
    Body(RepositoryName { repository }): Body<RepositoryName>,
) -> Result<Json<OtherRepo>> {
    check_repository(&repository, MAX_REPOSITORY_PARTS).map_err(Problem::invalid)?;
    actions::other_repo(&shared, &pass, &repository).await.map(Json)
}
