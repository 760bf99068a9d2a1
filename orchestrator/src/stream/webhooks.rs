//! Sends each subscriber its events: signed, in order, and each until it has arrived.

use std::time::Duration;

use reqwest::Method;
use towline_protocol::{SubscriptionId, Timestamp, api::StreamEvent};

use super::{Interest, Item, Reader};
use crate::{
    Shared,
    chore::{Chore, backoff},
    forge, now,
    outbound::{self, Setback},
    store::{Result, Subscriber, Topic},
};

/// After so many, its row is read again, in case it is gone.
const EVENTS_PER_TURN: usize = 20;

pub(crate) struct SendWebhooks;

impl Chore for SendWebhooks {
    const WHAT: &str = "send an outgoing webhook";
    const TOPIC: Topic = Topic::Stream;
    const REST: Duration = Duration::from_millis(100);
    type Key = SubscriptionId;

    async fn agenda(shared: &Shared) -> Result<Vec<(SubscriptionId, Timestamp)>> {
        shared.store.subscribers_behind().await
    }

    async fn work(shared: &Shared, id: SubscriptionId) -> Result<()> {
        let store = &shared.store;
        let Some(mut subscriber) = store.subscriber(id).await? else { return Ok(()) };
        let wanted = &subscriber.subscription;
        let interest = Interest { kinds: wanted.events.clone(), repo: wanted.repo.clone(), run: None };
        let mut reader = Reader::new(interest, wanted.cursor);
        for _ in 0..EVENTS_PER_TURN {
            let event = match reader.next(shared).await? {
                None => return store.move_subscriber(id, reader.cursor).await,
                Some(Item::Gap(last)) => {
                    let error = format!("events up to {last} were deleted before they could be sent");
                    tracing::warn!("the outgoing webhook {id}: {error}");
                    return store.settle_webhook(id, last, Some(&error), None).await;
                }
                Some(Item::Event(event)) => event,
            };
            let Err(setback) = send(shared, &subscriber, &event).await else {
                store.settle_webhook(id, event.id, None, None).await?;
                subscriber.tries = 0;
                continue;
            };
            let error = format!("event {}: {}", event.id, setback.cause);
            tracing::warn!("the outgoing webhook {id}: {error}");
            let again_at = setback.pause.unwrap_or_default().max(now() + backoff(subscriber.tries));
            return store.settle_webhook(id, event.id, Some(&error), (!setback.is_final()).then_some(again_at)).await;
        }
        Ok(())
    }
}

async fn send(shared: &Shared, subscriber: &Subscriber, event: &StreamEvent) -> std::result::Result<(), Setback> {
    let secret = subscriber.secret.as_ref().ok_or_else(|| "its secret was encrypted under another key".to_owned())?;
    let body = serde_json::to_vec(event).map_err(|error| error.to_string())?;
    let request = shared.outbound.request(Method::POST, &subscriber.subscription.url)?;
    let request = request
        .header("Content-Type", "application/json")
        .header("X-Towline-Event", event.kind.as_str())
        .header("X-Towline-Delivery", format!("{}:{}", subscriber.subscription.id, event.id))
        .header("X-Towline-Signature-256", forge::sign(secret, &body));
    outbound::send(request.body(body)).await.map(drop)
}
