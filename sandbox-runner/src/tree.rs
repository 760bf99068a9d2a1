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

/// The descendants, less those that were there at some earlier time, their groups and their children.
#[derive(Clone, Default)]
pub(crate) struct Tree {
    spared_groups: HashSet<i32>,
}

impl Tree {
    /// Of what will be started from now on.
    pub(crate) fn from_now() -> Self {
        Self { spared_groups: Self::default().processes().into_iter().map(|(_, group)| group).collect() }
    }

    pub(crate) fn include_group(&mut self, leader: u32) {
        self.spared_groups.remove(&leader.cast_signed());
    }

    pub(crate) fn spares_any(&self) -> bool {
        !self.spared_groups.is_empty()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.processes().is_empty()
    }

    /// Sends `signal` once to each.
    pub(crate) fn signal(&self, signal: Signal) {
        let mut signalled_groups = HashSet::new();
        for (pid, group) in self.processes() {
            // By group, because that also reaches a child that was forked after the list was read.
            // An error means that the process is gone already.
            if group == getpgrp().as_raw() || group <= 1 {
                let _ = kill(Pid::from_raw(pid), signal);
            } else if signalled_groups.insert(group) {
                let _ = killpg(Pid::from_raw(group), signal);
            }
        }
    }

    /// Each with its group.
    fn processes(&self) -> Vec<(i32, i32)> {
        let mut children = HashMap::<i32, Vec<(i32, i32)>>::new();
        for stat in procfs::process::all_processes().into_iter().flatten().flatten().flat_map(|process| process.stat())
        {
            if !self.spared_groups.contains(&stat.pgrp) {
                children.entry(stat.ppid).or_default().push((stat.pid, stat.pgrp));
            }
        }
        let mut found = children.remove(&getpid().as_raw()).unwrap_or_default();
        let mut next = 0;
        while let Some(&(parent, _)) = found.get(next) {
            found.extend(children.remove(&parent).unwrap_or_default());
            next += 1;
        }
        found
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
