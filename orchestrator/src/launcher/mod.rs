//! The long-poll protocol of the Agent Launcher. A launcher is an agent that pulls, and its jobs are tasks.
//!
//! It can send no credential, so the token is a part of its address. No address of a request is ever logged.

mod jobs;
mod polling;
mod reports;
mod sessions;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{RawPathParams, Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{any, delete, get, patch, post},
};
use serde_json::{Value, json};
use towline_protocol::Role;

use crate::{
    Shared,
    api::{
        Caller,
        problem::{Problem, Result},
    },
    credentials, listener,
};

const MAX_PATH_BYTES: usize = 4_096;
pub(crate) const PREFIX: &str = "/launcher-api/";
/// What its jobs ask for, and all that it has.
pub(crate) const LABEL: &str = "launcher";
/// The launcher sends a heartbeat every 60 s, whatever it is told.
const LEASE: Duration = Duration::from_secs(120);
const OUTAGE_PAUSE: Duration = Duration::from_secs(2);

pub(crate) fn router(shared: &Arc<Shared>) -> Router<Arc<Shared>> {
    let only = |roles: &'static [Role], routes: Router<Arc<Shared>>| {
        routes.route_layer(middleware::from_fn_with_state((shared.clone(), roles), require))
    };
    // An operator can run any code on the agents as it is, and a launcher's sessions may start further jobs.
    let workers = &[Role::Agent, Role::Operator];
    let polls = only(workers, Router::new().route("/launcher/jobs", get(polling::poll)));
    let of_workers = Router::new()
        .route("/launcher/register", post(polling::register))
        .route("/launcher/heartbeat", post(polling::heartbeat))
        .route("/launcher/jobs/{id}/{report}", post(reports::report))
        .route("/launchers/{id}", delete(polling::deregister))
        .route("/sessions", post(sessions::create))
        .route("/sessions/{id}/events", post(sessions::add_event))
        .route("/sessions/{id}/metadata", patch(sessions::note_resumption));
    let of_readers = Router::new()
        .route("/sessions", get(sessions::list))
        .route("/sessions/by-name/{name}", get(sessions::by_name))
        .route("/sessions/{id}", get(sessions::get))
        .route("/sessions/{id}/status", get(sessions::status))
        .route("/sessions/{id}/result", get(sessions::result));
    let of_operators = Router::new().route("/jobs", post(jobs::create)).route("/jobs/{id}/stop", post(jobs::stop));
    let routes = polls
        .route_layer(middleware::from_fn(hide_outage))
        .merge(only(workers, of_workers))
        .merge(only(&[Role::Agent, Role::Viewer], of_readers))
        .merge(only(&[Role::Viewer], Router::new().route("/jobs/{id}", get(jobs::get))))
        .merge(only(&[Role::Operator], of_operators))
        // The usual answers would quote the address.
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "it does not take this method")
        })
        .route("/{*rest}", any(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route")));
    Router::new().nest(&format!("{PREFIX}{{token}}"), routes)
}

async fn require(
    State((shared, roles)): State<(Arc<Shared>, &'static [Role])>,
    path: RawPathParams,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    if shared.cluster.is_cut_off() {
        return Err(Problem::no_database());
    }
    let token = path.iter().next().map_or("", |(_, token)| token);
    let mut caller = Caller::of_token(&shared, credentials::hash(token)).await?;
    listener::sign_in(&request);
    roles.iter().map(|&role| caller.require(role)).reduce(Result::or).transpose()?;
    let is_read = request.method().is_safe();
    request.extensions_mut().insert(caller.clone());
    tokio::select! {
        response = next.run(request) => Ok(response),
        () = caller.revoked(), if is_read => Err(Problem::new(StatusCode::UNAUTHORIZED, "the token was revoked")),
    }
}

/// A launcher exits after three failed polls, so while the database is away it only hears that nothing has come.
async fn hide_outage(request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    if !matches!(response.status(), StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
        return response;
    }
    tokio::time::sleep(OUTAGE_PAUSE).await;
    StatusCode::NO_CONTENT.into_response()
}

fn ok() -> Json<Value> {
    Json(json!({"ok": true}))
}
