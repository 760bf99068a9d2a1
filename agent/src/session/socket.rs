//! A session on a WebSocket.

use std::{convert::Infallible, pin::Pin, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::{SinkExt, StreamExt, stream::BoxStream};
use reqwest::{Method, StatusCode, header};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        handshake::client::generate_key,
        protocol::{
            Role, WebSocketConfig,
            frame::{
                Frame,
                coding::{Data, OpCode},
            },
        },
    },
};
use towline_protocol::session::{AgentMessage, MAX_DISPATCH_BYTES, MISSED_HEARTBEATS, OrchestratorMessage};

use super::{CLOSE_TIMEOUT, outflow::Outflow, refusal, registration, take};
use crate::{Shared, roster::State};

/// Answers to dispatches. When it is full, no more are read.
const MAX_WAITING_ANSWERS: usize = 64;
const HEARTBEAT_MS_RANGE: (u64, u64) = (50, 600_000);

type Sink = Pin<Box<dyn futures_util::Sink<Message, Error = Error> + Send>>;
type Source = BoxStream<'static, Result<Message, Error>>;

pub(crate) struct Socket {
    pub(crate) sink: Sink,
    pub(crate) source: Source,
}

/// Returns the interval of heartbeats. Each attempt's cursor is then the orchestrator's.
pub(super) async fn register(shared: &Shared) -> anyhow::Result<(Socket, Duration)> {
    let mut socket = open(shared).await?;
    send(&mut socket.sink, &AgentMessage::Register(registration(shared))).await?;
    while let Some(message) = socket.source.next().await.transpose()? {
        let Message::Text(text) = message else { continue };
        match serde_json::from_str(&text)? {
            OrchestratorMessage::RegisterAck { heartbeat_ms, cursors, .. } => {
                for cursor in cursors {
                    shared.roster.get(cursor.attempt_id).inspect(|attempt| attempt.acknowledge(cursor));
                }
                return Ok((
                    socket,
                    Duration::from_millis(heartbeat_ms.clamp(HEARTBEAT_MS_RANGE.0, HEARTBEAT_MS_RANGE.1)),
                ));
            }
            OrchestratorMessage::Error { message } => bail!(message),
            _ => {}
        }
    }
    bail!("it closed the connection")
}

/// By the HTTP client, which knows of proxies and certificates.
async fn open(shared: &Shared) -> anyhow::Result<Socket> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::simulation::machine() {
        return crate::simulation::connect(&*machine);
    }
    let request = shared.http.request(Method::GET, &["agents", "connect"]);
    let request = request.header(header::CONNECTION, "Upgrade").header(header::UPGRADE, "websocket");
    let request = request.header(header::SEC_WEBSOCKET_VERSION, "13").header(header::SEC_WEBSOCKET_KEY, generate_key());
    let response = request.send().await.map_err(reqwest::Error::without_url)?;
    let status = response.status();
    ensure!(
        !matches!(status, StatusCode::BAD_REQUEST | StatusCode::UPGRADE_REQUIRED),
        "it answers {status}; where a proxy lets no WebSocket through, use --transport poll"
    );
    if status != StatusCode::SWITCHING_PROTOCOLS {
        return Err(refusal(response).await);
    }
    let limit = Some(MAX_DISPATCH_BYTES);
    let config = WebSocketConfig::default().read_buffer_size(16 * 1024).max_frame_size(limit).max_message_size(limit);
    let (sink, source) =
        WebSocketStream::from_raw_socket(response.upgrade().await?, Role::Client, Some(config)).await.split();
    Ok(Socket { sink: Box::pin(sink), source: source.boxed() })
}

/// An error is why the session broke before `finished`.
pub(super) async fn hold(
    shared: &Arc<Shared>,
    Socket { mut sink, source }: Socket,
    heartbeat: Duration,
    finished: Pin<&mut impl Future<Output = ()>>,
) -> anyhow::Result<()> {
    let (answers, answers_to_send) = mpsc::channel(MAX_WAITING_ANSWERS);
    tokio::select! {
        Err(failure) = read(shared, source, answers, heartbeat * MISSED_HEARTBEATS) => return Err(failure),
        Err(failure) = write(shared, &mut sink, answers_to_send, heartbeat) => return Err(failure),
        () = finished => {}
    }
    let _ = timeout(CLOSE_TIMEOUT, sink.close()).await;
    Ok(())
}

/// What can be read of any dispatch.
#[derive(serde::Deserialize)]
#[serde(rename_all = "camelCase")]
struct Head {
    #[serde(rename = "type")]
    kind: String,
    attempt_id: towline_protocol::AttemptId,
}

async fn read(
    shared: &Arc<Shared>,
    mut source: Source,
    answers: mpsc::Sender<AgentMessage>,
    patience: Duration,
) -> anyhow::Result<Infallible> {
    let silent = |_| anyhow!("it was silent for {}", towline_protocol::human_duration(patience));
    loop {
        let text = match timeout(patience, source.next()).await.map_err(silent)?.transpose()? {
            None | Some(Message::Close(_)) => bail!("it closed the connection"),
            Some(Message::Text(text)) => text,
            Some(_) => continue,
        };
        match serde_json::from_str(&text) {
            Ok(OrchestratorMessage::Dispatch(dispatch)) => {
                timeout(patience, answers.send(take(shared, *dispatch))).await.map_err(silent)??;
            }
            Ok(OrchestratorMessage::Cancel { attempt_id, stop }) => {
                shared.roster.get(attempt_id).inspect(|attempt| attempt.stop(stop));
            }
            Ok(OrchestratorMessage::JournalAck(cursor)) => {
                shared.roster.get(cursor.attempt_id).inspect(|attempt| attempt.acknowledge(cursor));
            }
            Ok(OrchestratorMessage::Emitted(emitted)) => {
                shared.roster.get(emitted.attempt_id).inspect(|attempt| attempt.take_response(emitted));
            }
            Ok(OrchestratorMessage::Error { message }) => tracing::warn!("the orchestrator says: {message}"),
            // The cursor says what a concurrency acknowledgement does, and says it again after a break.
            Ok(
                OrchestratorMessage::ConcurrencyAck { .. }
                | OrchestratorMessage::RegisterAck { .. }
                | OrchestratorMessage::Unknown,
            ) => {}
            Err(error) => match serde_json::from_str(&text) {
                Ok(Head { kind, attempt_id }) if kind == "job.dispatch" => {
                    let rejection = AgentMessage::JobReject { attempt_id, reason: super::unreadable(&error) };
                    timeout(patience, answers.send(rejection)).await.map_err(silent)??;
                }
                _ => tracing::warn!("passed over a malformed frame: {error}"),
            },
        }
    }
}

/// Journals come last, so nothing else ever waits behind a backlog for more than a window.
async fn write(
    shared: &Shared,
    sink: &mut Sink,
    mut answers: mpsc::Receiver<AgentMessage>,
    heartbeat: Duration,
) -> anyhow::Result<Infallible> {
    let mut heartbeats = tokio::time::interval_at(Instant::now() + heartbeat, heartbeat);
    heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut roster = shared.roster.subscribe();
    roster.mark_changed();
    let (mut outflow, mut was_draining) = (Outflow::default(), false);
    loop {
        tokio::select! {
            biased;
            Some(answer) = answers.recv() => send(sink, &answer).await?,
            _ = heartbeats.tick() => {
                send(sink, &AgentMessage::Heartbeat).await?;
                // Also for a finished job whose backlog is still on its way: it needs its lease until the end.
                for attempt_id in shared.roster.read(|state| state.attempts.keys().copied().collect::<Vec<_>>()) {
                    send(sink, &AgentMessage::JobHeartbeat { attempt_id }).await?;
                }
                send(sink, &shared.roster.read(status)).await?;
            }
            Ok(()) = roster.changed() => {
                shared.roster.read(|state| outflow.follow(state.attempts.values()));
                if shared.roster.read(|state| std::mem::replace(&mut was_draining, state.is_closed()) != state.is_closed()) {
                    send(sink, &shared.roster.read(status)).await?;
                }
            }
            lines = outflow.next() => {
                for line in lines.context("cannot read a journal")?.1 {
                    // Not `Message::text`, which would check it again.
                    sink.feed(Message::Frame(Frame::message(line, OpCode::Data(Data::Text), true))).await?;
                }
                sink.flush().await?;
            }
        }
    }
}

fn status(state: &State) -> AgentMessage {
    let load = <procfs::LoadAverage as procfs::Current>::current().ok().map(|load| load.one);
    AgentMessage::Status {
        active_jobs: state.active.len() as u32,
        draining: state.is_closed(),
        load,
        problem: state.problem.clone(),
    }
}

async fn send(sink: &mut Sink, message: &AgentMessage) -> anyhow::Result<()> {
    Ok(sink.send(Message::text(serde_json::to_string(message)?)).await?)
}
