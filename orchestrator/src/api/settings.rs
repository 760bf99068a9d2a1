//! The routes of secrets and variables. No route gives a secret's value back.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::State,
    http::StatusCode,
    routing::{get, put},
};
use serde::Deserialize;
use towline_protocol::api::{NewSetting, Page, Setting};

use super::{
    App,
    input::{Body, Query, Reference, check_text},
    problem::{Problem, Result},
};
use crate::{Shared, now, store::Kind};

const ROUTES: [(&str, Kind); 2] = [("/api/v1/secrets", Kind::Secret), ("/api/v1/variables", Kind::Variable)];
const MAX_NAME_BYTES: usize = 100;
/// GitHub's own limit.
const MAX_VALUE_BYTES: usize = 48 * 1024;

#[derive(Deserialize)]
struct Scope {
    repo: Option<String>,
}

pub(super) fn reading() -> Router<Arc<Shared>> {
    ROUTES.into_iter().fold(Router::new(), |router, (path, kind)| router.route(path, get(list).layer(Extension(kind))))
}

pub(super) fn writing() -> Router<Arc<Shared>> {
    let route = |kind| put(set).delete(delete).layer(Extension(kind));
    ROUTES
        .into_iter()
        .fold(Router::new(), |router, (path, kind)| router.route(&format!("{path}/{{name}}"), route(kind)))
}

async fn list(
    State(shared): App,
    Extension(kind): Extension<Kind>,
    Query(scope): Query<Scope>,
) -> Result<Json<Page<Setting>>> {
    check_text("repo", scope.repo.as_deref())?;
    Ok(Json(Page { items: shared.store.settings(kind, scope.repo.as_deref()).await?, next: None }))
}

async fn set(
    State(shared): App,
    Extension(kind): Extension<Kind>,
    Reference(name): Reference,
    Body(NewSetting { value, repo }): Body<NewSetting>,
) -> Result<StatusCode> {
    check_text("repo", repo.as_deref())?;
    if value.expose().len() > MAX_VALUE_BYTES || value.expose().contains('\0') {
        return Err(Problem::invalid(format!("a value has at most {MAX_VALUE_BYTES} bytes, and no NUL character")));
    }
    let stored =
        shared.store.set_setting(kind, repo.as_deref().unwrap_or_default(), &checked(&name)?, &value, now()).await?;
    stored.map(|()| StatusCode::NO_CONTENT).map_err(Problem::invalid)
}

async fn delete(
    State(shared): App,
    Extension(kind): Extension<Kind>,
    Reference(name): Reference,
    Query(scope): Query<Scope>,
) -> Result<StatusCode> {
    check_text("repo", scope.repo.as_deref())?;
    let existed =
        shared.store.delete_setting(kind, scope.repo.as_deref().unwrap_or_default(), &checked(&name)?).await?;
    existed.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found(kind.noun(), name))
}

/// Names have no case, as on GitHub.
fn checked(name: &str) -> Result<String> {
    let is_valid = name.len() <= MAX_NAME_BYTES
        && !name.starts_with(|first: char| first.is_ascii_digit())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
    let rule = || {
        format!("`{name}` is no name: that has at most {MAX_NAME_BYTES} letters, digits and `_`, and no digit first")
    };
    is_valid.then(|| name.to_ascii_uppercase()).ok_or_else(|| Problem::invalid(rule()))
}
