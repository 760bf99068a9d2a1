//! The WebSocket to the orchestrator, made again for ever.

mod backoff;
mod connect;
mod outflow;
mod window;

use std::{convert::Infallible, pin::Pin, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use futures_util::{
    SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, sleep, timeout},
};
use tokio_tungstenite::tungstenite::Message;
use towline_protocol::session::{AgentMessage, Dispatch, MISSED_HEARTBEATS, OrchestratorMessage};

use self::{
    backoff::Backoff,
    connect::{Refused, Registered, Socket},
    outflow::Outflow,
};
use crate::{Shared, job, journal::Journal, roster::State};

const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
/// Answers to dispatches. When it is full, no more are read.
const MAX_WAITING_ANSWERS: usize = 64;

type Sink = SplitSink<Socket, Message>;

/// Holds a session until `finished`.
pub(crate) async fn keep_connected(shared: &Arc<Shared>, finished: impl Future<Output = ()>) -> anyhow::Result<()> {
    let mut finished = std::pin::pin!(finished);
    let (mut backoff, mut last_complaint) = (Backoff::default(), String::new());
    loop {
        let registered = tokio::select! {
            registered = connect::register(shared) => registered,
            () = &mut finished => return Ok(()),
        };
        let failure = match registered {
            Ok(registered) => {
                let (began, heartbeat) = (Instant::now(), registered.heartbeat);
                last_complaint.clear();
                let Err(failure) = hold(shared, registered, finished.as_mut()).await else { return Ok(()) };
                backoff.session_ended(began.elapsed(), heartbeat);
                failure.context("lost the orchestrator")
            }
            // A refusal at the very start is a mistake that its author can mend now. A later one may pass.
            Err(failure) if failure.is::<Refused>() && shared.roster.read(|state| state.connections == 0) => {
                return Err(failure);
            }
            Err(failure) => failure,
        };
        let complaint = towline_protocol::error_chain(&*failure);
        if complaint != last_complaint {
            tracing::warn!("{complaint}; trying again");
            last_complaint = complaint;
        }
        tokio::select! {
            () = sleep(backoff.next_delay(fastrand::f64())) => {}
            () = &mut finished => return Ok(()),
        }
    }
}

/// An error is why the session broke before `finished`.
async fn hold(
    shared: &Arc<Shared>,
    Registered { socket, heartbeat }: Registered,
    finished: Pin<&mut impl Future<Output = ()>>,
) -> anyhow::Result<()> {
    tracing::info!(
        "connected to {} as {} with the labels {}",
        shared.config.url,
        shared.name,
        shared.labels.join(", ")
    );
    shared.roster.set_connected(true);
    let (mut sink, source) = socket.split();
    let (answers, answers_to_send) = mpsc::channel(MAX_WAITING_ANSWERS);
    let result = tokio::select! {
        Err(failure) = read(shared, source, answers, heartbeat * MISSED_HEARTBEATS) => Err(failure),
        Err(failure) = write(shared, &mut sink, answers_to_send, heartbeat) => Err(failure),
        () = finished => Ok(()),
    };
    shared.roster.set_connected(false);
    if result.is_ok() {
        let _ = timeout(CLOSE_TIMEOUT, sink.close()).await;
    }
    result
}

async fn read(
    shared: &Arc<Shared>,
    mut source: SplitStream<Socket>,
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
            Err(error) => tracing::warn!("passed over a malformed frame: {error}"),
        }
    }
}

/// Starts the job, or says why not. A repeated dispatch is only acknowledged again.
fn take(shared: &Arc<Shared>, dispatch: Dispatch) -> AgentMessage {
    let attempt_id = dispatch.attempt.attempt_id;
    if shared.roster.get(attempt_id).is_some() {
        return AgentMessage::JobAck { attempt_id };
    }
    if let Some(reason) = shared.roster.refusal() {
        return AgentMessage::JobReject { attempt_id, reason: reason.to_owned() };
    }
    match Journal::create(&shared.data.journals(), dispatch.attempt, shared.config.max_backlog_bytes) {
        Ok(journal) => {
            shared.roster.take_slot(journal.attempt().clone());
            tokio::spawn(job::run(shared.clone(), dispatch, journal));
            AgentMessage::JobAck { attempt_id }
        }
        Err(error) => {
            tracing::error!("rejected a job, for want of a journal: {error}");
            AgentMessage::JobReject { attempt_id, reason: format!("it cannot create a journal: {error}") }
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
    let mut outflow = Outflow::default();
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
                send(sink, &shared.roster.read(status)).await?;
            }
            lines = outflow.next() => {
                for line in lines.context("cannot read a journal")? {
                    sink.feed(Message::text(line)).await?;
                }
                sink.flush().await?;
            }
        }
    }
}

fn status(state: &State) -> AgentMessage {
    let load = <procfs::LoadAverage as procfs::Current>::current().ok().map(|load| load.one);
    AgentMessage::Status { active_jobs: state.active.len() as u32, draining: state.draining, load }
}

async fn send<S>(sink: &mut S, message: &AgentMessage) -> anyhow::Result<()>
where
    S: futures_util::Sink<Message, Error = tokio_tungstenite::tungstenite::Error> + Unpin,
{
    Ok(sink.send(Message::text(serde_json::to_string(message)?)).await?)
}
