//! Waits for steps, and stops the process tree on a cancel, a timeout and at the job's end.

use std::{
    process::ExitStatus,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;
use towline_protocol::journal::JobReport;

use crate::{
    inbox::{Inbox, Notice},
    tree,
};

/// For what a job that ended by itself has left running.
const LEFTOVER_GRACE: Duration = Duration::from_secs(2);
/// SIGKILL is repeated, in case a process forked into a new group just before it.
const KILL_INTERVAL: Duration = Duration::from_millis(50);
/// A process that belongs to another user, or hangs in the kernel, cannot hold the job for longer.
const KILL_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Supervisor {
    inbox: Inbox,
    grace: Duration,
    /// How the job ends, once something has stopped it. The first cause stands.
    aborted: Option<JobReport>,
    /// Set once SIGTERM has been sent.
    kill_at: Option<Instant>,
    step_reported: bool,
}

/// When a step is stopped, and how its job then ends.
pub(crate) struct Timeout {
    pub(crate) at: Instant,
    pub(crate) outcome: JobReport,
}

impl Supervisor {
    pub(crate) fn new(inbox: Inbox, grace_ms: u64) -> Self {
        Self { inbox, grace: Duration::from_millis(grace_ms), aborted: None, kill_at: None, step_reported: false }
    }

    /// How the job must end, if it has been stopped by now.
    pub(crate) fn aborted(&mut self) -> Option<JobReport> {
        while self.take_notice(Some(Instant::now())) {}
        self.aborted.clone()
    }

    /// Waits for a step's shell; for a step that was stopped, also for all other processes, whose
    /// last words belong to it. `None` if the shell would not die.
    pub(crate) fn wait_for_step(&mut self, shell: u32, mut timeout: Option<Timeout>) -> Option<ExitStatus> {
        let mut exit = None;
        loop {
            let any_left = tree::reap(|pid, status| exit = exit.or((pid == shell).then_some(status)));
            if !any_left || (exit.is_some() && self.aborted.is_none()) || self.has_given_up() {
                return exit;
            }
            if let Some(Timeout { outcome, .. }) = timeout.take_if(|timeout| timeout.at <= Instant::now()) {
                self.abort(outcome, self.grace);
            }
            self.pause(timeout.as_ref().map(|timeout| timeout.at));
        }
    }

    /// Holds the next step back while the agent is not taking output.
    pub(crate) fn wait_until_step_is_reported(&mut self) {
        while !std::mem::take(&mut self.step_reported) {
            tree::reap(|_, _| {});
            self.pause(None);
        }
    }

    /// Tells whether all are gone.
    pub(crate) fn end_all_processes(&mut self) -> bool {
        while tree::reap(|_, _| {}) {
            if self.has_given_up() {
                return false;
            }
            if self.kill_at.is_none() {
                self.terminate(self.grace.min(LEFTOVER_GRACE));
            }
            self.pause(None);
        }
        true
    }

    fn abort(&mut self, outcome: JobReport, grace: Duration) {
        self.aborted.get_or_insert(outcome);
        self.terminate(grace);
    }

    fn terminate(&mut self, grace: Duration) {
        if self.kill_at.is_none() && !grace.is_zero() {
            tree::signal_all(Signal::SIGTERM);
            // A stopped process would not see the SIGTERM.
            tree::signal_all(Signal::SIGCONT);
        }
        let kill_at = Instant::now() + grace;
        self.kill_at = Some(self.kill_at.map_or(kill_at, |earlier| earlier.min(kill_at)));
    }

    fn has_given_up(&self) -> bool {
        self.kill_at.is_some_and(|kill_at| kill_at.elapsed() > KILL_PATIENCE)
    }

    /// Sends SIGKILL if that is due, then sleeps until something happens, or until `deadline`.
    fn pause(&mut self, deadline: Option<Instant>) {
        let now = Instant::now();
        let next_kill = match self.kill_at {
            Some(_) if self.has_given_up() => None,
            Some(kill_at) if kill_at <= now => {
                tree::signal_all(Signal::SIGKILL);
                Some(now + KILL_INTERVAL)
            }
            later => later,
        };
        self.take_notice(deadline.into_iter().chain(next_kill).min());
    }

    fn take_notice(&mut self, deadline: Option<Instant>) -> bool {
        match self.inbox.next(deadline) {
            None => return false,
            Some(Notice::ChildChanged) => {}
            Some(Notice::StepReported) => self.step_reported = true,
            Some(Notice::Abort { outcome, force }) => {
                self.abort(outcome, if force { Duration::ZERO } else { self.grace })
            }
        }
        true
    }
}
