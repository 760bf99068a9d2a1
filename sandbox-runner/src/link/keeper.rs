//! The link's own thread: it hears the agent, and notices when that is away.

use std::{
    fs,
    io::{PipeReader, Read},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::PathBuf,
    time::{Duration, Instant},
};

use nix::poll::{PollFd, PollFlags};
use towline_protocol::{
    ExitReason,
    journal::JobReport,
    runner::{Command, Execution, HEARTBEAT, Survival, Urgency},
};

use super::{Commands, Link, Outlet};
use crate::{
    inbox::{Notice, Notices},
    readiness,
    supervisor::Abort,
};

/// A busy machine must not pass for a dead agent, however short the lease.
const SHORTEST_PATIENCE: Duration = HEARTBEAT.saturating_mul(6);
/// For how long the result and the rest of the log are kept for an agent that has not returned within its lease.
const LINGER: Duration = Duration::from_secs(24 * 60 * 60);
/// A named pipe whose writer has gone does not block its reader until the next one comes.
const PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Keeper {
    link: Link,
    commands: Commands,
    notices: Notices,
    survival: Option<Survival>,
    root: PathBuf,
    has_stopped_job: bool,
}

impl Keeper {
    pub(super) fn new(link: Link, execution: &Execution, commands: Commands, notices: Notices) -> Self {
        let (survival, root) = (execution.survival.clone(), execution.root.clone());
        Self { link, commands, notices, survival, root, has_stopped_job: false }
    }

    pub(super) fn run(mut self, mut bell: PipeReader) -> Commands {
        let (link, mut beat, mut paused_until) = (self.link.clone(), Instant::now() + HEARTBEAT, None);
        while !link.state().is_over() {
            // One at a time, since what follows the last acknowledgement is for the next job.
            if let Some(command) = self.commands.pop() {
                self.hear(command);
                continue;
            }
            paused_until.take_if(|until| *until <= Instant::now());
            let input = paused_until.is_none().then(|| PollFd::new(self.commands.descriptor(), PollFlags::POLLIN));
            let is_written = link.state().write(&link.0.stdout);
            let output = (!is_written).then(|| PollFd::new(link.0.stdout.as_fd(), PollFlags::POLLOUT));
            let descriptors = [PollFd::new(bell.as_fd(), PollFlags::POLLIN)].into_iter().chain(input).chain(output);
            let ready = readiness::wait(descriptors, paused_until.or(Some(beat)));
            if ready[0] {
                let _ = bell.read(&mut [0; 64]);
            }
            if paused_until.is_none() && ready[1] && !self.commands.read() {
                if self.survival.is_none() {
                    self.close();
                }
                paused_until = Some(Instant::now() + PAUSE);
            }
            if beat <= Instant::now() {
                beat = Instant::now() + HEARTBEAT;
                self.count_silence();
            }
        }
        self.commands
    }

    fn hear(&self, command: Command) {
        let mut state = self.link.state();
        state.backlog.hear(&command, self.survival.as_ref());
        if matches!(command, Command::Resume { .. }) {
            state.outlet = Outlet::default();
        }
        drop(state);
        self.link.0.has_shrunk.notify_all();
        // Once the job has ended nobody receives, and the link is still needed.
        self.notices.send(match command {
            Command::Abort { outcome, urgency } => Notice::Abort(Abort { outcome, urgency }),
            Command::Proceed => Notice::Proceed,
            Command::Answer { id, result } => Notice::Answer(id, result),
            Command::Execute(_) | Command::Taken { .. } | Command::Resume { .. } => return,
        });
    }

    fn count_silence(&mut self) {
        let Some(Survival { lease_ms, .. }) = self.survival else { return };
        let patience = Duration::from_millis(lease_ms).max(SHORTEST_PATIENCE);
        let silence = {
            let backlog = &mut self.link.state().backlog;
            backlog.silence += HEARTBEAT;
            backlog.silence
        };
        // Whoever has deleted the agent's folder does not mean to start it again.
        let is_disowned = || !fs::metadata(&self.root).is_ok_and(|root| root.nlink() > 0);
        if silence > patience + LINGER || (silence > SHORTEST_PATIENCE && is_disowned()) {
            self.close();
        } else if silence > patience && !std::mem::replace(&mut self.has_stopped_job, true) {
            self.notices.send(abandon("the agent did not return within its lease, so the job was stopped"));
        }
    }

    fn close(&self) {
        self.link.state().backlog.is_closed = true;
        self.link.0.has_shrunk.notify_all();
        self.notices.send(abandon("the agent went away"));
    }
}

fn abandon(why: &str) -> Notice {
    Notice::Abort(Abort { outcome: JobReport::failed(ExitReason::AgentLost, why), urgency: Urgency::Abandon })
}
