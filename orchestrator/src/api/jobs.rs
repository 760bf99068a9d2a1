//! The routes of jobs and their logs.

use std::{collections::HashSet, sync::Arc};

use axum::{
    Extension, Json,
    body::Body,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::{FutureExt, stream};
use serde::Deserialize;
use towline_protocol::{
    AttemptId, Status,
    api::{CancelRun, Cancellation, Job, LogCursor, LogPage, LogRecord},
    error_chain,
};
use utoipa::IntoParams;

use super::{
    App, Caller,
    input::{self, Query, Reference},
    problem::{Problem, Result},
    reference, runs,
    wait::Wait,
};
use crate::{
    Shared, now,
    store::{Detail, Topic},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct LogPart {
    step: Option<i32>,
    attempt: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Follow {
    cursor: Option<String>,
    wait: Option<f64>,
}

/// A job
#[utoipa::path(get, path = "/api/v1/jobs/{id}", responses((status = 200, body = Job)))]
pub(super) async fn get(State(shared): App, Reference(reference): Reference) -> Result<Json<Job>> {
    let job = find(&shared, &reference).await?;
    if !matches!(job.status, Status::Pending | Status::Queued | Status::Recovering) {
        return Ok(Json(job));
    }
    // Why it waits depends on the rest of its run.
    let mut siblings = runs::view(&shared, job.run_id).await?.jobs.into_iter();
    Ok(Json(siblings.find(|sibling| sibling.id == job.id).unwrap_or(job)))
}

/// Cancel one job, and leave the others of its run
#[utoipa::path(
    post, path = "/api/v1/jobs/{id}/cancel", request_body = CancelRun,
    responses((status = 202, body = Cancellation<Job>))
)]
pub(super) async fn cancel(
    State(shared): App,
    Reference(reference): Reference,
    input::Written(CancelRun { force }): input::Written<CancelRun>,
) -> Result<(StatusCode, Json<Cancellation<Job>>)> {
    let Job { id, run_id, .. } = find(&shared, &reference).await?;
    let has_siblings = runs::view_with(&shared, run_id, Detail::Jobs).await?.jobs.len() > 1;
    if force && has_siblings {
        return Err(Problem::invalid("only a whole run can be cancelled by force"));
    }
    let was_going = shared.store.cancel(run_id, has_siblings.then_some(id), force, now()).await?;
    let job = find(&shared, &id.to_string()).await?;
    Ok((StatusCode::ACCEPTED, Json(Cancellation::new(was_going, job.status, job))))
}

/// Take a job from its agent and queue it again
#[utoipa::path(post, path = "/api/v1/jobs/{id}/requeue", responses((status = 200, body = Job)))]
pub(super) async fn requeue(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Reference(reference): Reference,
) -> Result<Json<Job>> {
    let id = reference::job(&shared.store, &reference).await?;
    match shared.store.requeue(id, &caller.name, now()).await? {
        Ok(()) => find(&shared, &id.to_string()).await.map(Json),
        Err(None) => Err(Problem::not_found("job", id)),
        Err(Some(status)) => {
            let advice = if status.is_final() { "; re-run its run instead" } else { "" };
            Err(Problem::new(
                StatusCode::CONFLICT,
                format!("job {id} is {status}, and not at work on an agent{advice}"),
            ))
        }
    }
}

/// What a job, or one of its steps, has written so far
#[utoipa::path(get, path = "/api/v1/jobs/{id}/log", params(LogPart), responses((status = 200, body = String)))]
pub(super) async fn log(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Reference(reference): Reference,
    Query(part): Query<LogPart>,
) -> Result<Response> {
    let job = find(&shared, &reference).await?;
    if let Some(index) = part.step
        && !job.has_step(index)
    {
        return Err(Problem::not_found("step", format!("{index} in job {}", job.id)));
    }
    let number = part.attempt.unwrap_or(job.attempt);
    let attempts = shared.store.attempts_of(job.id, number).await?.map(|(_, attempts)| attempts).unwrap_or_default();
    let body = match attempts.first() {
        Some(&(first, attempt)) if first == number => {
            let download = Download { shared, caller, attempt, rows: part.step.map(|step| [step].into()), seq: 0 };
            Body::from_stream(stream::try_unfold(download, Download::next))
        }
        _ if part.attempt.is_none() => Body::empty(),
        _ => return Err(Problem::not_found("attempt", format!("{number} of job {}", job.id))),
    };
    Ok(([(header::CONTENT_TYPE, "text/plain; charset=utf-8")], body).into_response())
}

/// Follow a log from a cursor
#[utoipa::path(get, path = "/api/v1/jobs/{id}/log/records", params(Follow), responses((status = 200, body = LogPage)))]
pub(super) async fn log_records(
    State(shared): App,
    Reference(reference): Reference,
    Query(follow): Query<Follow>,
) -> Result<Json<LogPage>> {
    let cursor = follow.cursor.map_or(Ok(LogCursor::default()), |cursor| cursor.parse());
    let cursor = cursor.map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "`cursor` is not the `next` of a page"))?;
    let id = reference::job(&shared.store, &reference).await?;
    let mut wait = Wait::new(&shared, Topic::Job(id), follow.wait);
    loop {
        let page = shared.logs.page(id, cursor).await?.ok_or_else(|| Problem::not_found("job", id))?;
        if page.done || !page.items.is_empty() || !wait.changed().await {
            return Ok(Json(page));
        }
    }
}

pub(crate) async fn find(shared: &Shared, reference: &str) -> Result<Job> {
    let id = reference::job(&shared.store, reference).await?;
    shared.store.job(id).await?.ok_or_else(|| Problem::not_found("job", id))
}

/// Reads a piece only when the client has taken the last one.
struct Download {
    shared: Arc<Shared>,
    caller: Caller,
    attempt: AttemptId,
    /// The chosen step, and those inside it that have begun so far.
    rows: Option<HashSet<i32>>,
    seq: u64,
}

impl Download {
    /// An error breaks the response off, so that a part of a log never passes for the whole.
    async fn next(mut self) -> std::result::Result<Option<(String, Self)>, &'static str> {
        if self.caller.revoked().now_or_never().is_some() {
            return Err("the token was revoked");
        }
        let records = self.shared.logs.read(self.attempt, self.seq).await.map_err(|error| {
            tracing::warn!(attempt = %self.attempt, "cannot read a log: {}", error_chain(&error));
            "cannot read the log"
        })?;
        let Some(&(last_seq, _)) = records.last() else { return Ok(None) };
        self.seq = last_seq;
        let texts = records.into_iter().filter_map(|(_, record)| match (record, &mut self.rows) {
            (LogRecord::Output { text, .. }, None) => Some(text),
            (LogRecord::Output { step_index, text, .. }, Some(rows)) => rows.contains(&step_index).then_some(text),
            (LogRecord::Step(step), Some(rows)) => {
                if step.parent.is_some_and(|parent| rows.contains(&parent.cast_signed())) {
                    rows.insert(step.index.cast_signed());
                }
                None
            }
            (LogRecord::Step(_), None) => None,
        });
        Ok(Some((texts.collect(), self)))
    }
}
