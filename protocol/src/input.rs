//! Reads what people write and save: text files, the values of secrets, files of variables, and sizes.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// Text that is not in its encoding.
#[derive(Debug, thiserror::Error)]
#[error("this is not valid {encoding}; save the file as UTF-8")]
pub struct Undecodable {
    /// What stands before the fault.
    pub before: String,
    encoding: &'static str,
}

/// UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    // As in YAML's own rule: the first character is ASCII or a mark, so its bytes give the encoding away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Undecodable { before: String::new(), encoding: "UTF-8 or UTF-16" });
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| Undecodable {
            before: String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned(),
            encoding: "UTF-8",
        })?,
    };
    Ok(without_mark(&text).to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (pairs, rest) = bytes.as_chunks();
    let mut characters = char::decode_utf16(pairs.iter().copied().map(unit)).peekable();
    let text = std::iter::from_fn(|| characters.next_if(Result::is_ok)?.ok()).collect();
    let is_whole = rest.is_empty() && characters.peek().is_none();
    if is_whole { Ok(text) } else { Err(Undecodable { before: text, encoding: "UTF-16" }) }
}

/// Without a byte-order mark.
pub fn without_mark(text: &str) -> &str {
    text.trim_start_matches('\u{feff}')
}

/// However an editor saved it. One that is too large is refused, and never cut.
pub fn read(source: impl Read, max_bytes: usize) -> io::Result<String> {
    // UTF-16 takes twice the bytes.
    let (limit, mut bytes) = (2 * max_bytes + 2, Vec::new());
    let too_large = || io::Error::other(format!("it is larger than {max_bytes} bytes"));
    if source.take(limit as u64 + 1).read_to_end(&mut bytes)? > limit {
        return Err(too_large());
    }
    let text = decode(&bytes).map_err(|fault| io::Error::new(io::ErrorKind::InvalidData, fault))?;
    if text.len() > max_bytes { Err(too_large()) } else { Ok(text) }
}

pub fn read_file(path: &Path, max_bytes: usize) -> io::Result<String> {
    read(File::open(path)?, max_bytes)
}

/// What a file manager, an editor or git leaves in a folder.
pub fn is_litter(name: &str) -> bool {
    [".DS_Store", "Thumbs.db", "desktop.ini", "__MACOSX", "__pycache__", ".git"]
        .iter()
        .any(|it| name.eq_ignore_ascii_case(it))
        || ["._", ".#"].iter().any(|start| name.starts_with(start))
        || ["~", ".swp", ".swo", ".swn", ":Zone.Identifier"].iter().any(|end| name.ends_with(end))
}

/// A value of one line loses the line end that `echo` gave it. A key file keeps its own, which some tools insist on,
/// in the form that they can read.
pub fn value_of(text: &str) -> String {
    let line = text.trim_end_matches(['\r', '\n']);
    if line.contains('\n') { text.replace("\r\n", "\n") } else { line.to_owned() }
}

/// The names and values of a `.env` file. Nothing is expanded. An error has its line, and quotes no value.
pub fn parse_env(text: &str) -> Result<Vec<(String, String)>, String> {
    let (text, mut pairs) = (text.replace("\r\n", "\n").replace('\r', "\n"), Vec::new());
    let mut rest = text.as_str();
    loop {
        rest = rest.trim_start();
        let (line, after) = rest.split_once('\n').unwrap_or((rest, ""));
        let fault = |what: &str| format!("line {}: {what}", text[..text.len() - rest.len()].matches('\n').count() + 1);
        if rest.is_empty() {
            return Ok(pairs);
        } else if line.starts_with('#') {
            rest = after;
            continue;
        }
        let (name, value) = line.split_once('=').ok_or_else(|| fault("it is not written NAME=VALUE"))?;
        let quoted = rest[name.len() + 1..].trim_start_matches([' ', '\t']);
        let name = name.strip_prefix("export").filter(|it| it.starts_with([' ', '\t'])).unwrap_or(name).trim();
        if name.is_empty()
            || name.starts_with(char::is_numeric)
            || name.contains(|it: char| !it.is_ascii_alphanumeric() && it != '_')
        {
            return Err(fault("a name has only letters, digits and `_`, and no digit first"));
        }
        let (value, after) = if quoted.starts_with(['"', '\'', '`']) {
            let (value, after) = unquote(quoted).ok_or_else(|| fault("its quote is never closed"))?;
            let (tail, after) = after.split_once('\n').unwrap_or((after, ""));
            if !tail.trim().is_empty() && !tail.trim().starts_with('#') {
                return Err(fault("text follows its closing quote"));
            }
            (value, after)
        } else {
            let comment = [" #", "\t#"].iter().filter_map(|mark| value.find(mark)).min();
            (value[..comment.unwrap_or(value.len())].trim().to_owned(), after)
        };
        pairs.push((name.to_owned(), value));
        rest = after;
    }
}

/// Only double quotes have escapes. Returns the value, and what follows it.
fn unquote(text: &str) -> Option<(String, &str)> {
    let (mut characters, mut value) = (text.chars(), String::new());
    let quote = characters.next()?;
    loop {
        match characters.next()? {
            character if character == quote => return Some((value, characters.as_str())),
            '\\' if quote == '"' => match characters.next()? {
                'n' => value.push('\n'),
                'r' => value.push('\r'),
                't' => value.push('\t'),
                same @ ('"' | '\\' | '$') => value.push(same),
                other => value.extend(['\\', other]),
            },
            character => value.push(character),
        }
    }
}

/// Bytes, or a number with a unit: `512m`, `10GiB`, `1.5 GB`. As for Docker, each unit is 1,024 of the one before.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase().replace('_', "");
    let (number, unit) =
        lower.split_at(lower.find(|it: char| !it.is_ascii_digit() && it != '.').unwrap_or(lower.len()));
    let size = || {
        let unit = unit.trim_start().strip_suffix('b').unwrap_or(unit.trim_start());
        let power = ["", "k", "m", "g", "t"]
            .iter()
            .position(|it| unit == *it || (!it.is_empty() && unit.strip_suffix('i') == Some(it)))?;
        let factor = 1_u64 << (10 * power);
        match number.parse::<u64>() {
            Ok(whole) => whole.checked_mul(factor),
            Err(_) => Some(number.parse::<f64>().ok()? * factor as f64)
                .filter(|size| power > 0 && *size < 1e18)
                .map(|size| size as u64),
        }
    };
    size().ok_or_else(|| format!("`{text}` is no size: that is written like 512m, 1.5g or 10GiB"))
}

/// How deep JSON is nested, without reading it.
pub fn json_depth(json: &[u8]) -> usize {
    let (mut bytes, mut depth, mut deepest) = (json.iter(), 0_usize, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'[' | b'{' => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'"' => {
                while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
                    bytes.next();
                }
            }
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_variables_is_read_as_its_tools_read_it() {
        let text = "# note\r\n\r\nexport A = 1 # one\r\nB=x#y\nC=\"a\\nb \\\" $D\" # c\nD='l1\r\nl\\n2'\nE=\nF=a=b\nexporter=2\nG=`a\nb=c`";
        let pairs: Vec<_> =
            parse_env(text).unwrap().into_iter().map(|(name, value)| format!("{name}={value}")).collect();
        assert_eq!(pairs, ["A=1", "B=x#y", "C=a\nb \" $D", "D=l1\nl\\n2", "E=", "F=a=b", "exporter=2", "G=a\nb=c"]);
        for text in ["A=1\nhunter2", "A=1\nB=\"hunter2", "A=1\nB='a'hunter2", "A=1\nhunter2 x=1"] {
            let fault = parse_env(text).unwrap_err();
            assert!(fault.starts_with("line 2: ") && !fault.contains("hunter2"), "{fault}");
        }
    }

    #[test]
    fn a_size_is_the_same_however_its_unit_is_written() {
        for text in ["1610612736", "1536m", "1.5g", "1.5 GiB", "1.5GB", "1536Mi", " 1_572_864k\r"] {
            assert_eq!(parse_size(text), Ok(3 << 29), "{text}");
        }
        for text in ["", "g", "-1", "1.5", "1x", "1ib", "1,5g", "99999999999t"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn brackets_in_text_are_no_depth() {
        assert_eq!(json_depth(br#"{"a": ["[[\"[[", {}], "\\": []}"#), 3);
    }
}
