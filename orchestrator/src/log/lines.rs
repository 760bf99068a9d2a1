//! Reads a log by its lines, from any of them, in bounded memory however long one is.

use std::ops::RangeInclusive;

use towline_protocol::{AttemptId, Timestamp, api::LogLine};

use super::{Logs, batch};
use crate::store::Result;

const MAX_SHOWN_BYTES: usize = 4_000;

/// A place in a log.
pub(super) struct Cursor {
    attempt: AttemptId,
    seq: u64,
    /// Of the line that the next text belongs to.
    pub(super) number: u64,
}

/// A part of one line, without its end.
pub(super) struct Fragment<'a> {
    pub(super) number: u64,
    pub(super) timestamp: Timestamp,
    pub(super) text: &'a str,
    pub(super) is_last: bool,
}

/// Makes lines of a log as it grows.
pub(crate) struct Lines {
    cursor: Cursor,
    open: Option<Shown>,
}

/// What a terminal would have left of a line so far.
struct Shown {
    timestamp: Timestamp,
    text: String,
    bytes_left_out: usize,
    /// The next text takes its place.
    has_returned: bool,
}

impl Cursor {
    /// At line `number` or before it. Of a line before it, the beginning may be missing.
    pub(super) async fn before(logs: &Logs, attempt: AttemptId, number: u64) -> Result<Self> {
        let (seq, ended) = logs.store.place_before(attempt, number).await?;
        Ok(Self { attempt, seq, number: ended + 1 })
    }

    /// Reads on a little, but not past the entry `until`. Tells whether there was anything.
    pub(super) async fn advance(
        &mut self,
        logs: &Logs,
        until: u64,
        mut take: impl FnMut(Fragment<'_>),
    ) -> Result<bool> {
        let after = self.seq;
        if after >= until {
            return Ok(false);
        }
        batch::walk(&logs.batches(self.attempt, after).await?, after, |record| {
            if record.seq <= until {
                self.seq = record.seq;
                for part in record.text()?.split_inclusive('\n') {
                    let text = part.strip_suffix('\n');
                    take(Fragment {
                        number: self.number,
                        timestamp: record.timestamp,
                        text: text.unwrap_or(part),
                        is_last: text.is_some(),
                    });
                    self.number += u64::from(text.is_some());
                }
            }
            Ok(())
        })?;
        Ok(self.seq > after)
    }
}

impl Lines {
    pub(crate) async fn before(logs: &Logs, attempt: AttemptId, number: u64) -> Result<Self> {
        Ok(Self { cursor: Cursor::before(logs, attempt, number).await?, open: None })
    }

    /// Of the line that has not ended, or comes next.
    pub(crate) fn number(&self) -> u64 {
        self.cursor.number
    }

    /// Those that are `wanted`, as they stand at the entry `until`. The one that has not ended is read again next time.
    pub(crate) async fn read(&mut self, logs: &Logs, wanted: RangeInclusive<u64>, until: u64) -> Result<Vec<LogLine>> {
        let (mut lines, open) = (Vec::new(), &mut self.open);
        let mut take = |Fragment { number, timestamp, text, is_last }: Fragment<'_>| {
            if wanted.contains(&number) {
                let shown = open.get_or_insert(Shown {
                    timestamp,
                    text: String::new(),
                    bytes_left_out: 0,
                    has_returned: false,
                });
                shown.write(text);
                lines.extend(is_last.then(|| shown.line(number)));
            }
            open.take_if(|_| is_last);
        };
        while self.cursor.number <= *wanted.end() && self.cursor.advance(logs, until, &mut take).await? {}
        lines.extend(self.open.as_ref().map(|shown| shown.line(self.cursor.number)));
        Ok(lines)
    }
}

impl Shown {
    fn write(&mut self, text: &str) {
        for (place, part) in text.split('\r').enumerate() {
            self.has_returned |= place > 0;
            // What only moves the cursor or clears the line leaves the last state of a progress bar to be seen.
            if self.has_returned && super::escapes::without_escapes(part).is_empty() {
                continue;
            }
            if std::mem::take(&mut self.has_returned) {
                (self.text, self.bytes_left_out) = (String::new(), 0);
            }
            let room = if self.bytes_left_out > 0 { 0 } else { MAX_SHOWN_BYTES - self.text.len() };
            let kept = &part[..part.floor_char_boundary(room)];
            self.text.push_str(kept);
            self.bytes_left_out += part.len() - kept.len();
        }
    }

    fn line(&self, number: u64) -> LogLine {
        let text = match self.bytes_left_out {
            0 => self.text.clone(),
            bytes => format!("{}\x1b[0m … {bytes} more bytes in the raw log", self.text),
        };
        LogLine { number, timestamp: self.timestamp, text }
    }
}
