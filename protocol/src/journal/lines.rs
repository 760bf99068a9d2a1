//! Text as the items of a JSON array of lines. They are nearly all the bytes on the wire, and serde would take several
//! calls for each line and each escape.

pub(super) fn write(text: &str, json: &mut Vec<u8>) {
    if text.is_empty() {
        return;
    }
    let mut rest = text.strip_suffix('\n').unwrap_or(text).as_bytes();
    json.push(b'"');
    while let [special, after @ ..] = copy_plain(rest, json) {
        match special {
            b'\n' => json.extend_from_slice(br#"",""#),
            b'"' => json.extend_from_slice(br#"\""#),
            b'\\' => json.extend_from_slice(br"\\"),
            b'\t' => json.extend_from_slice(br"\t"),
            b'\r' => json.extend_from_slice(br"\r"),
            0x1b => json.extend_from_slice(br"\u001b"),
            other => json.extend_from_slice(format!(r"\u{other:04x}").as_bytes()),
        }
        rest = after;
    }
    json.push(b'"');
}

/// The lines, each with its end, and what follows the array. `None` for any spelling but that of `write`.
pub(super) fn read(json: &str) -> Option<(String, &str)> {
    let (mut rest, mut text) = (json.strip_prefix('"')?.as_bytes(), Vec::with_capacity(json.len()));
    loop {
        let byte;
        (byte, rest) = match copy_plain(rest, &mut text) {
            [b'"', b',', b'"', after @ ..] => (b'\n', after),
            [b'\\', b'u', b'0', b'0', high @ (b'0' | b'1'), low, after @ ..] => {
                ((high - b'0') << 4 | char::from(*low).to_digit(16)? as u8, after)
            }
            [b'\\', quoted @ (b'"' | b'\\'), after @ ..] => (*quoted, after),
            [b'\\', b't', after @ ..] => (b'\t', after),
            [b'\\', b'r', after @ ..] => (b'\r', after),
            [b'"', b']', after @ ..] => {
                text.push(b'\n');
                return Some((String::from_utf8(text).ok()?, &json[json.len() - after.len()..]));
            }
            _ => return None,
        };
        text.push(byte);
    }
}

/// Up to the first byte that cannot stand in a JSON string, and returns the rest. It takes eight at a time, and gives
/// back what was too much.
#[inline(always)]
fn copy_plain<'a>(mut bytes: &'a [u8], copy: &mut Vec<u8>) -> &'a [u8] {
    const ONES: u64 = u64::MAX / 255;
    // The lowest bit that is set in it marks the first byte below `limit`.
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    while let Some((eight, rest)) = bytes.split_first_chunk() {
        copy.extend_from_slice(eight);
        let word = u64::from_le_bytes(*eight);
        let found = below(word, b' ') | equal(word, b'"') | equal(word, b'\\');
        if found != 0 {
            let plain = found.trailing_zeros() as usize / 8;
            copy.truncate(copy.len() - 8 + plain);
            return &bytes[plain..];
        }
        bytes = rest;
    }
    let plain = bytes.iter().take_while(|byte| !matches!(byte, ..b' ' | b'"' | b'\\')).count();
    copy.extend_from_slice(&bytes[..plain]);
    &bytes[plain..]
}
