//! What an agent needs to know to run a job.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{ExitReason, Secret, human_duration, journal::JobReport};

pub const MAX_STEPS: usize = 1_000;
pub const MAX_LABELS: usize = 64;
/// For the names of workflows, jobs, steps, agents, tokens and labels.
pub const MAX_NAME_BYTES: usize = 256;

pub type Env = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobSpec {
    /// The job's key under `jobs`.
    pub key: String,
    /// The workflow's, the container's and the job's variables, merged.
    #[serde(default)]
    pub env: Env,
    pub container: Option<ContainerSpec>,
    pub timeout_ms: Option<u64>,
    pub steps: Vec<StepSpec>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ContainerSpec {
    pub image: String,
    pub credentials: Option<RegistryLogin>,
    pub user: Option<String>,
    pub memory_bytes: Option<i64>,
    pub nano_cpus: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RegistryLogin {
    pub username: String,
    pub password: Secret,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StepSpec {
    pub name: String,
    pub run: String,
    /// A program and its arguments, in which `{0}` stands for the script's file.
    /// `None` is `bash -e {0}` where the sandbox has bash, else `sh -e {0}`.
    pub shell: Option<Vec<String>>,
    pub working_directory: Option<String>,
    #[serde(default)]
    pub env: Env,
    pub timeout_ms: Option<u64>,
}

impl JobSpec {
    const DEFAULT_STEP_TIMEOUT_MS: u64 = 30 * 60 * 1_000;

    /// A step's own limit. `None` where the job's limit is the only one.
    pub fn step_timeout_ms(&self, step: &StepSpec) -> Option<u64> {
        step.timeout_ms.or(self.timeout_ms.is_none().then_some(Self::DEFAULT_STEP_TIMEOUT_MS))
    }

    /// How the job ends when the kernel kills a step, or the runner itself, for memory.
    pub fn out_of_memory(&self) -> JobReport {
        let error = match self.container.as_ref().and_then(|container| container.memory_bytes) {
            Some(limit) => format!("out of memory: the container's limit is {} MiB", limit >> 20),
            None => "out of memory: the agent's machine had none left".to_owned(),
        };
        JobReport::failed(ExitReason::OutOfMemory, error)
    }
}

impl StepSpec {
    /// How the job ends when this step has used up `limit`.
    pub fn timed_out(&self, limit: Duration) -> JobReport {
        JobReport::failed(
            ExitReason::Timeout,
            format!("step `{}` timed out after {}", self.name, human_duration(limit)),
        )
    }
}

/// Labels match whatever their case and order, so they are kept in lower case, sorted, once each.
pub fn normalize_labels(labels: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let mut labels: Vec<_> = labels.into_iter().map(|label| label.as_ref().trim().to_lowercase()).collect();
    labels.sort();
    labels.dedup();
    labels
}

/// Checks a name that will be stored and shown in tables. The error completes "the name …".
pub fn check_name(name: &str) -> Result<(), String> {
    if name.trim().is_empty() {
        Err("is empty".to_owned())
    } else if name.len() > MAX_NAME_BYTES {
        Err(format!("is longer than {MAX_NAME_BYTES} bytes"))
    } else if name.contains(char::is_control) {
        Err("contains a control character".to_owned())
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_step_with_no_other_limit_gets_thirty_minutes() {
        let limit = |job, step| {
            JobSpec { timeout_ms: job, ..JobSpec::default() }
                .step_timeout_ms(&StepSpec { timeout_ms: step, ..StepSpec::default() })
        };
        assert_eq!(limit(None, None), Some(1_800_000));
        assert_eq!(limit(Some(7_200_000), None), None);
        assert_eq!(limit(Some(7_200_000), Some(5)), Some(5));
    }

    #[test]
    fn labels_ignore_case_order_and_repeats() {
        assert_eq!(normalize_labels(["Linux", "GPU", " linux"]), ["gpu", "linux"]);
    }
}
