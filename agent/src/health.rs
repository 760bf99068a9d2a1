//! The optional port for health checks and Prometheus.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context;
use axum::{Router, extract::State, http::StatusCode, routing::get};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::Shared;

/// Serves until the handle is dropped.
pub(crate) async fn serve(
    address: SocketAddr,
    shared: Arc<Shared>,
) -> anyhow::Result<AbortOnDropHandle<std::io::Result<()>>> {
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!("health and metrics on http://{}", listener.local_addr()?);
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(shared);
    Ok(AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future())))
}

async fn ready(State(shared): State<Arc<Shared>>) -> (StatusCode, &'static str) {
    match shared.roster.read(|state| (state.connected, state.is_closed())) {
        (false, _) => (StatusCode::SERVICE_UNAVAILABLE, "not connected\n"),
        (true, true) => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        (true, false) => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> String {
    let metrics = shared.roster.read(|state| {
        let progress = state.attempts.values().map(|attempt| attempt.progress());
        let backlog = progress.map(|progress| progress.written.offset - progress.acknowledged.offset).sum();
        [
            ("connected", "gauge", "Whether it has a session with the orchestrator.", u64::from(state.connected)),
            ("draining", "gauge", "Whether it has stopped taking jobs.", u64::from(state.is_closed())),
            ("slots", "gauge", "How many jobs it runs at once.", u64::from(shared.roster.slots)),
            ("active_jobs", "gauge", "Jobs that have a sandbox.", state.active.len() as u64),
            ("backlog_bytes", "gauge", "Journalled bytes that are not acknowledged.", backlog),
            ("jobs_total", "counter", "Jobs taken.", state.jobs_taken),
            ("connections_total", "counter", "Sessions begun.", state.connections),
        ]
    });
    let text = metrics.map(|(name, kind, help, value)| {
        let name = format!("towline_agent_{name}");
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
    });
    text.concat()
}
