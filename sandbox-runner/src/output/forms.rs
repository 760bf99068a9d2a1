//! The shapes in which a secret turns up in a log.

use std::collections::BTreeSet;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

/// A shorter line of a longer secret, or a shorter encoded form, says too little to be worth hiding.
const MIN_PART_BYTES: usize = 4;
const MIN_ENCODED_BYTES: usize = 8;
/// Those of `base64` and of `openssl`.
const LINE_WIDTHS: [usize; 2] = [76, 64];
/// A secret has about a hundred wrapped forms, each of its own size.
const MAX_WRAPPED_BYTES: usize = 4 * 1024;
const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// What JavaScript and Python leave alone by default.
const URL_SETS: [&AsciiSet; 3] = [
    UNRESERVED,
    &UNRESERVED.remove(b'!').remove(b'*').remove(b'\'').remove(b'(').remove(b')'),
    &UNRESERVED.remove(b'/'),
];

pub(super) fn forms(secret: &str) -> BTreeSet<String> {
    let trimmed = secret.trim();
    if trimmed.is_empty() {
        return BTreeSet::new();
    }
    // A secret of several lines is hidden line by line, which also holds when they are joined or indented.
    let mut parts: Vec<_> = trimmed.lines().map(str::trim).collect();
    if parts.len() > 1 {
        parts.retain(|line| {
            line.len() >= MIN_PART_BYTES
                && line.contains(char::is_alphanumeric)
                && !line.starts_with("-----")
                && !line.ends_with([':', '{', '['])
        });
    }
    parts.push(trimmed);

    let mut forms = BTreeSet::new();
    for part in parts {
        forms.insert(part.to_owned());
        forms.extend(reshaped(part).filter(|form| form.len() >= MIN_PART_BYTES));
    }
    // `echo` adds a line end before the encoder sees it.
    for whole in [secret, trimmed, &format!("{trimmed}\n")] {
        forms.extend(padded_base64(whole).filter(|form| form.len() >= MIN_ENCODED_BYTES));
    }
    forms.extend(base64_inside_other_text(trimmed).filter(|form| form.len() >= MIN_ENCODED_BYTES));
    // What `fromJSON` or `jq` would take out of it.
    if let Ok(json @ (Value::Object(_) | Value::Array(_))) = serde_json::from_str(trimmed) {
        forms.extend(credentials_in(&json).into_iter().flat_map(self::forms));
    }
    forms
}

/// The strings that do not look like a plain word.
fn credentials_in(json: &Value) -> Vec<&str> {
    match json {
        Value::String(text) if text.len() >= 16 || (text.len() >= 8 && !text.chars().all(char::is_alphabetic)) => {
            vec![text]
        }
        Value::Array(items) => items.iter().flat_map(credentials_in).collect(),
        Value::Object(entries) => entries.values().flat_map(credentials_in).collect(),
        _ => Vec::new(),
    }
}

fn reshaped(text: &str) -> impl Iterator<Item = String> {
    let quoted = Value::from(text).to_string();
    let json = quoted[1..quoted.len() - 1].to_owned();
    let ascii_json = json.encode_utf16().map(|unit| match u8::try_from(unit) {
        Ok(byte @ ..128) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    });
    let urls = URL_SETS.map(|set| utf8_percent_encode(text, set).to_string());
    let lower_hex = |url: &String| {
        let escape = |(position, part): (usize, &str)| {
            if position == 0 { part.to_owned() } else { part[..2].to_lowercase() + &part[2..] }
        };
        url.split('%').enumerate().map(escape).collect::<Vec<_>>().join("%")
    };
    let by_shell = [
        text.split_whitespace().collect::<Vec<_>>().join(" "),
        text.replace('\'', r"'\''"),
        text.replace(['"', '\''], ""),
        // As `export -p` and `printf %q` write it.
        with_backslashes(text, "\"$`\\"),
        with_backslashes(text, " !\"$&'()*,;<>?[\\]^`{|}"),
    ];
    let others =
        [ascii_json.collect(), json.replace('/', r"\/"), json, urls[0].replace("%20", "+"), lower_hex(&urls[0])];
    by_shell.into_iter().chain(others).chain(urls)
}

/// Also line by line.
fn padded_base64(text: &str) -> impl Iterator<Item = String> {
    let encoded = STANDARD.encode(text);
    let lines = |width| {
        encoded.as_bytes().chunks(width).map(|line| String::from_utf8_lossy(line).into_owned()).collect::<Vec<_>>()
    };
    LINE_WIDTHS.map(lines).into_iter().flatten().chain([URL_SAFE.encode(text), encoded])
}

fn with_backslashes(text: &str, special: &str) -> String {
    text.chars()
        .flat_map(|character| special.contains(character).then_some('\\').into_iter().chain([character]))
        .collect()
}

/// After 0, 1 or 2 other bytes, the characters that the secret alone decides, wherever a line may end among them.
fn base64_inside_other_text(text: &str) -> impl Iterator<Item = String> {
    (0..3_usize).flat_map(move |shift| {
        let bytes = [&[0; 2][..shift], text.as_bytes()].concat();
        let (first, end) = ((shift * 8).div_ceil(6), bytes.len() * 8 / 6);
        let [own, url_safe] =
            [&STANDARD, &URL_SAFE].map(|engine| engine.encode(&bytes).get(first..end).unwrap_or_default().to_owned());
        // A line holds whole groups of four characters, so one can end only at every fourth.
        let starts =
            LINE_WIDTHS.into_iter().flat_map(|width| (0..width).step_by(4).map(move |start| (width, start + first)));
        let broken = |(width, column): (usize, usize)| {
            let with_break = |(character, at): (char, usize)| {
                (at > column && at % width == 0).then_some('\n').into_iter().chain([character])
            };
            own.chars().zip(column..).flat_map(with_break).collect::<String>()
        };
        let wrapped: Vec<_> = starts.filter(|_| text.len() <= MAX_WRAPPED_BYTES).map(broken).collect();
        wrapped.into_iter().chain([own, url_safe])
    })
}
