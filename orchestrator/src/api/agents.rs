//! The routes of agents.

use axum::{
    Extension, Json,
    extract::{State, WebSocketUpgrade, ws::rejection::WebSocketUpgradeRejection},
    http::{Method, StatusCode},
    response::Response,
};
use futures_util::StreamExt;
use towline_protocol::{
    AgentId,
    api::{Agent, Page},
    session::MAX_AGENT_FRAME_BYTES,
};
use uuid::Uuid;

use super::{
    App, Caller,
    input::{PageParams, Paging, Query, Reference},
    problem::{Problem, Result},
};
use crate::session;

/// Every connected agent has one, and most are idle.
const READ_BUFFER_BYTES: usize = 16 * 1024;

/// List agents
#[utoipa::path(get, path = "/api/v1/agents", params(PageParams), responses((status = 200, body = Page<Agent>)))]
pub(super) async fn list(State(shared): App, Query(paging): Query<Paging<AgentId>>) -> Result<Json<Page<Agent>>> {
    let agents = shared.store.agents(paging.cursor.unwrap_or(Uuid::max().into()), paging.rows_to_read()).await?;
    Ok(Json(paging.page(agents, |agent| agent.id)))
}

/// An agent's WebSocket
#[utoipa::path(get, path = "/api/v1/agents/connect", responses((status = 101)))]
pub(super) async fn connect(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    upgrade: std::result::Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response> {
    let upgrade = upgrade
        .map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))?
        .read_buffer_size(READ_BUFFER_BYTES)
        .max_frame_size(MAX_AGENT_FRAME_BYTES)
        .max_message_size(MAX_AGENT_FRAME_BYTES);
    Ok(upgrade.on_upgrade(|socket| {
        let (sink, source) = socket.split();
        shared.tasks.clone().track_future(session::serve(shared, Box::pin(sink), source.boxed(), caller))
    }))
}

/// Give an agent no more jobs, or with DELETE give it jobs again
#[utoipa::path(method(put, delete), path = "/api/v1/agents/{id}/drain", responses((status = 204)))]
pub(super) async fn set_drained(
    State(shared): App,
    method: Method,
    Reference(reference): Reference,
) -> Result<StatusCode> {
    let is_drained = method == Method::PUT;
    match reference.parse() {
        Ok(id) if shared.store.set_drained(id, is_drained).await? => shared.fleet.set_drained(id, is_drained),
        _ => return Err(Problem::not_found("agent", reference)),
    }
    Ok(StatusCode::NO_CONTENT)
}
