//! The limit on a step's log. The end of the output is kept too, because that is where the error is.

const TAIL_BYTES: usize = 64 * 1024;

pub(super) struct Cap {
    limit: u64,
    state: State,
}

enum State {
    Under { room: usize, at_line_start: bool },
    Over { tail: String },
}

impl Cap {
    pub(super) fn new(limit: u64) -> Self {
        let room = usize::try_from(limit).unwrap_or(usize::MAX);
        Self { limit, state: State::Under { room, at_line_start: true } }
    }

    /// Gives `pass` what belongs in the log now.
    pub(super) fn push(&mut self, text: &str, mut pass: impl FnMut(&str)) {
        match &mut self.state {
            State::Under { room, at_line_start } => {
                let (fits, rest) = text.split_at(text.floor_char_boundary(*room));
                if !fits.is_empty() {
                    pass(fits);
                    *room -= fits.len();
                    *at_line_start = fits.ends_with('\n');
                }
                if !rest.is_empty() {
                    let line_end = if *at_line_start { "" } else { "\n" };
                    pass(&format!("{line_end}[TRUNCATED: log output exceeded {} bytes]\n", self.limit));
                    self.state = State::Over { tail: rest.to_owned() };
                }
            }
            State::Over { tail } => {
                tail.push_str(text);
                // Trimmed only now and then, so that small writes do not each move the whole tail.
                if tail.len() > 2 * TAIL_BYTES {
                    keep_end(tail);
                }
            }
        }
    }

    /// The end of what was held back.
    pub(super) fn take_tail(&mut self) -> String {
        let State::Over { tail } = &mut self.state else { return String::new() };
        keep_end(tail);
        std::mem::take(tail)
    }
}

fn keep_end(text: &mut String) {
    text.drain(..text.len() - towline_protocol::tail(text, TAIL_BYTES).len());
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(limit: u64, writes: &[&str]) -> String {
        let (mut cap, mut log) = (Cap::new(limit), String::new());
        for text in writes {
            cap.push(text, |text| log.push_str(text));
        }
        log + &cap.take_tail()
    }

    #[test]
    fn output_of_exactly_the_limit_is_untouched() {
        assert_eq!(log(4, &["ab", "", "c\n", ""]), "abc\n");
    }

    #[test]
    fn the_marker_has_its_own_line_and_splits_no_character() {
        assert_eq!(log(3, &["ab€", "z"]), "ab\n[TRUNCATED: log output exceeded 3 bytes]\n€z");
        assert_eq!(log(2, &["a\n", "b"]), "a\n[TRUNCATED: log output exceeded 2 bytes]\nb");
    }

    #[test]
    fn only_the_last_64_kib_follow_the_marker() {
        let flood = "x".repeat(100_000);
        let expected = format!("[TRUNCATED: log output exceeded 0 bytes]\n{}END", "x".repeat(65_533));
        assert_eq!(log(0, &[&flood, &flood, &flood, "END"]), expected);
    }
}
