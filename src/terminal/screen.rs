//! Puts the logs of several jobs on one terminal or pipe, such that no line cuts into another.
//!
//! In a pipe the log has only what the steps wrote. What Towline says goes to standard error.

use std::{
    borrow::Cow,
    collections::HashMap,
    io::{self, IsTerminal, Write},
    os::unix::fs::MetadataExt,
};

use console::{AnsiCodeIterator, Color, Style, Term, measure_text_width};
use towline_protocol::JobId;

use crate::failure::Failure;

/// A longer unfinished line is printed as it is.
const MAX_UNFINISHED_BYTES: usize = 64 * 1024;
const ERASE_LINE: &str = "\r\x1b[2K";
/// A step may have left its colour on, or the cursor hidden.
const RESET: &str = "\x1b[0m\x1b[?25h";

/// Where the log goes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    Stdout,
    /// Standard output is kept for JSON.
    Stderr,
}

/// What stands before each of a job's lines.
pub(super) struct Label {
    pub(super) job: JobId,
    /// Empty where there is only one job.
    pub(super) text: String,
    pub(super) colour: Color,
}

pub(super) struct Screen {
    pub(super) destination: Destination,
    is_terminal: bool,
    /// The log and Towline's own lines appear in one place.
    is_shared: bool,
    /// Each labelled job's line that has no end yet. A pipe gets it when it has one.
    unfinished: HashMap<JobId, String>,
    last_line: LastLine,
}

#[derive(Clone, Copy, PartialEq)]
enum LastLine {
    Ended,
    /// It stays as it is.
    Open,
    /// An unfinished line, shown on a terminal until something else takes its place.
    Provisional,
}

impl Screen {
    pub(super) fn new(destination: Destination) -> Self {
        let is_terminal = match destination {
            Destination::Stdout => io::stdout().is_terminal(),
            Destination::Stderr => io::stderr().is_terminal(),
        };
        let is_shared = is_terminal || destination == Destination::Stderr || stdout_is_stderr();
        Self { destination, is_terminal, is_shared, unfinished: HashMap::new(), last_line: LastLine::Ended }
    }

    pub(super) fn log(&mut self, label: &Label, text: &str) -> Result<(), Failure> {
        if label.text.is_empty() {
            if !text.is_empty() {
                self.last_line = if text.ends_with('\n') { LastLine::Ended } else { LastLine::Open };
            }
            return self.write(text);
        }
        let prefix = if self.is_terminal { label.coloured() } else { label.text.clone() };
        let text = self.unfinished.remove(&label.job).unwrap_or_default() + text;
        let mut shown = self.make_room().to_owned();
        for line in text.split_inclusive('\n') {
            let line = &*if self.is_terminal { in_place(line) } else { line.into() };
            if line.ends_with('\n') || line.len() > MAX_UNFINISHED_BYTES {
                shown.extend([&prefix, line.strip_suffix('\n').unwrap_or(line), "\n"]);
                continue;
            }
            self.unfinished.insert(label.job, line.to_owned());
            if self.is_terminal {
                // Within one row, so that it can be erased.
                let room = usize::from(Term::stderr().size().1).saturating_sub(measure_text_width(&prefix) + 1);
                shown.extend([&prefix, &*console::truncate_str(line.trim_end_matches('\r'), room, "")]);
                self.last_line = LastLine::Provisional;
            }
        }
        self.write(&shown)
    }

    /// A labelled line ends with its step.
    pub(super) fn end_line(&mut self, label: &Label) -> Result<(), Failure> {
        if self.unfinished.contains_key(&label.job) { self.log(label, "\n") } else { Ok(()) }
    }

    pub(super) fn say(&mut self, label: Option<&Label>, line: &str) -> Result<(), Failure> {
        let room = if self.is_shared { self.make_room() } else { "" };
        let reset = if self.is_terminal && io::stderr().is_terminal() { RESET } else { "" };
        let prefix = label.map(Label::coloured).unwrap_or_default();
        io::stderr().write_all(format!("{room}{reset}{prefix}{line}\n").as_bytes()).map_err(Failure::from_output)
    }

    /// What brings the cursor to the start of an empty line.
    fn make_room(&mut self) -> &'static str {
        match std::mem::replace(&mut self.last_line, LastLine::Ended) {
            LastLine::Ended => "",
            LastLine::Open => "\n",
            LastLine::Provisional => ERASE_LINE,
        }
    }

    fn write(&self, text: &str) -> Result<(), Failure> {
        let written = match self.destination {
            Destination::Stdout => io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()),
            Destination::Stderr => io::stderr().write_all(text.as_bytes()),
        };
        written.map_err(Failure::from_output)
    }
}

impl Label {
    fn coloured(&self) -> String {
        if self.text.is_empty() {
            String::new()
        } else {
            Style::new().for_stderr().fg(self.colour).apply_to(&self.text).to_string()
        }
    }
}

/// What a progress bar has come to, with its colours and without what would move the cursor onto other jobs' lines.
fn in_place(line: &str) -> Cow<'_, str> {
    let line = line.trim_end_matches(['\r', '\n']).rfind('\r').map_or(line, |position| &line[position + 1..]);
    if !line.contains('\x1b') {
        return line.into();
    }
    AnsiCodeIterator::new(line)
        .filter(|&(piece, is_code)| !is_code || piece.ends_with('m'))
        .map(|(piece, _)| piece)
        .collect()
}

/// As after `2>&1`.
fn stdout_is_stderr() -> bool {
    let identity = |path| std::fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity("/dev/stdout").is_some_and(|stdout| Some(stdout) == identity("/dev/stderr"))
}
