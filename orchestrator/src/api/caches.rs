//! The routes by which people list and delete cache entries.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use towline_protocol::{ArchiveId, api::Page, archive::CacheEntry};
use utoipa::IntoParams;
use uuid::Uuid;

use super::{
    App,
    input::{PageParams, Paging, Query, Reference},
    problem::{Problem, Result},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    repo: Option<String>,
    /// The beginning of theirs.
    key: Option<String>,
}

/// Cache entries, newest first
#[utoipa::path(
    get, path = "/api/v1/caches", params(Filter, PageParams), responses((status = 200, body = Page<CacheEntry>))
)]
pub(super) async fn list_caches(
    State(shared): App,
    Query(Filter { repo, key }): Query<Filter>,
    Query(paging): Query<Paging<ArchiveId>>,
) -> Result<Json<Page<CacheEntry>>> {
    if repo.iter().chain(&key).any(|text| text.contains(char::is_control)) {
        return Err(Problem::invalid("`repo` and `key` cannot contain a control character"));
    }
    super::warnings::check_repo(&shared, repo.as_deref()).await?;
    let (filter, before) =
        ((repo.as_deref(), key.as_deref().unwrap_or_default()), paging.cursor.unwrap_or(Uuid::max().into()));
    Ok(Json(paging.page(shared.store.caches(filter, before, paging.rows_to_read()).await?, |entry| entry.id)))
}

/// Delete a cache entry
#[utoipa::path(delete, path = "/api/v1/caches/{id}", responses((status = 204)))]
pub(super) async fn delete_cache(State(shared): App, Reference(id): Reference<ArchiveId>) -> Result<StatusCode> {
    shared.store.evict(id).await?.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("cache entry", id))
}
