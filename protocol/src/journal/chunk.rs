//! Output, which is one string in memory and an array of lines on the wire.

use std::fmt::{self, Write};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeSeed, SeqAccess, Visitor},
};

/// A piece of a step's output.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "WireChunk")]
pub struct LogChunk {
    pub step_index: i32,
    pub text: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct WireChunk {
    pub(super) step_index: i32,
    pub(super) lines: JoinedLines,
    #[serde(default)]
    pub(super) partial: bool,
}

impl From<WireChunk> for LogChunk {
    fn from(WireChunk { step_index, lines: JoinedLines(mut text), partial }: WireChunk) -> Self {
        if partial {
            text.pop();
        }
        Self { step_index, text }
    }
}

impl LogChunk {
    /// Its fields, as serde would write them. That looks at each byte by itself, and they are nearly all the bytes.
    pub(super) fn write_fields(&self, json: &mut String) {
        let _ = write!(json, r#""stepIndex":{},"lines":["#, self.step_index);
        if !self.text.is_empty() {
            let mut rest = self.text.strip_suffix('\n').unwrap_or(&self.text);
            json.push('"');
            while let Some(place) = find_special(rest.as_bytes()) {
                json.push_str(&rest[..place]);
                match rest.as_bytes()[place] {
                    b'\n' => json.push_str(r#"",""#),
                    b'"' => json.push_str(r#"\""#),
                    b'\\' => json.push_str(r"\\"),
                    b'\t' => json.push_str(r"\t"),
                    b'\r' => json.push_str(r"\r"),
                    0x1b => json.push_str(r"\u001b"),
                    other => json.push_str(&format!(r"\u{other:04x}")),
                }
                rest = &rest[place + 1..];
            }
            json.extend([rest, "\""]);
        }
        json.push_str(if self.is_partial() { r#"],"partial":true"# } else { "]" });
    }

    fn is_partial(&self) -> bool {
        !self.text.is_empty() && !self.text.ends_with('\n')
    }
}

/// The first byte that cannot stand in a JSON string, by eight at a time.
fn find_special(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    // The lowest bit that is set in it marks the first byte below `limit`.
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, rest) = bytes.as_chunks();
    for (index, &word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(word);
        let found = below(word, b' ') | equal(word, b'"') | equal(word, b'\\');
        if found != 0 {
            return Some(index * 8 + found.trailing_zeros() as usize / 8);
        }
    }
    rest.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\')).map(|place| words.len() * 8 + place)
}

impl Serialize for LogChunk {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Borrowed<'a> {
            step_index: i32,
            #[serde(serialize_with = "as_lines")]
            lines: &'a str,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            partial: bool,
        }

        fn as_lines<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(text.split_terminator('\n'))
        }

        Borrowed { step_index: self.step_index, lines: &self.text, partial: self.is_partial() }.serialize(serializer)
    }
}

/// An array of lines read into one buffer, each with its end, so that no line is allocated.
pub(super) struct JoinedLines(String);

impl<'de> Deserialize<'de> for JoinedLines {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(String::new()))
    }
}

impl<'de> Visitor<'de> for JoinedLines {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of lines")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut lines: A) -> Result<Self, A::Error> {
        while lines.next_element_seed(AppendLine(&mut self.0))?.is_some() {}
        Ok(self)
    }
}

struct AppendLine<'a>(&'a mut String);

impl<'de> DeserializeSeed<'de> for AppendLine<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for AppendLine<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a line of text")
    }

    fn visit_str<E: de::Error>(self, line: &str) -> Result<(), E> {
        self.0.push_str(line);
        self.0.push('\n');
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_character_at_every_place_is_written_as_serde_would() {
        let characters = ('\0'..='\u{a3}').chain(['€', '😀']);
        let texts = characters.flat_map(|it| (0..18).map(move |place| format!("{}{it}!{it}", "#".repeat(place))));
        for text in texts.chain(["", "\n", "\n\n", "plain"].map(str::to_owned)) {
            let (chunk, mut json) = (LogChunk { step_index: -1, text }, "{".to_owned());
            chunk.write_fields(&mut json);
            let written: serde_json::Value = serde_json::from_str(&(json + "}")).unwrap();
            assert_eq!(written, serde_json::json!(chunk));
        }
    }
}
