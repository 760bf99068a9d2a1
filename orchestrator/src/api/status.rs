//! The routes for monitoring.

use axum::{
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};

use super::{
    App,
    problem::{Problem, Result},
};
use crate::{metrics, store};

/// Answers while the process is up
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = String)))]
pub(super) async fn health() -> &'static str {
    "ok\n"
}

/// Answers while the database does, for a load balancer
#[utoipa::path(get, path = "/readyz", responses((status = 200, body = String)))]
pub(super) async fn readiness() -> Result<&'static str> {
    // Without a database no request gets this far.
    store::damage()
        .map_or(Ok("ready\n"), |damage| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, damage.to_string())))
}

/// Metrics for Prometheus
#[utoipa::path(
    get, path = "/metrics",
    responses((status = 200, body = String, content_type = "application/openmetrics-text"))
)]
pub(super) async fn metrics(State(shared): App) -> Result<impl IntoResponse> {
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&shared.store).await?))
}
