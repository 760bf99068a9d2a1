//! The HTTP API.

mod agents;
mod auth;
mod deliveries;
mod events;
mod input;
mod jobs;
mod problem;
mod reference;
mod repos;
mod runs;
mod settings;
mod submit;
mod tokens;
mod wait;
mod webhooks;

use std::sync::Arc;

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{Method, StatusCode, Uri},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{delete, get, patch, post, put},
};
use towline_protocol::{Role, session};

pub(crate) use self::auth::Caller;
use self::problem::Problem;
use crate::Shared;

type App = State<Arc<Shared>>;

pub(crate) fn router(shared: Arc<Shared>) -> Router {
    // Every route that shows or changes anything is in one of these groups, so none can be left open by mistake.
    let only = |role: Role, routes: Router<Arc<Shared>>| {
        routes.route_layer(middleware::from_fn_with_state((shared.clone(), role), auth::require))
    };
    let viewer = Router::new()
        .route("/api/v1/runs", get(runs::list))
        .route("/api/v1/runs/{id}", get(runs::get))
        .route("/api/v1/jobs/{id}", get(jobs::get))
        .route("/api/v1/jobs/{id}/log", get(jobs::log))
        .route("/api/v1/jobs/{id}/log/records", get(jobs::log_records))
        .route("/api/v1/agents", get(agents::list))
        .route("/api/v1/repos", get(repos::list))
        .route("/api/v1/repos/{name}", get(repos::get))
        .route("/api/v1/schedules", get(repos::schedules))
        .route("/api/v1/deliveries", get(deliveries::list))
        .route("/api/v1/deliveries/{id}", get(deliveries::get))
        .route("/api/v1/events", get(events::follow));
    let operator = Router::new()
        .route("/api/v1/runs", post(submit::submit))
        .route("/api/v1/runs/{id}", delete(runs::delete))
        .route("/api/v1/runs/{id}/approve", post(runs::approve))
        .route("/api/v1/runs/{id}/cancel", post(runs::cancel))
        .route("/api/v1/runs/{id}/rerun", post(submit::rerun))
        .route("/api/v1/deliveries/{id}/replay", post(deliveries::replay))
        .route("/api/v1/repos/{name}/disabled/{file}", put(repos::set_disabled).delete(repos::set_disabled))
        .merge(settings::reading());
    let admin = Router::new()
        .route("/api/v1/tokens", get(tokens::list).post(tokens::create))
        .route("/api/v1/tokens/{id}", delete(tokens::revoke))
        .route("/api/v1/repos", post(repos::add))
        .route("/api/v1/repos/{name}", patch(repos::change).delete(repos::remove))
        .route("/api/v1/webhooks", get(events::subscriptions).post(events::subscribe))
        .route("/api/v1/webhooks/{id}", delete(events::unsubscribe))
        .merge(settings::writing());
    let agent = Router::new().route(&format!("/{}", session::PATH), get(agents::connect));

    Router::new()
        .route("/", get(async || "This is a Towline orchestrator. Its API is below /api/v1.\n"))
        .route("/healthz", get(async || "ok\n"))
        .route("/runs/{id}", get(runs::signpost))
        // A delivery's signature stands in for a token.
        .route("/webhooks/{*name}", post(webhooks::receive))
        .merge(only(Role::Viewer, viewer))
        .merge(only(Role::Operator, operator))
        .merge(only(Role::Admin, admin))
        .merge(only(Role::Agent, agent))
        .fallback(async |uri: Uri| Problem::new(StatusCode::NOT_FOUND, format!("there is no route {}", uri.path())))
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} does not take {method}", uri.path()))
        })
        .layer(DefaultBodyLimit::max(input::MAX_BODY_BYTES))
        .layer(middleware::from_fn_with_state(shared.clone(), finish_changes))
        .with_state(shared)
}

/// A handler is dropped when its client hangs up. A change must not be: between its commit and its notices,
/// that would leave watchers and agents untold.
async fn finish_changes(State(shared): App, request: Request, next: Next) -> Response {
    if request.method().is_safe() {
        return next.run(request).await;
    }
    let failed = |_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request's handler failed").into_response();
    shared.tasks.spawn(next.run(request)).await.unwrap_or_else(failed)
}
