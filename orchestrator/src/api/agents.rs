//! The routes of agents.

use axum::{
    Extension, Json,
    extract::{State, WebSocketUpgrade, ws::rejection::WebSocketUpgradeRejection},
    response::Response,
};
use towline_protocol::{
    AgentId,
    api::{Agent, Page},
    session::MAX_AGENT_FRAME_BYTES,
};
use uuid::Uuid;

use super::{
    App, Caller,
    input::{Paging, Query},
    problem::{Problem, Result},
};
use crate::session;

/// Every connected agent has one, and most are idle.
const READ_BUFFER_BYTES: usize = 16 * 1024;

pub(super) async fn list(State(shared): App, Query(paging): Query<Paging<AgentId>>) -> Result<Json<Page<Agent>>> {
    let agents = shared.store.agents(paging.cursor.unwrap_or(Uuid::max().into()), paging.rows_to_read()).await?;
    Ok(Json(paging.page(agents, |agent| agent.id)))
}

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
    Ok(upgrade.on_upgrade(|socket| shared.tasks.clone().track_future(session::serve(shared, socket, caller))))
}
