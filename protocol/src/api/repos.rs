//! Repositories, and what starts their runs.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{DeliveryId, DeliverySource, DeliveryStatus, Forge, RepoId, RunId, Secret, Timestamp};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewRepo {
    pub name: String,
    #[serde(flatten)]
    pub fields: RepoFields,
}

/// What can be said of a repository. In a change, what is left out stays, and empty text clears.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RepoFields {
    pub url: Option<String>,
    /// Empty for one that Towline makes.
    pub webhook_secret: Option<Secret>,
    pub token: Option<Secret>,
    /// These three are otherwise worked out from `url`, the forge also from its host or its first delivery.
    pub forge: Option<Forge>,
    pub api_url: Option<String>,
    pub project: Option<String>,
    /// A GitHub App's id or client id, and its private key as PEM.
    pub app_id: Option<String>,
    pub app_key: Option<Secret>,
    /// Whether anybody may see its badge.
    pub public_badge: Option<bool>,
    /// Patterns. A job that asks for such a label is skipped.
    pub skip_labels: Option<Vec<String>>,
    /// Patterns for the names of the repositories whose jobs may use its actions, check it out and get its artifacts.
    pub shared_with: Option<Vec<String>>,
    pub pull_requests: Option<PullRequests>,
    /// How often its refs and pull requests are compared with what has been built: a duration such as `1m`, or `off`.
    pub poll: Option<String>,
    /// Whether the runs that Dependabot starts get secrets.
    pub dependabot_secrets: Option<bool>,
    /// Whether a task may change `.github/workflows` through its GitHub App.
    pub task_workflows: Option<bool>,
}

/// Which commit the run of an open pull request builds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum PullRequests {
    #[default]
    Head,
    /// The merge of its head into its base.
    Merge,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Repo {
    pub id: RepoId,
    pub name: String,
    pub url: String,
    pub default_branch: Option<String>,
    pub webhook_url: String,
    /// Only in the answer to the request that had it made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webhook_secret: Option<Secret>,
    pub forge: Option<Forge>,
    pub api_url: Option<String>,
    pub project: Option<String>,
    pub has_token: bool,
    pub app_id: Option<String>,
    pub public_badge: bool,
    #[serde(default)]
    pub skip_labels: Vec<String>,
    #[serde(default)]
    pub shared_with: Vec<String>,
    #[serde(default)]
    pub pull_requests: PullRequests,
    pub poll: Option<String>,
    /// Why the last poll failed.
    pub poll_error: Option<String>,
    #[serde(default)]
    pub dependabot_secrets: bool,
    #[serde(default)]
    pub task_workflows: bool,
    /// The files of the workflows on its default branch. Only in the answer to adding or changing it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub workflows: Vec<String>,
    /// The files of the workflows that no delivery starts.
    pub disabled: Vec<String>,
    /// Why git could not read it the last time, or else a fault of a workflow on its default branch.
    pub error: Option<String>,
    /// When a delivery last came with a wrong signature, to the minute.
    pub refused_at: Option<Timestamp>,
    /// Why the last commit status did not arrive.
    pub status_error: Option<String>,
    pub created_at: Timestamp,
}

/// A delivery has been stored.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Accepted {
    pub id: DeliveryId,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Delivery {
    pub id: DeliveryId,
    pub repo: Option<String>,
    pub source: DeliverySource,
    pub event: String,
    pub action: Option<String>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub sha: Option<String>,
    pub status: DeliveryStatus,
    /// What came of it, or why it is still pending: a line for each workflow.
    pub outcome: Vec<String>,
    pub runs: Vec<RunId>,
    pub tries: u32,
    pub next_try_at: Option<Timestamp>,
    pub replay_of: Option<DeliveryId>,
    pub received_at: Timestamp,
    /// `github.event`. Left out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<serde_json::Value>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Schedule {
    pub repo: String,
    pub path: String,
    pub cron: Option<String>,
    pub timezone: Option<String>,
    pub every: Option<String>,
    pub missed: String,
    /// `None` for one that never comes, such as the 30th of February.
    pub next_at: Option<Timestamp>,
    pub last_at: Option<Timestamp>,
}
