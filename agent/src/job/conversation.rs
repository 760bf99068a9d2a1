//! Gives a runner its job, journals what it says, and stops it when it must.

use std::{convert::Infallible, future::pending, time::Duration};

use futures_util::StreamExt;
use tokio::{
    io::AsyncWriteExt,
    sync::watch,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::codec::{FramedRead, LinesCodec};
use towline_protocol::{
    ExitReason, Status, clip,
    journal::{JobContext, JobReport, LogChunk, MAX_CHUNK_BYTES, Report, StepReport},
    runner::{Command, Event, MAX_LINE_BYTES},
    session::Stop,
};

use super::Job;
use crate::sandbox::{Layout, Link, RunnerInput, RunnerOutput, Sandbox};

/// A runner that should have ended is killed after this much silence. It is silence that counts, since a
/// runner may have much to say after the journal has held it back.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_ERROR_BYTES: usize = 10_000;

/// Why a runner did not say how its job ended.
enum Breakdown {
    Closed,
    Garbled(String),
    /// With how the job was meant to end.
    Unresponsive(JobReport),
}

/// Set once the grace period of an abort is over, to how the job ends.
type Overdue = watch::Sender<Option<JobReport>>;

pub(super) async fn hold(job: &Job<'_>, sandbox: &mut dyn Sandbox, Link { input, output }: Link) -> JobReport {
    let (layout, overdue) = (sandbox.layout(), Overdue::default());
    let execute = Command::Execute(Box::new(job.execution(sandbox)));
    let breakdown = tokio::select! {
        result = listen(job, &layout, output, &overdue) => match result {
            Ok(outcome) => return outcome,
            Err(breakdown) => breakdown,
        },
        never = command(job, layout.grace, input, execute, &overdue) => match never {},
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

/// Runs beside [`listen`], so a cancel never waits behind a backlog.
async fn command(
    job: &Job<'_>,
    grace: Duration,
    mut input: RunnerInput,
    execute: Command,
    overdue: &Overdue,
) -> Infallible {
    let forced = || job.journal.attempt().wait_until(|progress| progress.stop >= Some(Stop::Force));
    let interruption = job.interruption(job.time_limit());
    let (aborted, mut abort) = watch::channel(None);
    let tell_runner = async {
        send(&mut input, &execute).await;
        let outcome = abort.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone())?;
        if job.journal.attempt().progress().stop < Some(Stop::Force) {
            send(&mut input, &Command::Abort { outcome: JobReport::clone(&outcome), force: false }).await;
        }
        forced().await;
        send(&mut input, &Command::Abort { outcome, force: true }).await;
        Some(())
    };
    // Apart from the writes, which block for ever where the runner is frozen.
    let keep_time = async {
        let outcome = interruption.await;
        aborted.send_replace(Some(outcome.clone()));
        let _ = tokio::time::timeout(grace, forced()).await;
        overdue.send_replace(Some(outcome));
    };
    tokio::join!(tell_runner, keep_time);
    // The input stays open: its end would tell the runner that the agent has gone.
    pending().await
}

/// A runner that cannot be written to has ended, which [`listen`] finds out.
async fn send(input: &mut RunnerInput, command: &Command) {
    if let Ok(mut line) = serde_json::to_vec(command) {
        line.push(b'\n');
        let _ = input.write_all(&line).await;
        let _ = input.flush().await;
    }
}

async fn listen(
    job: &Job<'_>,
    layout: &Layout,
    output: RunnerOutput,
    overdue: &Overdue,
) -> Result<JobReport, Breakdown> {
    let mut lines = FramedRead::with_capacity(output, LinesCodec::new_with_max_length(MAX_LINE_BYTES), 64 * 1024);
    let mut step_overdue = None;
    loop {
        let line = tokio::select! {
            line = lines.next() => line.ok_or(Breakdown::Closed)?.map_err(|error| Breakdown::Garbled(error.to_string()))?,
            outcome = silence(overdue, step_overdue.as_ref()) => return Err(Breakdown::Unresponsive(outcome)),
        };
        let event = serde_json::from_str(&line)
            .map_err(|error| if error.is_eof() { Breakdown::Closed } else { Breakdown::Garbled(error.to_string()) })?;
        match event {
            Event::Ready { working_directory, env_names } => {
                let context = JobContext {
                    os: std::env::consts::OS.to_owned(),
                    arch: std::env::consts::ARCH.to_owned(),
                    sandbox: layout.kind,
                    image: layout.image.clone(),
                    working_directory,
                    git_ref: job.dispatch.git_ref.clone(),
                    env_names,
                };
                job.journal.append(Report::Context(context)).await;
            }
            Event::Step(step) => {
                step_overdue = step_deadline(job, &step, layout.grace);
                job.journal.append(Report::Step(step)).await;
            }
            Event::Output { text, .. } if text.len() > MAX_CHUNK_BYTES => {
                return Err(Breakdown::Garbled("a chunk is too large".to_owned()));
            }
            Event::Output { step_index, text, timestamp } => {
                job.journal.append_at(Report::Log(LogChunk { step_index, text }), timestamp).await;
            }
            Event::Finished(outcome) if outcome.status.is_final() => {
                return Ok(JobReport { error: outcome.error.map(|error| clip(&error, MAX_ERROR_BYTES)), ..outcome });
            }
            Event::Finished(outcome) => return Err(Breakdown::Garbled(format!("{} is not final", outcome.status))),
        }
    }
}

/// The runner keeps a step's time. This is for a runner that its step has frozen.
fn step_deadline(job: &Job<'_>, step: &StepReport, grace: Duration) -> Option<(Instant, JobReport)> {
    let spec = job.dispatch.job.steps.get(step.step_index as usize).filter(|_| step.status == Status::Running)?;
    let limit = Duration::from_millis(job.dispatch.job.step_timeout_ms(spec)?);
    Some((Instant::now().checked_add(limit + grace)?, spec.timed_out(limit)))
}

async fn silence(overdue: &Overdue, step_overdue: Option<&(Instant, JobReport)>) -> JobReport {
    let aborted = async { overdue.subscribe().wait_for(Option::is_some).await.ok()?.clone() };
    let step_timed_out = async {
        let (deadline, outcome) = step_overdue?;
        sleep_until(*deadline).await;
        Some(outcome.clone())
    };
    let outcome = tokio::select! {
        Some(outcome) = aborted => outcome,
        Some(outcome) = step_timed_out => outcome,
        else => pending().await,
    };
    sleep(PATIENCE).await;
    outcome
}
