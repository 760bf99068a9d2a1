//! Encrypts secrets under a key that is not in the database.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use object_store::ObjectStoreExt;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use towline_protocol::{Secret, input};

use crate::{Config, Database, blobs::Blobs, credentials, store};

const MAX_KEY_BYTES: usize = 1_024;
pub(crate) const KEY_FILE: &str = "secrets.key";
/// The first byte of a sealed value. The nonce follows, and then the ChaCha20-Poly1305 text with its tag.
const FORMAT: u8 = 1;

pub(crate) struct Vault {
    key: LessSafeKey,
    /// Tells keys apart, and gives none away.
    pub(crate) print: String,
}

impl Vault {
    /// A key is made only unless the database `has_sealed` anything, which a new key could not read.
    pub(crate) async fn open(config: &Config, blobs: &Blobs, has_sealed: bool) -> io::Result<Self> {
        let path = config.data.join(KEY_FILE);
        let is_shared = matches!(config.database, Database::Url(_)) && config.blob_url.is_some();
        let known = match (&config.secrets_key, &config.database) {
            (Some(key), _) => Some(key.expose().to_owned()),
            (None, Database::Throwaway) => return Self::temporary(),
            (None, _) if path.try_exists()? => Some(input::read_file(&path, MAX_KEY_BYTES)?),
            (None, _) if is_shared => shared_key(blobs).await?,
            (None, _) => None,
        };
        Self::from_hex(&match known {
            Some(key) => key,
            None if has_sealed => {
                let place = if is_shared { "the blob store".to_owned() } else { config.data.display().to_string() };
                return Err(io::Error::other(format!(
                    "{KEY_FILE} is missing from {place}, and the database has secrets that only that key can read. \
                     Restore it. To give those secrets up, put a new key there, as from `openssl rand -hex 32`"
                )));
            }
            None if is_shared => {
                let key = new_key()?;
                blobs.store.put(&KEY_FILE.into(), key.clone().into()).await?;
                key
            }
            None => write_new_key(&path)?,
        })
    }

    pub(crate) fn temporary() -> io::Result<Self> {
        Self::from_hex(&new_key()?)
    }

    pub(crate) fn from_hex(key: &str) -> io::Result<Self> {
        let print = credentials::hash(format!("print {}", key.trim().to_lowercase()));
        let key = hex::decode(key.trim()).ok().and_then(|bytes| UnboundKey::new(&CHACHA20_POLY1305, &bytes).ok());
        let invalid = || io::Error::other("it must be 64 hexadecimal digits, as from `openssl rand -hex 32`");
        Ok(Self { key: LessSafeKey::new(key.ok_or_else(invalid)?), print })
    }

    /// `place` is bound to the value, so that a row cannot be copied to another name or repository.
    pub(crate) fn seal(&self, place: &str, value: &Secret) -> store::Result<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        getrandom::fill(&mut nonce).map_err(store::Error::Random)?;
        let mut text = value.expose().as_bytes().to_vec();
        let sealed =
            self.key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(place), &mut text);
        sealed.map_err(|_| store::Error::Damaged { what: "secret", cause: "it cannot be encrypted".to_owned() })?;
        Ok([&[FORMAT][..], &nonce, &text].concat())
    }

    /// `None` under another key, or for another place.
    pub(crate) fn unseal(&self, place: &str, sealed: &[u8]) -> Option<Secret> {
        let (nonce, text) = sealed.strip_prefix(&[FORMAT])?.split_first_chunk()?;
        let mut text = text.to_vec();
        let value = self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(place), &mut text).ok()?;
        std::str::from_utf8(value).ok().map(Secret::new)
    }
}

fn new_key() -> io::Result<String> {
    Ok(towline_archive::cipher::new_key()?.expose().to_owned())
}

/// In the blob store, where all orchestrators find it, and which is still apart from the database.
async fn shared_key(Blobs { store, .. }: &Blobs) -> io::Result<Option<String>> {
    match store.get(&KEY_FILE.into()).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => input::read(&found?.bytes().await?[..], MAX_KEY_BYTES).map(Some),
    }
}

/// Whole or not at all, and on the disk before anything is encrypted with it.
fn write_new_key(path: &Path) -> io::Result<String> {
    let (key, draft) = (new_key()?, path.with_extension("new"));
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    writeln!(file, "{key}")?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()?;
    Ok(key)
}
