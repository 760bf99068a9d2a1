//! The routes by which a worker in any language pulls its jobs. They are the WebSocket's claim, lease and report.

use std::time::Duration;

use axum::{Extension, Json, extract::State, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use towline_protocol::{
    AgentId, AttemptId, ExitReason, JobId, Secret, Status, Transport,
    api::Page,
    journal::{Entry, JobReport},
    pull::{self, Claim, Heartbeat, MAX_WAIT_SECONDS, Messages, NewPuller, NewStatus, Opening, ResumedClaim, Standing},
    session::{MAX_AGENT_FRAME_BYTES, PROTOCOL_VERSION, Registration},
    spec::normalize_labels,
};
use utoipa::IntoParams;

use super::{
    App, Caller,
    input::{Body, Query, Reference, limit_of},
    problem::{Problem, Result},
    wait::{Wait, hold},
};
use crate::{
    Shared, now, session,
    store::{Puller, Receipt, Topic},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// Seconds to wait for one, up to 55.
    wait: Option<f64>,
    limit: Option<usize>,
}

/// Register an agent that pulls
#[utoipa::path(post, path = "/api/v1/pull/agents", request_body = NewPuller, responses((status = 201, body = pull::Puller)))]
pub(super) async fn register(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Body(new): Body<NewPuller>,
) -> Result<(StatusCode, Json<pull::Puller>)> {
    let NewPuller { name, labels, capabilities, slots, key, lease_seconds, draining, problem, attempts } = new;
    let registration = Registration {
        protocol_version: PROTOCOL_VERSION,
        key,
        name,
        labels: normalize_labels(labels),
        any_label: false,
        fallback_labels: Vec::new(),
        capabilities,
        slots: slots.unwrap_or(1),
        draining,
        problem,
        attempts: attempts.clone().unwrap_or_default(),
        lease_seconds,
    };
    session::check(&registration).map_err(Problem::invalid)?;
    let (store, lease, identity) =
        (&shared.store, shared.leases.granted(lease_seconds), session::identity(&registration, &caller));
    let id = store.register(&identity, &registration, (Transport::Poll, lease), now()).await?.agent;
    let (puller, mut claims) = (find(&shared, id).await?, Vec::new());
    if let Some(attempts) = attempts {
        store.resume_jobs(id, &attempts, crate::store::Began::now(), now()).await?;
        for attempt in attempts {
            let standing = standing(store.report(id, attempt, Vec::new(), lease.length, now()).await?);
            claims.push(ResumedClaim { claim_id: puller.claim_id(attempt), standing });
        }
    }
    Ok((StatusCode::CREATED, Json(pull::Puller { id, lease_seconds: lease.length.as_secs(), claims })))
}

/// Show an agent as offline at once
#[utoipa::path(delete, path = "/api/v1/pull/agents/{id}", responses((status = 204)))]
pub(super) async fn leave(State(shared): App, Reference(id): Reference<AgentId>) -> Result<StatusCode> {
    shared.store.note_departure(&find(&shared, id).await?, now()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The queued jobs that an agent may claim, the next first
#[utoipa::path(
    get, path = "/api/v1/pull/agents/{id}/jobs", params(Wanted), responses((status = 200, body = Page<Opening>))
)]
pub(super) async fn list(
    State(shared): App,
    Reference(id): Reference<AgentId>,
    Query(Wanted { wait, limit }): Query<Wanted>,
) -> Result<Json<Page<Opening>>> {
    let (patience, limit) = (patience(wait), limit_of(limit));
    let (mut wait, mut orders) =
        (Wait::new(&shared, Topic::Queue, Some(patience.as_secs_f64())), shared.store.watch(Topic::Agent(id)));
    let (mut puller, mut place) = (find(&shared, id).await?, None);
    shared.store.note_presence(&puller, patience, now()).await?;
    loop {
        let items = shared.store.openings(&puller, limit).await?;
        if !items.is_empty() || !wait.has_time() {
            return Ok(Json(Page { items, next: None }));
        }
        hold(&shared, &mut place)?;
        tokio::select! {
            is_news = wait.changed() => if !is_news { return Ok(Json(Page { items, next: None })) },
            () = orders.changed() => puller = find(&shared, id).await?,
        }
    }
}

/// Claim a job; 409 where another has won
#[utoipa::path(post, path = "/api/v1/pull/agents/{id}/jobs/{jobId}/claim", responses((status = 200, body = Claim)))]
pub(super) async fn claim(
    State(shared): App,
    Reference((id, job)): Reference<(AgentId, JobId)>,
) -> Result<Json<Claim>> {
    let (store, puller) = (&shared.store, find(&shared, id).await?);
    let (head, status) = store.as_head(job).await?.ok_or_else(|| Problem::not_found("job", job))?;
    let taken = || Problem::new(StatusCode::CONFLICT, format!("job {job} is not queued; another agent may have it"));
    if status != Status::Queued {
        return Err(taken());
    } else if let Some(missing) = puller.offer.missing_capability(head.demand()) {
        return Err(Problem::new(StatusCode::FORBIDDEN, format!("job {job} needs the capability {missing}")));
    } else if !puller.fits(&head) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("job {job} needs the labels {}", head.labels.join(", ")),
        ));
    } else if puller.offer.draining {
        return Err(Problem::new(StatusCode::CONFLICT, "this agent is draining"));
    }
    let mut credential = Ok(None);
    if let Some(id) = head.repo_id
        && let Some(repo) = store.repo(id).await?
    {
        credential = shared.tokens.credential(&shared.outbound, &repo).await;
        if shared.tokens.credential_at_hand(&repo).is_some_and(|it| it.is_err_and(|setback| setback.passes_for(&repo)))
        {
            return Err(Problem::new(StatusCode::CONFLICT, format!("job {job} waits for its forge")));
        }
    }
    store.note_presence(&puller, Duration::ZERO, now()).await?;
    let mut job = store.claim(&head, id, puller.lease, now()).await?.ok_or_else(taken)?;
    job.source.iter_mut().for_each(|source| source.set_credential(credential.clone()));
    job.lease_ms = puller.lease.as_millis().try_into().ok();
    Ok(Json(Claim { claim_id: puller.claim_id(job.attempt.attempt_id), lease_seconds: puller.lease.as_secs(), job }))
}

/// Renew a claim's lease; 409 where it is stale
#[utoipa::path(
    post, path = "/api/v1/pull/jobs/{jobId}/heartbeat", request_body = Heartbeat,
    responses((status = 200, body = Standing))
)]
pub(super) async fn heartbeat(
    State(shared): App,
    Reference(job): Reference<JobId>,
    Body(Heartbeat { claim_id, wait }): Body<Heartbeat>,
) -> Result<Json<Standing>> {
    let (puller, attempt) = claimant(&shared, job, &claim_id).await?;
    // The lease is renewed only at its beginning, so one that has died meanwhile gains no time.
    let mut wait =
        Wait::new(&shared, Topic::Agent(puller.id), Some(patience(wait).min(puller.lease / 2).as_secs_f64()));
    let beat = async || shared.store.report(puller.id, attempt, Vec::new(), puller.lease, now()).await;
    let (receipt, mut place) = (beat().await?, None);
    // Without a place it is only answered sooner.
    if !receipt.was_stale && wait.has_time() && hold(&shared, &mut place).is_ok() {
        while wait.changed().await {
            if shared.store.leases_of(puller.id).await?.get(&attempt) != Some(&receipt.cursor.stop) {
                return answer(beat().await?);
            }
        }
    }
    answer(receipt)
}

/// Journal entries of a claim; 409 where it is stale
#[utoipa::path(
    post, path = "/api/v1/pull/jobs/{jobId}/messages", request_body = Messages,
    responses((status = 200, body = Standing))
)]
pub(super) async fn messages(
    State(shared): App,
    Reference(job): Reference<JobId>,
    Body(Messages { claim_id, messages }): Body<Messages>,
) -> Result<Json<Standing>> {
    let (puller, attempt) = claimant(&shared, job, &claim_id).await?;
    let read = |(place, message): (usize, Box<RawValue>)| {
        entry_of(message.get(), attempt).map_err(|fault| Problem::invalid(format!("message {place}: {fault}")))
    };
    let entries = (1..).zip(messages).map(read).collect::<Result<Vec<_>>>()?;
    answer(shared.store.report(puller.id, attempt, entries, puller.lease, now()).await?)
}

/// Say that a claimed job runs or has ended, or give it back; 409 where the claim is stale
#[utoipa::path(
    put, path = "/api/v1/pull/jobs/{jobId}/status", request_body = NewStatus,
    responses((status = 200, body = Standing))
)]
pub(super) async fn set_status(
    State(shared): App,
    Reference(job): Reference<JobId>,
    Body(NewStatus { claim_id, status, exit_reason, error, outputs }): Body<NewStatus>,
) -> Result<Json<Standing>> {
    let (store, (puller, attempt)) = (&shared.store, claimant(&shared, job, &claim_id).await?);
    let base = match status {
        Status::Running => JobReport::RUNNING,
        Status::Success => JobReport::SUCCESS,
        Status::Failed => JobReport::failed(exit_reason.unwrap_or(ExitReason::Error), ""),
        Status::Cancelled => JobReport::CANCELLED,
        Status::Skipped => JobReport::skipped(""),
        Status::Queued => {
            let beat = async || store.report(puller.id, attempt, Vec::new(), puller.lease, now()).await;
            answer(beat().await?).map(drop)?;
            store.reject(puller.id, attempt, error.as_deref().unwrap_or("it gave it back"), now()).await?;
            let begun = || Problem::new(StatusCode::CONFLICT, "a job that has begun cannot be given back");
            return Some(beat().await?).filter(|it| it.was_stale).map(|it| Json(standing(it))).ok_or_else(begun);
        }
        _ => return Err(Problem::invalid("`status` is running, success, failed, cancelled, skipped or queued")),
    };
    let report = JobReport { error, outputs: outputs.unwrap_or_default(), ..base };
    answer(store.set_status(attempt, report, puller.lease, now()).await?)
}

fn patience(seconds: Option<f64>) -> Duration {
    Duration::try_from_secs_f64(seconds.unwrap_or(0.0).min(MAX_WAIT_SECONDS.into())).unwrap_or_default()
}

async fn find(shared: &Shared, id: AgentId) -> Result<Puller> {
    let puller = shared.store.puller(id, shared.leases.default).await?;
    puller
        .filter(|it| it.transport == Transport::Poll)
        .ok_or_else(|| Problem::not_found("agent that pulls with the id", id))
}

async fn claimant(shared: &Shared, job: JobId, claim: &Secret) -> Result<(Puller, AttemptId)> {
    let unknown = || Problem::new(StatusCode::CONFLICT, format!("this is no claim of job {job}"));
    let (puller, attempt) = shared.store.claimant(job, claim, shared.leases.default).await?.ok_or_else(unknown)?;
    shared.store.note_presence(&puller, Duration::ZERO, now()).await?;
    Ok((puller, attempt))
}

fn entry_of(json: &str, attempt: AttemptId) -> std::result::Result<Entry, String> {
    if json.len() > MAX_AGENT_FRAME_BYTES {
        return Err(format!("it is larger than {MAX_AGENT_FRAME_BYTES} bytes"));
    }
    let filled_in = |_| {
        let mut fields: serde_json::Map<_, _> = serde_json::from_str(json)?;
        fields.entry("attemptId").or_insert(json!(attempt));
        fields.entry("timestamp").or_insert(json!(now()));
        serde_json::from_value(Value::Object(fields))
    };
    match Entry::decode(json).or_else(filled_in).map_err(|error| error.to_string())? {
        Entry { seq: 0, .. } => Err("`seq` counts from 1".to_owned()),
        Entry { attempt_id, .. } if attempt_id != attempt => Err("it is of another attempt".to_owned()),
        entry => Ok(entry),
    }
}

fn standing(Receipt { cursor, emitted, .. }: Receipt) -> Standing {
    Standing { cancel: cursor.stop.is_some(), cursor, emitted }
}

fn answer(receipt: Receipt) -> Result<Json<Standing>> {
    match (receipt.was_stale, receipt.refused.clone(), standing(receipt)) {
        (true, _, standing) => Err(Problem::new(StatusCode::CONFLICT, "this claim is stale").with(&standing)),
        (_, Some(fault), standing) => Err(Problem::invalid(fault).with(&standing)),
        (.., standing) => Ok(Json(standing)),
    }
}
