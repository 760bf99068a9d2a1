//! The tools' arguments. A model reads these comments. The names are the API's.

use rmcp::schemars::{self, JsonSchema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct RunTask {
    /// What the coding agent is to do.
    prompt: String,
    /// The name of a repository that has been added. Without one the task starts in an empty folder.
    repo: Option<String>,
    /// The branch to start from and to propose to. By default the default branch.
    base_ref: Option<String>,
    /// See list_profiles. By default `code`, which opens a pull request; `review` only reads.
    profile: Option<String>,
    /// A name by which the session can be resumed.
    session_name: Option<String>,
    /// Go on with an earlier session: its name, or the id of one of its jobs.
    resume: Option<String>,
    /// An id from prepare_worktree.
    worktree: Option<String>,
    model: Option<String>,
    max_turns: Option<u32>,
    budget_usd: Option<f64>,
    timeout_seconds: Option<u32>,
    /// False keeps the changes as a patch, and pushes nothing.
    auto_pr: Option<bool>,
    trigger: Option<Label>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct RunWorkflow {
    /// The name of a repository that has been added.
    repo: Option<String>,
    /// One of its workflows, such as `ci.yml`. Not needed where it has only one.
    path: Option<String>,
    /// A branch, tag or commit.
    #[serde(rename = "ref")]
    git_ref: Option<String>,
    /// Instead of `path`, a workflow as YAML text.
    workflow: Option<String>,
    /// For its `workflow_dispatch` inputs.
    inputs: Option<Map<String, Json>>,
    trigger: Option<Label>,
}

/// Who is calling. The history can be filtered by it.
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Label {
    Manual,
    Web,
    Chat,
    Slack,
    Discord,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct GetJob {
    /// A job's id.
    pub(super) id: String,
    /// Wait up to this long, 40 at most, for its run to end.
    pub(super) wait_seconds: Option<u32>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct ListJobs {
    repo: Option<String>,
    /// Of the run: queued, running, success, failed or cancelled.
    status: Option<String>,
    /// manual, web, chat, slack, discord, fork, webhook, schedule or event.
    trigger: Option<String>,
    /// How many runs; 10 by default, and 50 at most.
    pub(super) limit: Option<u32>,
    /// The `next` of the last answer.
    cursor: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct OneJob {
    /// A job's id.
    pub(super) id: String,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct ForkJob {
    /// The id of a finished job, or a session's name.
    #[serde(rename(serialize = "fork"))]
    id: String,
    /// By default the one that the job had.
    prompt: Option<String>,
    session_name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ReadLog {
    /// A job's id.
    pub(super) id: String,
    /// The first line's number, from 1. By default the last lines are read.
    pub(super) from: Option<u64>,
    /// 100 lines by default, and 1,000 at most.
    pub(super) limit: Option<u32>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ReadConversation {
    /// A job's id.
    pub(super) id: String,
    /// The `cursor` of the last message that has been read.
    pub(super) after: Option<String>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct PrepareWorktree {
    repo: String,
    base_ref: Option<String>,
    /// That of the task which is to come.
    profile: Option<String>,
}
