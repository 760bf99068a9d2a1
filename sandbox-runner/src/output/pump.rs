//! Moves the steps' bytes from their pipes, through decoding, the cap and batching, to the agent.

use std::{
    fs::File,
    io::{self, PipeReader, Read, Write},
    os::fd::{AsFd, BorrowedFd},
    sync::mpsc::{Receiver, SyncSender},
    time::{Duration, Instant, SystemTime},
};

use nix::{
    fcntl::{FcntlArg, fcntl},
    poll::{PollFd, PollFlags, PollTimeout, poll},
};
use towline_protocol::{
    journal::{JobReport, MAX_CHUNK_BYTES, StepReport},
    runner::Event,
};

use super::{batch::Batch, cap::Cap, utf8::Utf8Stream};
use crate::inbox::Notice;

/// How long a step waits for helpers such as `tee` after its shell has exited. What they write later is
/// still kept under that step.
const DRAIN: Duration = Duration::from_millis(200);
/// Empties the largest pipe, yet ends when a process that survived SIGKILL keeps writing.
const LAST_READS: usize = 16;

pub(super) enum Order {
    Report(Event),
    Capture(u32, PipeReader),
    EndStep(StepReport),
    Finish(JobReport),
}

pub(super) struct Pump {
    max_log_size_bytes: u64,
    captures: Vec<Capture>,
    buffer: Vec<u8>,
    agent: AgentLink,
}

struct Capture {
    step_index: u32,
    pipe: PipeReader,
    utf8: Utf8Stream,
    cap: Cap,
    batch: Batch,
}

struct AgentLink {
    /// Standard output, without its line buffer.
    stdout: File,
    notices: SyncSender<Notice>,
    /// After a failed write, events are dropped so that the job can still be stopped.
    health: io::Result<()>,
}

impl Pump {
    pub(super) fn new(max_log_size_bytes: u64, notices: SyncSender<Notice>) -> io::Result<Self> {
        let agent = AgentLink { stdout: io::stdout().as_fd().try_clone_to_owned()?.into(), notices, health: Ok(()) };
        Ok(Self { max_log_size_bytes, captures: Vec::new(), buffer: vec![0; MAX_CHUNK_BYTES], agent })
    }

    pub(super) fn run(mut self, orders: &Receiver<Order>, mut bell: PipeReader) -> io::Result<()> {
        loop {
            if !self.read_ready(Some(bell.as_fd()), None) {
                continue;
            }
            bell.read_exact(&mut [0])?;
            match orders.recv().map_err(io::Error::other)? {
                Order::Report(event) => self.agent.send(&event),
                Order::Capture(step_index, pipe) => self.capture(step_index, pipe),
                Order::EndStep(report) => self.end_step(report),
                Order::Finish(outcome) => return self.finish(outcome),
            }
        }
    }

    fn capture(&mut self, step_index: u32, pipe: PipeReader) {
        // One read can then fill a chunk. Where the kernel refuses, the chunks are only smaller.
        let _ = fcntl(&pipe, FcntlArg::F_SETPIPE_SZ(MAX_CHUNK_BYTES as i32));
        let cap = Cap::new(self.max_log_size_bytes);
        self.captures.push(Capture { step_index, pipe, utf8: Utf8Stream::default(), cap, batch: Batch::default() });
    }

    fn end_step(&mut self, report: StepReport) {
        let deadline = Instant::now() + DRAIN;
        while let Some(open) = self.captures.iter_mut().find(|capture| capture.step_index == report.step_index) {
            if Instant::now() >= deadline {
                open.flush(&mut self.agent);
                break;
            }
            self.read_ready(None, Some(deadline));
        }
        self.agent.send(&Event::Step(report));
        let _ = self.agent.notices.send(Notice::StepReported);
    }

    fn finish(mut self, outcome: JobReport) -> io::Result<()> {
        for _ in 0..LAST_READS {
            if !self.captures.is_empty() {
                self.read_ready(None, Some(Instant::now()));
            }
        }
        for capture in &mut self.captures {
            capture.close(&mut self.agent);
        }
        self.agent.send(&Event::Finished(outcome));
        self.agent.health
    }

    /// Waits for output, `bell`, a batch's time or `deadline`; reads each pipe once; tells whether `bell` rang.
    fn read_ready(&mut self, bell: Option<BorrowedFd<'_>>, deadline: Option<Instant>) -> bool {
        let deadline = self.captures.iter().filter_map(|capture| capture.batch.due_at()).chain(deadline).min();
        let descriptors = self.captures.iter().map(|capture| capture.pipe.as_fd()).chain(bell);
        let mut ready = wait_for_input(descriptors, deadline).into_iter();
        self.captures.retain_mut(|capture| {
            if ready.next() == Some(true) && !capture.read(&mut self.buffer) {
                capture.close(&mut self.agent);
                return false;
            }
            while let Some(text) = capture.batch.take_due(Instant::now()) {
                self.agent.send_output(capture.step_index, text);
            }
            true
        });
        ready.next() == Some(true)
    }
}

impl Capture {
    /// Tells whether the pipe is still open.
    fn read(&mut self, buffer: &mut [u8]) -> bool {
        match self.pipe.read(buffer) {
            Ok(0) => false,
            Ok(length) => {
                let now = Instant::now();
                self.cap.push(&self.utf8.decode(&buffer[..length]), |text| self.batch.push(text, now));
                true
            }
            Err(error) => error.kind() == io::ErrorKind::Interrupted,
        }
    }

    fn close(&mut self, agent: &mut AgentLink) {
        self.cap.push(self.utf8.finish(), |text| self.batch.push(text, Instant::now()));
        self.flush(agent);
    }

    fn flush(&mut self, agent: &mut AgentLink) {
        self.batch.push(&self.cap.take_tail(), Instant::now());
        while let Some(text) = self.batch.take() {
            agent.send_output(self.step_index, text);
        }
    }
}

impl AgentLink {
    fn send_output(&mut self, step_index: u32, text: String) {
        self.send(&Event::Output { step_index: step_index.cast_signed(), text, timestamp: SystemTime::now().into() });
    }

    fn send(&mut self, event: &Event) {
        if self.health.is_err() {
            return;
        }
        self.health = serde_json::to_vec(event).map_err(io::Error::from).and_then(|mut line| {
            line.push(b'\n');
            self.stdout.write_all(&line)
        });
        if self.health.is_err() {
            let _ = self.notices.try_send(Notice::agent_gone());
        }
    }
}

/// For each descriptor, whether a read would return at once.
fn wait_for_input<'a>(descriptors: impl Iterator<Item = BorrowedFd<'a>>, deadline: Option<Instant>) -> Vec<bool> {
    let mut polled: Vec<_> = descriptors.map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN)).collect();
    let timeout = deadline.map_or(PollTimeout::NONE, |deadline| {
        // Rounded up: waking early would spin.
        let millis = deadline.saturating_duration_since(Instant::now()).as_micros().div_ceil(1_000);
        PollTimeout::try_from(millis).unwrap_or(PollTimeout::MAX)
    });
    // A signal, such as the SIGCHLD of the very step that is being drained, must not pass for an empty pipe.
    while poll(&mut polled, timeout) == Err(nix::errno::Errno::EINTR) {}
    polled.iter().map(|descriptor| descriptor.any().unwrap_or(true)).collect()
}
