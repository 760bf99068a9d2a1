//! The runner's end of the link: it numbers the events and keeps each until the agent has it, so that the agent's
//! process can die and another go on.

mod backlog;

use std::{
    fs::{self, File},
    io::{self, Write},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::Path,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc::SyncSender},
    thread,
    time::Duration,
};

use towline_protocol::{
    ExitReason,
    journal::JobReport,
    runner::{Command, Event, Execution, HEARTBEAT, Survival, Urgency, WINDOW_BYTES},
};

use self::backlog::Backlog;
use crate::{inbox::Notice, supervisor::Abort};

/// A busy machine must not pass for a dead agent, however short the lease.
const SHORTEST_PATIENCE: Duration = HEARTBEAT.saturating_mul(6);
/// For how long the result and the rest of the log are kept for an agent that has not returned within its lease.
const LINGER: Duration = Duration::from_secs(24 * 60 * 60);
/// A named pipe whose writer has gone does not block its reader until the next one comes.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub(crate) struct Link(Arc<(Mutex<Backlog>, Condvar)>);

impl Link {
    pub(crate) fn open(execution: &Execution, notices: SyncSender<Notice>) -> io::Result<Self> {
        // Without its line buffer.
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let link = Self::default();
        if let Some(Survival { lease_ms, .. }) = execution.survival {
            let (own, root, notices) = (link.clone(), execution.root.clone(), notices.clone());
            let patience = Duration::from_millis(lease_ms).max(SHORTEST_PATIENCE);
            thread::Builder::new().spawn(move || own.watch(patience, &root, &notices))?;
        }
        let (reader, writer, survival) = (link.clone(), link.clone(), execution.survival.clone());
        thread::Builder::new().spawn(move || writer.write(stdout))?;
        thread::Builder::new().spawn(move || reader.read(survival.as_ref(), &notices))?;
        Ok(link)
    }

    /// Blocks while the backlog is full.
    pub(crate) fn send(&self, event: &Event) {
        let Ok(encoded) = event.encode() else { return };
        let mut backlog = self.wait_until(|backlog| backlog.bytes < WINDOW_BYTES || backlog.is_closed);
        if !backlog.is_closed {
            backlog.push(event, &encoded);
            self.0.1.notify_all();
        }
    }

    /// Until the agent has every event.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let is_whole = self.wait_until(|backlog| backlog.is_empty() || backlog.is_closed).is_empty();
        is_whole.then_some(()).ok_or_else(|| io::Error::other("the agent went away"))
    }

    fn write(&self, mut stdout: File) {
        loop {
            let line = self.wait_until(Backlog::has_next).next();
            // The agent's loss shows in what is read, or is not.
            let _ = stdout.write_all(&line);
        }
    }

    fn read(&self, survival: Option<&Survival>, notices: &SyncSender<Notice>) {
        loop {
            let command = match (read_command(), survival) {
                (Ok(Some(command)), _) => command,
                // Half a line of an agent that was killed.
                (Err(error), _) if error.kind() == io::ErrorKind::InvalidData => continue,
                (_, None) => return self.close(notices),
                (_, Some(_)) => {
                    thread::sleep(PAUSE);
                    continue;
                }
            };
            self.change(|backlog| backlog.hear(&command, survival));
            let notice = match command {
                Command::Abort { outcome, urgency } => Notice::Abort(Abort { outcome, urgency }),
                Command::Proceed => Notice::Proceed,
                Command::Answer { id, result } => Notice::Answer(id, result),
                Command::Execute(_) | Command::Taken { .. } | Command::Resume { .. } => continue,
            };
            // Once the job has ended nobody receives, and the link is still needed.
            let _ = notices.send(notice);
        }
    }

    fn watch(&self, patience: Duration, root: &Path, notices: &SyncSender<Notice>) {
        let mut has_stopped = false;
        loop {
            thread::sleep(HEARTBEAT);
            let silence = self.change(|backlog| {
                backlog.silence += HEARTBEAT;
                backlog.silence
            });
            // Whoever has deleted the agent's folder does not mean to start it again.
            let is_disowned = || !fs::metadata(root).is_ok_and(|root| root.nlink() > 0);
            if silence > patience + LINGER || (silence > SHORTEST_PATIENCE && is_disowned()) {
                return self.close(notices);
            } else if silence > patience && !std::mem::replace(&mut has_stopped, true) {
                let _ = notices.send(abandon("the agent did not return within its lease, so the job was stopped"));
            }
        }
    }

    fn close(&self, notices: &SyncSender<Notice>) {
        self.change(|backlog| backlog.is_closed = true);
        let _ = notices.send(abandon("the agent went away"));
    }

    fn change<T>(&self, change: impl FnOnce(&mut Backlog) -> T) -> T {
        let result = change(&mut self.wait_until(|_| true));
        self.0.1.notify_all();
        result
    }

    fn wait_until(&self, holds: impl Fn(&Backlog) -> bool) -> MutexGuard<'_, Backlog> {
        let (backlog, changed) = &*self.0;
        let backlog = backlog.lock().unwrap_or_else(PoisonError::into_inner);
        changed.wait_while(backlog, |backlog| !holds(backlog)).unwrap_or_else(PoisonError::into_inner)
    }
}

/// `None` when the agent has closed the link.
pub(crate) fn read_command() -> io::Result<Option<Command>> {
    let mut line = String::new();
    while line.trim().is_empty() {
        if io::stdin().read_line(&mut line)? == 0 {
            return Ok(None);
        }
    }
    serde_json::from_str(&line).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

fn abandon(why: &str) -> Notice {
    Notice::Abort(Abort { outcome: JobReport::failed(ExitReason::AgentLost, why), urgency: Urgency::Abandon })
}
