//! Output, which is one string in memory and an array of lines on the wire.

use std::fmt;

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeSeed, SeqAccess, Visitor},
};

use super::lines;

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
    /// Its fields, as serde would write them.
    pub(super) fn write_fields(&self, json: &mut Vec<u8>) {
        json.extend(format!(r#""stepIndex":{},"lines":["#, self.step_index).as_bytes());
        lines::write(&self.text, json);
        json.extend(if self.is_partial() { &br#"],"partial":true"#[..] } else { b"]" });
    }

    /// Of fields as `write_fields` spells them, with what follows their comma.
    pub(super) fn read_fields(json: &str) -> Option<(Self, &str)> {
        let (step_index, rest) = json.strip_prefix(r#""stepIndex":"#)?.split_once(',')?;
        let (mut text, mut rest) = lines::read(rest.strip_prefix(r#""lines":["#)?)?;
        if let Some(after) = rest.strip_prefix(r#","partial":true"#) {
            text.pop();
            rest = after;
        }
        Some((Self { step_index: serde_json::from_str(step_index).ok()?, text }, rest.strip_prefix(',')?))
    }

    fn is_partial(&self) -> bool {
        !self.text.is_empty() && !self.text.ends_with('\n')
    }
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
    fn what_is_cut_short_is_not_read() {
        let mut json = Vec::new();
        LogChunk { step_index: 0, text: "a\\\x1b\"\n".repeat(20) }.write_fields(&mut json);
        let json = String::from_utf8(json).unwrap() + ",";
        assert!(LogChunk::read_fields(&json).is_some());
        assert!((0..json.len()).all(|length| LogChunk::read_fields(&json[..length]).is_none()));
    }

    #[test]
    fn every_character_at_every_place_is_written_as_serde_would_and_read_again() {
        let characters = ('\0'..='\u{a3}').chain(['€', '😀']);
        let texts = characters.flat_map(|it| (0..136).map(move |place| format!("{}{it}!{it}", "#".repeat(place))));
        for text in texts.chain(["", "\n", "\n\n", "plain"].map(str::to_owned)).chain([
            "\0".repeat(9_000),
            format!("a{}", "😀".repeat(9_000)),
            "\x1b[m€\"\n".repeat(9_000),
        ]) {
            let (chunk, mut json) = (LogChunk { step_index: -1, text }, Vec::new());
            chunk.write_fields(&mut json);
            let json = String::from_utf8(json).unwrap();
            assert_eq!(
                serde_json::from_str::<serde_json::Value>(&format!("{{{json}}}")).unwrap(),
                serde_json::json!(chunk)
            );
            let read = LogChunk::read_fields(&format!("{json},rest")).map(|(read, rest)| (read, rest == "rest"));
            assert_eq!(read, (!chunk.text.is_empty()).then_some((chunk, true)));
        }
    }
}
