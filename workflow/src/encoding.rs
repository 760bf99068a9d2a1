//! Reads a workflow file's bytes, however an editor saved them.

use towline_protocol::api::Diagnostic;

/// UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    // As in YAML's own rule: the first character is ASCII or a mark, so its bytes give the encoding away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => return Err(invalid("", "UTF-8 or UTF-16")),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => return Err(invalid(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]), "UTF-8")),
        },
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Diagnostic> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| invalid(&text, "UTF-16"))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(invalid(&text, "UTF-16")) }
}

/// A fault at the character that follows `before`.
pub fn fault_after(before: &str, message: String) -> Diagnostic {
    let last_line = before.rsplit('\n').next().unwrap_or_default();
    Diagnostic { line: before.matches('\n').count() + 1, column: last_line.chars().count() + 1, message }
}

fn invalid(before: &str, encoding: &str) -> Diagnostic {
    fault_after(before, format!("this is not valid {encoding}; save the file as UTF-8"))
}
