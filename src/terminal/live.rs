//! Shows jobs' logs as they come.
//!
//! In a pipe the log has only what the steps wrote, each line behind its job's name if there are several
//! jobs. Steps, times and results go to standard error.

use std::{
    collections::HashMap,
    io::{self, IsTerminal, Write},
};

use console::{Color, Style, measure_text_width};
use towline_protocol::{
    JobId, Status,
    api::{Job, LogRecord, Run, Step},
};

use super::{
    inert, mark,
    views::{elapsed, step_exit, step_time},
};
use crate::failure::Failure;

const JOB_COLOURS: [Color; 4] = [Color::Cyan, Color::Magenta, Color::Blue, Color::Yellow];
const MAX_PREFIX_COLUMNS: usize = 24;
/// A longer unfinished line is printed, at the risk that another job's line cuts in.
const MAX_HELD_BYTES: usize = 64 * 1024;

/// Where the log goes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    Stdout,
    /// Standard output is kept for JSON.
    Stderr,
}

pub(crate) struct LiveView {
    destination: Destination,
    is_terminal: bool,
    /// The log and the notes appear in one place, so a note must not begin in the middle of a line.
    shares_screen: bool,
    jobs: HashMap<JobId, JobView>,
    only_step: Option<i32>,
    /// The job whose line has been begun and not ended.
    open_line: Option<JobId>,
}

struct JobView {
    /// Empty where there is only one job.
    label: String,
    colour: Color,
    /// An unfinished line that waits for its end, in a pipe that several jobs share.
    held: String,
}

impl LiveView {
    pub(crate) fn new<'a>(jobs: impl IntoIterator<Item = &'a Job>, destination: Destination) -> Self {
        let jobs: Vec<_> = jobs.into_iter().collect();
        let width = jobs.iter().map(|job| measure_text_width(&job.key)).max().unwrap_or(0).min(MAX_PREFIX_COLUMNS);
        let view = |(job, colour): (&&Job, Color)| {
            let label = if jobs.len() > 1 { format!("{:width$} | ", inert(&job.key)) } else { String::new() };
            (job.id, JobView { label, colour, held: String::new() })
        };
        let is_terminal = match destination {
            Destination::Stdout => io::stdout().is_terminal(),
            Destination::Stderr => io::stderr().is_terminal(),
        };
        Self {
            destination,
            is_terminal,
            shares_screen: is_terminal || destination == Destination::Stderr || stdout_is_stderr(),
            jobs: jobs.iter().zip(JOB_COLOURS.into_iter().cycle()).map(view).collect(),
            only_step: None,
            open_line: None,
        }
    }

    pub(crate) fn only_step(self, only_step: Option<i32>) -> Self {
        Self { only_step, ..self }
    }

    pub(crate) fn destination(&self) -> Destination {
        self.destination
    }

    pub(crate) fn shows(&self, job: JobId) -> bool {
        self.jobs.contains_key(&job)
    }

    pub(crate) fn records(&mut self, job: JobId, records: &[LogRecord]) -> Result<(), Failure> {
        let only_step = self.only_step;
        let is_wanted = |index| only_step.is_none_or(|only| only == index);
        records.iter().try_for_each(|record| match record {
            LogRecord::Output { step_index, text, .. } if is_wanted(*step_index) => self.output(job, text),
            LogRecord::Step(step) if is_wanted(step.index.cast_signed()) => self.step(job, step),
            _ => Ok(()),
        })
    }

    pub(crate) fn job_ended(&mut self, job: &Job) -> Result<(), Failure> {
        self.end_line(job.id)?;
        let mut line =
            outcome(&format!("Job {}", inert(&job.name)), job.status, &elapsed(job.started_at, job.finished_at));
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

    /// Where lines have a job's name before them, the last one of a step ends with the step.
    pub(crate) fn end_line(&mut self, job: JobId) -> Result<(), Failure> {
        match self.jobs.get(&job) {
            Some(view) if !view.label.is_empty() && (!view.held.is_empty() || self.open_line == Some(job)) => {
                self.output(job, "\n")
            }
            _ => Ok(()),
        }
    }

    fn step(&mut self, job: JobId, step: &Step) -> Result<(), Failure> {
        self.end_line(job)?;
        let (sign, colour) = mark(step.status);
        let (colour, plain) = (colour.for_stderr(), Style::new().for_stderr());
        let line = if step.status.is_final() {
            let facts = [step_time(step), step_exit(step)].into_iter().filter(|fact| !fact.is_empty());
            let facts = plain.dim().apply_to(format!("({})", facts.collect::<Vec<_>>().join(", ")));
            format!("{} {facts}", colour.apply_to(format!("{sign} {}", inert(&step.name))))
        } else {
            format!("{} {}", colour.apply_to(sign), plain.bold().apply_to(inert(&step.name)))
        };
        self.say(Some(job), &line)
    }

    fn output(&mut self, job: JobId, text: &str) -> Result<(), Failure> {
        let Some(view) = self.jobs.get_mut(&job) else { return Ok(()) };
        let mut text = std::mem::take(&mut view.held) + text;
        if !self.is_terminal && !view.label.is_empty() {
            let whole_lines = text.rfind('\n').map_or(0, |line_end| line_end + 1);
            if text.len() - whole_lines <= MAX_HELD_BYTES {
                view.held = text.split_off(whole_lines);
            }
        }
        if text.is_empty() {
            return Ok(());
        }

        let prefix = view.prefix(self.is_terminal);
        let mut shown = String::with_capacity(text.len());
        if self.open_line.take_if(|open| *open != job).is_some() {
            shown.push('\n');
        }
        // On a terminal, a progress bar that goes back to the line's start would write over the name.
        let mut needs_prefix = self.open_line.is_none();
        for piece in text.split_inclusive(|character| character == '\n' || (character == '\r' && self.is_terminal)) {
            shown.push_str(if needs_prefix { &prefix } else { "" });
            shown.push_str(piece);
            needs_prefix = true;
        }
        if self.is_terminal && text.ends_with('\r') {
            shown.push_str(&prefix);
        }
        self.open_line = (!text.ends_with('\n')).then_some(job);
        self.write_log(&shown)
    }

    fn say(&mut self, job: Option<JobId>, line: &str) -> Result<(), Failure> {
        let line_end = if self.shares_screen && self.open_line.take().is_some() { "\n" } else { "" };
        // A step may have left its colour on.
        let reset = if console::colors_enabled_stderr() { "\x1b[0m" } else { "" };
        let prefix = job.and_then(|job| self.jobs.get(&job)).map(|view| view.prefix(true)).unwrap_or_default();
        io::stderr().write_all(format!("{line_end}{reset}{prefix}{line}\n").as_bytes()).map_err(Failure::from_output)
    }

    fn write_log(&self, text: &str) -> Result<(), Failure> {
        let written = match self.destination {
            Destination::Stdout => io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()),
            Destination::Stderr => io::stderr().write_all(text.as_bytes()),
        };
        written.map_err(Failure::from_output)
    }
}

impl JobView {
    fn prefix(&self, may_colour: bool) -> String {
        if may_colour && !self.label.is_empty() {
            Style::new().for_stderr().fg(self.colour).apply_to(&self.label).to_string()
        } else {
            self.label.clone()
        }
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

/// As after `2>&1`.
fn stdout_is_stderr() -> bool {
    use std::os::unix::fs::MetadataExt;
    let identity = |path| std::fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity("/dev/stdout").is_some_and(|stdout| Some(stdout) == identity("/dev/stderr"))
}
