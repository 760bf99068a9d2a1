//! A session over plain HTTP, by the routes for agents that pull.

use std::{
    collections::HashMap,
    convert::Infallible,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::Context;
use futures_util::{StreamExt, stream::FuturesUnordered};
use reqwest::{Method, RequestBuilder, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::{json, value::RawValue};
use tokio::time::{Instant, sleep, sleep_until};
use towline_protocol::{
    AgentId, AttemptId, JobId, Secret,
    api::Page,
    pull::{Claim, NewPuller, Opening, Puller, Standing},
    session::{AgentMessage, MISSED_HEARTBEATS, Registration, heartbeat_interval},
};

use super::{CLOSE_TIMEOUT, outflow::Outflow, refusal, registration, take};
use crate::{Shared, attempt::Attempt, roster::State};

const LIST_WAIT: Duration = Duration::from_secs(25);
/// Where the orchestrator has no room to hold a request, or no job of its list can be claimed.
const PAUSE: Duration = Duration::from_secs(1);
/// Beyond the time that a request is held, and for each part of a slow upload.
const PATIENCE: Duration = Duration::from_secs(20);
const SLOWEST_BYTES_PER_SECOND: u64 = 16 * 1024;

pub(super) struct Poller {
    id: AgentId,
    heartbeat: Duration,
    /// As the orchestrator has been told.
    was_draining: bool,
    claims: Mutex<HashMap<AttemptId, Secret>>,
}

impl Poller {
    /// Returns the interval of heartbeats. Each attempt's cursor is then the orchestrator's.
    pub(super) async fn register(shared: &Shared) -> anyhow::Result<(Self, Duration)> {
        let Registration { key, name, labels, capabilities, slots, draining, problem, attempts, lease_seconds, .. } =
            registration(shared);
        let new = NewPuller {
            name,
            labels,
            capabilities,
            slots: Some(slots),
            key,
            lease_seconds,
            draining,
            problem,
            attempts: Some(attempts),
        };
        let request = shared.http.request(Method::POST, &["pull", "agents"]).json(&new);
        let Puller { id, lease_seconds, claims: resumed } =
            ask(request, PATIENCE, &[]).await?.context("it gave no id")?;
        let mut claims = HashMap::new();
        for claim in resumed {
            let attempt = claim.standing.cursor.attempt_id;
            shared.roster.get(attempt).inspect(|attempt| take_standing(attempt, claim.standing));
            claims.insert(attempt, claim.claim_id);
        }
        let heartbeat = heartbeat_interval(Duration::from_secs(lease_seconds.max(1)));
        Ok((Self { id, heartbeat, was_draining: draining, claims: Mutex::new(claims) }, heartbeat))
    }

    /// An error is why the session broke before `finished`.
    pub(super) async fn hold(
        mut self,
        shared: &Arc<Shared>,
        mut finished: Pin<&mut impl Future<Output = ()>>,
    ) -> anyhow::Result<()> {
        loop {
            tokio::select! {
                result = self.claim_jobs(shared) => result?,
                Err(failure) = self.send_journals(shared) => return Err(failure),
                Err(failure) = self.send_heartbeats(shared) => return Err(failure),
                () = &mut finished => break,
            }
            // That is how the orchestrator learns that it drains.
            self = Self::register(shared).await?.0;
        }
        let farewell = shared.http.request(Method::DELETE, &["pull", "agents", &self.id.to_string()]);
        let _ = farewell.timeout(CLOSE_TIMEOUT).send().await;
        Ok(())
    }

    /// Until it has begun to drain, or has recovered.
    async fn claim_jobs(&self, shared: &Arc<Shared>) -> anyhow::Result<()> {
        let (id, mut roster) = (self.id.to_string(), shared.roster.subscribe());
        if self.was_draining {
            return Ok(roster.wait_for(|state| !state.is_closed()).await.map(drop)?);
        }
        loop {
            let list = async {
                let has_room = |state: &State| state.active.len() < shared.roster.slots as usize;
                shared.roster.subscribe().wait_for(has_room).await.map(drop)?;
                let request = shared.http.request(Method::GET, &["pull", "agents", &id, "jobs"]);
                let request = request.query(&[("wait", LIST_WAIT.as_secs())]);
                ask::<Page<Opening>>(request, LIST_WAIT + PATIENCE, &[StatusCode::TOO_MANY_REQUESTS]).await
            };
            let openings = tokio::select! {
                biased;
                () = async { drop(roster.wait_for(State::is_closed).await) } => return Ok(()),
                page = list => page?.map(|page| page.items),
            };
            let mut is_stuck = openings.as_ref().is_none_or(|openings| !openings.is_empty());
            for opening in openings.into_iter().flatten().take_while(|_| shared.roster.refusal().is_none()) {
                let request = shared
                    .http
                    .request(Method::POST, &["pull", "agents", &id, "jobs", &opening.id.to_string(), "claim"]);
                if let Some(claim) =
                    ask::<Box<RawValue>>(request, 3 * PATIENCE, &[StatusCode::CONFLICT, StatusCode::NOT_FOUND]).await?
                {
                    is_stuck &= !self.start(shared, opening.id, claim.get()).await?;
                }
            }
            if is_stuck {
                sleep(PAUSE.mul_f64(fastrand::f64() / 4.0)).await;
            }
        }
    }

    /// Tells whether it has taken the job.
    async fn start(&self, shared: &Arc<Shared>, job_id: JobId, claim: &str) -> anyhow::Result<bool> {
        #[derive(serde::Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Head {
            claim_id: Secret,
        }

        let (claim_id, reason) = match serde_json::from_str(claim) {
            Ok(Claim { claim_id, job, .. }) => {
                self.claims().insert(job.attempt.attempt_id, claim_id.clone());
                let AgentMessage::JobReject { reason, .. } = take(shared, job) else { return Ok(true) };
                (claim_id, reason)
            }
            Err(error) => (serde_json::from_str::<Head>(claim)?.claim_id, super::unreadable(&error)),
        };
        let request = shared.http.request(Method::PUT, &["pull", "jobs", &job_id.to_string(), "status"]);
        let request = request.json(&json!({"claimId": claim_id, "status": "queued", "error": reason}));
        ask::<Standing>(request, PATIENCE, &[StatusCode::CONFLICT]).await?;
        sleep(PAUSE).await;
        Ok(false)
    }

    async fn send_journals(&self, shared: &Shared) -> anyhow::Result<Infallible> {
        let (mut roster, mut outflow) = (shared.roster.subscribe(), Outflow::default());
        roster.mark_changed();
        loop {
            let (attempt, lines) = tokio::select! {
                biased;
                Ok(()) = roster.changed() => {
                    shared.roster.read(|state| outflow.follow(state.attempts.values()));
                    continue;
                }
                next = outflow.next() => next.context("cannot read a journal")?,
            };
            if !lines.is_empty() {
                let head = format!(r#"{{"claimId":{},"messages":["#, self.claim_of(&attempt));
                let body = [head.as_bytes(), &lines.join(&b','), b"]}"].concat();
                let patience = PATIENCE + Duration::from_secs(body.len() as u64 / SLOWEST_BYTES_PER_SECOND);
                take_standing(&attempt, tell(shared, &attempt, "messages", body, patience).await?);
            }
        }
    }

    async fn send_heartbeats(&self, shared: &Shared) -> anyhow::Result<Infallible> {
        let (mut roster, mut beating, mut known) = (shared.roster.subscribe(), FuturesUnordered::new(), Vec::new());
        loop {
            let attempts = roster.borrow_and_update().attempts.clone();
            beating.extend(
                attempts
                    .values()
                    .filter(|it| !known.contains(&it.ids.attempt_id))
                    .map(|it| self.beat(shared, it.clone())),
            );
            known = attempts.into_keys().collect();
            tokio::select! {
                Some(ended) = beating.next() => {
                    let attempt = ended?;
                    self.claims().remove(&attempt);
                }
                _ = roster.changed() => {}
            }
        }
    }

    /// Until the orchestrator has all of it. Each is held there, so that a cancel comes at once.
    async fn beat(&self, shared: &Shared, attempt: Arc<Attempt>) -> anyhow::Result<AttemptId> {
        let beat = async {
            loop {
                let body = json!({"claimId": self.claim_of(&attempt), "wait": self.heartbeat.as_secs_f64()});
                let (due, patience) = (Instant::now() + self.heartbeat, self.heartbeat * MISSED_HEARTBEATS);
                // Not its cursor, which may be older than that of an answer to messages.
                let stop = tell(shared, &attempt, "heartbeat", body.to_string().into(), patience).await?.cursor.stop;
                match stop.filter(|&stop| Some(stop) > attempt.progress().stop) {
                    Some(stop) => attempt.stop(stop),
                    None => sleep_until(due).await,
                }
            }
        };
        tokio::select! {
            biased;
            _ = attempt.wait_until(|progress| progress.complete) => Ok(attempt.ids.attempt_id),
            failure = beat => failure,
        }
    }

    fn claim_of(&self, attempt: &Attempt) -> serde_json::Value {
        json!(self.claims().get(&attempt.ids.attempt_id))
    }

    fn claims(&self) -> MutexGuard<'_, HashMap<AttemptId, Secret>> {
        self.claims.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn take_standing(attempt: &Attempt, Standing { cursor, emitted, .. }: Standing) {
    emitted.into_iter().for_each(|response| attempt.take_response(response));
    attempt.acknowledge(cursor);
}

/// A stale claim is answered too, and its log is still taken.
async fn tell(
    shared: &Shared,
    attempt: &Attempt,
    route: &str,
    body: Vec<u8>,
    patience: Duration,
) -> anyhow::Result<Standing> {
    let request = shared.http.request(Method::POST, &["pull", "jobs", &attempt.ids.job_id.to_string(), route]);
    let request = request.header(header::CONTENT_TYPE, "application/json").body(body).timeout(patience);
    let response = request.send().await.map_err(reqwest::Error::without_url)?;
    if !response.status().is_success() && response.status() != StatusCode::CONFLICT {
        return Err(refusal(response).await);
    }
    response.json().await.context("it does not know the claim")
}

/// `None` for an answer that is `expected` now and then.
async fn ask<T: DeserializeOwned>(
    request: RequestBuilder,
    patience: Duration,
    expected: &[StatusCode],
) -> anyhow::Result<Option<T>> {
    let response = request.timeout(patience).send().await.map_err(reqwest::Error::without_url)?;
    match response.status() {
        status if status.is_success() => Ok(Some(response.json().await?)),
        status if expected.contains(&status) => {
            if status == StatusCode::TOO_MANY_REQUESTS {
                sleep(PAUSE).await;
            }
            Ok(None)
        }
        _ => Err(refusal(response).await),
    }
}
