//! The routes for monitoring.

use axum::{extract::State, http::header, response::IntoResponse};

use super::{App, problem::Result};
use crate::metrics;

/// Answers while the process is up
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = String)))]
pub(super) async fn health() -> &'static str {
    "ok\n"
}

/// Answers while the database does, for a load balancer
#[utoipa::path(get, path = "/readyz", responses((status = 200, body = String)))]
pub(super) async fn readiness() -> &'static str {
    // Otherwise no request gets this far.
    "ready\n"
}

/// Metrics for Prometheus
#[utoipa::path(
    get, path = "/metrics",
    responses((status = 200, body = String, content_type = "application/openmetrics-text"))
)]
pub(super) async fn metrics(State(shared): App) -> Result<impl IntoResponse> {
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&shared.store).await?))
}
