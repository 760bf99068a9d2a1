//! One agent's WebSocket, from its registration to its end.
//!
//! Every failure ends the session. The agent then connects again and resumes, so there is one way to recover.

mod ingest;
mod register;

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use axum::extract::ws::Message;
use futures_util::{SinkExt, StreamExt, stream::BoxStream};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior, sleep_until, timeout},
};
use towline_protocol::{
    Transport, clip, error_chain, human_duration,
    session::{AgentFrame, AgentMessage, MAX_SLOTS, MISSED_HEARTBEATS, OrchestratorMessage, Stop, heartbeat_interval},
};

use self::ingest::{Intake, Work};
pub(crate) use self::register::{check, identity};
use crate::{
    Shared,
    api::Caller,
    now,
    store::{self, ACK_TIMEOUT, Began, Connected, Topic, Watch},
};

/// Room for a dispatch, a cancel and an acknowledgement for every slot.
const OUTBOX_MESSAGES: usize = 4 * MAX_SLOTS as usize;
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_COMPLAINT_BYTES: usize = 500;

type Sink = Pin<Box<dyn futures_util::Sink<Message, Error = axum::Error> + Send>>;
type Source = BoxStream<'static, Result<Message, axum::Error>>;

/// Why a session ends.
#[derive(Debug, thiserror::Error)]
enum End {
    #[error("the agent closed the connection")]
    Closed,
    #[error(transparent)]
    Socket(#[from] axum::Error),
    #[error("nothing came from the agent for {}", human_duration(*.0))]
    Silent(Duration),
    #[error("a dispatch was not acknowledged within {}", human_duration(ACK_TIMEOUT))]
    Unacknowledged,
    #[error("a newer connection of this agent has taken its place, or the orchestrator has dropped this one")]
    Replaced,
    #[error("the agent's token was revoked")]
    Revoked,
    #[error("the orchestrator is shutting down")]
    Shutdown,
    #[error("{0}")]
    Refused(String),
    #[error("the orchestrator's store failed")]
    Store(#[from] store::Error),
}

#[derive(Clone, Copy)]
struct Session<'a> {
    shared: &'a Shared,
    connected: Connected,
    lease: Duration,
}

pub(crate) async fn serve(shared: Arc<Shared>, mut sink: Sink, mut source: Source, mut caller: Caller) {
    let began = Began::now();
    let (identity, registration) = match register::read(&mut source, &caller).await {
        Ok(registration) => registration,
        Err(end) => return say_farewell(&shared, &mut sink, &end).await,
    };
    let lease = shared.leases.granted(registration.lease_seconds);
    let session = match shared.store.register(&identity, &registration, (Transport::Websocket, lease), now()).await {
        Ok(connected) => Session { shared: &shared, connected, lease: lease.length },
        Err(error) => return say_farewell(&shared, &mut sink, &error.into()).await,
    };

    let (intake, backlog) = ingest::queue();
    let conversation = async {
        let (outbox, mut outgoing) = mpsc::channel(OUTBOX_MESSAGES);
        let orders = shared.store.watch(Topic::Agent(session.connected.agent));
        let ack = register::admit(session, &registration, began, outbox).await?;
        send(&mut sink, &ack).await?;
        tracing::info!(agent = registration.name, "connected");
        tokio::select! {
            end = session.read(&mut source, intake) => end,
            end = session.write(&mut sink, &mut outgoing) => end,
            end = session.pass_on_orders(orders) => end,
            () = caller.revoked() => Err(End::Revoked),
            () = shared.shutdown.cancelled() => Err(End::Shutdown),
        }
    };
    // Ingest is never cancelled, so that no commit is left without its notices. It ends with the conversation,
    // once it has stored what was read.
    let ingest = backlog.commit_all(session);
    tokio::pin!(ingest);
    let end = tokio::select! {
        biased;
        Err(end) = conversation => ingest.await.err().unwrap_or(end),
        Err(end) = &mut ingest => end,
    };

    for attempt in shared.fleet.leave(session.connected) {
        // If this fails, the claim's short lease requeues the job.
        let _ = shared.store.reject(session.connected.agent, attempt, "it never acknowledged it", now()).await;
    }
    tracing::info!(agent = registration.name, "disconnected: {}", error_chain(&end));
    say_farewell(&shared, &mut sink, &end).await;
    drop((sink, source));
    session.disconnect().await;
}

impl Session<'_> {
    fn heartbeat_interval(self) -> Duration {
        heartbeat_interval(self.lease)
    }

    /// Never on a newer session: that one would not learn what its agent had been told.
    fn send(self, message: OrchestratorMessage) {
        self.shared.fleet.send(self.connected, message);
    }

    async fn read(self, source: &mut Source, intake: Intake) -> Result<Infallible, End> {
        let (fleet, connected) = (&self.shared.fleet, self.connected);
        let patience = self.heartbeat_interval() * MISSED_HEARTBEATS;
        loop {
            let text = match timeout(patience, source.next()).await.map_err(|_| End::Silent(patience))?.transpose()? {
                None | Some(Message::Close(_)) => return Err(End::Closed),
                Some(Message::Ping(_) | Message::Pong(_)) => continue,
                Some(Message::Binary(_)) => {
                    self.complain("frames are JSON text, and this one is binary");
                    continue;
                }
                Some(Message::Text(text)) => text,
            };
            let work = match AgentFrame::decode(&text) {
                Ok(AgentFrame::Entry(entry)) => Work::Report(entry.attempt_id, Some(entry)),
                Ok(AgentFrame::Message(message)) => match message {
                    AgentMessage::JobAck { attempt_id } | AgentMessage::JobHeartbeat { attempt_id } => {
                        Work::Report(attempt_id, None)
                    }
                    AgentMessage::JobReject { attempt_id, reason } => {
                        fleet.pause_after_rejection(connected, Instant::now());
                        Work::Reject(attempt_id, reason)
                    }
                    AgentMessage::Status { draining, problem, .. } if fleet.set_draining(connected, draining) => {
                        Work::Draining(draining, problem)
                    }
                    _ => continue,
                },
                Err(error) => {
                    self.complain(&error.to_string());
                    continue;
                }
            };
            if let Work::Report(attempt, _) | Work::Reject(attempt, _) = work {
                fleet.answered(connected, attempt);
            }
            intake.push(work, text.len()).await;
        }
    }

    async fn write(
        self,
        sink: &mut Sink,
        outgoing: &mut mpsc::Receiver<OrchestratorMessage>,
    ) -> Result<Infallible, End> {
        let ack_due = || self.shared.fleet.ack_due(self.connected);
        let mut heartbeats = tokio::time::interval(self.heartbeat_interval());
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let due = ack_due();
            tokio::select! {
                message = outgoing.recv() => send(sink, &message.ok_or(End::Replaced)?).await?,
                _ = heartbeats.tick() => sink.send(Message::Ping(Default::default())).await?,
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    // "Online" means that it can receive a job, and this one has shown that it cannot.
                    if ack_due() == due {
                        return Err(End::Unacknowledged);
                    }
                }
            }
        }
    }

    /// They may come from another orchestrator. An agent that misses a stop gets it with its next acknowledgement.
    async fn pass_on_orders(self, mut orders: Watch) -> Result<Infallible, End> {
        let Self { shared: Shared { store, fleet, .. }, connected, .. } = self;
        loop {
            orders.changed().await;
            fleet.set_drained(connected.agent, store.is_drained(connected).await?.ok_or(End::Replaced)?);
            // In this order, so that each of them has had its lease by the time that those are read.
            let (attempts, leases) = (fleet.attempts(connected), store.leases_of(connected.agent).await?);
            let superseded =
                attempts.into_iter().filter(|id| !leases.contains_key(id)).map(|id| (id, Stop::Superseded));
            let stops: Vec<_> = superseded.chain(leases.iter().filter_map(|(&id, &stop)| Some((id, stop?)))).collect();
            for (attempt_id, stop) in stops {
                self.send(OrchestratorMessage::Cancel { attempt_id, stop });
            }
        }
    }

    fn complain(self, fault: &str) {
        let message = format!("a malformed frame was passed over: {}", clip(fault, MAX_COMPLAINT_BYTES));
        self.send(OrchestratorMessage::Error { message });
    }

    /// Keeps trying, since an agent that is shown as online would mislead. A start of the orchestrator does the same.
    async fn disconnect(self) {
        let Shared { store, shutdown, .. } = self.shared;
        while store.disconnect(self.connected, now()).await.is_err() {
            if shutdown.run_until_cancelled(tokio::time::sleep(self.heartbeat_interval())).await.is_none() {
                return;
            }
        }
    }
}

async fn send(sink: &mut Sink, message: &OrchestratorMessage) -> Result<(), axum::Error> {
    sink.send(Message::text(serde_json::to_string(message).map_err(axum::Error::new)?)).await
}

/// Tells the agent why, if it is still listening.
async fn say_farewell(shared: &Shared, sink: &mut Sink, end: &End) {
    let message = match end {
        // The database's own words are for the operator.
        End::Store(error) => {
            shared.store_failed.store(true, Ordering::Relaxed);
            tracing::warn!("the store failed an agent's session: {}", error_chain(error));
            if matches!(error, store::Error::Full) { error_chain(end) } else { end.to_string() }
        }
        _ => error_chain(end),
    };
    let farewell = async {
        let _ = send(sink, &OrchestratorMessage::Error { message }).await;
        sink.close().await
    };
    let _ = timeout(FAREWELL_TIMEOUT, farewell).await;
}
