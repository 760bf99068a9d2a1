//! A runner that only prints. It keeps and resends its events with the real one's backlog.

use std::{sync::Arc, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream, Lines, duplex},
    sync::mpsc::{Receiver, Sender, channel},
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;
use towline_protocol::{
    ExitReason, JobId,
    journal::JobReport,
    runner::{Command, Event, Execution},
    spec::Concurrency,
};

use crate::{
    backlog::Backlog,
    invariants,
    work::{GROUP, Script},
    world::{World, millis, one_in},
};

/// More than a job prints, so no write waits.
const PIPE_BYTES: usize = 1 << 20;

/// It is killed when it is dropped.
pub(crate) struct Runner {
    links: Sender<DuplexStream>,
    _task: AbortOnDropHandle<()>,
}

/// What a runner that was given its job has done.
pub(crate) struct Record {
    pub(crate) job: JobId,
    pub(crate) machine: usize,
    pub(crate) script: Script,
    pub(crate) has_started: bool,
    pub(crate) written: String,
    pub(crate) outcome: Option<JobReport>,
    pub(crate) has_lost_power: bool,
}

struct Job {
    world: Arc<World>,
    execution: Box<Execution>,
    backlog: Backlog,
    lines_left: u32,
    /// When it next does something. `None` while it waits for its group, and after its end.
    due: Option<Instant>,
    abort: Option<JobReport>,
}

type Pipe = Lines<BufReader<DuplexStream>>;

impl Runner {
    pub(crate) fn start(world: Arc<World>, machine: usize) -> (Self, DuplexStream) {
        let ((links, later_links), (own, link)) = (channel(4), duplex(PIPE_BYTES));
        let task = tokio::spawn(async move {
            let mut pipe = BufReader::new(own).lines();
            if let Some(Command::Execute(execution)) = next_command(&mut pipe).await {
                Job::begin(world, machine, execution).serve(pipe, later_links).await;
            }
        });
        (Self { links, _task: AbortOnDropHandle::new(task) }, link)
    }

    pub(crate) fn attach(&self) -> Option<DuplexStream> {
        let (own, link) = duplex(PIPE_BYTES);
        self.links.try_send(own).ok().map(|()| link)
    }
}

impl Job {
    fn begin(world: Arc<World>, machine: usize, execution: Box<Execution>) -> Self {
        let (ids, script) = (execution.attempt, Script::of(&execution.job));
        let (written, outcome) = (String::new(), None);
        let record =
            Record { job: ids.job_id, machine, script, has_started: false, written, outcome, has_lost_power: false };
        assert!(world.state().runners.insert(ids.attempt_id, record).is_none(), "{ids:?} is run twice");
        let mut job =
            Self { world, execution, backlog: Backlog::default(), lines_left: script.lines, due: None, abort: None };
        job.backlog.push(&Event::Ready { working_directory: String::new(), env_names: Vec::new() });
        if script.asks_for_group {
            job.backlog.push(&Event::Concurrency(Concurrency {
                group: GROUP.to_owned(),
                cancel_in_progress: false,
                cancel_waiting: false,
            }));
        } else {
            job.start();
        }
        job
    }

    async fn serve(mut self, pipe: Pipe, mut later_links: Receiver<DuplexStream>) {
        let lease = Duration::from_millis(self.execution.survival.as_ref().unwrap().lease_ms);
        let (mut pipe, mut heard) = (Some(pipe), Instant::now());
        while !(self.has_ended() && self.backlog.is_empty()) {
            while let Some(line) = self.backlog.next_line() {
                if let Some(pipe) = &mut pipe {
                    let _ = pipe.get_mut().write_all(&line).await;
                }
            }
            tokio::select! {
                command = async { next_command(pipe.as_mut()?).await }, if pipe.is_some() => match command {
                    Some(command) => {
                        heard = Instant::now();
                        self.hear(command);
                    }
                    None => pipe = None,
                },
                Some(mut link) = later_links.recv() => {
                    // What the last agent has left in the pipe.
                    let _ = link.write_all(br#"put","text":"stale"}"#).await;
                    pipe = Some(BufReader::new(link).lines());
                }
                () = sleep_until(self.due.unwrap_or(heard)), if self.due.is_some() => self.work(),
                () = sleep_until(heard + lease), if self.abort.is_none() => {
                    self.stop(JobReport::failed(ExitReason::AgentLost, "the agent did not return"));
                }
            }
        }
    }

    fn hear(&mut self, command: Command) {
        self.backlog.hear(&command, self.execution.survival.as_ref());
        match command {
            Command::Proceed if self.abort.is_none() && !self.record(|record| record.has_started) => self.start(),
            Command::Abort { outcome, .. } => self.stop(outcome),
            _ => {}
        }
    }

    fn start(&mut self) {
        self.record(|record| record.has_started = true);
        self.world.note("a runner starts", self.execution.attempt.attempt_id);
        invariants::check_start(&self.world, self.execution.attempt);
        self.due = Some(Instant::now() + millis(0..=20));
    }

    fn stop(&mut self, outcome: JobReport) {
        self.abort.get_or_insert(outcome);
        self.due = (!self.has_ended()).then(|| Instant::now() + millis(0..=300));
    }

    fn work(&mut self) {
        if self.abort.is_none() && self.lines_left > 0 {
            let text = format!(
                "{} {}{}",
                self.execution.attempt.attempt_id,
                self.lines_left,
                if one_in(4) { "" } else { "\n" }
            );
            self.record(|record| record.written.push_str(&text));
            self.backlog.push(&Event::Output { step_index: 0, text, timestamp: self.world.now() });
            self.lines_left -= 1;
            self.due = Some(Instant::now() + if one_in(3) { millis(0..=2_500) } else { millis(0..=5) });
        } else {
            let has_failed = self.record(|record| record.script.may_fail) && one_in(2);
            let own = if has_failed { JobReport::failed(ExitReason::Error, "exit code 1") } else { JobReport::SUCCESS };
            let outcome = self.abort.clone().unwrap_or(own);
            self.record(|record| record.outcome = Some(outcome.clone()));
            self.backlog.push(&Event::Finished(outcome));
            self.due = None;
        }
    }

    fn has_ended(&self) -> bool {
        self.record(|record| record.outcome.is_some())
    }

    fn record<T>(&self, action: impl FnOnce(&mut Record) -> T) -> T {
        action(self.world.state().runners.get_mut(&self.execution.attempt.attempt_id).unwrap())
    }
}

async fn next_command(pipe: &mut Pipe) -> Option<Command> {
    loop {
        let line = pipe.next_line().await.ok()??;
        if !line.is_empty() {
            return Some(serde_json::from_str(&line).unwrap());
        }
    }
}
