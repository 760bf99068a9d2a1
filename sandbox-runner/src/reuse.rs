//! Whether a runner is fit for another job.

use std::fs;

use towline_protocol::runner::Execution;

/// What a step of the same user can change of its runner from outside, and later steps would inherit.
#[derive(PartialEq)]
pub(crate) struct Attributes([Option<String>; 4]);

impl Attributes {
    pub(crate) fn now() -> Self {
        let read = |name| fs::read_to_string(format!("/proc/self/{name}")).ok();
        let processors =
            |status: String| status.lines().find(|line| line.starts_with("Cpus_allowed:")).map(str::to_owned);
        let priority = rustix::process::getpriority_process(None).ok().map(|nice| nice.to_string());
        Self([read("limits"), read("cgroup"), read("status").and_then(processors), priority])
    }
}

/// A container is its job's own. Node, actions and a coding agent leave threads behind, and a secret stays in memory.
pub(crate) fn leaves_nothing(Execution { job, secrets, in_container, is_trusted, .. }: &Execution) -> bool {
    let starts_threads = job.module.is_some() || job.prompts().next().is_some() || job.uses_actions();
    *is_trusted && !in_container && secrets.is_empty() && !starts_threads
}
