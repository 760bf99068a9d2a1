//! The event stream, and the outgoing webhooks that follow it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{EventKind, Secret, SubscriptionId, Timestamp};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct StreamEvent {
    /// Ascends in the order of the commits.
    pub id: u64,
    #[serde(rename = "type")]
    pub kind: EventKind,
    pub at: Timestamp,
    #[serde(flatten)]
    #[schema(value_type = std::collections::HashMap<String, serde_json::Value>)]
    pub facts: serde_json::Map<String, serde_json::Value>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewSubscription {
    pub url: String,
    /// Without it, one is made.
    pub secret: Option<Secret>,
    /// Without any, all but `job.output`.
    #[serde(default)]
    pub events: Vec<EventKind>,
    pub repo: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Subscription {
    pub id: SubscriptionId,
    pub url: String,
    /// Only in the answer to the request that had it made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<Secret>,
    pub events: Vec<EventKind>,
    pub repo: Option<String>,
    /// The last event that it is done with.
    pub cursor: u64,
    /// Why the last one did not arrive.
    pub error: Option<String>,
    pub created_at: Timestamp,
}
