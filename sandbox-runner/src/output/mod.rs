//! The thread that passes the steps' output on, and what a job reports beside it.
//!
//! When the agent takes nothing, this thread blocks, the pipes fill, and the steps' writes block.

mod batch;
mod cap;
mod command;
mod commands;
mod forms;
mod mask;
mod matchers;
mod pump;
mod requests;
mod sieve;
mod utf8;

use std::{
    io::{self, PipeReader, PipeWriter, Write},
    ops::Deref,
    sync::mpsc::{Sender, channel},
    thread::{self, JoinHandle},
};

use serde_json::Value as Json;
use towline_protocol::{
    clip,
    journal::JobReport,
    runner::{Event, Execution},
};

pub(crate) use self::requests::{Request, Requests};
use self::{
    mask::{MASK, SharedMasks},
    pump::{Order, Pump},
};
use crate::{inbox::Notices, link::Link};

const MAX_ERROR_BYTES: usize = 10_000;

pub(crate) struct Output {
    reporter: Reporter,
    /// Bounded by the job's rows, since each process waits for its orders to be carried out.
    orders: Sender<Order>,
    /// The pump sleeps in `poll`, which a channel cannot wake.
    doorbell: PipeWriter,
    pump: JoinHandle<io::Result<bool>>,
}

/// The part of it that other threads can have.
#[derive(Clone)]
pub(crate) struct Reporter {
    agent: Link,
    masks: SharedMasks,
}

impl Deref for Output {
    type Target = Reporter;

    fn deref(&self) -> &Reporter {
        &self.reporter
    }
}

impl Output {
    pub(crate) fn start(execution: &Execution, link: Link, notices: Notices) -> io::Result<Self> {
        let masks = SharedMasks::default();
        if !execution.secrets.values().all(|secret| masks.lock().add(secret.expose())) {
            return Err(io::Error::other("the job's secrets are too large to mask"));
        }
        let ((orders, order_receiver), (bell, doorbell)) = (channel(), io::pipe()?);
        let pump = Pump::new(execution, masks.clone(), link.clone(), notices);
        let pump = thread::Builder::new().spawn(move || pump.run(&order_receiver, bell))?;
        Ok(Self { reporter: Reporter { agent: link, masks }, orders, doorbell, pump })
    }

    pub(crate) fn reporter(&self) -> Reporter {
        self.reporter.clone()
    }

    /// Reads the runner's own lines from `pipe`. What they quote is neither a command nor for problem matchers.
    pub(crate) fn capture(&self, step_index: i32, pipe: PipeReader) {
        self.order(Order::Capture(step_index, pipe));
    }

    /// Reads `pipe` until its end, which for a background process is after its step's. A `drain` must follow, whose
    /// answer is then mostly there already.
    pub(crate) fn capture_script(&self, step_index: i32, pipe: PipeReader) {
        self.order(Order::CaptureScript(step_index, pipe));
    }

    /// From now on Node's output is this row's, up to the next `drain`. A new Node comes with its pipe.
    pub(crate) fn capture_node(&self, step_index: i32, pipe: Option<PipeReader>) {
        self.order(Order::CaptureNode(step_index, pipe));
    }

    /// A line of the runner's own, as though a process had written it and been drained.
    pub(crate) fn write_line(&self, step_index: i32, line: &str) -> io::Result<()> {
        let (reader, mut writer) = io::pipe()?;
        self.capture(step_index, reader);
        writeln!(writer, "{line}")?;
        drop(writer);
        self.drain();
        Ok(())
    }

    /// Passes on what the last process wrote, and answers with `Notice::Drained`.
    pub(crate) fn drain(&self) {
        self.order(Order::Drain);
    }

    /// Tells whether the runner has offered to serve another job, which it may if it `is_fit`.
    pub(crate) fn finish(self, outcome: JobReport, is_fit: bool) -> io::Result<bool> {
        self.order(Order::Finish(JobReport { error: self.fit(outcome.error), ..outcome }, is_fit));
        self.pump.join().unwrap_or_else(|_| Err(io::Error::other("the output thread panicked")))
    }

    fn order(&self, order: Order) {
        // The pump runs until `finish`, which reports its error.
        if self.orders.send(order).is_ok() {
            let _ = (&self.doorbell).write_all(&[0]);
        }
    }
}

impl Reporter {
    /// Mask text before cutting it, or half a secret is left.
    pub(crate) fn mask(&self, text: &str) -> String {
        self.masks.lock().apply(text)
    }

    pub(crate) fn add_mask(&self, secret: &str) {
        self.masks.lock().add(secret);
    }

    pub(crate) fn mask_json(&self, json: Json) -> Json {
        match json {
            Json::String(text) => self.mask(&text).into(),
            Json::Array(items) => items.into_iter().map(|item| self.mask_json(item)).collect(),
            Json::Object(entries) => {
                entries.into_iter().map(|(key, value)| (self.mask(&key), self.mask_json(value))).collect()
            }
            other if self.mask(&other.to_string()).contains(MASK) => MASK.into(),
            other => other,
        }
    }

    /// It follows the output of all that has been drained.
    pub(crate) fn report(&self, mut event: Event) {
        if let Event::Step(step) = &mut event {
            step.error = self.fit(step.error.take());
        }
        self.agent.send(&event);
    }

    fn fit(&self, error: Option<String>) -> Option<String> {
        error.map(|error| clip(&self.mask(&error), MAX_ERROR_BYTES))
    }
}
