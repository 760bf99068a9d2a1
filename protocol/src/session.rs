//! The messages on the WebSocket between an agent and the orchestrator.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize, de::IgnoredAny};
use utoipa::ToSchema;

use crate::{
    AgentId, AttemptId, DeliveryId, Secret,
    journal::{AttemptRef, Entry},
    source::Source,
    spec::{Contexts, JobSpec},
};

pub const PROTOCOL_VERSION: u32 = 1;
/// Holds a full chunk of control characters, which JSON writes six times as long.
pub const MAX_AGENT_FRAME_BYTES: usize = 2 * 1024 * 1024;
/// Holds the largest job that a workflow can describe.
pub const MAX_DISPATCH_BYTES: usize = 16 * 1024 * 1024;
pub const MAX_SLOTS: u32 = 1_024;
/// Either end gives up a link that has been silent for this many heartbeat intervals.
pub const MISSED_HEARTBEATS: u32 = 3;

/// The reasons for `job.reject` that say nothing about the job, and so cost it none of its requeues.
pub const REJECT_BUSY: &str = "busy";
pub const REJECT_DRAINING: &str = "draining";

/// What an agent says outside its journals.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
pub enum AgentMessage {
    #[serde(rename = "agent.register")]
    Register(Registration),
    #[serde(rename = "agent.status")]
    Status {
        active_jobs: u32,
        draining: bool,
        load: Option<f32>,
        /// Why it takes no jobs for now. It then also says that it drains.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        problem: Option<String>,
    },
    #[serde(rename = "heartbeat")]
    Heartbeat,
    #[serde(rename = "job.ack")]
    JobAck { attempt_id: AttemptId },
    #[serde(rename = "job.reject")]
    JobReject { attempt_id: AttemptId, reason: String },
    #[serde(rename = "job.heartbeat")]
    JobHeartbeat { attempt_id: AttemptId },
    #[serde(other, rename = "unknown")]
    Unknown,
}

/// One frame from an agent.
#[derive(Debug, PartialEq)]
pub enum AgentFrame {
    Message(AgentMessage),
    Entry(Entry),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Registration {
    pub protocol_version: u32,
    /// The agent's identity. It is secret so that agents which share a token cannot pose as each other.
    /// Without one, the token and the name are the identity.
    pub key: Option<Secret>,
    pub name: String,
    pub labels: Vec<String>,
    /// Takes a job whatever its `runs-on` says.
    #[serde(default)]
    pub any_label: bool,
    /// Patterns for labels that it also takes, where no other agent that is known has the label.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fallback_labels: Vec<String>,
    /// Of [`crate::capability`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub capabilities: Vec<String>,
    pub slots: u32,
    #[serde(default)]
    pub draining: bool,
    /// Why it takes no jobs for now. It then also says that it drains.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Every attempt whose final status has not been acknowledged.
    #[serde(default)]
    pub attempts: Vec<AttemptId>,
    /// Instead of the orchestrator's own length, and within its bounds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_seconds: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
pub enum OrchestratorMessage {
    #[serde(rename = "register.ack")]
    RegisterAck { protocol_version: u32, agent_id: AgentId, heartbeat_ms: u64, cursors: Vec<Cursor> },
    #[serde(rename = "job.dispatch")]
    Dispatch(Box<Dispatch>),
    #[serde(rename = "job.cancel")]
    Cancel { attempt_id: AttemptId, stop: Stop },
    #[serde(rename = "journal.ack")]
    JournalAck(Cursor),
    /// The answer to `job.concurrency.report`. An attempt that may not proceed is superseded, as its cursor says.
    #[serde(rename = "job.concurrency.ack")]
    ConcurrencyAck { attempt_id: AttemptId, proceed: bool },
    #[serde(rename = "event.emit.response")]
    Emitted(Emitted),
    /// Why a frame was refused, or why the connection is about to close.
    #[serde(rename = "error")]
    Error { message: String },
    #[serde(other, rename = "unknown")]
    Unknown,
}

/// How much of an attempt's journal is committed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cursor {
    pub attempt_id: AttemptId,
    pub seq: u64,
    /// Nothing more will be taken, so the journal can be deleted.
    pub complete: bool,
    /// Rides on the acknowledgement so that an agent can never see `running` acknowledged
    /// without also seeing that it must not start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Stop>,
}

/// What came of the `event.emit` at `seq`: a delivery, or else an error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Emitted {
    pub attempt_id: AttemptId,
    pub seq: u64,
    pub delivery_id: Option<DeliveryId>,
    pub error: Option<String>,
}

/// Why an attempt must stop, from the mildest to the most urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum Stop {
    /// SIGTERM, then SIGKILL after the grace period.
    Cancel,
    /// The attempt no longer speaks for its job. It stops as on a cancel but starts no hook; its log is still kept.
    Superseded,
    /// SIGKILL at once.
    Force,
    /// The orchestrator has no such attempt for this agent, and takes none of its entries.
    Disowned,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Dispatch {
    #[serde(flatten)]
    pub attempt: AttemptRef,
    pub run_number: u64,
    /// The job's `runs-on`.
    #[serde(default)]
    pub labels: Vec<String>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub max_log_size_bytes: Option<u64>,
    /// For a run of a repository.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Source>,
    pub job: JobSpec,
    /// `github`, `inputs`, `vars`, `needs`, `strategy` and `matrix`.
    #[serde(default)]
    pub contexts: Contexts,
    /// Those that the job names.
    #[serde(default)]
    pub secrets: BTreeMap<String, Secret>,
    /// Opens the caches and artifacts of this attempt, for as long as it speaks for its job.
    pub attempt_key: Option<Secret>,
    /// How long its agent may be away before the job is given up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_ms: Option<u64>,
    /// The job's `GITHUB_TOKEN` is to be asked for, since its forge makes one for each attempt.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_job_token: bool,
    /// For the beginning of its log.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Dispatch {
    /// Its code is neither a fork's nor a working tree's.
    pub fn is_trusted(&self) -> bool {
        self.source.as_ref().is_none_or(|source| !source.fork && source.overlay.is_none())
    }
}

/// The name of the secret that is a job's token.
pub const JOB_TOKEN: &str = "GITHUB_TOKEN";
/// As a container's password, it stands for the token that the agent is still to ask for.
pub const JOB_TOKEN_TO_COME: &str = "\0GITHUB_TOKEN";

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct JobToken {
    pub token: Option<Secret>,
    /// What it may do.
    #[serde(default)]
    pub permissions: BTreeMap<String, String>,
    /// Why there is none, or what it lacks of the job's `permissions`.
    pub warning: Option<String>,
}

/// Several fit a lease, so one that is late loses no job.
pub fn heartbeat_interval(lease: Duration) -> Duration {
    (lease / 4).min(Duration::from_secs(10))
}

impl AgentFrame {
    pub fn decode(json: &str) -> serde_json::Result<Self> {
        // Whatever carries a `seq` is journalled, also where its type is unknown here.
        #[derive(Deserialize)]
        struct Numbered {
            seq: Option<IgnoredAny>,
            #[serde(rename = "type")]
            kind: String,
        }

        let journalled = json.starts_with(Entry::CHUNK_PREFIX) || {
            let Numbered { seq, kind } = serde_json::from_str(json)?;
            seq.is_some()
                || ["job.status", "job.context", "step.status", "log.chunk", "job.concurrency.report", "event.emit"]
                    .contains(&kind.as_str())
                || kind.starts_with("prompt.")
        };
        if journalled { Entry::decode(json).map(Self::Entry) } else { serde_json::from_str(json).map(Self::Message) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::Report;

    const ID: &str = "0190a000-0000-7000-8000-000000000000";

    #[test]
    fn unknown_fields_and_types_are_passed_over() {
        let decode = |json| AgentFrame::decode(json).unwrap();
        assert_eq!(decode(r#"{"type":"heartbeat","mood":"fine"}"#), AgentFrame::Message(AgentMessage::Heartbeat));
        assert_eq!(decode(r#"{"type":"agent.song"}"#), AgentFrame::Message(AgentMessage::Unknown));
        let message: OrchestratorMessage = serde_json::from_str(r#"{"type":"job.song","a":1}"#).unwrap();
        assert_eq!(message, OrchestratorMessage::Unknown);
    }

    #[test]
    fn an_unknown_entry_keeps_its_place_in_the_journal() {
        let json = format!(r#"{{"type":"job.song","attemptId":"{ID}","seq":4,"timestamp":0}}"#);
        let AgentFrame::Entry(entry) = AgentFrame::decode(&json).unwrap() else { panic!("not an entry") };
        assert_eq!((entry.seq, entry.report), (4, Report::Unknown));
    }

    #[test]
    fn an_entry_without_a_number_names_what_is_missing() {
        let json = format!(r#"{{"type":"job.status","attemptId":"{ID}","status":"running","timestamp":0}}"#);
        assert!(AgentFrame::decode(&json).unwrap_err().to_string().contains("missing field `seq`"));
    }
}
