//! The events that the agent does not have yet, and what to send it next.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use towline_protocol::runner::{Command, Event, Survival, greeting};

/// Made of a vector without a copy.
pub(super) type Line = Arc<Vec<u8>>;

#[derive(Default)]
pub(super) struct Backlog {
    /// The lines of the events behind `taken`.
    lines: VecDeque<Line>,
    pub(super) bytes: usize,
    taken: u64,
    /// The number of the last event that this agent has been sent.
    sent: u64,
    /// What an agent that has just attached is sent first.
    greeting: Option<Line>,
    request: Option<Request>,
    /// Counted in pauses, so that the time for which the runner itself was frozen is not in it.
    pub(super) silence: Duration,
    /// Nobody will read on. Events are dropped, so that the job can still be stopped.
    pub(super) is_closed: bool,
}

/// An event whose answer the job waits for. A new agent must hear it again.
struct Request {
    number: u64,
    errand: Option<u32>,
    line: Line,
}

impl Backlog {
    fn last(&self) -> u64 {
        self.taken + self.lines.len() as u64
    }

    pub(super) fn push(&mut self, event: &Event) {
        let number = self.last() + 1;
        let mut line = format!("{number} ").into_bytes();
        let Ok(()) = event.encode(&mut line) else { return };
        line.push(b'\n');
        let line = Line::new(line);
        match *event {
            Event::Output { .. } => {}
            Event::Errand { id, .. } => self.request = Some(Request { number, errand: Some(id), line: line.clone() }),
            Event::Concurrency(_) => self.request = Some(Request { number, errand: None, line: line.clone() }),
            _ => self.request = None,
        }
        self.bytes += line.len();
        self.lines.push_back(line);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// The next that this agent has not been sent.
    pub(super) fn next_line(&mut self) -> Option<Line> {
        self.greeting.take().or_else(|| {
            let line = self.lines.get((self.sent - self.taken) as usize)?.clone();
            self.sent += 1;
            Some(line)
        })
    }

    pub(super) fn hear(&mut self, command: &Command, survival: Option<&Survival>) {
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

#[cfg(test)]
mod tests {
    use towline_protocol::runner::{Errand, Transfer};

    use super::*;

    fn resumed(backlog: &mut Backlog, events: u64) -> String {
        backlog.hear(&Command::Resume { events, nonce: 7 }, None);
        let lines: Vec<_> = std::iter::from_fn(|| backlog.next_line().map(|line| line.to_vec())).collect();
        String::from_utf8(lines.concat()).unwrap().strip_prefix(&format!("\n{}\n", greeting(7))).unwrap().to_owned()
    }

    #[test]
    fn a_new_agent_gets_what_it_lacks_and_the_request_that_has_no_answer() {
        let output = |text: &str| Event::Output {
            step_index: 0,
            text: text.to_owned(),
            timestamp: std::time::UNIX_EPOCH.into(),
        };
        let mut backlog = Backlog::default();
        backlog.push(&output("a"));
        backlog.push(&Event::Errand { id: 5, errand: Errand::Archive(Transfer::ListArtifacts) });
        backlog.push(&output("b"));
        let errand = r#"{"type":"errand","id":5,"errand":{"Archive":"ListArtifacts"}}"#;
        assert_eq!(resumed(&mut backlog, 0), format!("1 output 0 0 a\n2 {errand}\n3 output 0 0 b\n"));
        assert_eq!(resumed(&mut backlog, 1), format!("2 {errand}\n3 output 0 0 b\n"));
        backlog.hear(&Command::Taken { events: 2 }, None);
        assert_eq!(resumed(&mut backlog, 1), format!("2 {errand}\n3 output 0 0 b\n"));
        backlog.hear(&Command::Answer { id: 4, result: Err(String::new()) }, None);
        assert_eq!(resumed(&mut backlog, 3), format!("2 {errand}\n"));
        backlog.hear(&Command::Answer { id: 5, result: Err(String::new()) }, None);
        assert_eq!((resumed(&mut backlog, 9).as_str(), backlog.bytes), ("", 0));
    }
}
