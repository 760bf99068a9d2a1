//! The routes of secrets and variables. No route gives a secret's value back.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use towline_protocol::{
    Secret,
    api::{MAX_SETTING_BYTES, MAX_SETTING_NAME_BYTES, NewSetting, Page, Setting},
    input::without_mark,
};
use utoipa::IntoParams;

use super::{
    App,
    input::{Query, Reference, Written, check_text},
    problem::{Problem, Result},
    warnings,
};
use crate::{Shared, now, store::Kind};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Scope {
    repo: Option<String>,
}

/// List secrets
#[utoipa::path(get, path = "/api/v1/secrets", params(Scope), responses((status = 200, body = Page<Setting>)))]
pub(super) async fn secrets(State(shared): App, Query(scope): Query<Scope>) -> Result<Json<Page<Setting>>> {
    list(&shared, Kind::Secret, scope).await
}

/// Set a secret
#[utoipa::path(put, path = "/api/v1/secrets/{name}", request_body = NewSetting, responses((status = 204)))]
pub(super) async fn set_secret(
    State(shared): App,
    Reference(name): Reference,
    Written(new): Written<NewSetting>,
) -> Result<StatusCode> {
    set(&shared, Kind::Secret, name, new).await
}

/// Delete a secret
#[utoipa::path(delete, path = "/api/v1/secrets/{name}", params(Scope), responses((status = 204)))]
pub(super) async fn delete_secret(
    State(shared): App,
    Reference(name): Reference,
    Query(scope): Query<Scope>,
) -> Result<StatusCode> {
    delete(&shared, Kind::Secret, name, scope).await
}

/// List variables
#[utoipa::path(get, path = "/api/v1/variables", params(Scope), responses((status = 200, body = Page<Setting>)))]
pub(super) async fn variables(State(shared): App, Query(scope): Query<Scope>) -> Result<Json<Page<Setting>>> {
    list(&shared, Kind::Variable, scope).await
}

/// Set a variable
#[utoipa::path(put, path = "/api/v1/variables/{name}", request_body = NewSetting, responses((status = 204)))]
pub(super) async fn set_variable(
    State(shared): App,
    Reference(name): Reference,
    Written(new): Written<NewSetting>,
) -> Result<StatusCode> {
    set(&shared, Kind::Variable, name, new).await
}

/// Delete a variable
#[utoipa::path(delete, path = "/api/v1/variables/{name}", params(Scope), responses((status = 204)))]
pub(super) async fn delete_variable(
    State(shared): App,
    Reference(name): Reference,
    Query(scope): Query<Scope>,
) -> Result<StatusCode> {
    delete(&shared, Kind::Variable, name, scope).await
}

async fn list(shared: &Shared, kind: Kind, scope: Scope) -> Result<Json<Page<Setting>>> {
    check_text("repo", scope.repo.as_deref())?;
    warnings::check_repo(shared, scope.repo.as_deref()).await?;
    Ok(Json(Page { items: shared.store.settings(kind, scope.repo.as_deref()).await?, next: None }))
}

async fn set(shared: &Shared, kind: Kind, name: String, NewSetting { value, repo }: NewSetting) -> Result<StatusCode> {
    check_text("repo", repo.as_deref())?;
    warnings::check_repo(shared, repo.as_deref()).await?;
    // With it, the value would be no good, and would not be masked where a tool has dropped it.
    let value = Secret::new(without_mark(value.expose()));
    if value.expose().len() > MAX_SETTING_BYTES || value.expose().contains('\0') {
        return Err(Problem::invalid(format!("a value has at most {MAX_SETTING_BYTES} bytes, and no NUL character")));
    }
    let stored =
        shared.store.set_setting(kind, repo.as_deref().unwrap_or_default(), &checked(&name)?, &value, now()).await?;
    stored.map(|()| StatusCode::NO_CONTENT).map_err(Problem::invalid)
}

async fn delete(shared: &Shared, kind: Kind, name: String, scope: Scope) -> Result<StatusCode> {
    check_text("repo", scope.repo.as_deref())?;
    let existed =
        shared.store.delete_setting(kind, scope.repo.as_deref().unwrap_or_default(), &checked(&name)?).await?;
    existed.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found(kind.noun(), name))
}

/// Names have no case, as on GitHub.
fn checked(name: &str) -> Result<String> {
    let is_valid = name.len() <= MAX_SETTING_NAME_BYTES
        && !name.starts_with(|first: char| first.is_ascii_digit())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
    let rule = || {
        format!(
            "`{name}` is no name: that has at most {MAX_SETTING_NAME_BYTES} letters, digits and `_`, and no digit first"
        )
    };
    is_valid.then(|| name.to_ascii_uppercase()).ok_or_else(|| Problem::invalid(rule()))
}
