//! Takes one process's output to the matchers.
//!
//! A problem is only found at a line that matches a last pattern. So all but such lines, and the few before them, are
//! passed over.

use std::borrow::Cow;

use super::{
    super::{commands::Piece, mask::Masks, requests::Requests},
    MAX_LINE_BYTES, Matchers, Progress,
};

#[derive(Default)]
pub(in crate::output) struct MatchedStream {
    /// The line that has no end yet.
    unfinished: String,
    /// That line is too long to be kept.
    is_overlong: bool,
    progress: Progress,
}

impl MatchedStream {
    pub(in crate::output) fn push(
        &mut self,
        piece: Piece<'_>,
        matchers: &mut Matchers,
        masks: &mut Masks,
        requests: &mut Requests,
    ) {
        let text = match piece {
            Piece::Text(text) if !matchers.list.is_empty() => text,
            Piece::Text(_) => return,
            Piece::Command(command) => {
                (self.unfinished, self.is_overlong) = (String::new(), false);
                return matchers.obey(command, requests);
            }
        };
        let Some(first_end) = text.find('\n') else { return self.keep(text) };
        let (first, rest) = text.split_at(first_end + 1);
        let (lines, unfinished) = rest.split_at(rest.rfind('\n').map_or(0, |end| end + 1));
        self.keep(first);
        let first = std::mem::take(&mut self.unfinished);
        if std::mem::take(&mut self.is_overlong) {
            self.progress.clear();
        }
        for lines in [&first, lines] {
            self.match_lines(&plain(lines), matchers, masks, requests);
        }
        self.keep(unfinished);
    }

    fn keep(&mut self, text: &str) {
        self.is_overlong |= self.unfinished.len() + text.len() > MAX_LINE_BYTES;
        if self.is_overlong { self.unfinished.clear() } else { self.unfinished.push_str(text) }
    }

    fn match_lines(&mut self, lines: &str, matchers: &mut Matchers, masks: &mut Masks, requests: &mut Requests) {
        let mut done = 0;
        while done < lines.len() {
            // The last lines may begin a match that ends in the next text.
            let next = matchers.next_candidate(lines, done).unwrap_or(lines.len()..lines.len());
            let mut ends = memchr::memrchr_iter(b'\n', &lines.as_bytes()[done..next.start]);
            if let Some(end) = ends.nth(matchers.lines_before()) {
                done += end + 1;
                self.progress.clear();
            }
            for line in lines[done..next.end].split_terminator('\n') {
                if line.len() <= MAX_LINE_BYTES {
                    // A group could take a part of a secret, which no mask would fit any more.
                    matchers.match_line(&masks.apply(line), &mut self.progress, requests);
                } else {
                    self.progress.clear();
                }
            }
            done = next.end;
        }
    }
}

/// Without colours and the like, and with `\n` for `\r\n` and for `\r`.
fn plain(lines: &str) -> Cow<'_, str> {
    let (mut plain, mut copied) = (String::new(), 0);
    for start in memchr::memchr2_iter(0x1b, b'\r', lines.as_bytes()) {
        let (replacement, length) = match &lines.as_bytes()[start..] {
            [b'\r', b'\n', ..] => ("", 1),
            [b'\r', ..] => ("\n", 1),
            [_, b'[', rest @ ..] => {
                let parameters = rest.iter().take_while(|byte| matches!(byte, b'0'..=b'?')).count();
                ("", 2 + parameters + usize::from(matches!(rest.get(parameters), Some(b'@'..=b'~'))))
            }
            _ => continue,
        };
        plain.push_str(&lines[copied..start]);
        plain.push_str(replacement);
        copied = start + length;
    }
    if copied == 0 { lines.into() } else { (plain + &lines[copied..]).into() }
}
