//! The runner's end of the link: it numbers the events and keeps each until the agent has it, so that the agent's
//! process can die and another go on.

use std::{
    collections::VecDeque,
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
    runner::{Command, Event, Execution, HEARTBEAT, Survival, Urgency, WINDOW_BYTES, greeting},
};

use crate::{inbox::Notice, supervisor::Abort};

/// A busy machine must not pass for a dead agent, however short the lease.
const SHORTEST_PATIENCE: Duration = HEARTBEAT.saturating_mul(6);
/// For how long the result and the rest of the log are kept for an agent that has not returned within its lease.
const LINGER: Duration = Duration::from_secs(24 * 60 * 60);
/// A named pipe whose writer has gone does not block its reader until the next one comes.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub(crate) struct Link(Arc<(Mutex<Backlog>, Condvar)>);

#[derive(Default)]
struct Backlog {
    /// The lines of the events behind `taken`.
    lines: VecDeque<Arc<[u8]>>,
    bytes: usize,
    taken: u64,
    /// The number of the last event that this agent has been sent.
    sent: u64,
    /// What an agent that has just attached is sent first.
    greeting: Option<Arc<[u8]>>,
    request: Option<Request>,
    /// Counted in pauses, so that the time for which the runner itself was frozen is not in it.
    silence: Duration,
    /// Nobody will read on. Events are dropped, so that the job can still be stopped.
    is_closed: bool,
}

/// An event whose answer the job waits for. A new agent must hear it again.
struct Request {
    number: u64,
    errand: Option<u32>,
    line: Arc<[u8]>,
}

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
        let Ok(json) = serde_json::to_vec(event) else { return };
        let mut backlog = self.wait_until(|backlog| backlog.bytes < WINDOW_BYTES || backlog.is_closed);
        if !backlog.is_closed {
            backlog.push(event, &json);
            self.0.1.notify_all();
        }
    }

    /// Until the agent has every event.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let is_whole = self.wait_until(|backlog| backlog.lines.is_empty() || backlog.is_closed).lines.is_empty();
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

impl Backlog {
    fn last(&self) -> u64 {
        self.taken + self.lines.len() as u64
    }

    fn push(&mut self, event: &Event, json: &[u8]) {
        let number = self.last() + 1;
        let line: Arc<[u8]> = [format!("{number} ").as_bytes(), json, b"\n"].concat().into();
        match *event {
            Event::Output { .. } => {}
            Event::Errand { id, .. } => self.request = Some(Request { number, errand: Some(id), line: line.clone() }),
            Event::Concurrency(_) => self.request = Some(Request { number, errand: None, line: line.clone() }),
            _ => self.request = None,
        }
        self.bytes += line.len();
        self.lines.push_back(line);
    }

    fn has_next(&self) -> bool {
        self.greeting.is_some() || self.sent < self.last()
    }

    fn next(&mut self) -> Arc<[u8]> {
        self.greeting.take().unwrap_or_else(|| {
            self.sent += 1;
            self.lines[(self.sent - self.taken - 1) as usize].clone()
        })
    }

    fn hear(&mut self, command: &Command, survival: Option<&Survival>) {
        self.silence = Duration::ZERO;
        match *command {
            Command::Taken { events } => self.forget(events),
            Command::Resume { events, nonce } => {
                self.forget(events);
                self.sent = self.taken;
                let hello = format!("\n{}{}\n", greeting(nonce), survival.map_or("", |it| it.key.expose()));
                let again = self.request.as_ref().filter(|it| it.number <= self.taken).map_or(&[][..], |it| &it.line);
                self.greeting = Some([hello.as_bytes(), again].concat().into());
            }
            Command::Answer { id, .. } => drop(self.request.take_if(|it| it.errand == Some(id))),
            Command::Proceed => drop(self.request.take_if(|it| it.errand.is_none())),
            Command::Execute(_) | Command::Abort { .. } => {}
        }
    }

    fn forget(&mut self, events: u64) {
        while self.taken < events
            && let Some(line) = self.lines.pop_front()
        {
            self.bytes -= line.len();
            self.taken += 1;
        }
        self.sent = self.sent.max(self.taken);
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

#[cfg(test)]
mod tests {
    use towline_protocol::runner::{Errand, Transfer};

    use super::*;

    fn resumed(backlog: &mut Backlog, events: u64) -> String {
        backlog.hear(&Command::Resume { events, nonce: 7 }, None);
        let lines: Vec<_> = std::iter::from_fn(|| backlog.has_next().then(|| backlog.next())).collect();
        String::from_utf8(lines.concat()).unwrap().strip_prefix(&format!("\n{}\n", greeting(7))).unwrap().to_owned()
    }

    #[test]
    fn a_new_agent_gets_what_it_lacks_and_the_request_that_has_no_answer() {
        let output = Event::Output { step_index: 0, text: String::new(), timestamp: std::time::UNIX_EPOCH.into() };
        let mut backlog = Backlog::default();
        backlog.push(&output, b"a");
        backlog.push(&Event::Errand { id: 5, errand: Errand::Archive(Transfer::ListArtifacts) }, b"errand");
        backlog.push(&output, b"b");
        assert_eq!(resumed(&mut backlog, 0), "1 a\n2 errand\n3 b\n");
        assert_eq!(resumed(&mut backlog, 1), "2 errand\n3 b\n");
        backlog.hear(&Command::Taken { events: 2 }, None);
        assert_eq!(resumed(&mut backlog, 1), "2 errand\n3 b\n");
        backlog.hear(&Command::Answer { id: 4, result: Err(String::new()) }, None);
        assert_eq!(resumed(&mut backlog, 3), "2 errand\n");
        backlog.hear(&Command::Answer { id: 5, result: Err(String::new()) }, None);
        assert_eq!((resumed(&mut backlog, 9).as_str(), backlog.bytes), ("", 0));
    }
}
