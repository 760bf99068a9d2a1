//! The session with the orchestrator, made again for ever. Whatever breaks it, the next one resumes.

mod backoff;
mod outflow;
mod poll;
mod socket;
mod window;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use reqwest::{Response, StatusCode};
use tokio::time::{Instant, sleep, timeout};
use towline_protocol::{
    Transport,
    api::Problem,
    session::{AgentMessage, Dispatch, PROTOCOL_VERSION, Registration},
};

pub(crate) use self::socket::Socket;
use self::{backoff::Backoff, poll::Poller};
use crate::{Shared, background, job, journal::Journal, room};

const REGISTER_TIMEOUT: Duration = Duration::from_secs(20);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// The agent's own settings are at fault, so trying again at once would not help.
#[derive(Debug, thiserror::Error)]
#[error("it refused the token: {0}")]
struct Refused(String);

enum Link {
    Socket(Socket),
    Poll(Poller),
}

/// Holds a session until `finished`.
pub(crate) async fn keep_connected(shared: &Arc<Shared>, finished: impl Future<Output = ()>) -> anyhow::Result<()> {
    let mut finished = std::pin::pin!(finished);
    let (mut backoff, mut last_complaint) = (Backoff::default(), String::new());
    loop {
        let registered = tokio::select! {
            registered = register(shared) => registered.with_context(|| format!("cannot connect to {}", shared.config.url)),
            () = &mut finished => return Ok(()),
        };
        let failure = match registered {
            Ok((link, heartbeat)) => {
                let (began, labels) = (Instant::now(), shared.labels.join(", "));
                tracing::info!("connected to {} as {} with the labels {labels}", shared.config.url, shared.name);
                last_complaint.clear();
                shared.roster.set_connected(true);
                let result = match link {
                    Link::Socket(socket) => socket::hold(shared, socket, heartbeat, finished.as_mut()).await,
                    Link::Poll(poller) => poller.hold(shared, finished.as_mut()).await,
                };
                shared.roster.set_connected(false);
                let Err(failure) = result else { return Ok(()) };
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

/// With the interval of heartbeats.
async fn register(shared: &Shared) -> anyhow::Result<(Link, Duration)> {
    let registered = async {
        match shared.config.transport {
            Transport::Websocket => socket::register(shared).await.map(|(it, beat)| (Link::Socket(it), beat)),
            _ => Poller::register(shared).await.map(|(it, beat)| (Link::Poll(it), beat)),
        }
    };
    timeout(REGISTER_TIMEOUT, registered).await.unwrap_or_else(|_| Err(anyhow!("it does not answer")))
}

fn registration(shared: &Shared) -> Registration {
    let (draining, problem, attempts) = shared
        .roster
        .read(|state| (state.is_closed(), state.problem.clone(), state.attempts.keys().copied().collect()));
    Registration {
        protocol_version: PROTOCOL_VERSION,
        key: Some(shared.data.key.clone()),
        name: shared.name.clone(),
        labels: shared.labels.clone(),
        any_label: shared.config.any_label,
        fallback_labels: shared.fallback_labels.clone(),
        capabilities: towline_protocol::capability::ALL.iter().map(|&name| name.to_owned()).collect(),
        slots: shared.roster.slots,
        draining,
        problem,
        attempts,
        lease_seconds: shared.config.lease_seconds,
    }
}

/// What an answer that is no success says.
async fn refusal(response: Response) -> anyhow::Error {
    let status = response.status();
    let detail = response.json::<Problem>().await.map(|problem| problem.detail);
    match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            Refused(detail.unwrap_or_else(|_| status.to_string())).into()
        }
        _ => anyhow!(detail.unwrap_or_else(|_| format!("it answers {status}"))),
    }
}

/// Starts the job, or says why not. A repeated dispatch is only acknowledged again.
fn take(shared: &Arc<Shared>, dispatch: Dispatch) -> AgentMessage {
    let attempt_id = dispatch.attempt.attempt_id;
    if shared.roster.get(attempt_id).is_some() {
        return AgentMessage::JobAck { attempt_id };
    }
    if let Some(problem) = room::problem(shared) {
        shared.roster.set_problem(Some(problem));
    }
    if let Some(reason) = shared.roster.refusal() {
        return AgentMessage::JobReject { attempt_id, reason: reason.to_owned() };
    }
    match Journal::create(&shared.data.journals(), dispatch.attempt, shared.config.max_backlog_bytes) {
        Ok(journal) => {
            shared.roster.take_slot(journal.attempt().clone());
            background::spawn(job::run(shared.clone(), dispatch, journal));
            AgentMessage::JobAck { attempt_id }
        }
        Err(error) => {
            tracing::error!("rejected a job, for want of a journal: {error}");
            AgentMessage::JobReject { attempt_id, reason: format!("it cannot create a journal: {error}") }
        }
    }
}

/// The reason for giving a job back.
fn unreadable(error: &serde_json::Error) -> String {
    // The parser's words could quote a secret.
    tracing::error!("rejected a job that cannot be read, at column {}", error.column());
    "it cannot read the job, which may be of a newer version".to_owned()
}
