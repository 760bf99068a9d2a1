//! Output, which is one string in memory and an array of lines on the wire.

use std::fmt;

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

        let partial = !self.text.is_empty() && !self.text.ends_with('\n');
        Borrowed { step_index: self.step_index, lines: &self.text, partial }.serialize(serializer)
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
