//! What another process of this agent needs to take a job over: a file for each attempt that has a runner.
//!
//! The dispatch has secrets and credentials, so it is encrypted. Only the runner's memory keeps the key.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::LazyLock,
    time::SystemTime,
};

use anyhow::Context;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use towline_archive::cipher;
use towline_protocol::{AttemptId, Secret, journal::JobReport, session::Dispatch};

use crate::sandbox::Whereabouts;

/// Names the format, and that of the link to the runner.
const SUFFIX: &str = ".v1.jsonl";

static BOOT_ID: LazyLock<Option<String>> = LazyLock::new(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").ok());

pub(crate) struct Custody(PathBuf);

/// A line of the file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) sandbox: Whereabouts,
    /// When the job's time began to count.
    pub(crate) began: SystemTime,
    sealed_dispatch: String,
}

/// Its last, which bridges the time from the runner's end to the journal's.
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

    /// Until `begin`, the file has only the id of this boot. After a power cut it may have that again, though steps
    /// have run.
    pub(crate) fn note_unstarted(&self) -> io::Result<()> {
        self.append(&*BOOT_ID)
    }

    pub(crate) fn is_unstarted(&self) -> bool {
        let noted = fs::read(&self.0).ok().and_then(|text| serde_json::from_slice::<String>(&text).ok());
        noted.is_some() && noted == *BOOT_ID
    }

    /// Before the runner gets its job. Returns the key.
    pub(crate) fn begin(&self, dispatch: &Dispatch, sandbox: Whereabouts, began: SystemTime) -> anyhow::Result<Secret> {
        let mut text = Vec::new();
        let key = cipher::encrypt(&serde_json::to_vec(dispatch)?[..], &mut text)?;
        self.append(&Record { sandbox, began, sealed_dispatch: hex::encode(text) })?;
        Ok(key)
    }

    pub(crate) fn note_ending(&self, outcome: &JobReport, entries: u64) -> io::Result<()> {
        self.append(&Ending { entries, outcome: outcome.clone() })
    }

    pub(crate) fn record(&self) -> Option<Record> {
        self.find()
    }

    /// Only beside a whole journal: a power cut may have kept the one and not the other.
    pub(crate) fn outcome(&self, entries: u64) -> Option<JobReport> {
        self.find().filter(|ending: &Ending| ending.entries == entries).map(|ending| ending.outcome)
    }

    pub(crate) fn release(&self) {
        // The next start tries again.
        let _ = fs::remove_file(&self.0);
    }

    fn find<T: DeserializeOwned>(&self) -> Option<T> {
        fs::read_to_string(&self.0).ok()?.lines().find_map(|line| serde_json::from_str(line).ok())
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
        let mut json = Vec::new();
        cipher::decrypt(&hex::decode(&self.sealed_dispatch)?[..], &mut json, key)
            .context("its runner has another key")?;
        Ok(serde_json::from_slice(&json)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_note_of_this_boot_shows_that_a_job_has_not_begun() {
        let folder = tempfile::tempdir().unwrap();
        let custody = Custody(folder.path().join("file"));
        assert!(!custody.is_unstarted());
        custody.note_unstarted().unwrap();
        assert!(custody.is_unstarted() && custody.record().is_none());
        fs::write(&custody.0, "\"an earlier boot\"\n").unwrap();
        assert!(!custody.is_unstarted());
    }
}
