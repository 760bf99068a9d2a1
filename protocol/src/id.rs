//! A type for each kind of id, so that one is never passed for another.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident),* $(,)?) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[derive(utoipa::ToSchema)]
        #[schema(value_type = String, format = "uuid")]
        #[serde(transparent)]
        pub struct $name(Uuid);

        impl From<Uuid> for $name {
            fn from(uuid: Uuid) -> Self {
                Self(uuid)
            }
        }

        impl FromStr for $name {
            type Err = uuid::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

ids! {
    /// One triggering of a workflow.
    RunId,
    /// Steps that share one sandbox on one agent.
    JobId,
    /// One try of a job; the fencing token on every message about it.
    AttemptId,
    /// A worker, across its connections and restarts.
    AgentId,
    /// Names a token without revealing it.
    TokenId,
    /// A repository, apart from any that had its name before.
    RepoId,
    /// Something that may start runs: a webhook, a schedule's slot or a step's event.
    DeliveryId,
    /// A cache entry, an artifact or an overlay.
    ArchiveId,
    /// An outgoing webhook.
    SubscriptionId,
}
