//! The bodies of the HTTP API.

mod lines;
mod repos;
mod stream;
mod tasks;

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::{lines::*, repos::*, stream::*, tasks::*};
use crate::{
    AgentId, AgentStatus, DeliveryId, ExitReason, JobId, Role, RunId, Secret, Stage, Status, StepKind, Timestamp,
    TokenId, Transport, Trigger,
    journal::{Annotation, JobContext, RuleResult, SETUP_STEP, StepReport},
};

/// For the value of a secret or a variable, as on GitHub.
pub const MAX_SETTING_BYTES: usize = 48 * 1024;
pub const MAX_SETTING_NAME_BYTES: usize = 100;

/// Part of a list, newest first. `next` is the `cursor` of the part that follows.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<String>,
}

/// An error, after RFC 9457.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    pub title: String,
    pub status: u16,
    pub detail: String,
    /// What is wrong with a workflow.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<Diagnostic>,
}

/// One fault in a workflow. Lines and columns count characters, from 1.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Diagnostic {
    pub line: usize,
    pub column: usize,
    pub message: String,
}

impl Diagnostic {
    pub fn in_file(&self, file: impl std::fmt::Display) -> String {
        format!("{file}:{}:{}: {}", self.line, self.column, self.message)
    }
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewRun {
    /// YAML text. Without it, the workflow is read from the repository.
    #[serde(default)]
    pub workflow: String,
    /// Instead of that, an entry of a lock file. Its jobs find their source in the commit.
    pub compiled: Option<crate::typescript::Compiled>,
    /// The workflow's file. Beside `workflow` it only names that, in messages and where it has no `name`.
    pub path: Option<String>,
    /// The scope of the run's secrets, variables and concurrency groups. One that was added is checked out.
    pub repo: Option<String>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub sha: Option<String>,
    /// `github.event_name`; `workflow_dispatch` by default.
    pub event: Option<String>,
    /// `github.event`.
    #[schema(value_type = Option<Object>)]
    pub payload: Option<serde_json::Map<String, serde_json::Value>>,
    #[schema(value_type = Option<Object>)]
    pub inputs: Option<serde_json::Map<String, serde_json::Value>>,
    /// Runs only this job and what it needs.
    pub job: Option<String>,
    /// Of a matrix that has one of these keys, only the legs with one of its values run.
    // Left out, a request has the hash that it had before there was this field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matrix: Option<BTreeMap<String, Vec<String>>>,
    /// For a run of no repository: a git address, which only tells the `github` context its repository and its forge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    /// The cap on each step's log, instead of the agent's.
    pub max_log_size_bytes: Option<u64>,
    /// How long each job may wait for an agent, instead of the orchestrator's `--queue-ttl`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_ttl_seconds: Option<u32>,
    /// One that has been uploaded. It needs `workflow` or `compiled`, `repo` and `sha`.
    pub overlay: Option<crate::archive::Overlay>,
    /// `manual`, `web`, `chat`, `slack` or `discord`.
    pub trigger: Option<Trigger>,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct CancelRun {
    /// Kills at once, without the grace period.
    #[serde(default)]
    pub force: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Rerun {
    /// Only the jobs that did not succeed, and those that need them.
    #[serde(default)]
    pub failed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    pub id: RunId,
    pub number: u64,
    pub name: String,
    pub status: Status,
    pub trigger: Trigger,
    pub repo: Option<String>,
    pub rerun_of: Option<RunId>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub sha: Option<String>,
    /// `github.event_name`.
    pub event: Option<String>,
    /// The workflow's file, where that was read from the repository.
    pub path: Option<String>,
    /// Its commit's subject, or its pull request's title.
    pub title: Option<String>,
    pub actor: Option<String>,
    /// The page of its commit or its pull request.
    pub forge_url: Option<String>,
    pub delivery_id: Option<DeliveryId>,
    /// It is of a pull request from a fork.
    #[serde(default)]
    pub fork: bool,
    /// It has changes on top of its commit.
    #[serde(default)]
    pub working_tree: bool,
    #[serde(default)]
    pub awaits_approval: bool,
    /// Grows whenever one of its jobs changes state.
    pub revision: u64,
    pub created_at: Timestamp,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    pub jobs: Vec<Job>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Job {
    pub id: JobId,
    pub run_id: RunId,
    /// Its key under `jobs`.
    pub key: String,
    pub name: String,
    pub status: Status,
    pub exit_reason: Option<ExitReason>,
    pub error: Option<String>,
    /// Why it is not running now.
    pub waiting_reason: Option<String>,
    pub needs: Vec<String>,
    pub labels: Vec<String>,
    /// What its agent must have declared that it can do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub capabilities: Vec<String>,
    pub matrix: Option<serde_json::Value>,
    /// The job of an earlier run whose result a re-run has taken over. The log is that job's.
    pub reused_from: Option<JobId>,
    /// How often it has been claimed.
    pub attempt: u32,
    /// The name of the agent that has it, or had it last.
    pub agent: Option<String>,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    pub context: Option<JobContext>,
    pub outputs: BTreeMap<String, String>,
    pub rules: Vec<RuleResult>,
    pub steps: Vec<Step>,
    #[serde(flatten)]
    pub task: TaskFacts,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Step {
    pub index: u32,
    pub name: String,
    pub status: Status,
    pub exit_code: Option<i32>,
    pub signal: Option<String>,
    pub duration_ms: Option<u64>,
    #[serde(default)]
    pub kind: StepKind,
    pub error: Option<String>,
    /// It failed, and `continue-on-error` lets its job pass.
    #[serde(default)]
    pub tolerated: bool,
    /// Which try this is, where the step has a `retry`.
    pub attempt: Option<u32>,
    #[serde(default)]
    pub annotations: Vec<Annotation>,
    /// Left out of lists and logs.
    pub summary: Option<String>,
    /// The row of the composite action that it is a step of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<u32>,
    /// For a row of a JavaScript or composite action.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage: Option<Stage>,
    /// For a row that was found as the job ran, and so has an index above those of the planned rows: how many of those
    /// come before it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub planned_before: Option<u32>,
}

/// What follows a cursor in a job's log.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct LogPage {
    pub items: Vec<LogRecord>,
    /// The `cursor` to ask with next.
    pub next: String,
    /// The job is final and this is the end of its log.
    pub done: bool,
}

/// Output and the steps' beginnings and ends, in the order in which they happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum LogRecord {
    #[serde(rename_all = "camelCase")]
    Output {
        step_index: i32,
        timestamp: Timestamp,
        text: String,
    },
    Step(Step),
}

/// A place in a job's log: behind this entry of this attempt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogCursor {
    pub attempt: u32,
    pub seq: u64,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Agent {
    pub id: AgentId,
    pub name: String,
    pub labels: Vec<String>,
    #[serde(default)]
    pub capabilities: Vec<String>,
    pub slots: u32,
    pub active_jobs: u32,
    pub status: AgentStatus,
    #[serde(default)]
    pub transport: Transport,
    /// When `status` last changed.
    pub since: Timestamp,
    /// An operator has had it drained. Unlike one that drains by a signal, it stays connected and can go on.
    #[serde(default)]
    pub drained: bool,
    /// Why it takes no jobs for now. Its status is then `draining`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    #[serde(default)]
    pub jobs: Vec<JobName>,
    /// The last that it no longer has.
    pub last_job: Option<JobName>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct JobName {
    pub id: JobId,
    pub run_number: u64,
    pub name: String,
    pub status: Status,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct NewSignInLink {
    /// The page to open, such as `/runs/12`.
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct SignInLink {
    pub url: Secret,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    pub name: String,
    pub role: Role,
}

/// The one time that a token's value is shown.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct CreatedToken {
    pub id: TokenId,
    pub token: Secret,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    pub id: TokenId,
    pub name: String,
    pub role: Role,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

/// The value of a secret or a variable.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct NewSetting {
    pub value: Secret,
    pub repo: Option<String>,
}

/// A secret or a variable.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Setting {
    pub name: String,
    pub repo: Option<String>,
    /// Never a secret's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    pub updated_at: Timestamp,
}

impl Job {
    /// It is the one job of a task, and not a workflow's.
    pub fn is_task(&self) -> bool {
        self.key == crate::task::TASK_JOB && self.task.conversation.profile.is_some()
    }

    /// Whether `index` names a part of its log: a step, or the set-up.
    pub fn has_step(&self, index: i32) -> bool {
        index == SETUP_STEP || self.steps.iter().any(|step| step.index.cast_signed() == index)
    }
}

impl Step {
    /// Sorts a job's rows into the order in which they run.
    pub fn position(&self) -> (u32, bool, u32) {
        (self.planned_before.unwrap_or(self.index), self.planned_before.is_none(), self.index)
    }
}

impl From<StepReport> for Step {
    fn from(report: StepReport) -> Self {
        let StepReport {
            step_index,
            name,
            status,
            exit_code,
            signal,
            duration_ms,
            kind,
            error,
            tolerated,
            attempt,
            annotations,
            summary,
            parent,
            stage,
            planned_before,
        } = report;
        Self {
            index: step_index,
            name,
            status,
            exit_code,
            signal,
            duration_ms,
            kind,
            error,
            tolerated,
            attempt,
            annotations,
            summary,
            parent,
            stage,
            planned_before,
        }
    }
}

impl fmt::Display for LogCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.attempt, self.seq)
    }
}

impl FromStr for LogCursor {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (attempt, seq) = text.split_once('.').unwrap_or((text, ""));
        Ok(Self { attempt: attempt.parse()?, seq: seq.parse()? })
    }
}
