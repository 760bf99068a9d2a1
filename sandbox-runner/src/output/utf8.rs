//! Decodes UTF-8 that arrives in pieces.

use std::borrow::Cow;

/// Bad bytes become U+FFFD. A character that is split between two reads stays whole.
#[derive(Default)]
pub(super) struct Utf8Stream {
    /// The first one to three bytes of a character.
    unfinished: Vec<u8>,
}

impl Utf8Stream {
    pub(super) fn decode<'a>(&mut self, bytes: &'a [u8]) -> Cow<'a, str> {
        if self.unfinished.is_empty()
            && let Ok(text) = simdutf8::basic::from_utf8(bytes)
        {
            return text.into();
        }
        let mut bytes = [&self.unfinished, bytes].concat();
        self.unfinished = bytes.split_off(unfinished_start(&bytes));
        String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()).into()
    }

    /// What is left to say when the stream ends.
    pub(super) fn finish(&mut self) -> &'static str {
        if std::mem::take(&mut self.unfinished).is_empty() { "" } else { "\u{fffd}" }
    }
}

fn unfinished_start(bytes: &[u8]) -> usize {
    let is_unfinished =
        |tail| std::str::from_utf8(tail).is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none());
    (bytes.len().saturating_sub(3)..bytes.len()).find(|&start| is_unfinished(&bytes[start..])).unwrap_or(bytes.len())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn where_the_reads_fall_changes_nothing(
            reads in prop::collection::vec(
                prop::collection::vec(prop::sample::select(&b"a\0\xc3\xe2\x82\xac\xf0\x9f\xed\xa0\xff"[..]), 0..5),
                0..8,
            ),
        ) {
            let mut stream = Utf8Stream::default();
            let text: String = reads.iter().map(|read| stream.decode(read)).collect();
            let whole = reads.concat();
            prop_assert_eq!(text + stream.finish(), String::from_utf8_lossy(&whole));
        }
    }
}
