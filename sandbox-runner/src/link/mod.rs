//! The runner's end of the link: it numbers the events and keeps each until the agent has it, so that the agent's
//! process can die and another go on.

mod backlog;
mod commands;
mod keeper;
mod outlet;

use std::{
    fs::File,
    io::{self, PipeWriter, Write},
    os::fd::AsFd,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use towline_protocol::runner::{Event, Execution, WINDOW_BYTES};

pub(crate) use self::commands::Commands;
use self::{backlog::Backlog, keeper::Keeper, outlet::Outlet};
use crate::inbox::Notices;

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
        let keeper = Keeper::new(link.clone(), execution, commands, notices);
        Ok((link, thread::Builder::new().spawn(move || keeper.run(bell))?))
    }

    /// Output blocks while the backlog is full. Other events do not, so that a step can be stopped meanwhile; each
    /// step waits for its output to be taken, and a coding agent's messages have a limit of their own.
    pub(crate) fn send(&self, event: &Event) {
        let limit = if matches!(event, Event::Output { .. }) { WINDOW_BYTES } else { usize::MAX };
        let mut state = self.wait_until(|backlog| backlog.bytes < limit);
        if state.backlog.is_closed {
            return;
        }
        state.backlog.push(event);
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
