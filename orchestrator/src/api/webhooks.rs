//! Takes a forge's delivery: verifies it, stores it and answers. Nothing here waits for git.

use std::time::Duration;

use axum::{
    Json,
    body::{Body, BodyDataStream},
    extract::State,
    http::{HeaderMap, StatusCode},
};
use futures_util::{StreamExt, stream::Fuse};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};
use towline_protocol::{DeliveryId, api::Accepted};

use super::{
    App,
    input::Reference,
    problem::{Problem, Result},
    repos,
};
use crate::{
    Shared,
    forge::{self, Sender, Unreadable},
    now,
    store::Arrival,
};

/// The most that GitHub sends.
const MAX_BODY_BYTES: usize = 25 * 1024 * 1024;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// A body is held before its sender is known, so all together have only so many shares of memory. Each has its
/// first for free, so that large ones cannot shut the usual ones out.
const SHARE_BYTES: usize = 256 * 1024;
static ROOM: Semaphore = Semaphore::const_new(8 * MAX_BODY_BYTES / SHARE_BYTES);

/// Take a forge's delivery, signed as that forge signs
#[utoipa::path(post, path = "/webhooks/{*name}", request_body = Object, responses((status = 202, body = Accepted)))]
pub(super) async fn receive(
    State(shared): App,
    Reference(name): Reference,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Accepted>)> {
    let mut chunks = body.into_data_stream().fuse();
    let result = take(&shared, name.trim_end_matches('/'), &headers, &mut chunks).await;
    // A sender that is cut off while it writes sees a broken connection instead of the refusal.
    let _ = timeout(DRAIN_TIMEOUT, chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).count()).await;
    result.map(|id| (StatusCode::ACCEPTED, Json(Accepted { id })))
}

async fn take(
    shared: &Shared,
    name: &str,
    headers: &HeaderMap,
    chunks: &mut Fuse<BodyDataStream>,
) -> Result<DeliveryId> {
    let repo = repos::find(shared, name).await?;
    let secrets = repo.secrets().map_err(|lost| Problem::new(StatusCode::SERVICE_UNAVAILABLE, lost))?;
    let refuse = async |detail| {
        shared.store.note_refusal(&repo, now()).await?;
        Err(Problem::new(StatusCode::UNAUTHORIZED, detail))
    };
    let Some(sender) = Sender::of(headers) else {
        return refuse("the delivery is not signed; give the webhook its secret").await;
    };
    let slow = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    let (body, _room) = timeout(READ_TIMEOUT, read(chunks)).await.map_err(slow)??;
    let secret = secrets.webhook.clone();
    let checked = tokio::task::spawn_blocking(move || {
        secret.is_some_and(|secret| sender.knows(&secret, &body)).then(|| (forge::read(&sender, &body), sender))
    });
    let checked =
        checked.await.map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "reading the body failed"))?;
    let Some((occurrence, sender)) = checked else {
        return refuse("the signature is not that of the repository's secret").await;
    };
    let mut occurrence = occurrence.map_err(|fault| match fault {
        Unreadable::Syntax(detail) => Problem::new(StatusCode::BAD_REQUEST, detail),
        Unreadable::Content(detail) => Problem::invalid(detail),
        Unreadable::TooLarge(detail) => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail),
    })?;

    forge::complete_labels(shared, &repo, &mut occurrence).await;
    let known = shared.store.known_ref(repo.id, &occurrence.lane()).await?;
    let (occurrence, others) = forge::tell_changes(occurrence, known);
    let external_id = sender.delivery.as_deref();
    let arrival =
        Arrival { repo: &repo.name, source: sender.source, external_id, replay_of: None, occurrence: &occurrence };
    shared
        .store
        .receive(arrival, &others, now())
        .await?
        .map_err(|full| Problem::new(StatusCode::TOO_MANY_REQUESTS, full))
}

async fn read(chunks: &mut Fuse<BodyDataStream>) -> Result<(Vec<u8>, Vec<SemaphorePermit<'static>>)> {
    let busy = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many large deliveries are arriving; try again");
    let (mut bytes, mut room) = (Vec::new(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk =
            chunk.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("the body broke off: {error}")))?;
        let length = bytes.len() + chunk.len();
        if length > MAX_BODY_BYTES {
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than {MAX_BODY_BYTES} bytes"),
            ));
        }
        while length > (room.len() + 1) * SHARE_BYTES {
            room.push(ROOM.try_acquire().map_err(busy)?);
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes, room))
}
