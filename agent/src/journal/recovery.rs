//! Opens the journals that an earlier process left.

use std::{
    fs::{self, OpenOptions},
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use towline_protocol::{journal::Entry, session::MAX_AGENT_FRAME_BYTES};

use super::{Journal, SUFFIX};
use crate::attempt::{Attempt, Position, Progress};

pub(crate) async fn recover(folder: PathBuf) -> anyhow::Result<Vec<Journal>> {
    tokio::task::spawn_blocking(move || {
        let mut journals = Vec::new();
        for entry in fs::read_dir(&folder).with_context(|| format!("cannot read `{}`", folder.display()))? {
            let path = entry?.path();
            if path.to_string_lossy().ends_with(SUFFIX) {
                journals.extend(reopen(&path).with_context(|| format!("cannot read `{}`", path.display()))?);
            }
        }
        Ok(journals)
    })
    .await?
}

/// Keeps the whole entries from the first on, and cuts off what a crash left after them.
fn reopen(path: &Path) -> io::Result<Option<Journal>> {
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    let mut reader = BufReader::new(&file);
    let (mut ids, mut written, mut has_final_status) = (None, Position::default(), false);
    let mut line = Vec::new();
    while !has_final_status {
        line.clear();
        reader.by_ref().take(MAX_AGENT_FRAME_BYTES as u64).read_until(b'\n', &mut line)?;
        let json = std::str::from_utf8(&line).ok().and_then(|line| line.strip_suffix('\n'));
        let entry = json.and_then(|json| Entry::decode(json).ok()).filter(|entry| entry.seq == written.seq + 1);
        let Some(entry) = entry else { break };
        ids = ids.or_else(|| serde_json::from_slice(&line).ok());
        written = Position { seq: entry.seq, offset: written.offset + line.len() as u64 };
        has_final_status = entry.report.is_final();
    }

    let torn_bytes = file.metadata()?.len() - written.offset;
    if torn_bytes > 0 {
        tracing::warn!("the last {torn_bytes} bytes of `{}` are no whole entry, and are dropped", path.display());
        file.set_len(written.offset)?;
    }
    // With nothing to send, the attempt is left out of the registration, and the orchestrator gives it up.
    let Some(ids) = ids else { return fs::remove_file(path).map(|()| None) };
    let attempt = Attempt::new(ids, file, Progress { written, ..Progress::default() });
    let (path, writing) = (path.to_owned(), Arc::default());
    Ok(Some(Journal { attempt, path, max_backlog_bytes: u64::MAX, writing, has_final_status, jam: Default::default() }))
}
