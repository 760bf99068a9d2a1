//! Tells an out-of-memory kill from any other SIGKILL.

use std::fs;

/// How often the kernel has killed for memory in the sandbox's control group, version 2 or 1.
pub(crate) fn kill_count() -> Option<u64> {
    ["/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"].iter().find_map(|path| {
        fs::read_to_string(path).ok()?.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
    })
}
