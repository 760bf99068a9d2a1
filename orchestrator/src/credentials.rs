//! Makes tokens, and the hashes under which tokens and agents' keys are kept.

use sha2::{Digest, Sha256};
use towline_protocol::Secret;

use crate::store;

/// The prefix lets secret scanners recognise a leaked token.
pub(crate) fn generate_token() -> Result<Secret, store::Error> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).map_err(store::Error::Random)?;
    Ok(Secret::new(format!("towline_{}", hex::encode(bytes))))
}

/// A fast hash is enough: tokens are random, so there is no dictionary to try.
pub(crate) fn hash(text: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(text))
}
