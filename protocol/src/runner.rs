//! The messages between an agent and its runner: one JSON object a line, on the runner's standard
//! input and output. Both ends are the same binary, so this hop is private.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{
    Timestamp,
    journal::{JobReport, StepReport},
    spec::{Env, JobSpec},
};

/// The hidden subcommand that makes the binary a runner.
pub const SUBCOMMAND: &str = "sandbox-runner";
/// The hidden subcommand that empties the folder given after it. An agent runs it in a container, as root, for
/// files that are not its own to delete.
pub const WIPE_SUBCOMMAND: &str = "sandbox-wipe";
/// Holds a full chunk of control characters, which JSON writes six times as long.
pub const MAX_LINE_BYTES: usize = 2 * 1024 * 1024;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum Command {
    Execute(Box<Execution>),
    /// Stops the job, which then ends with `outcome`.
    Abort {
        outcome: JobReport,
        force: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Execution {
    pub job: JobSpec,
    /// Set for every step, over the workflow's own variables.
    pub standard_env: Env,
    /// An empty folder that the runner may write, as the sandbox sees it.
    pub root: PathBuf,
    /// A tar file that the workspace starts from.
    pub seed: Option<PathBuf>,
    pub max_log_size_bytes: u64,
    /// From SIGTERM to SIGKILL.
    pub grace_ms: u64,
    /// The sandbox has a control group to itself, so any out-of-memory kill in it is this job's.
    pub own_cgroup: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Event {
    Ready {
        working_directory: String,
        env_names: Vec<String>,
    },
    Step(StepReport),
    Output {
        step_index: i32,
        text: String,
        timestamp: Timestamp,
    },
    /// The last event. No process of the job is left.
    Finished(JobReport),
}
