//! Gives a runner its job, journals what it says, and stops it when it must.

use std::{convert::Infallible, future::pending, time::Duration};

use futures_util::StreamExt;
use tokio::{
    io::AsyncWriteExt,
    sync::{Mutex, watch},
    time::{Instant, sleep, sleep_until},
};
use tokio_util::codec::{FramedRead, LinesCodec};
use towline_protocol::{
    ExitReason,
    journal::{JobContext, JobReport, LogChunk, MAX_CHUNK_BYTES, Report},
    runner::{Command, Errand, Event, MAX_LINE_BYTES, Urgency},
    session::Stop,
};

use super::{
    Job,
    errands::Task,
    watchdog::{Abort, Watchdog},
};
use crate::sandbox::{Layout, Link, RunnerInput, RunnerOutput, Sandbox};

/// A runner that is overdue is killed after this much silence. It is silence that counts, since a
/// runner may have much to say after the journal has held it back.
const PATIENCE: Duration = Duration::from_secs(5);

/// Why a runner did not say how its job ended.
enum Breakdown {
    Closed,
    Garbled(String),
    /// With how the job was meant to end.
    Unresponsive(JobReport),
}

struct Conversation<'a> {
    job: &'a Job<'a>,
    layout: Layout,
    /// It stays open to the end: its closing would tell the runner that the agent has gone.
    input: Mutex<RunnerInput>,
    abort: watch::Sender<Option<Abort>>,
    /// What the runner is waiting for.
    errand: watch::Sender<Option<(u32, Task)>>,
}

pub(super) async fn hold(job: &Job<'_>, sandbox: &mut dyn Sandbox, Link { input, output }: Link) -> JobReport {
    let conversation = Conversation {
        job,
        layout: sandbox.layout(),
        input: Mutex::new(input),
        abort: watch::Sender::default(),
        errand: watch::Sender::default(),
    };
    let execute = Command::Execute(Box::new(job.execution(sandbox)));
    // Side by side, so that a cancel waits neither behind a backlog nor behind a write to a frozen runner.
    let breakdown = tokio::select! {
        result = conversation.listen(output) => match result {
            Ok(outcome) => return outcome,
            Err(breakdown) => breakdown,
        },
        never = conversation.decide_on_abort() => match never {},
        never = conversation.run_errands() => match never {},
        never = conversation.command(execute) => match never {},
    };

    let remains = sandbox.abort().await;
    match breakdown {
        Breakdown::Unresponsive(outcome) => outcome,
        Breakdown::Closed if remains.out_of_memory => job.dispatch.job.out_of_memory(),
        Breakdown::Closed => JobReport::failed(ExitReason::Error, format!("the runner ended early: {}", remains.cause)),
        Breakdown::Garbled(fault) => {
            JobReport::failed(ExitReason::Error, format!("the runner's report is broken: {fault}"))
        }
    }
}

impl Conversation<'_> {
    async fn decide_on_abort(&self) -> Infallible {
        let attempt = self.job.journal.attempt();
        let outcome = self.job.interruption(self.job.time_limit()).await;
        loop {
            let stop = attempt.progress().stop;
            let urgency = match stop {
                None | Some(Stop::Cancel) => Urgency::Orderly,
                Some(Stop::Superseded) => Urgency::Abandon,
                Some(Stop::Force | Stop::Disowned) => Urgency::Force,
            };
            self.abort.send_replace(Some(Abort { outcome: outcome.clone(), urgency, at: Instant::now() }));
            attempt.wait_until(|progress| progress.stop > stop).await;
        }
    }

    async fn command(&self, execute: Command) -> Infallible {
        let mut aborts = self.abort.subscribe();
        aborts.mark_changed();
        self.send(&execute).await;
        while aborts.changed().await.is_ok() {
            let abort = aborts.borrow_and_update().clone();
            if let Some(Abort { outcome, urgency, .. }) = abort {
                self.send(&Command::Abort { outcome, urgency }).await;
            }
        }
        pending().await
    }

    async fn run_errands(&self) -> Infallible {
        let mut errands = self.errand.subscribe();
        loop {
            let errand = errands.borrow_and_update().clone();
            if let Some((id, task)) = errand {
                tokio::select! {
                    result = self.job.carry_out(id, task) => self.send(&Command::Answer { id, result }).await,
                    _ = errands.changed() => continue,
                }
            }
            let _ = errands.changed().await;
        }
    }

    /// A runner that cannot be written to has ended, which `listen` finds out.
    async fn send(&self, command: &Command) {
        if let Ok(mut line) = serde_json::to_vec(command) {
            line.push(b'\n');
            let mut input = self.input.lock().await;
            let _ = input.write_all(&line).await;
            let _ = input.flush().await;
        }
    }

    async fn listen(&self, output: RunnerOutput) -> Result<JobReport, Breakdown> {
        let mut lines = FramedRead::with_capacity(output, LinesCodec::new_with_max_length(MAX_LINE_BYTES), 64 * 1024);
        let mut watchdog = Watchdog::new(self.layout.grace, Instant::now());
        loop {
            let line = tokio::select! {
                line = lines.next() => line.ok_or(Breakdown::Closed)?,
                outcome = self.silence(&watchdog) => return Err(Breakdown::Unresponsive(outcome)),
            };
            let line = line.map_err(|error| Breakdown::Garbled(error.to_string()))?;
            let event = serde_json::from_str(&line).map_err(|error| {
                if error.is_eof() { Breakdown::Closed } else { Breakdown::Garbled(error.to_string()) }
            })?;
            watchdog.note(&event, Instant::now());
            if let Some(outcome) = self.take(event).await? {
                return Ok(outcome);
            }
        }
    }

    /// Returns the job's outcome where `event` is the last.
    async fn take(&self, event: Event) -> Result<Option<JobReport>, Breakdown> {
        let journal = self.job.journal;
        if !matches!(event, Event::Output { .. }) {
            self.errand.send_if_modified(|errand| errand.take().is_some());
        }
        match event {
            Event::Errand { id, errand } => {
                let task = match errand {
                    Errand::Checkout(options) => Task::Checkout(options),
                    Errand::Archive(transfer) => Task::Archive(transfer),
                    Errand::HandIn(changes) => Task::HandIn(changes),
                    Errand::Emit(emission) => Task::Emitted(journal.append(Report::Emit(emission)).await),
                };
                self.errand.send_replace(Some((id, task)));
            }
            Event::Ready { working_directory, env_names } => {
                let context = JobContext {
                    os: std::env::consts::OS.to_owned(),
                    arch: std::env::consts::ARCH.to_owned(),
                    sandbox: self.layout.kind,
                    image: self.layout.image.clone(),
                    working_directory,
                    git_ref: self.job.dispatch.git_ref.clone(),
                    env_names,
                };
                journal.append(Report::Context(context)).await;
            }
            Event::Concurrency(concurrency) => {
                let seq = journal.append(Report::Concurrency(concurrency)).await;
                if self.job.answer_to(seq).await.is_none() {
                    self.send(&Command::Proceed).await;
                }
            }
            Event::RulesPassed { rules } => {
                journal.append(Report::Job(JobReport { rules, ..JobReport::RUNNING })).await;
            }
            Event::Step(step) => {
                journal.append(Report::Step(step)).await;
            }
            Event::Message { message } => {
                journal.append(Report::Message { message }).await;
            }
            Event::Conversation(conversation) => {
                journal.append(Report::Conversation(conversation)).await;
            }
            Event::Busy { .. } => {}
            Event::Output { text, .. } if text.len() > MAX_CHUNK_BYTES => {
                return Err(Breakdown::Garbled("a chunk is too large".to_owned()));
            }
            Event::Output { step_index, text, timestamp } => {
                journal.append_at(Report::Log(LogChunk { step_index, text }), timestamp).await;
            }
            Event::Finished(outcome) if outcome.status.is_final() => return Ok(Some(outcome)),
            Event::Finished(outcome) => return Err(Breakdown::Garbled(format!("{} is not final", outcome.status))),
        }
        Ok(None)
    }

    async fn silence(&self, watchdog: &Watchdog) -> JobReport {
        let mut aborts = self.abort.subscribe();
        loop {
            let deadline = watchdog.deadline(aborts.borrow_and_update().as_ref());
            let overdue = async {
                let (deadline, outcome) = deadline?;
                sleep_until(deadline).await;
                sleep(PATIENCE).await;
                Some(outcome)
            };
            tokio::select! {
                Some(outcome) = overdue => return outcome,
                _ = aborts.changed() => {}
            }
        }
    }
}
