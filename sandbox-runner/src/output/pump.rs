//! Moves the steps' bytes from their pipes, through decoding, commands, matchers, masking, the cap and batching, to
//! the agent.

use std::{
    collections::HashMap,
    io::{self, PipeReader, Read},
    os::fd::{AsFd, BorrowedFd},
    sync::mpsc::Receiver,
    time::{Duration, Instant, SystemTime},
};

use nix::{
    fcntl::{FcntlArg, fcntl},
    poll::{PollFd, PollFlags},
};
use towline_protocol::{
    ExitReason,
    journal::{JobReport, MAX_CHUNK_BYTES},
    runner::{Event, Execution},
};

use super::{
    batch::Batch,
    cap::Cap,
    commands::Scanner,
    mask::{MaskedStream, SharedMasks},
    matchers::{MatchedStream, Matchers},
    utf8::Utf8Stream,
};
use crate::{
    inbox::{Notice, Notices},
    link::Link,
    readiness,
};

/// How long a step waits for helpers such as `tee` after its shell has exited. What they write later is
/// still kept under that step.
const DRAIN: Duration = Duration::from_millis(200);
/// Empties the largest pipe, yet ends when a process that survived SIGKILL keeps writing.
const LAST_READS: usize = 16;

pub(super) enum Order {
    /// Of lines that the runner writes itself.
    Capture(i32, PipeReader),
    /// Of a script, and it is drained at its end without a further order, which is then passed over.
    CaptureScript(i32, PipeReader),
    CaptureNode(i32, Option<PipeReader>),
    Drain,
    Finish(JobReport, bool),
}

pub(super) struct Pump {
    /// The last is that of the process that was started last.
    captures: Vec<Capture>,
    buffer: Vec<u8>,
    logs: Logs,
    shows_debug: bool,
    script: Script,
    notices: Notices,
}

/// Where the last capture is a script's, how far it is.
#[derive(PartialEq)]
enum Script {
    None,
    Running,
    Drained,
}

#[derive(Clone, Copy)]
enum Writer {
    Runner,
    Script,
    Node,
}

/// One process's pipe.
struct Capture {
    step_index: i32,
    /// `None` once it has ended.
    pipe: Option<PipeReader>,
    /// The runner is still waiting for its process.
    is_current: bool,
    /// Its process serves one row after another.
    is_nodes: bool,
    utf8: Utf8Stream,
    scanner: Scanner,
    /// `None` for the runner's own lines.
    matched: Option<MatchedStream>,
    masked: MaskedStream,
}

/// Each row's log, which all of its processes share.
struct Logs {
    rows: HashMap<i32, (Cap, Batch)>,
    max_bytes: u64,
    masks: SharedMasks,
    matchers: Matchers,
    agent: Link,
}

impl Pump {
    pub(super) fn new(execution: &Execution, masks: SharedMasks, agent: Link, notices: Notices) -> Self {
        let matchers = Matchers::new(execution.root.join("workspace"));
        let logs = Logs { rows: HashMap::new(), max_bytes: execution.max_log_size_bytes, masks, matchers, agent };
        let (buffer, shows_debug) = (vec![0; MAX_CHUNK_BYTES], execution.wants_debug());
        Self { captures: Vec::new(), buffer, logs, shows_debug, script: Script::None, notices }
    }

    pub(super) fn run(mut self, orders: &Receiver<Order>, mut bell: PipeReader) -> io::Result<bool> {
        loop {
            let has_order = self.read_ready(Some(bell.as_fd()), None);
            if self.script == Script::Running && self.captures.last().is_some_and(|capture| capture.pipe.is_none()) {
                self.script = Script::Drained;
                self.drain();
            }
            if !has_order {
                continue;
            }
            bell.read_exact(&mut [0])?;
            let was_drained = std::mem::replace(&mut self.script, Script::None) == Script::Drained;
            match orders.recv().map_err(io::Error::other)? {
                Order::CaptureScript(step_index, pipe) => {
                    self.capture(step_index, Some(pipe), Writer::Script);
                    self.script = Script::Running;
                }
                Order::Drain if was_drained => {}
                Order::Capture(step_index, pipe) => self.capture(step_index, Some(pipe), Writer::Runner),
                Order::CaptureNode(step_index, pipe) => self.capture_node(step_index, pipe),
                Order::Drain => self.drain(),
                Order::Finish(outcome, is_fit) => return self.finish(outcome, is_fit),
            }
        }
    }

    fn capture(&mut self, step_index: i32, pipe: Option<PipeReader>, writer: Writer) {
        // One read can then fill a chunk. Where the kernel refuses, the chunks are only smaller.
        let _ = pipe.as_ref().map(|pipe| fcntl(pipe, FcntlArg::F_SETPIPE_SZ(MAX_CHUNK_BYTES as i32)));
        let (utf8, scanner, masked) = (Utf8Stream::default(), Scanner::new(self.shows_debug), MaskedStream::default());
        let (scanner, matched) = match writer {
            Writer::Runner => (scanner.for_quotes(), None),
            Writer::Script | Writer::Node => (scanner, Some(MatchedStream::default())),
        };
        let is_nodes = matches!(writer, Writer::Node);
        self.captures.push(Capture { step_index, pipe, is_current: true, is_nodes, utf8, scanner, matched, masked });
    }

    fn capture_node(&mut self, step_index: i32, new: Option<PipeReader>) {
        let Some(earlier) = self.captures.iter().position(|capture| capture.is_nodes) else {
            return self.capture(step_index, new, Writer::Node);
        };
        if new.is_some() {
            self.captures[earlier].is_nodes = false;
            return self.capture(step_index, new, Writer::Node);
        }
        let mut capture = self.captures.remove(earlier);
        capture.pass_on("", true, &mut self.logs);
        let (scanner, matched) = (Scanner::new(self.shows_debug), Some(MatchedStream::default()));
        self.captures.push(Capture { step_index, is_current: true, scanner, matched, ..capture });
    }

    fn drain(&mut self) {
        // Node's pipe stays open, and all that it wrote is in there by now.
        let is_nodes = self.captures.last().is_some_and(|capture| capture.is_nodes);
        let deadline = Instant::now() + if is_nodes { Duration::ZERO } else { DRAIN };
        // At least once, so that what the process itself wrote is in before it is reported as ended.
        while self.captures.last().is_some_and(|capture| capture.pipe.is_some()) {
            let is_last_read = Instant::now() >= deadline;
            self.read_ready(None, Some(deadline));
            if is_last_read {
                break;
            }
        }
        let requests = self.captures.last_mut().map(|capture| {
            capture.is_current = false;
            capture.pass_on("", true, &mut self.logs);
            self.logs.flush(capture.step_index);
            capture.scanner.take_requests()
        });
        self.notices.send(Notice::Drained(requests.unwrap_or_default()));
    }

    fn finish(mut self, mut outcome: JobReport, is_fit: bool) -> io::Result<bool> {
        for _ in 0..LAST_READS {
            if self.captures.iter().any(|capture| capture.pipe.is_some()) {
                self.read_ready(None, Some(Instant::now()));
            }
        }
        for capture in &mut self.captures {
            capture.close(&mut self.logs);
        }
        // Only now, since the very last output may have asked for a mask.
        if self.logs.masks.lock().has_given_up() {
            let error = "a step asked to mask more than can be masked, so the rest of the log is withheld";
            outcome = JobReport::failed(ExitReason::Error, error);
        }
        let is_spare = is_fit && self.logs.masks.lock().is_empty() && !self.logs.matchers.has_abandoned_search();
        if is_spare {
            self.logs.agent.send(&Event::Spare);
        }
        self.logs.agent.send(&Event::Finished(outcome));
        self.logs.agent.flush().map(|()| is_spare)
    }

    /// Waits for output, `bell`, a batch's time or `deadline`; tells whether `bell` rang, and else reads each
    /// pipe once.
    fn read_ready(&mut self, bell: Option<BorrowedFd<'_>>, deadline: Option<Instant>) -> bool {
        self.captures.retain(|capture| capture.is_current || capture.pipe.is_some());
        let deadline = self.logs.rows.values().filter_map(|(_, batch)| batch.due_at()).chain(deadline).min();
        let pipes = self.captures.iter().filter_map(|capture| capture.pipe.as_ref()).map(AsFd::as_fd);
        let Some(ready) = readable(pipes, bell, deadline) else { return true };
        let open = self.captures.iter_mut().filter(|capture| capture.pipe.is_some());
        for (capture, _) in open.zip(ready).filter(|&(_, is_ready)| is_ready) {
            capture.read(&mut self.buffer, &mut self.logs);
        }
        for (&step_index, (_, batch)) in &mut self.logs.rows {
            while let Some(text) = batch.take_due(Instant::now()) {
                self.logs.agent.send(&output(step_index, text));
            }
        }
        false
    }
}

impl Capture {
    fn read(&mut self, buffer: &mut [u8], logs: &mut Logs) {
        match self.pipe.as_mut().map_or(Ok(0), |pipe| pipe.read(buffer)) {
            Ok(length @ 1..) => {
                let text = self.utf8.decode(&buffer[..length]);
                self.pass_on(&text, false, logs);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => self.close(logs),
        }
    }

    /// `ends_line` says that no more of the last line is to be waited for.
    fn pass_on(&mut self, text: &str, ends_line: bool, logs: &mut Logs) {
        let mut masks = logs.masks.lock();
        let text = self.scanner.scan(text, ends_line, &mut masks, |piece, masks, requests| {
            if let Some(matched) = &mut self.matched {
                matched.push(piece, &mut logs.matchers, masks, requests);
            }
        });
        // What was held back of one function's output would show in the log of the next.
        let is_last = self.pipe.is_none() || (self.is_nodes && ends_line);
        let text = self.masked.push(&text, is_last, &mut masks);
        drop(masks);
        let (cap, batch) =
            logs.rows.entry(self.step_index).or_insert_with(|| (Cap::new(logs.max_bytes), Batch::default()));
        let now = Instant::now();
        cap.push(&text, |text| batch.push(text, now));
    }

    fn close(&mut self, logs: &mut Logs) {
        self.pipe = None;
        let rest = self.utf8.finish();
        self.pass_on(rest, true, logs);
        logs.flush(self.step_index);
    }
}

impl Logs {
    fn flush(&mut self, step_index: i32) {
        let Some((cap, batch)) = self.rows.get_mut(&step_index) else { return };
        batch.push(&cap.take_tail(), Instant::now());
        while let Some(text) = batch.take() {
            self.agent.send(&output(step_index, text));
        }
    }
}

fn output(step_index: i32, text: String) -> Event {
    Event::Output { step_index, text, timestamp: SystemTime::now().into() }
}

/// `None` where `bell` has rung. An order goes first, since it may say which row the output behind it belongs to.
fn readable<'a>(
    pipes: impl Iterator<Item = BorrowedFd<'a>>,
    bell: Option<BorrowedFd<'a>>,
    deadline: Option<Instant>,
) -> Option<Vec<bool>> {
    let mut ready = readiness::wait(pipes.chain(bell).map(|it| PollFd::new(it, PollFlags::POLLIN)), deadline);
    (bell.is_none() || ready.pop() == Some(false)).then_some(ready)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn no_output_is_read_while_an_order_waits() {
        let ((pipe, mut step), (bell, mut doorbell)) = (io::pipe().unwrap(), io::pipe().unwrap());
        let look = || readable([pipe.as_fd()].into_iter(), Some(bell.as_fd()), None);
        step.write_all(b"output").unwrap();
        assert_eq!(look(), Some(vec![true]));
        doorbell.write_all(&[0]).unwrap();
        assert_eq!(look(), None);
    }
}
