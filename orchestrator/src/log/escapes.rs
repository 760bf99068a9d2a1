//! Takes a terminal's escape sequences out of text.

use std::borrow::Cow;

/// What `tput sgr0` ends with on some terminals.
const SHIFT_IN: char = '\x0f';

/// Without the control sequences that colour a terminal's text, move its cursor, choose its characters or make links.
pub(super) fn without_escapes(text: &str) -> Cow<'_, str> {
    let Some((first, rest)) = text.split_once('\x1b') else { return text.into() };
    std::iter::once(first).chain(rest.split('\x1b').map(after_sequence)).collect::<String>().into()
}

/// `text` follows an escape.
pub(super) fn after_sequence(text: &str) -> &str {
    let after = |from: usize, is_last: fn(&u8) -> bool| {
        text.bytes().skip(from).position(|byte| is_last(&byte)).map(|last| from + last + 1)
    };
    let length = match text.as_bytes() {
        [b'[', ..] => after(1, |last| (b'@'..=b'~').contains(last)),
        // A string ends with a bell, with another escape, or at the latest with its line.
        [b']' | b'P' | b'X' | b'^' | b'_', ..] => {
            text.find(['\x07', '\x1b', '\n']).map(|end| end + usize::from(text[end..].starts_with('\x07')))
        }
        [b' '..=b'~', ..] => after(0, |last| (b'0'..=b'~').contains(last)),
        _ => Some(0),
    };
    length.map_or("", |length| text[length..].trim_start_matches(SHIFT_IN))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_sequence_goes() {
        for text in [
            "\x1b(B\x1b[merror: é",
            "\x1b[m\x0ferror: é",
            "\x1b]8;;a\x1b\\error\x1b]8;;\x07: é",
            "\x1b7error:\x1b8 \x1bé",
        ] {
            assert_eq!(without_escapes(text), "error: é", "{text:?}");
        }
    }
}
