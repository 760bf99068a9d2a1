//! A job's conversation as JSON lines.

use std::sync::Arc;

use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde::Deserialize;
use towline_protocol::{
    JobId,
    api::{LogCursor, MessageLine},
};
use utoipa::IntoParams;

use super::{
    App, Caller,
    input::{Query, Reference},
    problem::{Problem, Result},
    reference,
};
use crate::{
    Shared,
    store::{Topic, Watch},
};

/// Each may have 128 KiB.
const AT_ONCE: usize = 50;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Part {
    /// A line's `cursor`.
    after: Option<String>,
    /// Go on until the job has ended.
    #[serde(default)]
    follow: bool,
    limit: Option<usize>,
}

struct Reader {
    shared: Arc<Shared>,
    caller: Caller,
    job: JobId,
    cursor: LogCursor,
    left: usize,
    news: Option<Watch>,
}

/// What a job's coding agents have said, one message a line
#[utoipa::path(
    get, path = "/api/v1/jobs/{id}/messages", params(Part),
    responses((status = 200, body = MessageLine, content_type = "application/x-ndjson"))
)]
pub(super) async fn messages(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Reference(job): Reference,
    Query(Part { after, follow, limit }): Query<Part>,
) -> Result<Response> {
    let cursor = after.map_or(Ok(LogCursor::default()), |cursor| cursor.parse());
    let cursor =
        cursor.map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "`after` is not the `cursor` of a message"))?;
    let job = reference::job(&shared.store, &job).await?;
    let news = follow.then(|| shared.store.watch(Topic::Job(job)));
    let reader = Reader { shared, caller, job, cursor, left: limit.unwrap_or(usize::MAX), news };
    let headers = [(header::CONTENT_TYPE.as_str(), "application/x-ndjson"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(stream::try_unfold(reader, Reader::next))).into_response())
}

impl Reader {
    /// An error breaks the response off, so that a part never passes for the whole.
    async fn next(mut self) -> std::result::Result<Option<(Vec<u8>, Self)>, String> {
        while self.left > 0 {
            let read = self.shared.store.messages(self.job, self.cursor, self.left.min(AT_ONCE)).await;
            let Some((status, lines)) = read.map_err(|error| Problem::from(error).detail)? else { break };
            let is_over = lines.is_empty() && (status.is_final() || self.news.is_none());
            let news = async {
                if let Some(news) = self.news.as_mut().filter(|_| lines.is_empty() && !is_over) {
                    news.changed().await;
                }
            };
            tokio::select! {
                biased;
                () = self.caller.revoked() => return Err("the token was revoked".to_owned()),
                () = news => {}
                () = self.shared.shutdown.cancelled() => return Err("the orchestrator is stopping".to_owned()),
            }
            if let Some(last) = lines.last() {
                (self.cursor, self.left) = (last.cursor.parse().unwrap_or(self.cursor), self.left - lines.len());
                let text: String = lines.iter().map(|line| format!("{}\n", serde_json::json!(line))).collect();
                return Ok(Some((text.into_bytes(), self)));
            } else if is_over {
                break;
            }
        }
        Ok(None)
    }
}
