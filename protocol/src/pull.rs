//! The bodies of the routes by which an agent pulls its jobs over plain HTTP.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::{
    AgentId, AttemptId, ExitReason, JobId, RunId, Secret, Status, Timestamp,
    session::{Cursor, Dispatch, Emitted, MAX_AGENT_FRAME_BYTES},
};

/// The longest that a request is held. Proxies commonly give up after 60 s.
pub const MAX_WAIT_SECONDS: u32 = 55;
/// For one request with messages.
pub const MAX_MESSAGES_BYTES: usize = 2 * MAX_AGENT_FRAME_BYTES;

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewPuller {
    pub name: String,
    #[serde(default)]
    pub labels: Vec<String>,
    /// It is offered no job that needs another, such as `actions`.
    #[serde(default)]
    pub capabilities: Vec<String>,
    /// Only shown. It claims as many jobs as it likes.
    pub slots: Option<u32>,
    /// Its secret identity. Without one, the token and the name are that.
    pub key: Option<Secret>,
    /// Instead of the orchestrator's own length, and within its bounds.
    pub lease_seconds: Option<u32>,
    #[serde(default)]
    pub draining: bool,
    /// Why it takes no jobs for now. It then also says that it drains.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// All that it has in flight. Where this is given, its other attempts are given up.
    pub attempts: Option<Vec<AttemptId>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Puller {
    pub id: AgentId,
    pub lease_seconds: u64,
    /// One for each of its `attempts`.
    pub claims: Vec<ResumedClaim>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ResumedClaim {
    pub claim_id: Secret,
    #[serde(flatten)]
    pub standing: Standing,
}

/// A job that can be claimed.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Opening {
    pub id: JobId,
    pub run_id: RunId,
    pub run_number: u64,
    pub name: String,
    pub labels: Vec<String>,
    pub repo: Option<String>,
    pub queued_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Claim {
    /// Whoever has it speaks for the job, with any agent's token.
    pub claim_id: Secret,
    pub lease_seconds: u64,
    /// As `job.dispatch`.
    #[schema(value_type = Object)]
    pub job: Dispatch,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    pub claim_id: Secret,
    /// For so many seconds the answer is held, until the job must stop.
    pub wait: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Messages {
    pub claim_id: Secret,
    /// Journal entries, which may leave out `attemptId` and `timestamp`.
    #[schema(value_type = Vec<Object>)]
    pub messages: Vec<Box<RawValue>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewStatus {
    pub claim_id: Secret,
    /// `running`, a final one, or `queued` to give back a job that has not begun.
    pub status: Status,
    pub exit_reason: Option<ExitReason>,
    pub error: Option<String>,
    pub outputs: Option<BTreeMap<String, String>>,
}

/// The answer to whatever is said of a claim. The problem of a 409 has these fields too.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Standing {
    /// The job must stop, and `stop` says how.
    pub cancel: bool,
    #[serde(flatten)]
    pub cursor: Cursor,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub emitted: Vec<Emitted>,
}
