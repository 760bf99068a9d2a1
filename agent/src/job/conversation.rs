//! Gives a runner its job, journals what it says, and stops it when it must.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    time::{Duration, SystemTime},
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    sync::{Mutex, Notify, watch},
    time::{Instant, sleep, sleep_until, timeout},
};
use towline_protocol::{
    ExitReason,
    journal::{JobContext, JobReport, LogChunk, MAX_CHUNK_BYTES, Report},
    runner::{Command, Errand, Event, Execution, HEARTBEAT, MAX_LINE_BYTES, Urgency, WINDOW_BYTES},
    session::Stop,
    source::CheckoutRequest,
};

use super::{
    Job, adoption,
    errands::Duty,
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
    input: Mutex<RunnerInput>,
    abort: watch::Sender<Option<Abort>>,
    /// What the runner is waiting for.
    errand: watch::Sender<Option<(u32, Duty)>>,
    /// The number of the last event that the runner need not keep.
    taken: AtomicU64,
    /// It had better hear that now.
    has_taken_much: Notify,
    is_spare: AtomicBool,
}

/// Without `execution`, the runner has its job already.
pub(super) async fn hold(
    job: &Job<'_>,
    sandbox: &mut dyn Sandbox,
    mut link: Link,
    mut execution: Option<Execution>,
) -> JobReport {
    let breakdown = loop {
        match converse(job, sandbox.layout(), link, execution.take()).await {
            Ok((outcome, is_spare)) => {
                if is_spare {
                    sandbox.note_spare_runner();
                }
                return outcome;
            }
            // Only the link may have broken, such as the connection to the Docker engine.
            Err(Breakdown::Closed) if !job.shared.sandboxes.end_with_agent => {
                let Ok((resumed, _)) = adoption::resume(sandbox, job.journal).await else { break Breakdown::Closed };
                link = resumed;
            }
            Err(breakdown) => break breakdown,
        }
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

/// Returns the job's outcome, and whether its runner waits for another.
async fn converse(
    job: &Job<'_>,
    layout: Layout,
    Link { input, output }: Link,
    execution: Option<Execution>,
) -> Result<(JobReport, bool), Breakdown> {
    let watchdog = if execution.is_some() { Watchdog::new } else { Watchdog::lenient }(layout.grace, Instant::now());
    let conversation = Conversation {
        job,
        layout,
        input: Mutex::new(input),
        abort: watch::Sender::default(),
        errand: watch::Sender::default(),
        taken: AtomicU64::default(),
        has_taken_much: Notify::new(),
        is_spare: AtomicBool::default(),
    };
    // Side by side, so that a cancel waits neither behind a backlog nor behind a write to a frozen runner.
    let outcome = tokio::select! {
        result = conversation.listen(output, watchdog) => result?,
        never = conversation.decide_on_abort() => match never {},
        never = conversation.run_errands() => match never {},
        never = conversation.command(execution) => match never {},
    };
    // The runner is done with its job when it hears that its result is taken.
    let entries = job.journal.attempt().progress().written.seq;
    if let Some(Err(error)) = job.custody().map(|custody| custody.note_ending(&outcome, entries)) {
        tracing::warn!("cannot note how a job has ended, so a restart now would report it as lost: {error}");
    }
    let has_heard = timeout(PATIENCE, conversation.acknowledge()).await.is_ok();
    Ok((outcome, has_heard && conversation.is_spare.into_inner()))
}

/// A runner that cannot be written to has ended, which its reader finds out.
pub(super) async fn write(input: &mut RunnerInput, command: &Command) {
    if let Ok(json) = serde_json::to_string(command) {
        // The first line feed ends whatever an earlier write has left unfinished.
        let _ = input.write_all(format!("\n{json}\n").as_bytes()).await;
        let _ = input.flush().await;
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

    async fn command(&self, execution: Option<Execution>) -> Infallible {
        let mut aborts = self.abort.subscribe();
        aborts.mark_changed();
        if let Some(execution) = execution {
            self.send(&Command::Execute(Box::new(execution))).await;
        }
        loop {
            tokio::select! {
                _ = aborts.changed() => {
                    let abort = aborts.borrow_and_update().clone();
                    if let Some(Abort { outcome, urgency, .. }) = abort {
                        self.send(&Command::Abort { outcome, urgency }).await;
                    }
                }
                _ = timeout(HEARTBEAT, self.has_taken_much.notified()) => self.acknowledge().await,
            }
        }
    }

    async fn acknowledge(&self) {
        self.send(&Command::Taken { events: self.taken.load(Ordering::Relaxed) }).await;
    }

    async fn run_errands(&self) -> Infallible {
        let mut errands = self.errand.subscribe();
        loop {
            let errand = errands.borrow_and_update().clone();
            if let Some((id, duty)) = errand {
                // So that an errand which has been answered is never sent again.
                self.acknowledge().await;
                tokio::select! {
                    result = self.job.carry_out(id, duty) => {
                        self.send(&Command::Answer { id, result: result.map_err(|error| format!("{error:#}")) }).await;
                    }
                    _ = errands.changed() => continue,
                }
            }
            let _ = errands.changed().await;
        }
    }

    async fn send(&self, command: &Command) {
        write(&mut *self.input.lock().await, command).await;
    }

    async fn listen(&self, output: RunnerOutput, mut watchdog: Watchdog) -> Result<JobReport, Breakdown> {
        let (mut output, mut line) = (BufReader::with_capacity(MAX_CHUNK_BYTES, output), Vec::new());
        let mut unacknowledged_bytes = 0;
        loop {
            line.clear();
            let mut output = (&mut output).take(MAX_LINE_BYTES as u64 + 1);
            unacknowledged_bytes += tokio::select! {
                biased;
                length = output.read_until(b'\n', &mut line) => length.map_err(|_| Breakdown::Closed)?,
                outcome = self.silence(&watchdog) => return Err(Breakdown::Unresponsive(outcome)),
            };
            let (number, event) = parse(&line)?;
            watchdog.note(&event, Instant::now());
            let outcome = self.take(number, event).await?;
            self.taken.fetch_max(number, Ordering::Relaxed);
            if let Some(outcome) = outcome {
                return Ok(outcome);
            } else if unacknowledged_bytes >= WINDOW_BYTES / 8 {
                unacknowledged_bytes = 0;
                self.has_taken_much.notify_one();
            }
        }
    }

    /// Returns the job's outcome where `event` is the last.
    async fn take(&self, number: u64, event: Event) -> Result<Option<JobReport>, Breakdown> {
        let journal = self.job.journal;
        // Only a request that still waits for its answer comes twice.
        let append = async |report| match journal.attempt().progress() {
            progress if number <= progress.event => progress.request,
            _ => journal.append_at(report, SystemTime::now().into(), Some(number)).await,
        };
        if !matches!(event, Event::Output { .. }) {
            self.errand.send_if_modified(|errand| errand.take().is_some());
        }
        match event {
            Event::Errand { id, errand } => {
                let duty = match errand {
                    Errand::Checkout(options) => {
                        Duty::Checkout(CheckoutRequest { options, ..Default::default() }.into())
                    }
                    Errand::CheckoutWith(request) => Duty::Checkout(request),
                    Errand::Actions(repos) => Duty::Actions(repos),
                    Errand::Node(source) => Duty::Node { source, in_container: self.layout.image.is_some() },
                    Errand::Archive(transfer) => Duty::Archive(transfer),
                    Errand::HandIn(changes) => Duty::HandIn(changes),
                    Errand::Emit(emission) => Duty::Emitted(append(Report::Emit(emission)).await),
                };
                self.errand.send_replace(Some((id, duty)));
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
                append(Report::Context(context)).await;
            }
            Event::Concurrency(concurrency) => {
                let seq = append(Report::Concurrency(concurrency)).await;
                if self.job.answer_to(seq).await.is_none() {
                    self.send(&Command::Proceed).await;
                }
            }
            Event::RulesPassed { rules } => {
                append(Report::Job(JobReport { rules, ..JobReport::RUNNING })).await;
            }
            Event::Step(step) => {
                append(Report::Step(step)).await;
            }
            Event::Message { message } => {
                append(Report::Message { message }).await;
            }
            Event::Conversation(conversation) => {
                append(Report::Conversation(conversation)).await;
            }
            Event::Busy { .. } => {}
            Event::Spare => self.is_spare.store(true, Ordering::Relaxed),
            Event::Output { text, .. } if text.len() > MAX_CHUNK_BYTES => {
                return Err(Breakdown::Garbled("a chunk is too large".to_owned()));
            }
            Event::Output { step_index, text, timestamp } => {
                journal.append_at(Report::Log(LogChunk { step_index, text }), timestamp, Some(number)).await;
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

/// A line that is cut short is the end of the link.
fn parse(line: &[u8]) -> Result<(u64, Event), Breakdown> {
    let line = match line.strip_suffix(b"\n") {
        Some(line) => line,
        None if line.len() > MAX_LINE_BYTES => return Err(Breakdown::Garbled("a line is too long".to_owned())),
        None => return Err(Breakdown::Closed),
    };
    let mut parts = line.splitn(2, |&byte| byte == b' ');
    let number = parts.next().and_then(|number| std::str::from_utf8(number).ok()?.parse().ok());
    let number = number.ok_or_else(|| Breakdown::Garbled("an event has no number".to_owned()))?;
    Ok((number, Event::decode(parts.next().unwrap_or_default()).map_err(Breakdown::Garbled)?))
}
