//! Takes a terminal's escape sequences out of text.

use std::borrow::Cow;

/// Without the control sequences that colour a terminal's text and move its cursor.
pub(super) fn without_escapes(text: &str) -> Cow<'_, str> {
    let Some((first, rest)) = text.split_once('\x1b') else { return text.into() };
    std::iter::once(first).chain(rest.split('\x1b').map(after_sequence)).collect::<String>().into()
}

/// `text` follows an escape.
pub(super) fn after_sequence(text: &str) -> &str {
    let [b'[', sequence @ ..] = text.as_bytes() else { return text };
    sequence.iter().position(|last| (b'@'..=b'~').contains(last)).map_or("", |last| &text[last + 2..])
}
