//! Gathers all that can wake the runner's main thread into one queue.

use std::{
    io::{self, Write},
    os::{fd::AsFd, unix::net::UnixStream},
    sync::{
        Arc,
        mpsc::{Receiver, SyncSender, sync_channel},
    },
    time::Instant,
};

use nix::{
    poll::{PollFd, PollFlags},
    sys::signal::Signal,
};
use signal_hook::{
    consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM},
    iterator::{backend::SignalDelivery, exfiltrator::SignalOnly},
};
use towline_protocol::{
    ExitReason,
    journal::JobReport,
    runner::{Answer, Urgency},
};

use crate::{cache_service, node::Reply, output::Requests, readiness, supervisor::Abort};

pub(crate) enum Notice {
    /// A child has changed, or a deadline.
    LookAgain,
    Proceed,
    Answer(u32, Result<Answer, String>),
    /// From the Node with this process id.
    Reply(u32, Reply),
    Abort(Abort),
    Cache(cache_service::Call),
    /// A process's output has been passed on. This is what it asked for in it.
    Drained(Requests),
}

pub(crate) struct Inbox {
    sender: Notices,
    receiver: Receiver<Notice>,
    /// Its socket is also the senders' doorbell, so signals need no thread.
    delivery: SignalDelivery<UnixStream, SignalOnly>,
    signals: Vec<i32>,
}

/// The other threads' way into the inbox.
#[derive(Clone)]
pub(crate) struct Notices {
    queue: SyncSender<Notice>,
    doorbell: Arc<UnixStream>,
}

impl Inbox {
    pub(crate) fn listen_to_signals() -> io::Result<Self> {
        let ((queue, receiver), (bell, doorbell)) = (sync_channel(16), UnixStream::pair()?);
        doorbell.set_nonblocking(true)?;
        let signals = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM];
        let delivery = SignalDelivery::with_pipe(bell, doorbell.try_clone()?, SignalOnly, signals)?;
        Ok(Self { sender: Notices { queue, doorbell: doorbell.into() }, receiver, delivery, signals: Vec::new() })
    }

    pub(crate) fn sender(&self) -> Notices {
        self.sender.clone()
    }

    /// `None` when `deadline` has passed.
    pub(crate) fn next(&mut self, deadline: Option<Instant>) -> Option<Notice> {
        loop {
            if let Some(notice) = self.signals.pop().map(notice_of).or_else(|| self.receiver.try_recv().ok()) {
                return Some(notice);
            }
            if readiness::wait([PollFd::new(self.delivery.get_read().as_fd(), PollFlags::POLLIN)], deadline) != [true] {
                return None;
            }
            self.signals.extend(self.delivery.pending());
        }
    }
}

impl Notices {
    /// Waits for room. Tells whether the job is still going on.
    pub(crate) fn send(&self, notice: Notice) -> bool {
        let is_received = self.queue.send(notice).is_ok();
        self.ring();
        is_received
    }

    /// Never waits: a full queue has the same effect.
    pub(crate) fn look_again(&self) {
        let _ = self.queue.try_send(Notice::LookAgain);
        self.ring();
    }

    fn ring(&self) {
        // A full socket rings already.
        let _ = (&*self.doorbell).write(&[0]);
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
