//! Opens the WebSocket and registers on it.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures_util::StreamExt;
use tokio::net::TcpStream;
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream,
    tungstenite::{
        self, Message,
        client::IntoClientRequest,
        http::{HeaderValue, StatusCode, header},
        protocol::WebSocketConfig,
    },
};
use towline_protocol::{
    api::Problem,
    session::{self, AgentMessage, MAX_DISPATCH_BYTES, OrchestratorMessage, PROTOCOL_VERSION, Registration},
};
use url::Url;

use crate::Shared;

const TIMEOUT: Duration = Duration::from_secs(20);
const HEARTBEAT_MS_RANGE: (u64, u64) = (50, 600_000);

pub(super) type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

pub(super) struct Registered {
    pub(super) socket: Socket,
    pub(super) heartbeat: Duration,
}

/// The agent's own settings are at fault, so trying again at once would not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Refused(String);

/// On success each attempt's cursor is the orchestrator's.
pub(super) async fn register(shared: &Shared) -> anyhow::Result<Registered> {
    let registered = tokio::time::timeout(TIMEOUT, async { introduce(shared, open(shared).await?).await });
    let registered = registered.await.unwrap_or_else(|_| Err(anyhow!("it does not answer")));
    registered.with_context(|| format!("cannot connect to {}", shared.config.url))
}

async fn open(shared: &Shared) -> anyhow::Result<Socket> {
    let mut request = socket_url(&shared.config.url)?.as_str().into_client_request()?;
    let mut authorization = HeaderValue::from_str(&format!("Bearer {}", shared.config.token.expose()))
        .map_err(|_| Refused("the token contains a character that no token has".to_owned()))?;
    authorization.set_sensitive(true);
    request.headers_mut().insert(header::AUTHORIZATION, authorization);

    let limit = Some(MAX_DISPATCH_BYTES);
    let config = WebSocketConfig::default().read_buffer_size(16 * 1024).max_frame_size(limit).max_message_size(limit);
    match tokio_tungstenite::connect_async_with_config(request, Some(config), true).await {
        Ok((socket, _)) => Ok(socket),
        Err(tungstenite::Error::Http(response))
            if matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) =>
        {
            // The body is there only if it came in the same read as the head.
            let problem = response.body().as_ref().and_then(|body| serde_json::from_slice::<Problem>(body).ok());
            let detail = problem.map_or_else(|| response.status().to_string(), |problem| problem.detail);
            Err(Refused(format!("it refused the token: {detail}")).into())
        }
        Err(error) => Err(error.into()),
    }
}

async fn introduce(shared: &Shared, mut socket: Socket) -> anyhow::Result<Registered> {
    let (draining, attempts) = shared.roster.read(|state| (state.draining, state.attempts.keys().copied().collect()));
    let registration = Registration {
        protocol_version: PROTOCOL_VERSION,
        key: Some(shared.data.key.clone()),
        name: shared.name.clone(),
        labels: shared.labels.clone(),
        any_label: shared.config.any_label,
        slots: shared.roster.slots,
        draining,
        attempts,
    };
    super::send(&mut socket, &AgentMessage::Register(registration)).await?;

    while let Some(message) = socket.next().await.transpose()? {
        let Message::Text(text) = message else { continue };
        match serde_json::from_str(&text)? {
            OrchestratorMessage::RegisterAck { heartbeat_ms, cursors, .. } => {
                for cursor in cursors {
                    shared.roster.get(cursor.attempt_id).inspect(|attempt| attempt.acknowledge(cursor));
                }
                let heartbeat = Duration::from_millis(heartbeat_ms.clamp(HEARTBEAT_MS_RANGE.0, HEARTBEAT_MS_RANGE.1));
                return Ok(Registered { socket, heartbeat });
            }
            OrchestratorMessage::Error { message } => bail!(message),
            _ => {}
        }
    }
    bail!("it closed the connection")
}

/// Keeps the address's path, under which a reverse proxy may serve the orchestrator.
fn socket_url(base: &Url) -> Result<Url, Refused> {
    let invalid = || Refused("the address must begin with http:// or https://".to_owned());
    let mut url = base.clone();
    let scheme = match base.scheme() {
        "http" | "ws" => "ws",
        "https" | "wss" => "wss",
        _ => return Err(invalid()),
    };
    url.set_scheme(scheme).map_err(|()| invalid())?;
    url.set_path(&format!("{}/{}", base.path().trim_end_matches('/'), session::PATH));
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_socket_lies_below_the_address() {
        let url = |base: &str| socket_url(&base.parse().unwrap()).unwrap().to_string();
        assert_eq!(url("http://127.0.0.1:7420"), "ws://127.0.0.1:7420/api/v1/agents/connect");
        assert_eq!(url("https://example.test/ci/"), "wss://example.test/ci/api/v1/agents/connect");
    }
}
