//! What a job with a `prompt` step needs, and what it reports of its coding agent.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use utoipa::ToSchema;

use crate::{JobId, MessageKind, Timestamp, archive::Archive, spec::Env};

pub const DEFAULT_PROFILE: &str = "code";
/// The key of a task's job.
pub const TASK_JOB: &str = "task";
pub const STEP_NAME: &str = "Coding agent";
pub const MAX_PROMPT_BYTES: usize = 256 * 1024;
/// For a message's text, and for a tool's input as JSON.
pub const MAX_MESSAGE_BYTES: usize = 64 * 1024;
pub const MAX_SUMMARY_BYTES: usize = 20_000;
pub const MAX_OUTPUT_BYTES: usize = 50_000;
/// The one file of the artifact that has changes which were not pushed.
pub const PATCH_FILE: &str = "changes.patch";
const BRANCH_PREFIX: &str = "towline-";
const TAG_LENGTH: usize = 8;

/// A profile with all that it extends, and a task's own settings over it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Profile {
    pub description: Option<String>,
    /// A program and its first arguments.
    pub command: Vec<String>,
    pub model: Option<String>,
    pub max_turns: Option<u32>,
    pub permission_mode: Option<String>,
    /// `None` leaves all to the permission mode.
    pub allowed_tools: Option<Vec<String>>,
    /// A step passes although a tool was denied.
    pub allow_denials: bool,
    pub budget_usd: Option<f64>,
    pub timeout_ms: u64,
    pub idle_timeout_ms: u64,
    /// These three are for tasks alone.
    pub container: Option<String>,
    pub runs_on: Vec<String>,
    pub worktree: bool,
    pub auto_pr: bool,
    /// Those that are set become variables.
    pub secrets: Vec<String>,
    pub env: Env,
    pub template: String,
    /// Added to the coding agent's system prompt.
    pub instructions: Option<String>,
    pub mcp_servers: Map<String, Json>,
    /// By their paths below `.claude/`.
    pub files: BTreeMap<String, ProfileFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProfileFile {
    pub text: String,
    pub executable: bool,
}

/// What one task has otherwise than its profile.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Overrides {
    pub model: Option<String>,
    pub max_turns: Option<u32>,
    pub budget_usd: Option<f64>,
    pub timeout_seconds: Option<u32>,
    pub auto_pr: Option<bool>,
    /// As in `.mcp.json`. They are stored as they are, so name a profile's secret as `${NAME}`.
    #[schema(value_type = Object)]
    pub mcp_servers: Map<String, Json>,
}

/// What a task has that a workflow's job has not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct TaskSpec {
    pub overrides: Overrides,
    pub session: Option<EarlierSession>,
    /// What an earlier job has changed and not pushed.
    pub patch: Option<Archive>,
    /// That of an earlier job, instead of one of its own.
    pub branch: Option<String>,
    /// What its pull request is for, where that is not the run's own ref.
    pub base_branch: Option<String>,
    /// Of the pull request that an earlier job has pushed for and has not opened.
    pub unopened_title: Option<String>,
    /// The pull request of `branch`, where an earlier job has opened one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pr_url: Option<String>,
    /// As they were asked for.
    pub runs_on: Vec<String>,
    /// The job that has prepared its worktree.
    pub worktree: Option<JobId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EarlierSession {
    pub id: String,
    pub transcript: Archive,
    pub forks: bool,
}

/// One piece of a conversation, masked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Message {
    #[serde(rename = "type")]
    pub kind: MessageKind,
    pub timestamp: Timestamp,
    pub step_index: u32,
    /// Of its step, from 1. A turn is one answer of the model, and the results of the tools that it calls.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub turn: Option<u64>,
    pub text: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    /// Ties a result to its call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool_use_id: Option<String>,
    /// Left out where it is too large. `text` then has its beginning.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<Json>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_error: bool,
    /// The call whose subagent this is from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent_tool_use_id: Option<String>,
    /// Of one answer of the model, on the first message that it has become.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usage: Option<Tokens>,
}

/// Of all of a job's `prompt` steps so far. Texts are the last one's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Conversation {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_id: Option<String>,
    /// The final assistant text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// The end of all that the assistant has said. Left out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub turns: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tokens: Option<Tokens>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost_usd: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Tokens {
    pub input: u64,
    pub output: u64,
    pub cache_read: u64,
    pub cache_write: u64,
}

/// What an agent has pushed for its job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pushed {
    pub commit: String,
    pub title: String,
    pub body: String,
    /// To the job's own, although it goes on with an earlier job's.
    #[serde(default)]
    pub own_branch: bool,
}

/// Where it has gone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Proposal {
    /// Only once it has been pushed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub branch: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pr_url: Option<String>,
}

impl Message {
    pub fn new(kind: MessageKind, step_index: u32, timestamp: Timestamp, text: String) -> Self {
        Self {
            kind,
            timestamp,
            step_index,
            turn: None,
            text,
            tool: None,
            tool_use_id: None,
            input: None,
            is_error: false,
            parent_tool_use_id: None,
            usage: None,
        }
    }
}

impl std::ops::Add for Tokens {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            input: self.input.saturating_add(other.input),
            output: self.output.saturating_add(other.output),
            cache_read: self.cache_read.saturating_add(other.cache_read),
            cache_write: self.cache_write.saturating_add(other.cache_write),
        }
    }
}

impl Overrides {
    /// With those of an earlier task where these say nothing.
    pub fn over(self, mut earlier: Self) -> Self {
        earlier.mcp_servers.extend(self.mcp_servers);
        Self {
            model: self.model.or(earlier.model),
            max_turns: self.max_turns.or(earlier.max_turns),
            budget_usd: self.budget_usd.or(earlier.budget_usd),
            timeout_seconds: self.timeout_seconds.or(earlier.timeout_seconds),
            auto_pr: self.auto_pr.or(earlier.auto_pr),
            mcp_servers: earlier.mcp_servers,
        }
    }
}

impl Profile {
    pub fn with(mut self, overrides: &Overrides) -> Self {
        let Overrides { model, max_turns, budget_usd, timeout_seconds, auto_pr, mcp_servers } = overrides.clone();
        self.mcp_servers.extend(mcp_servers);
        Self {
            model: model.or(self.model),
            max_turns: max_turns.or(self.max_turns),
            budget_usd: budget_usd.or(self.budget_usd),
            timeout_ms: timeout_seconds.map_or(self.timeout_ms, |seconds| u64::from(seconds) * 1_000),
            auto_pr: auto_pr.unwrap_or(self.auto_pr),
            ..self
        }
    }
}

impl JobId {
    /// From the random end of the id: jobs that are made together begin alike.
    fn tag(self) -> String {
        let mut id = self.to_string();
        id.split_off(id.len() - TAG_LENGTH)
    }

    pub fn branch(self) -> String {
        format!("{BRANCH_PREFIX}{}", self.tag())
    }

    pub fn patch_artifact(self) -> String {
        format!("changes-{}", self.tag())
    }
}

/// Whether a branch has the name of a job's own.
pub fn is_jobs_branch(name: &str) -> bool {
    let tag = name.trim_start_matches("refs/heads/").strip_prefix(BRANCH_PREFIX);
    tag.is_some_and(|tag| tag.len() == TAG_LENGTH && tag.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// It becomes an argument and the name of a file.
pub fn is_session_id(text: &str) -> bool {
    (1..=100).contains(&text.len())
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Of a file such as `.mcp.json`.
pub fn mcp_servers_in(text: &str) -> Result<Map<String, Json>, String> {
    let file: Json = serde_json::from_str(text).map_err(|error| error.to_string())?;
    file["mcpServers"].as_object().cloned().ok_or_else(|| "it needs an object `mcpServers`".to_owned())
}
