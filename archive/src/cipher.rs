//! ChaCha20-Poly1305 over a stream, under a key that is used for nothing else.
//!
//! Each chunk's nonce is its number, and only the last is short. So none can be changed, moved or cut off unnoticed.

use std::io::{self, Read, Write};

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, Nonce, UnboundKey};
use towline_protocol::Secret;

use crate::invalid;

const CHUNK_BYTES: usize = 64 * 1024;

/// 32 random bytes, in hexadecimal.
pub fn new_key() -> io::Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Secret::new(hex::encode(bytes)))
}

/// Returns the key that it has made.
pub fn encrypt(source: impl Read, target: impl Write) -> io::Result<Secret> {
    let key = new_key()?;
    transform(source, target, &key, CHUNK_BYTES, |key, nonce, chunk| {
        key.seal_in_place_append_tag(nonce, Aad::empty(), chunk).ok()
    })?;
    Ok(key)
}

pub fn decrypt(source: impl Read, target: impl Write, key: &Secret) -> io::Result<()> {
    transform(source, target, key, CHUNK_BYTES + MAX_TAG_LEN, |key, nonce, chunk| {
        let length = key.open_in_place(nonce, Aad::empty(), chunk).ok()?.len();
        chunk.truncate(length);
        Some(())
    })
}

fn transform(
    mut source: impl Read,
    mut target: impl Write,
    key: &Secret,
    full: usize,
    change: impl Fn(&LessSafeKey, Nonce, &mut Vec<u8>) -> Option<()>,
) -> io::Result<()> {
    let key = hex::decode(key.expose()).ok().and_then(|bytes| UnboundKey::new(&CHACHA20_POLY1305, &bytes).ok());
    let (key, mut chunk) = (LessSafeKey::new(key.ok_or_else(|| invalid("its key is no key"))?), Vec::new());
    for number in 0_u64.. {
        chunk.clear();
        let is_last = source.by_ref().take(full as u64).read_to_end(&mut chunk)? < full;
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&number.to_le_bytes());
        change(&key, Nonce::assume_unique_for_key(nonce), &mut chunk)
            .ok_or_else(|| invalid("it does not fit its key"))?;
        target.write_all(&chunk)?;
        if is_last {
            break;
        }
    }
    target.flush()
}
