//! The processes below the runner.

use std::{
    collections::{HashMap, HashSet},
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
};

use nix::{
    sys::signal::{Signal, kill, killpg},
    unistd::{Pid, getpgrp, getpid},
};
use rustix::{
    io::Errno,
    process::{WaitOptions, wait},
};

/// Sends `signal` once to every descendant.
pub(crate) fn signal_all(signal: Signal) {
    let mut children = HashMap::<i32, Vec<(i32, i32)>>::new();
    for stat in procfs::process::all_processes().into_iter().flatten().flatten().flat_map(|process| process.stat()) {
        children.entry(stat.ppid).or_default().push((stat.pid, stat.pgrp));
    }

    let mut signalled_groups = HashSet::new();
    let mut parents = vec![getpid().as_raw()];
    while let Some(parent) = parents.pop() {
        for (pid, group) in children.remove(&parent).unwrap_or_default() {
            parents.push(pid);
            // By group, because that also reaches a child that was forked after the list was read.
            // An error means that the process is gone already.
            if group == getpgrp().as_raw() || group <= 1 {
                let _ = kill(Pid::from_raw(pid), signal);
            } else if signalled_groups.insert(group) {
                let _ = killpg(Pid::from_raw(group), signal);
            }
        }
    }
}

/// Collects every child that has ended, and tells whether any is left.
pub(crate) fn reap(mut on_exit: impl FnMut(u32, ExitStatus)) -> bool {
    loop {
        // Not nix's `waitpid`, which loses the status of a child that a real-time signal ended.
        match wait(WaitOptions::NOHANG) {
            Ok(Some((pid, status))) => on_exit(pid.as_raw_pid().unsigned_abs(), ExitStatus::from_raw(status.as_raw())),
            Ok(None) => return true,
            Err(Errno::INTR) => {}
            Err(_) => return false,
        }
    }
}
