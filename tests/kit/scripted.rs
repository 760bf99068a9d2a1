//! One end of an agent's WebSocket, played by the test in plain JSON, so that the wire format is held too.

use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream,
    tungstenite::{Message, client::IntoClientRequest},
};

use super::*;

pub(crate) struct Peer(pub(crate) WebSocketStream<MaybeTlsStream<TcpStream>>);

impl Peer {
    /// Connected, and not yet registered.
    pub(crate) async fn connect(fleet: &Fleet) -> Self {
        let mut request = format!("ws://{}/api/v1/agents/connect", fleet.address).into_client_request().unwrap();
        request.headers_mut().insert("authorization", format!("Bearer {}", fleet.agent_token).parse().unwrap());
        Self(tokio_tungstenite::connect_async(request).await.unwrap().0)
    }

    /// Plays an agent.
    pub(crate) async fn agent(fleet: &Fleet, name: &str) -> Self {
        let mut agent = Self::connect(fleet).await;
        agent
            .send(
                json!({"type": "agent.register", "protocolVersion": 1, "name": name, "labels": ["linux"], "slots": 1}),
            )
            .await;
        agent.expect("register.ack").await;
        agent
    }

    /// Plays the orchestrator for the next agent that connects, and returns its registration.
    pub(crate) async fn orchestrator(listener: &TcpListener) -> (Self, Value) {
        let stream = MaybeTlsStream::Plain(tokio::time::timeout(DEADLINE, listener.accept()).await.unwrap().unwrap().0);
        let mut peer = Self(tokio_tungstenite::accept_async(stream).await.unwrap());
        let registration = peer.expect("agent.register").await;
        let id = uuid::Uuid::now_v7();
        peer.send(
            json!({"type": "register.ack", "protocolVersion": 1, "agentId": id, "heartbeatMs": 60_000, "cursors": []}),
        )
        .await;
        (peer, registration)
    }

    pub(crate) async fn send(&mut self, message: Value) {
        self.0.send(Message::text(message.to_string())).await.unwrap();
    }

    /// Sends `report` as entry `seq` of the dispatched attempt.
    pub(crate) async fn report(&mut self, dispatch: &Value, seq: u64, mut report: Value) {
        (report["attemptId"], report["seq"], report["timestamp"]) =
            (dispatch["attemptId"].clone(), seq.into(), 0.into());
        self.send(report).await;
    }

    /// `None` once the connection has ended.
    pub(crate) async fn next(&mut self) -> Option<Value> {
        let next = async {
            loop {
                if let Message::Text(text) = self.0.next().await?.ok()? {
                    return Some(serde_json::from_str(&text).unwrap());
                }
            }
        };
        tokio::time::timeout(DEADLINE, next).await.expect("no message came")
    }

    /// The next message of this type; others are passed over.
    pub(crate) async fn expect(&mut self, kind: &str) -> Value {
        loop {
            let message = self.next().await.unwrap_or_else(|| panic!("the connection ended before a `{kind}`"));
            if message["type"] == kind {
                return message;
            }
        }
    }

    pub(crate) async fn expect_error(&mut self, part: &str) {
        assert_contains(self.expect("error").await["message"].as_str().unwrap(), part);
    }
}
