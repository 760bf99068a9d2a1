//! Shows a run's jobs as they go on: their logs, and between them their steps, times and results.

use std::collections::HashMap;

use console::{Color, Style, measure_text_width};
use towline_protocol::{
    JobId, Status,
    api::{Job, LogRecord, Run, Step},
    one_line,
};

pub(crate) use super::screen::Destination;
use super::{
    inert, mark,
    nesting::Nesting,
    screen::{Label, Screen},
    views::{annotation, elapsed, step_exit, step_time},
};
use crate::failure::Failure;

const JOB_COLOURS: [Color; 4] = [Color::Cyan, Color::Magenta, Color::Blue, Color::Yellow];
const MAX_LABEL_BYTES: usize = 32;

/// Which part of a run is shown; by default all.
#[derive(Default)]
pub(crate) struct Choice {
    pub(crate) id: Option<JobId>,
    pub(crate) key: Option<String>,
    /// With the inner steps of its action.
    pub(crate) step: Option<i32>,
}

pub(crate) struct LiveView {
    screen: Screen,
    choice: Choice,
    labels: HashMap<JobId, Label>,
    /// Of the jobs that have not ended.
    nestings: HashMap<JobId, Nesting>,
}

impl Choice {
    pub(crate) fn takes(&self, job: &Job) -> bool {
        self.id.is_none_or(|id| id == job.id) && self.key.as_ref().is_none_or(|key| *key == job.key)
    }
}

impl LiveView {
    pub(crate) fn new(destination: Destination) -> Self {
        Self {
            screen: Screen::new(destination),
            choice: Choice::default(),
            labels: HashMap::new(),
            nestings: HashMap::new(),
        }
    }

    pub(crate) fn choosing(self, choice: Choice) -> Self {
        Self { choice, ..self }
    }

    pub(crate) fn destination(&self) -> Destination {
        self.screen.destination
    }

    /// Gives the chosen jobs their labels: none where there is only one job.
    pub(crate) fn learn(&mut self, run: &Run) {
        let jobs: Vec<_> = run.jobs.iter().filter(|job| self.choice.takes(job)).collect();
        let name = |job: &Job| one_line(if job.matrix.is_some() { &job.name } else { &job.key }, MAX_LABEL_BYTES);
        let width = jobs.iter().map(|job| measure_text_width(&name(job))).max().unwrap_or(0);
        for (job, colour) in jobs.iter().zip(JOB_COLOURS.into_iter().cycle()) {
            let text = if jobs.len() > 1 { format!("{:width$} | ", name(job)) } else { String::new() };
            let colour = self.labels.get(&job.id).map_or(colour, |known| known.colour);
            self.labels.insert(job.id, Label { job: job.id, text, colour });
        }
    }

    pub(crate) fn shows(&self, job: JobId) -> bool {
        self.labels.contains_key(&job)
    }

    pub(crate) fn records(&mut self, job: JobId, records: &[LogRecord]) -> Result<(), Failure> {
        records.iter().try_for_each(|record| match (record, self.labels.get(&job)) {
            (LogRecord::Output { step_index, text, .. }, Some(label)) if self.shows_step(job, *step_index) => {
                self.screen.log(label, text)
            }
            (LogRecord::Step(step), _) => self.step(job, step),
            _ => Ok(()),
        })
    }

    pub(crate) fn job_ended(&mut self, job: &Job) -> Result<(), Failure> {
        self.end_line(job.id)?;
        self.nestings.remove(&job.id);
        let mut line =
            outcome(&format!("Job {}", inert(&job.name)), job.status, &elapsed(job.started_at, job.finished_at));
        line.extend(job.reused_from.map(|_| ", in an earlier run"));
        line.extend(job.error.as_deref().map(|error| format!(": {}", inert(error))));
        self.say(Some(job.id), &mark(job.status).1.for_stderr().bold().apply_to(line).to_string())
    }

    pub(crate) fn run_ended(&mut self, run: &Run) -> Result<(), Failure> {
        let line = outcome(&format!("Run {}", run.number), run.status, &elapsed(run.started_at, run.finished_at));
        self.say(None, &mark(run.status).1.for_stderr().bold().apply_to(line).to_string())
    }

    pub(crate) fn note(&mut self, job: Option<JobId>, text: &str) -> Result<(), Failure> {
        self.say(job, &Style::new().for_stderr().dim().apply_to(inert(text)).to_string())
    }

    pub(crate) fn end_line(&mut self, job: JobId) -> Result<(), Failure> {
        self.labels.get(&job).map_or(Ok(()), |label| self.screen.end_line(label))
    }

    fn shows_step(&self, job: JobId, index: i32) -> bool {
        let is_within = |only: i32| {
            self.nestings.get(&job).is_some_and(|rows| rows.is_within(index.cast_unsigned(), only.cast_unsigned()))
        };
        self.choice.step.is_none_or(|only| only == index || is_within(only))
    }

    fn step(&mut self, job: JobId, step: &Step) -> Result<(), Failure> {
        let nesting = self.nestings.entry(job).or_default();
        nesting.learn(step);
        let (indent, name) = (nesting.indent(step.index), inert(&nesting.full_name(step)));
        if !self.shows_step(job, step.index.cast_signed()) {
            return Ok(());
        }
        self.end_line(job)?;
        let (sign, colour) = mark(step.status);
        let (colour, plain) = (colour.for_stderr(), Style::new().for_stderr());
        let attempt = step.attempt.filter(|&attempt| attempt > 1).map(|attempt| format!("attempt {attempt}"));
        let facts = [
            Some(step_time(step)),
            Some(step_exit(step)),
            attempt,
            (step.status == Status::Skipped).then(|| "skipped".to_owned()),
        ];
        let facts = facts.into_iter().flatten().filter(|fact| !fact.is_empty()).collect::<Vec<_>>().join(", ");
        let facts =
            if facts.is_empty() { facts } else { format!(" {}", plain.clone().dim().apply_to(format!("({facts})"))) };
        let title = if step.status.is_final() {
            colour.apply_to(format!("{sign} {name}")).to_string()
        } else {
            format!("{} {}", colour.apply_to(sign), plain.bold().apply_to(name))
        };
        self.say(Some(job), &format!("{indent}{title}{facts}"))?;
        step.annotations.iter().try_for_each(|it| self.note(Some(job), &format!("{indent}  {}", annotation(it))))
    }

    fn say(&mut self, job: Option<JobId>, line: &str) -> Result<(), Failure> {
        self.screen.say(job.and_then(|job| self.labels.get(&job)), line)
    }
}

fn outcome(subject: &str, status: Status, time: &str) -> String {
    let (verb, before_time) = match status {
        Status::Success => ("succeeded", "in"),
        Status::Cancelled => ("was cancelled", "after"),
        Status::Skipped => ("was skipped", "after"),
        other => (other.as_str(), "after"),
    };
    let time = if time.is_empty() { String::new() } else { format!(" {before_time} {time}") };
    format!("{} {subject} {verb}{time}", mark(status).0)
}
