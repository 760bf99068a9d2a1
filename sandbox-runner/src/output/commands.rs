//! Finds the `::name key=value::text` lines by which a step talks to its runner.
//!
//! They stay in the log as they were written, except for the value of `add-mask`, and `debug` unless it is asked for.

use std::{borrow::Cow, collections::HashMap};

use memchr::memmem;
use towline_protocol::{Level, journal::Annotation};

use super::mask::{MASK, Masks};

const NAMES: &[&str] = &[
    "add-mask",
    "add-matcher",
    "add-path",
    "debug",
    "error",
    "notice",
    "remove-matcher",
    "save-state",
    "set-env",
    "set-output",
    "stop-commands",
    "warning",
];
/// For one command, and for all that a process asks.
const MAX_BYTES: usize = 1024 * 1024;
/// Of each level, as on GitHub.
const MAX_ANNOTATIONS: usize = 10;

#[derive(Debug, PartialEq)]
pub(crate) enum Request {
    SetOutput(String, String),
    SetEnv(String, String),
    AddPath(String),
}

#[derive(Debug, Default)]
pub(crate) struct Requests {
    pub(crate) list: Vec<Request>,
    pub(crate) annotations: Vec<Annotation>,
    /// Fails the process. It completes "it …".
    pub(crate) fault: Option<String>,
}

pub(super) struct Scanner {
    shows_debug: bool,
    /// An unfinished line that is, or may become, a command.
    held: String,
    /// The line so far has nothing but blanks.
    at_line_start: bool,
    /// From `stop-commands`: the name of the one command that counts now.
    resume_token: Option<String>,
    requests: Requests,
    request_bytes: usize,
}

impl Scanner {
    pub(super) fn new(shows_debug: bool) -> Self {
        Self {
            shows_debug,
            held: String::new(),
            at_line_start: true,
            resume_token: None,
            requests: Requests::default(),
            request_bytes: 0,
        }
    }

    /// Returns what belongs in the log now. With `ends_line`, an unfinished command is taken as it stands.
    pub(super) fn scan<'a>(&mut self, text: &'a str, ends_line: bool, masks: &mut Masks) -> Cow<'a, str> {
        let text =
            if self.held.is_empty() { Cow::from(text) } else { Cow::from(std::mem::take(&mut self.held) + text) };
        let (mut log, mut copied, mut searched) = (String::new(), 0, 0);
        while let Some(start) = self.next_candidate(&text, searched) {
            let line_end = text[start..].find('\n').map(|length| start + length + 1);
            let line = &text[start..line_end.unwrap_or(text.len())];
            searched = start + line.len();
            let replacement = if line_end.is_some() || ends_line {
                self.obey(line, masks)
            } else if !self.may_become_command(line) {
                None
            } else if line.len() <= MAX_BYTES {
                self.held = line.to_owned();
                Some(String::new())
            } else {
                self.requests.fault = Some(format!("wrote a `::command` of more than {MAX_BYTES} bytes"));
                // The rest of a value to mask is yet to come, and cannot be told from other output.
                if line.get(..10).is_some_and(|start| start.eq_ignore_ascii_case("::add-mask")) {
                    masks.give_up();
                }
                None
            };
            if let Some(replacement) = replacement {
                log.push_str(&text[copied..start]);
                log.push_str(&replacement);
                copied = searched;
            }
        }
        self.at_line_start = !self.held.is_empty() || self.begins_line(&text, text.len());
        if copied == 0 { text } else { (log + &text[copied..]).into() }
    }

    pub(super) fn take_requests(&mut self) -> Requests {
        std::mem::take(&mut self.requests)
    }

    /// Where a line begins with `::`, or the text ends after the first colon.
    fn next_candidate(&self, text: &str, from: usize) -> Option<usize> {
        let pairs = memmem::find_iter(&text.as_bytes()[from..], "::").map(|offset| from + offset);
        let last = text.len().checked_sub(1).filter(|&last| last >= from && text.ends_with(':'));
        pairs.chain(last).find(|&offset| self.begins_line(text, offset))
    }

    fn begins_line(&self, text: &str, offset: usize) -> bool {
        let before = text[..offset].trim_end_matches([' ', '\t']);
        before.ends_with('\n') || (before.is_empty() && self.at_line_start)
    }

    fn may_become_command(&self, line: &str) -> bool {
        let Some(rest) = line.strip_prefix("::") else { return true };
        let fits = |name: &str| {
            name.as_bytes().iter().zip(rest.as_bytes()).all(|(known, written)| known.eq_ignore_ascii_case(written))
        };
        self.resume_token.as_deref().map_or_else(|| NAMES.iter().any(|name| fits(name)), fits)
    }

    /// Returns what stands in the log in place of `line`, if anything else does.
    fn obey(&mut self, line: &str, masks: &mut Masks) -> Option<String> {
        let command = line.trim_end_matches(['\r', '\n']);
        // Taking an annotation apart could change a secret in it, such that no mask would fit any more.
        let is_annotation = |level: &Level| {
            command.get(2..2 + level.as_str().len()).is_some_and(|it| it.eq_ignore_ascii_case(level.as_str()))
        };
        let masked = Level::ALL.iter().any(is_annotation).then(|| masks.apply(command));
        let (head, data) = masked.as_deref().unwrap_or(command).strip_prefix("::")?.split_once("::")?;
        let (name, properties) = head.split_once(' ').unwrap_or((head, ""));
        if self.resume_token.is_some() {
            self.resume_token.take_if(|token| token == name);
            return None;
        }
        let data = unescape(data, &[]);
        let pairs = properties.split(',').filter_map(|pair| pair.split_once('='));
        let mut properties: HashMap<_, _> =
            pairs.map(|(key, value)| (key.trim(), unescape(value, &[("%3A", ":"), ("%2C", ",")]))).collect();
        let deprecated = |file| Annotation::new(Level::Warning, format!("`::{name}` is deprecated; write to ${file}"));
        let mut named = || properties.remove("name").unwrap_or_default();
        match name.to_ascii_lowercase().as_str() {
            "add-mask" => {
                masks.add(&data);
                return Some(format!("::add-mask::{MASK}{}", &line[command.len()..]));
            }
            "debug" if !self.shows_debug => return Some(String::new()),
            "stop-commands" if data.is_empty() || NAMES.contains(&data.as_str()) || data == "pause-logging" => {
                self.requests.fault = Some("used `::stop-commands` with a token that could be guessed".to_owned());
            }
            "stop-commands" => self.resume_token = Some(data),
            "set-output" => {
                self.request(Request::SetOutput(named(), data), line);
                self.annotate(deprecated("GITHUB_OUTPUT"));
            }
            "save-state" => self.annotate(deprecated("GITHUB_STATE")),
            "set-env" => self.request(Request::SetEnv(named(), data), line),
            "add-path" => self.request(Request::AddPath(data), line),
            "add-matcher" => self.annotate(Annotation::new(
                Level::Warning,
                "Towline has no problem matchers, so `::add-matcher` has no effect",
            )),
            other => self.annotate(annotation(other.parse().ok()?, data, properties)),
        }
        None
    }

    fn request(&mut self, request: Request, line: &str) {
        self.request_bytes += line.len();
        if self.request_bytes <= MAX_BYTES {
            self.requests.list.push(request);
        } else {
            self.requests.fault = Some(format!("set more than {MAX_BYTES} bytes through `::commands`"));
        }
    }

    fn annotate(&mut self, annotation: Annotation) {
        let of_level = || self.requests.annotations.iter().filter(|known| known.level == annotation.level);
        if of_level().count() < MAX_ANNOTATIONS && !of_level().any(|known| *known == annotation) {
            self.requests.annotations.push(annotation);
        }
    }
}

fn annotation(level: Level, message: String, mut properties: HashMap<&str, String>) -> Annotation {
    let number = |key| properties.get(key).and_then(|number: &String| number.parse().ok());
    let (line, end_line, column, end_column) = (number("line"), number("endLine"), number("col"), number("endColumn"));
    Annotation {
        level,
        message,
        title: properties.remove("title"),
        file: properties.remove("file"),
        line,
        end_line,
        column,
        end_column,
    }
}

fn unescape(text: &str, more: &[(&str, &str)]) -> String {
    let escapes = [("%0D", "\r"), ("%0A", "\n")].iter().chain(more).chain(&[("%25", "%")]);
    escapes.fold(text.to_owned(), |text, (escape, character)| text.replace(escape, character))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "std::fmt a::error::no\n  ::error file=a%2Cb,line=3::one%0Atwo %250A\r\n::debug::hidden\n::add-mask::hush\n\
        ::stop-commands::wait\n::warning::inert\n::wait::\n::set-output name=x::1::2\n:::::\n::notice::last";

    #[test]
    fn where_the_writes_fall_changes_nothing() {
        for size in 1..=OUTPUT.len() {
            let (mut scanner, mut masks) = (Scanner::new(false), Masks::default());
            let writes = OUTPUT.as_bytes().chunks(size).map(|write| std::str::from_utf8(write).unwrap());
            let log: String = writes.map(|write| scanner.scan(write, false, &mut masks).into_owned()).collect();
            assert_eq!(
                log + &scanner.scan("", true, &mut masks),
                OUTPUT.replace("::debug::hidden\n", "").replace("hush", "***")
            );
            let error =
                Annotation { file: Some("a,b".into()), line: Some(3), ..Annotation::new(Level::Error, "one\ntwo %0A") };
            let deprecation = Annotation::new(Level::Warning, "`::set-output` is deprecated; write to $GITHUB_OUTPUT");
            let requests = scanner.take_requests();
            assert_eq!(
                requests.annotations,
                [error, deprecation, Annotation::new(Level::Notice, "last")],
                "writes of {size}"
            );
            assert_eq!(requests.list, [Request::SetOutput("x".into(), "1::2".into())]);
            assert_eq!(masks.apply("hush"), "***");
        }
    }

    #[test]
    fn only_what_may_become_a_command_is_held_back() {
        let scan = |text| Scanner::new(false).scan(text, false, &mut Masks::default()).into_owned();
        assert_eq!(
            ["a\n::err", "a\n:::", "a\n::1 localhost", "a:"].map(scan),
            ["a\n", "a\n:::", "a\n::1 localhost", "a:"]
        );
    }
}
