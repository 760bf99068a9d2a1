//! The messages between an agent and its runner: one JSON object a line, on the runner's standard input and output.
//! An event has its number and a space before it. Output, which is nearly all the bytes, has a form of its own: see
//! `Event::encode`.
//!
//! This hop is private, but an agent that has been upgraded takes over the runners of its predecessor. So a change must
//! suit those too, or else come with a new format of the agent's custody files, which leaves them out.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    ArchiveId, Secret, Timestamp,
    archive::{Archive, CacheQuery, Checksum, NewArchive, OtherRun},
    journal::{AttemptRef, Emission, JobReport, RuleResult, StepReport},
    source::{CheckoutOptions, CheckoutRequest},
    spec::{Concurrency, Contexts, Env, JobSpec},
    task::{Conversation, Message},
    uses::{ActionRepo, NodeSource},
};

/// The hidden subcommand that makes the binary a runner.
pub const SUBCOMMAND: &str = "sandbox-runner";
/// The hidden subcommand that empties the folder given after it. An agent runs it in a container, as root, for
/// files that are not its own to delete.
pub const WIPE_SUBCOMMAND: &str = "sandbox-wipe";
/// In every step's environment. It also marks the processes of an attempt whose runner has died.
pub const ATTEMPT_VARIABLE: &str = "TOWLINE_ATTEMPT_ID";
/// Leaves room in a frame for the envelope of an entry.
pub const MAX_LINE_BYTES: usize = crate::session::MAX_AGENT_FRAME_BYTES - 4 * 1024;

/// An agent sends `Taken` at least this often, by which its runner knows that it lives.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// A job's writes block while the runner keeps this much that the agent has not taken.
pub const WINDOW_BYTES: usize = 2 << 20;
/// The most that a process may take once its job has been stopped, as on GitHub.
pub const LIMIT_AFTER_ABORT: Duration = Duration::from_secs(5 * 60);

/// Stands for a line's end in output. It is no part of any UTF-8.
const LINE_END: u8 = 0xff;
const OUTPUT_PREFIX: &str = "output ";

/// How the line begins with which a runner answers `Resume`. The key of its `Survival` follows.
pub fn greeting(nonce: u64) -> String {
    format!("resumed {nonce} ")
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum Command {
    Execute(Box<Execution>),
    /// So many events need not be kept.
    Taken {
        events: u64,
    },
    /// Likewise, on a new link. After the greeting come a request that still waits, and all later events.
    Resume {
        events: u64,
        nonce: u64,
    },
    /// The job has its concurrency group.
    Proceed,
    Answer {
        id: u32,
        result: Result<Answer, String>,
    },
    /// Stops the job, which then ends with `outcome`.
    Abort {
        outcome: JobReport,
        urgency: Urgency,
    },
}

/// What a built-in step needs of the agent, which has the network and the credentials.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Errand {
    /// From a runner that knows no `CheckoutWith`.
    Checkout(CheckoutOptions),
    CheckoutWith(Box<CheckoutRequest>),
    Emit(Emission),
    Archive(Transfer),
    /// The errand's file has the changes. The reply is a `HandedIn`.
    HandIn(Changes),
    /// The reply has a `Result<ResolvedAction, String>` for each, whose archive is in its `action_file`.
    Actions(Vec<ActionRepo>),
    /// The reply has its programs as the sandbox sees them, the best first. One may not start there.
    Node(NodeSource),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub checksum: Checksum,
    /// Otherwise they are only kept as a patch.
    pub are_to_be_pushed: bool,
    pub title: String,
    pub body: String,
    /// Those in the workspace's history that the run's commit lacks, newest first, each with its subject.
    #[serde(default)]
    pub commits: Vec<(String, String)>,
    /// Each submodule that has moved, with its commit.
    #[serde(default)]
    pub submodules: Vec<(String, String)>,
}

impl Changes {
    /// In the errand's file: the folder of the files that are new or changed, and the names of those that are gone,
    /// each with a NUL after it.
    pub const FILES: &str = "files";
    pub const DELETED: &str = "deleted";
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct HandedIn {
    /// For the log.
    pub lines: Vec<String>,
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Transfer {
    /// The reply is an `Option<Archive>`.
    FindCache(CacheQuery),
    /// Likewise, but only the entry that would keep the first key from being saved.
    FindOwnCache(CacheQuery),
    EvictCache(ArchiveId),
    /// The reply is a `Vec<Artifact>`.
    ListArtifacts,
    /// Likewise.
    ListArtifactsOf(OtherRun),
    /// The reply is a `Fetched`.
    Fetch {
        archive: Archive,
        is_cache: bool,
    },
    /// The reply is an `Upload`.
    Store(NewArchive),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fetched {
    Whole,
    /// It has been replaced or evicted since it was found.
    Gone,
    Damaged,
}

/// The file, in the sandbox's root, that the errand with this id fetches or stores.
pub fn archive_file(errand: u32) -> String {
    format!("archive-{errand}.tar.gz")
}

/// Likewise, for the action at this place in the errand's list.
pub fn action_file(errand: u32, place: usize) -> String {
    format!("action-{errand}-{place}.tar.gz")
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    /// The name of a folder that the agent has put into the sandbox's root.
    pub folder: Option<String>,
    /// The step's.
    pub outputs: Vec<(String, String)>,
    pub reply: Box<serde_json::Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Urgency {
    /// Hooks run, and so do the steps whose `if` asks for it.
    Orderly,
    /// Nothing more starts: the job may be running elsewhere by now.
    Abandon,
    /// Nor is there a grace period.
    Force,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Execution {
    pub attempt: AttemptRef,
    pub agent_name: String,
    pub job: JobSpec,
    pub contexts: Contexts,
    pub secrets: BTreeMap<String, Secret>,
    /// An empty folder that the runner may write, as the sandbox sees it.
    pub root: PathBuf,
    /// A tar file that the workspace starts from.
    pub seed: Option<PathBuf>,
    pub has_repository: bool,
    /// Not from a fork or a working tree, so it may save caches and push. The orchestrator checks that again.
    pub is_trusted: bool,
    /// The checkout that the workspace starts from.
    pub checkout: Option<Answer>,
    pub max_log_size_bytes: u64,
    /// From SIGTERM to SIGKILL.
    pub grace_ms: u64,
    /// Any out-of-memory kill in its control group is then this job's, and a coding agent does not run as root.
    pub in_container: bool,
    /// The repository's address, which has no credential in it.
    pub repo_url: Option<String>,
    /// The agent's own variables that are for a coding agent.
    pub telemetry: Env,
    /// Without it, the job ends with its link.
    pub survival: Option<Survival>,
    /// The one that outlives the job, as the sandbox sees it. A job that is not trusted only copies from it.
    pub tool_cache: Option<PathBuf>,
    /// The name by which its engine knows the job's container.
    pub container_id: Option<String>,
}

/// How a job outlives its agent's process.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Survival {
    /// After this much silence the job is stopped, as it has been given up.
    pub lease_ms: u64,
    /// To be given back to the next process, which opens the dispatch with it.
    pub key: Secret,
}

impl Execution {
    /// As on GitHub, by the variable `ACTIONS_STEP_DEBUG`.
    pub fn wants_debug(&self) -> bool {
        self.contexts.get("vars").is_some_and(|vars| vars["ACTIONS_STEP_DEBUG"] == "true")
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Event {
    Ready {
        working_directory: String,
        env_names: Vec<String>,
    },
    /// The runner waits for `Proceed` or `Abort`.
    Concurrency(Concurrency),
    /// The runner waits for the `Answer`. Any later event but output withdraws it.
    Errand {
        id: u32,
        errand: Errand,
    },
    RulesPassed {
        rules: Vec<RuleResult>,
    },
    Step(StepReport),
    /// A process is about to start, or a pause. With this the agent can tell a frozen runner from a busy one.
    Busy {
        limit_ms: Option<u64>,
        outlasts_cancel: bool,
    },
    Output {
        step_index: i32,
        text: String,
        timestamp: Timestamp,
    },
    Message {
        message: Box<Message>,
    },
    Conversation(Box<Conversation>),
    /// Once its result is taken, the runner will wait for another `Execute`, or for the end of its link.
    Spare,
    /// The last event. No process of the job is left.
    Finished(JobReport),
}

impl Event {
    /// Adds it to `line`, which it does not end. Output is its step, its time, and its text with another byte for each
    /// line feed.
    pub fn encode(&self, line: &mut Vec<u8>) -> serde_json::Result<()> {
        let Self::Output { step_index, text, timestamp } = self else { return serde_json::to_writer(line, self) };
        line.extend(format!("{OUTPUT_PREFIX}{step_index} {} ", timestamp.millis()).as_bytes());
        line.reserve_exact(text.len() + 1);
        line.extend(swap(text.as_bytes(), b'\n', LINE_END));
        Ok(())
    }

    pub fn decode(line: &[u8]) -> Result<Self, String> {
        let Some(output) = line.strip_prefix(OUTPUT_PREFIX.as_bytes()) else {
            return serde_json::from_slice(line).map_err(|error| error.to_string());
        };
        let mut fields = output.splitn(3, |&byte| byte == b' ');
        let mut number = || std::str::from_utf8(fields.next()?).ok()?.parse::<i64>().ok();
        let head = number().and_then(|index| index.try_into().ok()).zip(number().map(Timestamp::from_millis));
        let bytes: Option<Vec<_>> = fields.next().map(|text| swap(text, LINE_END, b'\n').collect());
        // Outside ASCII, this check and a copy are quicker than the standard library's check.
        let text = bytes.and_then(|bytes| simdutf8::basic::from_utf8(&bytes).ok().map(str::to_owned));
        let ((step_index, timestamp), text) = head.zip(text).ok_or("its output is malformed")?;
        Ok(Self::Output { step_index, text, timestamp })
    }
}

fn swap(bytes: &[u8], old: u8, new: u8) -> impl Iterator<Item = u8> {
    bytes.iter().map(move |&byte| if byte == old { new } else { byte })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_is_one_line_and_is_also_read_as_json() {
        let text = "a b\n\r\0ÿ\n2 {\"type\":\"finished\"}".to_owned();
        let event = Event::Output { step_index: -1, text, timestamp: Timestamp::from_millis(7) };
        let mut own = Vec::new();
        event.encode(&mut own).unwrap();
        for line in [own, serde_json::to_vec(&event).unwrap()] {
            assert!(!line.contains(&b'\n'));
            assert_eq!(Event::decode(&line).unwrap(), event);
        }
        for broken in [&b"output 0 7"[..], b"output x 7 a", b"output 0 7 \xfe"] {
            assert!(Event::decode(broken).is_err());
        }
    }
}
