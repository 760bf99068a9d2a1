//! Decides when waiting output becomes a chunk.

use std::time::{Duration, Instant};

use towline_protocol::journal::MAX_CHUNK_BYTES;

const LINES: usize = 50;
const DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Batch {
    text: String,
    lines: usize,
    /// `None` when nothing waits.
    due_at: Option<Instant>,
}

impl Batch {
    pub(super) fn push(&mut self, text: &str, now: Instant) {
        if !text.is_empty() {
            self.text.push_str(text);
            self.lines += count_lines(text);
            self.due_at.get_or_insert(now + DELAY);
        }
    }

    pub(super) fn due_at(&self) -> Option<Instant> {
        self.due_at
    }

    /// The next chunk, if one should go out at `now`.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<String> {
        if self.due_at? <= now {
            return self.take();
        }
        if self.lines < LINES && self.text.len() < MAX_CHUNK_BYTES {
            return None;
        }
        // More is on its way, so an unfinished line waits for its end, though no longer than any other.
        let chunk = self.split_off(self.whole_lines());
        self.due_at = self.due_at.map(|_| now + DELAY);
        Some(chunk)
    }

    /// The next chunk, whether or not it is due.
    pub(super) fn take(&mut self) -> Option<String> {
        self.due_at?;
        Some(self.split_off(if self.text.len() <= MAX_CHUNK_BYTES { self.text.len() } else { self.whole_lines() }))
    }

    /// The length of the lines that fit a chunk, or of as much of one huge line as does.
    fn whole_lines(&self) -> usize {
        let fits = self.text.floor_char_boundary(MAX_CHUNK_BYTES);
        self.text[..fits].rfind('\n').map_or(fits, |line_end| line_end + 1)
    }

    fn split_off(&mut self, length: usize) -> String {
        let rest = self.text.split_off(length);
        self.lines = count_lines(&rest);
        self.due_at = self.due_at.filter(|_| !rest.is_empty());
        std::mem::replace(&mut self.text, rest)
    }
}

fn count_lines(text: &str) -> usize {
    memchr::memchr_iter(b'\n', text.as_bytes()).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_lines_go_out_100_ms_after_the_first() {
        let (mut batch, start) = (Batch::default(), Instant::now());
        batch.push("one\n", start);
        batch.push("\r2/5", start + DELAY / 2);
        assert_eq!(batch.take_due(start + DELAY - Duration::from_millis(1)), None);
        assert_eq!(batch.take_due(start + DELAY).as_deref(), Some("one\n\r2/5"));
        assert_eq!(batch.due_at(), None);
    }

    #[test]
    fn fifty_lines_go_out_at_once_with_all_whole_lines_that_wait() {
        let (mut batch, now) = (Batch::default(), Instant::now());
        batch.push(&"x\n".repeat(49), now);
        assert_eq!(batch.take_due(now), None);
        batch.push("x\nx\nhalf", now);
        assert_eq!(batch.take_due(now), Some("x\n".repeat(51)));
        assert_eq!(batch.take_due(now), None);
        assert_eq!(batch.take_due(now + DELAY).as_deref(), Some("half"));
    }

    #[test]
    fn a_huge_line_is_cut_between_characters() {
        let (mut batch, now, line) = (Batch::default(), Instant::now(), "€".repeat(200_000));
        batch.push(&line, now);
        let mut chunks: Vec<_> = std::iter::from_fn(|| batch.take_due(now)).collect();
        chunks.extend(batch.take());
        assert_eq!(chunks.iter().map(String::len).collect::<Vec<_>>(), [262_143, 262_143, 75_714]);
        assert_eq!(chunks.concat(), line);
    }
}
