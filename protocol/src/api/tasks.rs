//! The bodies of the routes for coding-agent tasks.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    CancelOutcome, JobId, RunId, Status, Timestamp, Trigger,
    task::{Conversation, Message, Overrides, Proposal},
};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct NewTask {
    /// A fork has its origin's by default, and a resumed session is told to go on.
    pub prompt: Option<String>,
    pub repo: Option<String>,
    /// By default the default branch.
    pub base_ref: Option<String>,
    pub profile: Option<String>,
    /// Labels, instead of the profile's.
    pub runs_on: Vec<String>,
    /// For the new session.
    pub session_name: Option<String>,
    /// A session's name or id, a job's id, or a run's id or number.
    pub resume: Option<String>,
    /// Likewise.
    pub fork: Option<String>,
    /// The id of one that has been prepared.
    pub worktree: Option<JobId>,
    /// `manual`, `web`, `chat`, `slack` or `discord`.
    pub trigger: Option<Trigger>,
    /// How long it may wait for an agent, instead of the orchestrator's `--queue-ttl`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_ttl_seconds: Option<u32>,
    #[serde(flatten)]
    pub overrides: Overrides,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewWorktree {
    pub repo: String,
    pub base_ref: Option<String>,
    /// For its labels and its container.
    pub profile: Option<String>,
    #[serde(default)]
    pub runs_on: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Worktree {
    /// That of the job which prepares it.
    pub id: JobId,
    pub run_id: RunId,
    pub sha: String,
    pub expires_at: Timestamp,
}

/// What may be told of a profile to anybody.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProfileInfo {
    pub name: String,
    pub description: Option<String>,
    pub model: Option<String>,
    pub worktree: bool,
    pub auto_pr: bool,
    /// Why it cannot be used.
    pub error: Option<String>,
}

/// The fields that only a job with a `prompt` step has.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TaskFacts {
    #[serde(flatten)]
    pub conversation: Conversation,
    #[serde(flatten)]
    pub proposal: Proposal,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resumed_from: Option<JobId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forked_from: Option<JobId>,
}

/// One line of a job's conversation.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct MessageLine {
    #[serde(flatten)]
    pub message: Message,
    /// To ask for what follows it.
    pub cursor: String,
}

/// A run or a job, and what a cancel has done to it.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Cancellation<T> {
    pub outcome: CancelOutcome,
    #[serde(flatten)]
    pub subject: T,
}

impl<T> Cancellation<T> {
    pub fn new(was_going: bool, status: Status, subject: T) -> Self {
        let outcome = match (was_going, status.is_final()) {
            (false, _) => CancelOutcome::AlreadyStopped,
            (true, true) => CancelOutcome::Cancelled,
            (true, false) => CancelOutcome::Cancelling,
        };
        Self { outcome, subject }
    }
}
