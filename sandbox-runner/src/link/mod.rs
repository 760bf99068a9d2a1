//! The runner's end of the link: it numbers the events and keeps each until the agent has it, so that the agent's
//! process can die and another go on.

mod backlog;
mod commands;
mod outlet;

use std::{
    fs::{self, File},
    io::{self, PipeReader, PipeWriter, Read, Write},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::PathBuf,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    poll::{PollFd, PollFlags},
};
use towline_protocol::{
    ExitReason,
    journal::JobReport,
    runner::{Command, Event, Execution, HEARTBEAT, Survival, Urgency, WINDOW_BYTES},
};

pub(crate) use self::commands::Commands;
use self::{backlog::Backlog, outlet::Outlet};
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

/// Whoever has an event writes it. The link's own thread writes only what the pipe has not taken.
#[derive(Clone)]
pub(crate) struct Link(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    has_shrunk: Condvar,
    /// Without its line buffer.
    stdout: File,
    doorbell: PipeWriter,
}

#[derive(Default)]
struct State {
    backlog: Backlog,
    outlet: Outlet,
    has_result: bool,
}

/// The link's own thread: it hears the agent, and notices when that is away.
struct Keeper {
    link: Link,
    commands: Commands,
    notices: Notices,
    survival: Option<Survival>,
    root: PathBuf,
    has_stopped_job: bool,
}

impl Link {
    /// Its thread gives `commands` back when the agent has the result.
    pub(crate) fn open(
        execution: &Execution,
        commands: Commands,
        notices: Notices,
    ) -> io::Result<(Self, JoinHandle<Commands>)> {
        let (stdout, (bell, doorbell)) = (File::from(io::stdout().as_fd().try_clone_to_owned()?), io::pipe()?);
        for descriptor in [stdout.as_fd(), doorbell.as_fd()] {
            fcntl(descriptor, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        }
        let link = Self(Arc::new(Shared { state: Mutex::default(), has_shrunk: Condvar::new(), stdout, doorbell }));
        let (survival, root) = (execution.survival.clone(), execution.root.clone());
        let keeper = Keeper { link: link.clone(), commands, notices, survival, root, has_stopped_job: false };
        Ok((link, thread::Builder::new().spawn(move || keeper.run(bell))?))
    }

    /// Output blocks while the backlog is full. Other events do not, so that a step can be stopped meanwhile; each
    /// step waits for its output to be taken, and a coding agent's messages have a limit of their own.
    pub(crate) fn send(&self, event: &Event) {
        let Ok(encoded) = event.encode() else { return };
        let limit = if matches!(event, Event::Output { .. }) { WINDOW_BYTES } else { usize::MAX };
        let mut state = self.wait_until(|backlog| backlog.bytes < limit);
        if state.backlog.is_closed {
            return;
        }
        state.backlog.push(event, &encoded);
        state.has_result |= matches!(event, Event::Finished(_));
        // Another event nearly always follows these at once, and the agent is then woken once for all. If none does,
        // they go out with the next heartbeat.
        let can_wait = matches!(event, Event::Ready { .. } | Event::Step(_) | Event::Spare);
        if !can_wait && state.outlet.lines.is_empty() && !state.write(&self.0.stdout) {
            // A full pipe rings already.
            let _ = (&self.0.doorbell).write(&[0]);
        }
    }

    /// Until the agent has every event.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let is_whole = self.wait_until(Backlog::is_empty).backlog.is_empty();
        is_whole.then_some(()).ok_or_else(|| io::Error::other("the agent went away"))
    }

    /// Or until the link is closed.
    fn wait_until(&self, holds: impl Fn(&Backlog) -> bool) -> MutexGuard<'_, State> {
        let must_wait = |state: &mut State| !holds(&state.backlog) && !state.backlog.is_closed;
        self.0.has_shrunk.wait_while(self.state(), must_wait).unwrap_or_else(PoisonError::into_inner)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn is_over(&self) -> bool {
        self.backlog.is_closed || (self.has_result && self.backlog.is_empty())
    }

    /// Tells whether all has been written.
    fn write(&mut self, stdout: &File) -> bool {
        self.outlet.lines.extend(std::iter::from_fn(|| self.backlog.next_line()));
        self.outlet.write(stdout);
        self.outlet.lines.is_empty()
    }
}

impl Keeper {
    fn run(mut self, mut bell: PipeReader) -> Commands {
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
