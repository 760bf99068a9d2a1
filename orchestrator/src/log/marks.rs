//! Finds the lines that give a log its outline, while its lines are counted.

use super::escapes::{after_sequence, without_escapes};

const GROUPS: [(&str, &str); 4] =
    [("::group::", "group"), ("##[group]", "group"), ("::endgroup::", "endgroup"), ("##[endgroup]", "endgroup")];
/// How the workflow command, compilers and test runners begin a line about an error.
const ERRORS: &[&str] = &[
    "::error::",
    "::error ",
    "##[error]",
    "##[error ",
    "error:",
    "error[",
    "Error:",
    "ERROR:",
    "fatal:",
    "FAIL ",
    "FAIL:",
    "FAILED",
    "--- FAIL",
];

/// How many lines end in `text`, and its marks, each with how many end before it. Only its first error is one.
pub(super) fn scan(text: &str, begins_open: bool) -> (u64, Vec<(u64, &'static str)>) {
    let (mut ended, mut marks, mut has_error) = (0, Vec::new(), false);
    let mut look = |start: usize, ended: u64| {
        // Nearly every line is told apart by its first byte.
        if !matches!(text.as_bytes().get(start), Some(b':' | b'#' | b'e' | b'E' | b'f' | b'F' | b'-' | 0x1b)) {
            return;
        }
        let line = &text[start..];
        if line.starts_with([':', '#'])
            && let Some(&(_, kind)) = GROUPS.iter().find(|(begin, _)| line.starts_with(begin))
        {
            marks.push((ended, kind));
        } else if !has_error && is_error(line) {
            has_error = true;
            marks.push((ended, "error"));
        }
    };
    if !begins_open {
        look(0, 0);
    }
    for end in memchr::memchr_iter(b'\n', text.as_bytes()) {
        ended += 1;
        look(end + 1, ended);
    }
    (ended, marks)
}

fn is_error(text: &str) -> bool {
    let mut text = &text[..text.floor_char_boundary(256)];
    while let [0x1b, ..] = text.as_bytes() {
        text = after_sequence(&text[1..]);
    }
    // In coloured output this comes for most lines, and so is decided without a copy where it can be.
    if !matches!(text.as_bytes(), [b':' | b'-' | b'E' | b'F', ..] | [b'e' | b'f' | b'#', b'r' | b'a' | b'#' | 0x1b, ..])
    {
        return false;
    }
    let beginning = without_escapes(&text[..text.floor_char_boundary(64)]);
    ERRORS.iter().any(|error| beginning.starts_with(error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_beginning_of_a_line_marks_it() {
        let text = "::group::a\nno error: here\n::endgroup::\n\x1b[1m\x1b[31merror\x1b[0m: x\nerror: again\n";
        assert_eq!(scan(text, false), (5, vec![(0, "group"), (2, "endgroup"), (3, "error")]));
        for error in ERRORS {
            assert_eq!(scan(&format!("\x1b[1m{}\x1b[m{}", &error[..1], &error[1..]), false).1, [(0, "error")]);
            assert_eq!(scan(error, false).1, [(0, "error")]);
        }
        assert_eq!(scan("::group::a", true), (0, Vec::new()));
    }
}
