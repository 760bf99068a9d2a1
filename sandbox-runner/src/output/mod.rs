//! The one thread that writes to the agent, so that output and statuses keep their order.
//!
//! When the agent takes nothing, this thread blocks, the pipes fill, and the steps' writes block.

mod batch;
mod cap;
mod pump;
mod utf8;

use std::{
    io::{self, PipeReader, PipeWriter, Write},
    sync::mpsc::{SyncSender, sync_channel},
    thread::{self, JoinHandle},
};

use towline_protocol::{
    journal::{JobReport, StepReport},
    runner::Event,
};

use self::pump::{Order, Pump};
use crate::inbox::Notice;

pub(crate) struct Output {
    orders: SyncSender<Order>,
    /// The pump sleeps in `poll`, which a channel cannot wake.
    doorbell: PipeWriter,
    pump: JoinHandle<io::Result<()>>,
}

impl Output {
    pub(crate) fn start(max_log_size_bytes: u64, notices: SyncSender<Notice>) -> io::Result<Self> {
        // Never full: a step gives three orders and then waits for them.
        let (orders, order_receiver) = sync_channel(8);
        let (bell, doorbell) = io::pipe()?;
        let pump = Pump::new(max_log_size_bytes, notices)?;
        let pump = thread::Builder::new().spawn(move || pump.run(&order_receiver, bell))?;
        Ok(Self { orders, doorbell, pump })
    }

    pub(crate) fn report(&self, event: Event) {
        self.order(Order::Report(event));
    }

    /// Reads `pipe` until its end, which for a background process is after its step's.
    pub(crate) fn capture(&self, step_index: u32, pipe: PipeReader) {
        self.order(Order::Capture(step_index, pipe));
    }

    /// Reports what the step wrote and then its end, and answers with [`Notice::StepReported`].
    pub(crate) fn end_step(&self, report: StepReport) {
        self.order(Order::EndStep(report));
    }

    pub(crate) fn finish(self, outcome: JobReport) -> io::Result<()> {
        self.order(Order::Finish(outcome));
        self.pump.join().unwrap_or_else(|_| Err(io::Error::other("the output thread panicked")))
    }

    fn order(&self, order: Order) {
        // The pump runs until `finish`, which reports its error.
        if self.orders.send(order).is_ok() {
            let _ = (&self.doorbell).write_all(&[0]);
        }
    }
}
