//! What another process of this agent needs to take a job over: a file for each attempt that has reached its runner.
//!
//! The dispatch has secrets and credentials, so it is encrypted. Only the runner's memory keeps the key.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, anyhow};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use towline_protocol::{AttemptId, Secret, journal::JobReport, session::Dispatch};

use crate::sandbox::Whereabouts;

/// Names the format, and that of the link to the runner.
const SUFFIX: &str = ".v1.jsonl";

pub(crate) struct Custody(PathBuf);

/// The file's first line.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) sandbox: Whereabouts,
    /// When the job's time began to count.
    pub(crate) began: SystemTime,
    sealed_dispatch: String,
}

/// Its second, which bridges the time from the runner's end to the journal's.
#[derive(Serialize, Deserialize)]
struct Ending {
    /// How long the journal was.
    entries: u64,
    outcome: JobReport,
}

impl Custody {
    pub(crate) fn of(folder: &Path, attempt: AttemptId) -> Self {
        Self(folder.join(format!("{attempt}{SUFFIX}")))
    }

    /// Removes the files of all other attempts.
    pub(crate) fn keep_only(folder: &Path, attempts: &[AttemptId]) {
        for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if !attempts.iter().any(|&attempt| Self::of(folder, attempt).0 == path) {
                Self(path).release();
            }
        }
    }

    /// Returns the key.
    pub(crate) fn begin(&self, dispatch: &Dispatch, sandbox: Whereabouts, began: SystemTime) -> anyhow::Result<Secret> {
        let (mut key, mut text) = ([0; 32], serde_json::to_vec(dispatch)?);
        getrandom::fill(&mut key).map_err(|error| anyhow!("{error}"))?;
        let (cipher, nonce) = cipher(&key)?;
        cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut text).ok().context("it cannot be encrypted")?;
        self.append(&Record { sandbox, began, sealed_dispatch: hex::encode(text) })?;
        Ok(Secret::new(hex::encode(key)))
    }

    pub(crate) fn note_ending(&self, outcome: &JobReport, entries: u64) -> io::Result<()> {
        self.append(&Ending { entries, outcome: outcome.clone() })
    }

    pub(crate) fn record(&self) -> Option<Record> {
        serde_json::from_str(fs::read_to_string(&self.0).ok()?.lines().next()?).ok()
    }

    /// Only beside a whole journal: a power cut may have kept the one and not the other.
    pub(crate) fn outcome(&self, entries: u64) -> Option<JobReport> {
        let ending: Ending = serde_json::from_str(fs::read_to_string(&self.0).ok()?.lines().nth(1)?).ok()?;
        (ending.entries == entries).then_some(ending.outcome)
    }

    pub(crate) fn release(&self) {
        // The next start tries again.
        let _ = fs::remove_file(&self.0);
    }

    /// Not synced: it has to outlast the process, and a power cut ends the job anyway.
    fn append(&self, line: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(line)?;
        line.push(b'\n');
        OpenOptions::new().append(true).create(true).mode(0o600).open(&self.0)?.write_all(&line)
    }
}

impl Record {
    pub(crate) fn dispatch(&self, key: &Secret) -> anyhow::Result<Dispatch> {
        let ((cipher, nonce), mut text) = (cipher(&hex::decode(key.expose())?)?, hex::decode(&self.sealed_dispatch)?);
        let json = cipher.open_in_place(nonce, Aad::empty(), &mut text).ok().context("its runner has another key")?;
        Ok(serde_json::from_slice(json)?)
    }
}

/// A key encrypts one text, so its nonce can be fixed.
fn cipher(key: &[u8]) -> anyhow::Result<(LessSafeKey, Nonce)> {
    let key = UnboundKey::new(&CHACHA20_POLY1305, key).ok().context("its runner has no key")?;
    Ok((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN])))
}
