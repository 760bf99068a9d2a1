//! Makes messages fit to send and to store.

use std::error::Error;

/// At most `max_bytes` of `text` and a mark where it was cut, without NUL, which PostgreSQL refuses in text.
pub fn clip(text: &str, max_bytes: usize) -> String {
    let mut clipped = text[..text.floor_char_boundary(max_bytes)].replace('\0', "\u{fffd}");
    if text.len() > max_bytes {
        clipped.push('…');
    }
    clipped
}

/// At most the last `max_bytes` of `text`.
pub fn tail(text: &str, max_bytes: usize) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(max_bytes))..]
}

/// A string as it is, and anything else as JSON.
pub fn json_text(value: &serde_json::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// `text` as a name: on one line, and within `max_bytes` with its mark.
pub fn one_line(text: &str, max_bytes: usize) -> String {
    let words = text.split(|character: char| character.is_whitespace() || character.is_control());
    let line = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    if line.len() <= max_bytes { line } else { clip(&line, max_bytes - '…'.len_utf8()) }
}

/// An error and its causes on one line. Many errors repeat their cause, which is then said once.
pub fn error_chain(error: &(dyn Error + 'static)) -> String {
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

/// Such as `512 B` or `1.5 MiB`.
pub fn human_size(bytes: u64) -> String {
    match bytes.checked_ilog(1_024).unwrap_or(0).min(4) {
        0 => format!("{bytes} B"),
        power => {
            format!("{:.1} {}iB", bytes as f64 / 1_024_u64.pow(power) as f64, ["K", "M", "G", "T"][power as usize - 1])
        }
    }
}

/// In whatever case. A `*` stands for any text, and nothing else is special.
pub fn matches_pattern(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_lowercase(), text.to_lowercase());
    let Some((first, others)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = others.rsplit_once('*').unwrap_or(("", others));
    let between = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    between.and_then(|rest| middle.split('*').try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, text) in
            [("ubuntu-*", "Ubuntu-24.04"), ("*", ""), ("a*b*c", "a/b.c"), ("*os*", "macos"), ("a", "A")]
        {
            assert!(matches_pattern(pattern, text), "{pattern}");
        }
        for (pattern, text) in [("ubuntu-*", "ubuntu"), ("ab*ba", "aba"), ("a*b*c", "acb"), ("a?", "ab"), ("a", "ab")] {
            assert!(!matches_pattern(pattern, text), "{pattern}");
        }
    }

    #[test]
    fn clipping_keeps_characters_whole_and_drops_nul() {
        assert_eq!(clip("a€b", 2), "a…");
        assert_eq!(clip("a\0b", 3), "a\u{fffd}b");
    }
}
