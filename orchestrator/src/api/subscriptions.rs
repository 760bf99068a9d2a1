//! The routes of outgoing webhooks.

use axum::{Json, extract::State, http::StatusCode};
use towline_protocol::{
    EventKind,
    api::{NewSubscription, Page, Subscription},
};

use super::{
    App,
    input::{Reference, Written, check_text},
    problem::{Problem, Result},
};
use crate::{credentials, now, repo};

const MAX_FIELD_BYTES: usize = 2_000;

/// Add an outgoing webhook
#[utoipa::path(
    post, path = "/api/v1/webhooks", request_body = NewSubscription,
    responses((status = 201, body = Subscription))
)]
pub(super) async fn subscribe(
    State(shared): App,
    Written(mut new): Written<NewSubscription>,
) -> Result<(StatusCode, Json<Subscription>)> {
    new.url = repo::http_url("url", &new.url).map_err(Problem::invalid)?.into();
    check_text("repo", new.repo.as_deref())?;
    super::warnings::check_repo(&shared, new.repo.as_deref()).await?;
    let given = new.secret.take().filter(|secret| !secret.expose().is_empty());
    if new.url.len().max(given.as_ref().map_or(0, |secret| secret.expose().len())) > MAX_FIELD_BYTES {
        return Err(Problem::invalid(format!("`url` and `secret` have at most {MAX_FIELD_BYTES} bytes")));
    }
    let is_wanted = |kind: &EventKind| {
        if new.events.is_empty() { *kind != EventKind::JobOutput } else { new.events.contains(kind) }
    };
    new.events = EventKind::ALL.iter().copied().filter(is_wanted).collect();
    let secret = given.clone().map_or_else(credentials::generate_token, Ok)?;
    let id = shared.store.subscribe(&new, &secret, now()).await?.map_err(Problem::invalid)?;
    let stored = shared.store.subscriber(id).await?.ok_or_else(|| Problem::not_found("outgoing webhook", id))?;
    Ok((StatusCode::CREATED, Json(Subscription { secret: given.is_none().then_some(secret), ..stored.subscription })))
}

/// List outgoing webhooks
#[utoipa::path(get, path = "/api/v1/webhooks", responses((status = 200, body = Page<Subscription>)))]
pub(super) async fn list(State(shared): App) -> Result<Json<Page<Subscription>>> {
    Ok(Json(Page { items: shared.store.subscriptions().await?, next: None }))
}

/// Remove an outgoing webhook
#[utoipa::path(delete, path = "/api/v1/webhooks/{id}", responses((status = 204)))]
pub(super) async fn unsubscribe(State(shared): App, Reference(reference): Reference) -> Result<StatusCode> {
    match reference.parse() {
        Ok(id) if shared.store.unsubscribe(id).await? => Ok(StatusCode::NO_CONTENT),
        _ => Err(Problem::not_found("outgoing webhook", reference)),
    }
}
