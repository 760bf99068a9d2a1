//! Opens the journals that an earlier process left.

use std::{
    fs::{self, OpenOptions},
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use towline_protocol::{journal::Entry, session::MAX_AGENT_FRAME_BYTES};

use super::{EVENT_FIELD, Journal, SUFFIX, advance};
use crate::{
    attempt::{Attempt, Progress},
    background::on_disk,
};

/// The oldest first.
pub(crate) async fn recover(folder: PathBuf, max_backlog_bytes: u64) -> anyhow::Result<Vec<Journal>> {
    let unreadable = |path: &Path| format!("cannot read `{}`", path.display());
    let entries = fs::read_dir(&folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let (mut paths, mut journals): (Vec<_>, _) = (entries.with_context(|| unreadable(&folder))?, Vec::new());
    paths.sort();
    for path in paths.into_iter().filter(|path| path.to_string_lossy().ends_with(SUFFIX)) {
        let context = unreadable(&path);
        journals.extend(on_disk(usize::MAX, move || reopen(&path, max_backlog_bytes)).await.context(context)?);
    }
    Ok(journals)
}

/// Keeps the whole entries from the first on, and cuts off what a crash left after them.
fn reopen(path: &Path, max_backlog_bytes: u64) -> io::Result<Option<Journal>> {
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    let mut reader = BufReader::new(&file);
    let (mut ids, mut progress, mut has_final_status) = (None, Progress::default(), false);
    let mut line = Vec::new();
    while !has_final_status {
        line.clear();
        reader.by_ref().take(MAX_AGENT_FRAME_BYTES as u64).read_until(b'\n', &mut line)?;
        let json = std::str::from_utf8(&line).ok().and_then(|line| line.strip_suffix('\n'));
        let entry =
            json.and_then(|json| Entry::decode(json).ok()).filter(|entry| entry.seq == progress.written.seq + 1);
        let Some(entry) = entry else { break };
        ids = ids.or_else(|| serde_json::from_slice(&line).ok());
        let event = json.and_then(|json| json.rsplit_once(EVENT_FIELD)?.1.strip_suffix('}')?.parse().ok());
        advance(&mut progress, &entry.report, event, line.len());
        has_final_status = entry.report.is_final();
    }

    let written = progress.written;
    let torn_bytes = file.metadata()?.len() - written.offset;
    if torn_bytes > 0 {
        tracing::warn!("the last {torn_bytes} bytes of `{}` are no whole entry, and are dropped", path.display());
        file.set_len(written.offset)?;
    }
    // With nothing to send, the attempt is left out of the registration, and the orchestrator gives it up.
    let Some(ids) = ids else { return fs::remove_file(path).map(|()| None) };
    let attempt = Attempt::new(ids, file, progress);
    let (path, writing) = (path.to_owned(), Arc::default());
    Ok(Some(Journal { attempt, path, max_backlog_bytes, writing, has_final_status, jam: Default::default() }))
}
