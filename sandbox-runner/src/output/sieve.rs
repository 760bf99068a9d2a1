//! Tells quickly that a text has none of some long strings, by looking at only a part of it.

use std::collections::{BTreeSet, HashSet};

const WORD: usize = size_of::<u64>();
/// With shorter strings it would look at too much to save anything.
const SHORTEST: usize = WORD + 4;
/// Of all strings together. With more, its bits would rule out too little.
const MAX_BYTES: usize = 64 * 1024;
const HASH_BITS: u32 = 20;

pub(super) struct Sieve {
    /// Wherever a string stands, one of the words that are this far apart lies within it.
    stride: usize,
    bits: Vec<u64>,
    words: HashSet<[u8; WORD]>,
}

impl Sieve {
    pub(super) fn of(strings: &BTreeSet<String>) -> Option<Self> {
        let shortest = strings.iter().map(String::len).min().filter(|&length| length >= SHORTEST)?;
        if strings.iter().map(String::len).sum::<usize>() > MAX_BYTES {
            return None;
        }
        let words: HashSet<_> = strings.iter().flat_map(|string| string.as_bytes().array_windows()).copied().collect();
        let mut bits = vec![0; 1 << (HASH_BITS - 6)];
        words.iter().map(hash).for_each(|hash| bits[hash / 64] |= 1 << (hash % 64));
        Some(Self { stride: shortest - WORD + 1, bits, words })
    }

    pub(super) fn rules_out(&self, text: &str) -> bool {
        let is_known = |word| self.bits[hash(word) / 64] & (1 << (hash(word) % 64)) != 0 && self.words.contains(word);
        !(0..text.len()).step_by(self.stride).filter_map(|start| text.as_bytes()[start..].first_chunk()).any(is_known)
    }
}

fn hash(word: &[u8; WORD]) -> usize {
    (u64::from_le_bytes(*word).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - HASH_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_is_never_ruled_out_wherever_it_stands() {
        for length in SHORTEST..26 {
            let string = &"abcdefghijklmnopqrstuvwxyz"[..length];
            let sieve = Sieve::of(&[string.to_owned(), "X".repeat(40)].into()).unwrap();
            for before in (0..60).map(|count| ".".repeat(count)) {
                assert!(sieve.rules_out(&before) && !sieve.rules_out(&format!("{before}{string}")));
            }
        }
        assert!(Sieve::of(&["too short".to_owned()].into()).is_none());
    }
}
