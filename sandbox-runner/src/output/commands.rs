//! Finds the commands by which a step talks to its runner: `::` at the start of a line, or a line's first `##[`.
//!
//! They stay in the log as they were written, except for the value of `add-mask`, and `debug` unless it is asked for.

use std::borrow::Cow;

use memchr::memmem;
use towline_protocol::{Level, journal::Annotation};

use super::{
    command::{BRACKETS, COLONS, Command, Form},
    mask::{MASK, Masks},
    requests::{MAX_BYTES, Request, Requests},
};

const NAMES: &[&str] = &[
    "add-mask",
    "add-matcher",
    "add-path",
    "debug",
    "echo",
    "endgroup",
    "error",
    "group",
    "notice",
    "remove-matcher",
    "save-state",
    "set-env",
    "set-output",
    "stop-commands",
    "warning",
];

/// A part of the output, in the order written and not yet masked.
pub(super) enum Piece<'a> {
    Text(&'a str),
    /// It takes the rest of its line.
    Command(&'a Command<'a>),
}

pub(super) struct Scanner {
    shows_debug: bool,
    /// `##[` counts only where `::` does.
    has_quotes: bool,
    /// The end of an unfinished line that is, or may become, a command.
    held: String,
    /// What stands before `held` in its line.
    line: LineSoFar,
    /// From `stop-commands`: the name of the one command that counts now.
    resume_token: Option<String>,
    requests: Requests,
    request_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum LineSoFar {
    Blank,
    Text,
    /// No command can follow in it.
    Settled,
}

impl Scanner {
    pub(super) fn new(shows_debug: bool) -> Self {
        Self {
            shows_debug,
            has_quotes: false,
            held: String::new(),
            line: LineSoFar::Blank,
            resume_token: None,
            requests: Requests::default(),
            request_bytes: 0,
        }
    }

    /// For lines that quote others, such as a coding agent, behind a prefix. No quote may pass for a command.
    pub(super) fn for_quotes(self) -> Self {
        Self { has_quotes: true, ..self }
    }

    /// Returns what belongs in the log now. With `ends_line`, an unfinished command is taken as it stands.
    pub(super) fn scan<'a>(
        &mut self,
        text: &'a str,
        ends_line: bool,
        masks: &mut Masks,
        mut observe: impl FnMut(Piece<'_>, &mut Masks, &mut Requests),
    ) -> Cow<'a, str> {
        let text =
            if self.held.is_empty() { Cow::from(text) } else { Cow::from(std::mem::take(&mut self.held) + text) };
        let end_of_line = |from: usize| text[from..].find('\n').map_or(text.len(), |length| from + length + 1);
        let (mut log, mut copied, mut observed) = (String::new(), 0, 0);
        let mut settled = (self.line == LineSoFar::Settled).then(|| end_of_line(0));
        for start in self.candidates(&text) {
            if settled.is_some_and(|end| start < end) {
                continue;
            }
            let line = &text[start..end_of_line(start)];
            if !line.ends_with('\n') && !ends_line && self.may_become_command(line) {
                if line.len() <= MAX_BYTES {
                    self.held = line.to_owned();
                } else {
                    self.refuse_as_too_long(line, masks);
                    settled = Some(text.len());
                }
                break;
            }
            let written = line.trim_end_matches(['\r', '\n']);
            let command = Command::parse(written).filter(|command| self.knows(&command.name));
            if command.is_some() || line.starts_with(BRACKETS.opening) {
                settled = Some(start + line.len());
            }
            let Some(command) = command.filter(|command| self.may_obey(command)) else { continue };
            observe(Piece::Text(&text[observed..start]), masks, &mut self.requests);
            observe(Piece::Command(&command), masks, &mut self.requests);
            observed = start + line.len();
            if let Some(replacement) = self.obey(&command, written, masks) {
                let is_gone = replacement.is_empty() && self.begins_line(&text, start);
                log.extend([&text[copied..start], &replacement]);
                copied = if is_gone { observed } else { start + written.len() };
            }
        }
        let passed = text.len() - self.held.len();
        observe(Piece::Text(&text[observed..passed]), masks, &mut self.requests);
        if ends_line && !self.begins_line(&text, passed) {
            observe(Piece::Text("\n"), masks, &mut self.requests);
        }
        self.line = match self.begins_line(&text, passed) {
            true => LineSoFar::Blank,
            false if settled == Some(text.len()) && !ends_line => LineSoFar::Settled,
            false => LineSoFar::Text,
        };
        if copied == 0 && passed == text.len() { text } else { (log + &text[copied..passed]).into() }
    }

    pub(super) fn take_requests(&mut self) -> Requests {
        std::mem::take(&mut self.requests)
    }

    /// Where a command may begin, in order. The text may end within its opening.
    fn candidates(&self, text: &str) -> Vec<usize> {
        let starts = |opening: &'static str| {
            let cut_short = (1..opening.len()).rev().find(|&length| text.ends_with(&opening[..length]));
            memmem::find_iter(text.as_bytes(), opening).chain(cut_short.map(|length| text.len() - length))
        };
        let colons = starts(COLONS.opening).filter(|&start| self.begins_line(text, start));
        let brackets = starts(BRACKETS.opening).filter(|&start| !self.has_quotes || self.begins_line(text, start));
        let mut all: Vec<_> = colons.chain(brackets).collect();
        all.sort_unstable();
        all
    }

    fn begins_line(&self, text: &str, offset: usize) -> bool {
        let before = text[..offset].trim_end_matches([' ', '\t']);
        before.ends_with('\n') || (before.is_empty() && self.line == LineSoFar::Blank)
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        NAMES.iter().copied().chain(self.resume_token.as_deref())
    }

    fn knows(&self, name: &str) -> bool {
        self.names().any(|known| known.eq_ignore_ascii_case(name))
    }

    fn may_become_command(&self, line: &str) -> bool {
        let Some((_, rest)) = Form::split(line) else { return true };
        self.names()
            .any(|name| name.bytes().zip(rest.bytes()).all(|(known, written)| known.eq_ignore_ascii_case(&written)))
    }

    fn may_obey(&self, command: &Command<'_>) -> bool {
        self.resume_token.as_ref().is_none_or(|token| token.eq_ignore_ascii_case(&command.name))
    }

    fn refuse_as_too_long(&mut self, line: &str, masks: &mut Masks) {
        self.requests.fault = Some(format!("wrote a `::command` of more than {MAX_BYTES} bytes"));
        // The rest of a value to mask is yet to come, and cannot be told from other output.
        if Form::split(line).and_then(|(_, rest)| rest.get(..8)).is_some_and(|it| it.eq_ignore_ascii_case("add-mask")) {
            masks.give_up();
        }
    }

    /// Returns what stands in the log in place of `written`, if anything else does.
    fn obey(&mut self, command: &Command<'_>, written: &str, masks: &mut Masks) -> Option<String> {
        if self.resume_token.take().is_some() {
            return None;
        }
        let (name, text) = (command.name.as_str(), command.text());
        let deprecated = |file| Annotation::new(Level::Warning, format!("`::{name}` is deprecated; write to ${file}"));
        let named = || command.property("name").unwrap_or_default();
        match name {
            "add-mask" => {
                masks.add(&text);
                return Some([command.form.opening, name, command.form.closing, MASK].concat());
            }
            "debug" if !self.shows_debug => return Some(String::new()),
            "stop-commands" if text.is_empty() || self.knows(&text) || text.eq_ignore_ascii_case("pause-logging") => {
                self.requests.fault = Some("used `::stop-commands` with a token that could be guessed".to_owned());
            }
            "stop-commands" => self.resume_token = Some(text),
            "set-output" => {
                self.request(Request::SetOutput(named(), text), written);
                self.requests.annotate(deprecated("GITHUB_OUTPUT"));
            }
            "save-state" if named().is_empty() => {
                self.requests.fault = Some("used `::save-state` without a `name`".to_owned());
            }
            "save-state" => {
                self.request(Request::SaveState(named(), text), written);
                self.requests.annotate(deprecated("GITHUB_STATE"));
            }
            "set-env" => self.request(Request::SetEnv(named(), text), written),
            "add-path" => self.request(Request::AddPath(text), written),
            other => {
                let level = other.parse().ok()?;
                // Taking an annotation apart could change a secret in it, such that no mask would fit any more.
                self.requests.annotate(annotation(level, &Command::parse(&masks.apply(written))?));
            }
        }
        None
    }

    fn request(&mut self, request: Request, written: &str) {
        self.request_bytes += written.len();
        if self.request_bytes <= MAX_BYTES {
            self.requests.list.push(request);
        } else {
            self.requests.fault = Some(format!("set more than {MAX_BYTES} bytes through `::commands`"));
        }
    }
}

fn annotation(level: Level, command: &Command<'_>) -> Annotation {
    let number = |key| command.property(key).and_then(|number| number.parse().ok());
    Annotation {
        level,
        message: command.text(),
        title: command.property("title"),
        file: command.property("file"),
        line: number("line"),
        end_line: number("endLine"),
        column: number("col"),
        end_column: number("endColumn"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "std::fmt a::error::no\n  ::error file=a%2Cb,line=3::one%0Atwo %250A\r\n::debug::hidden\n::add-mask::hush\n\
        ::stop-commands::wait\n::warning::inert\n::wait::\n::set-output name=x::1::2\n:::::\n::notice::last";
    const OLDER: &str = "####\n##[debug]hidden\nweb | ###[add-mask]hush\r\na ##[debug]hidden\n##[other] ##[error]no\n\
        ::group::##[error]no\n::errors ##[warning file=a,b;line=3]one%3B\n##[stop-commands]wait\n::error::inert\n\
        ##[error]inert\n::error::##[wait]\n##[WAIT]\n##[save-state name=x]1]2\n#";

    /// The log, what is observed of it, and the requests. They must be the same for writes of any size.
    fn scan_in_pieces(output: &str) -> (String, String, Requests) {
        let scan = |size| {
            let (mut scanner, mut masks, mut observed) = (Scanner::new(false), Masks::default(), String::new());
            let mut observe = |piece: Piece<'_>, _: &mut Masks, _: &mut Requests| match piece {
                Piece::Text(text) => observed.push_str(text),
                Piece::Command(command) => observed.extend(["<", &command.name, ">"]),
            };
            let writes = output.as_bytes().chunks(size).map(|write| (std::str::from_utf8(write).unwrap(), false));
            let log = writes.chain([("", true)]).map(|(text, ends)| scanner.scan(text, ends, &mut masks, &mut observe));
            let log: String = log.collect();
            assert_eq!(masks.apply("hush"), "***");
            (log, observed, scanner.take_requests())
        };
        let at_once = scan(output.len());
        (1..output.len()).for_each(|size| assert_eq!(format!("{:?}", scan(size)), format!("{at_once:?}"), "{size}"));
        at_once
    }

    #[test]
    fn where_the_writes_fall_changes_nothing() {
        let (log, _, requests) = scan_in_pieces(OUTPUT);
        assert_eq!(log, OUTPUT.replace("::debug::hidden\n", "").replace("hush", "***"));
        let error =
            Annotation { file: Some("a,b".into()), line: Some(3), ..Annotation::new(Level::Error, "one\ntwo %0A") };
        let deprecation = Annotation::new(Level::Warning, "`::set-output` is deprecated; write to $GITHUB_OUTPUT");
        assert_eq!(requests.annotations, [error, deprecation, Annotation::new(Level::Notice, "last")]);
        assert_eq!(requests.list, [Request::SetOutput("x".into(), "1::2".into())]);
    }

    #[test]
    fn the_first_older_command_of_a_line_counts_wherever_it_stands() {
        let (log, observed, requests) = scan_in_pieces(OLDER);
        let expected = OLDER.replacen("##[debug]hidden\n", "", 1).replace("##[debug]hidden", "");
        assert_eq!(log, expected.replace("hush", "***"));
        assert_eq!(
            observed,
            "####\n<debug>web | #<add-mask>a <debug>##[other] ##[error]no\n<group>::errors <warning><stop-commands>\
             ::error::inert\n##[error]inert\n::error::##[wait]\n<wait><save-state>#\n"
        );
        let warning = Annotation { file: Some("a,b".into()), line: Some(3), ..Annotation::new(Level::Warning, "one;") };
        let deprecation = Annotation::new(Level::Warning, "`::save-state` is deprecated; write to $GITHUB_STATE");
        assert_eq!(requests.annotations, [warning, deprecation]);
        assert_eq!(requests.list, [Request::SaveState("x".into(), "1]2".into())]);
    }

    #[test]
    fn a_quote_is_no_command() {
        let (mut scanner, text) = (Scanner::new(false).for_quotes(), "│ ##[add-mask]a\n│ ##[error]b\n");
        assert_eq!(scanner.scan(text, true, &mut Masks::default(), |_, _, _| {}), text);
        assert_eq!(scanner.take_requests().annotations, []);
    }

    #[test]
    fn only_what_may_become_a_command_is_held_back() {
        let scan = |text| Scanner::new(false).scan(text, false, &mut Masks::default(), |_, _, _| {}).into_owned();
        assert_eq!(
            ["a\n::err", "a\n:::", "a\n::1 localhost", "a:", "a ##[err", "####", "##[1/2"].map(scan),
            ["a\n", "a\n:::", "a\n::1 localhost", "a:", "a ", "##", "##[1/2"]
        );
    }
}
