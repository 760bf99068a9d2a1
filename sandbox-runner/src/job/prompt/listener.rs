//! Passes on what a coding agent says: as messages, and in short to the log.

use std::{
    io::{self, BufRead, BufReader, PipeWriter, Read, Write},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use towline_protocol::{
    MessageKind, clip, one_line,
    runner::Event,
    spec::MAX_NAME_BYTES,
    task::{MAX_MESSAGE_BYTES, Message},
};

use super::stream::Heard;
use crate::{output::Reporter, supervisor::Alarm};

/// A line may hold images.
const MAX_LINE_BYTES: u64 = 32 << 20;
/// For one step.
const MAX_MESSAGES: usize = 20_000;
const MAX_MESSAGES_BYTES: usize = 64 << 20;
/// How long it may take to exit after its result.
const LINGER: Duration = Duration::from_secs(3);
/// And to go on, once background work has ended after its result.
const WAKING: Duration = Duration::from_secs(30);
const RESULT_LINES: usize = 5;
const MAX_LOG_LINE_BYTES: usize = 300;
/// With room for a secret that a cut would halve.
const KEPT_STDERR_BYTES: usize = 128 * 1024;

#[derive(Default)]
pub(super) struct Notebook {
    pub(super) heard: Heard,
    pub(super) stderr: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct Listener {
    pub(super) step_index: u32,
    pub(super) reporter: Reporter,
    pub(super) log: Arc<PipeWriter>,
    pub(super) alarm: Alarm,
    pub(super) idle_limit: Duration,
    pub(super) notebook: Arc<Mutex<Notebook>>,
}

impl Listener {
    pub(super) fn notebook(&self) -> MutexGuard<'_, Notebook> {
        self.notebook.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn read_events(&self, stdout: impl Read) -> io::Result<()> {
        let (mut stdout, mut line, mut count, mut bytes) = (BufReader::new(stdout), Vec::new(), 0, 0);
        let has_room = |count, bytes| count < MAX_MESSAGES && bytes < MAX_MESSAGES_BYTES;
        loop {
            line.clear();
            let length = stdout.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? as u64;
            let messages = match length {
                0 => return Ok(()),
                MAX_LINE_BYTES if !line.ends_with(b"\n") => {
                    stdout.skip_until(b'\n')?;
                    vec![self.own(MessageKind::Error, format!("An event of over {MAX_LINE_BYTES} bytes is left out"))]
                }
                _ => self.notebook().heard.take(
                    &String::from_utf8_lossy(&line),
                    self.step_index,
                    SystemTime::now().into(),
                ),
            };
            // Time in which the log takes nothing is no silence of the coding agent's.
            self.alarm.set(None);
            for message in messages {
                if has_room(count, bytes) {
                    (count, bytes) = (count + 1, bytes + self.pass_on(message));
                    if !has_room(count, bytes) {
                        let rest = "The conversation is too long to show any more of it".to_owned();
                        self.pass_on(self.own(MessageKind::Error, rest));
                    }
                }
            }
            let patience = match &self.notebook().heard {
                heard if !heard.is_idle() => self.idle_limit,
                heard if heard.may_wake => WAKING.min(self.idle_limit),
                _ => LINGER,
            };
            self.alarm.set(Some(patience));
        }
    }

    /// In whole lines, so that none is mixed with one of a message.
    pub(super) fn read_complaints(&self, stderr: impl Read) -> io::Result<()> {
        let (mut stderr, mut line) = (BufReader::new(stderr), Vec::new());
        while stderr.by_ref().take(KEPT_STDERR_BYTES as u64).read_until(b'\n', &mut line)? > 0 {
            (&*self.log).write_all(&line)?;
            let kept = &mut self.notebook().stderr;
            kept.append(&mut line);
            if kept.len() > 2 * KEPT_STDERR_BYTES {
                kept.drain(..kept.len() - KEPT_STDERR_BYTES);
            }
        }
        Ok(())
    }

    pub(super) fn own(&self, kind: MessageKind, text: String) -> Message {
        Message::new(kind, self.step_index, SystemTime::now().into(), text)
    }

    /// Returns about how many bytes it has. It waits while the log is full, which bounds what is on its way.
    pub(super) fn pass_on(&self, message: Message) -> usize {
        let name = |text: Option<String>| text.map(|text| one_line(&self.reporter.mask(&text), MAX_NAME_BYTES));
        let input = message.input.map(|input| self.reporter.mask_json(input)).map(|it| (it.to_string().len(), it));
        let (input_bytes, input) =
            input.filter(|&(bytes, ref it)| bytes <= MAX_MESSAGE_BYTES && is_shallow(it)).unzip();
        let message = Message {
            text: clip(&self.reporter.mask(&message.text), MAX_MESSAGE_BYTES),
            tool: name(message.tool),
            tool_use_id: name(message.tool_use_id),
            parent_tool_use_id: name(message.parent_tool_use_id),
            input,
            ..message
        };
        let (lines, bytes) = (lines_for_log(&message), message.text.len() + input_bytes.unwrap_or(0));
        self.reporter.report(Event::Message { message: message.into() });
        let _ = (&*self.log).write_all(lines.as_bytes());
        bytes
    }
}

/// It is read again from within other JSON.
fn is_shallow(input: &serde_json::Value) -> bool {
    towline_protocol::journal::check_payload(input, usize::MAX).is_ok()
}

/// Each begins with a sign, so that nothing which the model says or reads is taken for a `::command`.
fn lines_for_log(Message { kind, text, tool, is_error, .. }: &Message) -> String {
    let short = |line: &str| clip(line, MAX_LOG_LINE_BYTES);
    let (sign, mut lines): (_, Vec<_>) = match kind {
        MessageKind::System => ("·", text.lines().map(str::to_owned).collect()),
        MessageKind::Assistant => ("│", text.lines().map(str::to_owned).collect()),
        MessageKind::Error => ("✗", text.lines().map(str::to_owned).collect()),
        MessageKind::ToolUse => {
            ("→", vec![format!("{} {}", tool.as_deref().unwrap_or("?"), one_line(text, MAX_LOG_LINE_BYTES))])
        }
        MessageKind::ToolResult => {
            (if *is_error { "  ✗" } else { "  ←" }, text.lines().take(RESULT_LINES).map(short).collect())
        }
    };
    if let Some(more @ 1..) =
        text.lines().count().checked_sub(RESULT_LINES).filter(|_| *kind == MessageKind::ToolResult)
    {
        lines.push(format!("… and {more} more"));
    }
    lines.resize(lines.len().max(1), String::new());
    lines.iter().map(|line| format!("{sign} {line}\n")).collect()
}
