//! Takes a forge's delivery: verifies it, stores it and answers. Nothing here waits for git.

use std::time::Duration;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    App,
    input::Reference,
    problem::{Problem, Result},
    repos,
};
use crate::{
    forge::{self, Sender, Unreadable},
    now,
    store::Arrival,
};

/// The most that GitHub sends.
const MAX_BODY_BYTES: usize = 25 * 1024 * 1024;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// For all bodies together, since each is held before its sender is known.
static ROOM: Semaphore = Semaphore::const_new(8 * MAX_BODY_BYTES);

pub(super) async fn receive(
    State(shared): App,
    Reference(name): Reference,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    // First, so that the sender has done sending and hears any refusal.
    let slow = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    let (body, _room) = tokio::time::timeout(READ_TIMEOUT, read(body)).await.map_err(slow)??;
    let repo = repos::find(&shared, name.trim_end_matches('/')).await?;
    let secrets = repo.secrets().map_err(|lost| Problem::new(StatusCode::SERVICE_UNAVAILABLE, lost))?;
    let unauthorized = |detail| Problem::new(StatusCode::UNAUTHORIZED, detail);
    let sender =
        Sender::of(&headers).ok_or_else(|| unauthorized("the delivery is not signed; give the webhook its secret"))?;
    let secret = secrets.webhook.clone();
    let checked = tokio::task::spawn_blocking(move || {
        secret.is_some_and(|secret| sender.knows(&secret, &body)).then(|| (forge::read(&sender, &body), sender))
    });
    let checked =
        checked.await.map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "reading the body failed"))?;
    let (occurrence, sender) =
        checked.ok_or_else(|| unauthorized("the signature is not that of the repository's secret"))?;
    let occurrence = occurrence.map_err(|fault| match fault {
        Unreadable::Syntax(detail) => Problem::new(StatusCode::BAD_REQUEST, detail),
        Unreadable::Content(detail) => Problem::invalid(detail),
        Unreadable::TooLarge(detail) => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail),
    })?;

    let external_id = sender.delivery.as_deref();
    let arrival =
        Arrival { repo: &repo.name, source: sender.source, external_id, replay_of: None, occurrence: &occurrence };
    let id = shared
        .store
        .receive(arrival, now())
        .await?
        .map_err(|full| Problem::new(StatusCode::TOO_MANY_REQUESTS, full))?;
    Ok((StatusCode::ACCEPTED, Json(json!({"id": id}))))
}

async fn read(body: Body) -> Result<(Vec<u8>, SemaphorePermit<'static>)> {
    let busy = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many large deliveries are arriving; try again");
    let (mut chunks, mut bytes, mut room) = (body.into_data_stream(), Vec::new(), ROOM.try_acquire().map_err(busy)?);
    while let Some(chunk) = chunks.next().await {
        let chunk =
            chunk.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("the body broke off: {error}")))?;
        if bytes.len() + chunk.len() > MAX_BODY_BYTES {
            drop((bytes, room));
            // A sender that is cut off while it writes sees a broken connection instead of the answer.
            let _ =
                tokio::time::timeout(READ_TIMEOUT / 6, chunks.take_while(|it| std::future::ready(it.is_ok())).count())
                    .await;
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than {MAX_BODY_BYTES} bytes"),
            ));
        }
        room.merge(ROOM.try_acquire_many(chunk.len() as u32).map_err(busy)?);
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes, room))
}
