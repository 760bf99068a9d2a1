//! Whether a runner is fit for another job.

use std::fs;

use towline_protocol::runner::Execution;

/// What a step of the same user can change of its runner from outside, and later steps would inherit.
#[derive(PartialEq)]
pub(crate) struct Attributes {
    files: [Option<String>; 6],
    affinity: Option<Vec<String>>,
    scheduling: Option<Vec<String>>,
    io_priority: Option<ioprio::Priority>,
}

impl Attributes {
    pub(crate) fn now() -> Self {
        let read = |name| fs::read_to_string(format!("/proc/self/{name}")).ok();
        let affinity =
            |status: String| status.lines().filter(|line| line.contains("_allowed:")).map(str::to_owned).collect();
        // After the name: nice, the real-time priority and the policy.
        let scheduling = |stat: String| {
            let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
            [16, 37, 38].iter().map(|&place| fields.get(place).map(|&field| field.to_owned())).collect()
        };
        Self {
            files: ["limits", "cgroup", "oom_score_adj", "timerslack_ns", "coredump_filter", "autogroup"].map(read),
            affinity: read("status").map(affinity),
            scheduling: read("stat").and_then(scheduling),
            io_priority: ioprio::get_priority(ioprio::Target::Process(ioprio::Pid::from_raw(0))).ok(),
        }
    }
}

/// A container is its job's own. Node, actions and a coding agent leave threads behind, and a secret stays in memory.
pub(crate) fn leaves_nothing(Execution { job, secrets, in_container, is_trusted, .. }: &Execution) -> bool {
    let starts_threads = job.module.is_some() || job.prompts().next().is_some() || job.uses_actions();
    *is_trusted && !in_container && secrets.is_empty() && !starts_threads
}
