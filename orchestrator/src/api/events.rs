//! The event stream as server-sent events.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Extension,
    extract::State,
    http::HeaderMap,
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use towline_protocol::{EventKind, api::StreamEvent, error_chain};
use utoipa::IntoParams;

use super::{
    App, Caller,
    input::{Query, parsed},
    problem::Result,
    reference,
};
use crate::{
    Shared,
    store::{Topic, Watch},
    stream::{Interest, Item, Reader},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// For a client that cannot set `Last-Event-ID`.
    after: Option<String>,
    /// With commas between.
    types: Option<String>,
    repo: Option<String>,
    run: Option<String>,
}

struct Follower {
    shared: Arc<Shared>,
    reader: Reader,
    news: Watch,
}

/// Follow the event stream; `Last-Event-ID` resumes it
#[utoipa::path(
    get, path = "/api/v1/events", params(Wanted),
    responses((status = 200, body = StreamEvent, content_type = "text/event-stream"))
)]
pub(super) async fn follow(
    State(shared): App,
    Extension(mut caller): Extension<Caller>,
    headers: HeaderMap,
    Query(wanted): Query<Wanted>,
) -> Result<Response> {
    let mut interest = Interest { repo: wanted.repo, ..Interest::default() };
    for kind in wanted.types.iter().flat_map(|types| types.split(',')) {
        interest.kinds.extend(parsed::<EventKind>("types", Some(kind.trim()))?);
    }
    if let Some(run) = &wanted.run {
        interest.run = Some(reference::run(&shared.store, run).await?);
    }
    let news = shared.store.watch(Topic::Stream);
    let resumed =
        headers.get("last-event-id").map(|id| String::from_utf8_lossy(id.as_bytes())).filter(|id| !id.is_empty());
    let cursor = match parsed("Last-Event-ID", resumed.as_deref().or(wanted.after.as_deref()))? {
        Some(cursor) => cursor,
        None => shared.store.stream_bounds().await?.1,
    };
    // An id without an event, so that a client that is cut off before the first still has a place to resume from.
    let start = stream::iter([Ok(Event::default().id(cursor.to_string()))]);
    let shutdown = shared.shutdown.clone();
    let follower = Follower { shared, reader: Reader::new(interest, cursor), news };
    let events = start.chain(stream::unfold(follower, Follower::next)).take_until(async move {
        shutdown.run_until_cancelled(caller.revoked()).await;
    });
    // The header keeps nginx from holding events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())).into_response())
}

impl Follower {
    /// A failure ends the stream, and the client resumes.
    async fn next(mut self) -> Option<(std::result::Result<Event, Infallible>, Self)> {
        let complain = |error| tracing::warn!("cannot read the event stream: {}", error_chain(&error));
        let (id, name, data) = loop {
            match self.reader.next(&self.shared).await.map_err(complain).ok()? {
                Some(Item::Event(event)) => break (event.id, event.kind.as_str(), serde_json::to_string(&event).ok()?),
                Some(Item::Gap(id)) => break (id, "stream.gap", json!({"id": id, "type": "stream.gap"}).to_string()),
                None => self.news.changed().await,
            }
        };
        Some((Ok(Event::default().id(id.to_string()).event(name).data(data)), self))
    }
}
