//! Gathers all that can wake the runner's main thread into one queue.

use std::{
    io,
    sync::mpsc::{Receiver, SyncSender, sync_channel},
    thread,
    time::Instant,
};

use nix::sys::signal::Signal;
use signal_hook::{
    consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM},
    iterator::Signals,
};
use towline_protocol::{
    ExitReason,
    journal::JobReport,
    runner::{Answer, Urgency},
};

use crate::{node::Reply, output::Requests, supervisor::Abort};

pub(crate) enum Notice {
    /// A child has changed, or a deadline.
    LookAgain,
    Proceed,
    Answer(u32, Result<Answer, String>),
    /// From the Node with this process id.
    Reply(u32, Reply),
    Abort(Abort),
    /// A process's output has been passed on. This is what it asked for in it.
    Drained(Requests),
}

pub(crate) struct Inbox {
    sender: SyncSender<Notice>,
    receiver: Receiver<Notice>,
}

impl Inbox {
    pub(crate) fn listen_to_signals() -> io::Result<Self> {
        let (sender, receiver) = sync_channel(16);
        let mut signals = Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
        let inbox = Self { sender: sender.clone(), receiver };
        thread::Builder::new()
            .spawn(move || signals.forever().try_for_each(|signal| sender.send(notice_of(signal))))?;
        Ok(inbox)
    }

    pub(crate) fn sender(&self) -> SyncSender<Notice> {
        self.sender.clone()
    }

    /// `None` when `deadline` has passed.
    pub(crate) fn next(&self, deadline: Option<Instant>) -> Option<Notice> {
        match deadline {
            Some(deadline) => self.receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok(),
            None => self.receiver.recv().ok(),
        }
    }
}

fn notice_of(signal: i32) -> Notice {
    if signal == SIGCHLD {
        return Notice::LookAgain;
    }
    let name = Signal::try_from(signal).map_or("a signal", Signal::as_str);
    let outcome = JobReport::failed(ExitReason::Error, format!("the sandbox was stopped from outside with {name}"));
    Notice::Abort(Abort { outcome, urgency: Urgency::Orderly })
}
