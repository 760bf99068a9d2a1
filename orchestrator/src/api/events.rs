//! The event stream as server-sent events, and the routes of outgoing webhooks.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use towline_protocol::{
    EventKind,
    api::{NewSubscription, Page, StreamEvent, Subscription},
    error_chain,
};
use utoipa::IntoParams;

use super::{
    App, Caller,
    input::{Body, Query, Reference, check_text, parsed},
    problem::{Problem, Result},
    reference,
};
use crate::{
    Shared, credentials, now, repo,
    store::{Topic, Watch},
    stream::{Interest, Item, Reader},
};

const MAX_FIELD_BYTES: usize = 2_000;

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

/// Add an outgoing webhook
#[utoipa::path(
    post, path = "/api/v1/webhooks", request_body = NewSubscription,
    responses((status = 201, body = Subscription))
)]
pub(super) async fn subscribe(
    State(shared): App,
    Body(mut new): Body<NewSubscription>,
) -> Result<(StatusCode, Json<Subscription>)> {
    new.url = repo::http_url("url", &new.url).map_err(Problem::invalid)?.into();
    check_text("repo", new.repo.as_deref())?;
    let given = new.secret.take().filter(|secret| !secret.expose().is_empty());
    if new.url.len().max(given.as_ref().map_or(0, |secret| secret.expose().len())) > MAX_FIELD_BYTES {
        return Err(Problem::invalid(format!("`url` and `secret` have at most {MAX_FIELD_BYTES} bytes")));
    }
    let is_wanted = |kind: &EventKind| {
        if new.events.is_empty() { *kind != EventKind::JobOutput } else { new.events.contains(kind) }
    };
    new.events = EventKind::ALL.iter().copied().filter(is_wanted).collect();
    let secret = given.clone().map_or_else(credentials::generate_token, Ok)?;
    let id = shared.store.subscribe(&new, &secret, now()).await?.map_err(Problem::invalid)?;
    let stored = shared.store.subscriber(id).await?.ok_or_else(|| Problem::not_found("outgoing webhook", id))?;
    Ok((StatusCode::CREATED, Json(Subscription { secret: given.is_none().then_some(secret), ..stored.subscription })))
}

/// List outgoing webhooks
#[utoipa::path(get, path = "/api/v1/webhooks", responses((status = 200, body = Page<Subscription>)))]
pub(super) async fn subscriptions(State(shared): App) -> Result<Json<Page<Subscription>>> {
    Ok(Json(Page { items: shared.store.subscriptions().await?, next: None }))
}

/// Remove an outgoing webhook
#[utoipa::path(delete, path = "/api/v1/webhooks/{id}", responses((status = 204)))]
pub(super) async fn unsubscribe(State(shared): App, Reference(reference): Reference) -> Result<StatusCode> {
    match reference.parse() {
        Ok(id) if shared.store.unsubscribe(id).await? => Ok(StatusCode::NO_CONTENT),
        _ => Err(Problem::not_found("outgoing webhook", reference)),
    }
}
