//! An attempt's entries on disk until the orchestrator has them: one wire message a line, entry N on line N.
//!
//! Appends are not synced. They survive the agent's process, and a machine that loses power loses the job
//! too. Only a finished journal whose acknowledgement is late is worth the wait for the disk.

mod recovery;

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use rustix::{
    buffer::spare_capacity,
    io::{pread, retry_on_intr},
};
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep, timeout},
};
use towline_protocol::{
    Timestamp,
    journal::{AttemptRef, LogChunk, MAX_CHUNK_BYTES, Report, SETUP_STEP},
};

pub(crate) use self::recovery::recover;
use crate::{
    attempt::{Attempt, Position, Progress},
    background::on_disk,
};

/// Names the format.
const SUFFIX: &str = ".v1.jsonl";
/// An entry's last field, where it comes from the runner. The orchestrator passes it over.
const EVENT_FIELD: &str = "\"runnerSeq\":";
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A disk that stays full for longer is most likely full of the job's own files, which go only when it ends.
const WRITE_PATIENCE: Duration = Duration::from_secs(10);
/// A full chunk with its quotes and its envelope.
const READ_BYTES: usize = MAX_CHUNK_BYTES * 9 / 8;
const SYNC_DELAY: Duration = Duration::from_millis(500);

/// The writing end. The session reads through [`read`].
pub(crate) struct Journal {
    attempt: Arc<Attempt>,
    path: PathBuf,
    max_backlog_bytes: u64,
    /// Held until a write has ended, also where its caller was cancelled meanwhile.
    writing: Arc<Mutex<()>>,
    has_final_status: bool,
    /// Why writes have been failing for too long.
    jam: watch::Sender<Option<String>>,
}

/// An entry as it is sent, and the place behind it.
pub(crate) struct Line {
    /// It is UTF-8.
    pub(crate) json: Bytes,
    pub(crate) end: Position,
}

impl Journal {
    pub(crate) fn create(folder: &Path, ids: AttemptRef, max_backlog_bytes: u64) -> io::Result<Self> {
        let path = folder.join(format!("{}{SUFFIX}", ids.attempt_id));
        let file = OpenOptions::new().read(true).write(true).create_new(true).open(&path)?;
        let attempt = Attempt::new(ids, file, Progress { cursor: Some(0), ..Progress::default() });
        Ok(Self {
            attempt,
            path,
            max_backlog_bytes,
            writing: Arc::default(),
            has_final_status: false,
            jam: watch::Sender::default(),
        })
    }

    pub(crate) fn attempt(&self) -> &Arc<Attempt> {
        &self.attempt
    }

    pub(crate) fn has_final_status(&self) -> bool {
        self.has_final_status
    }

    /// Until appends have been failing for so long that the job had better end. The result says why they fail.
    pub(crate) async fn jammed(&self) -> String {
        self.jam.subscribe().wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }

    /// Returns the entry's `seq`.
    pub(crate) async fn append(&self, report: Report) -> u64 {
        self.append_at(report, SystemTime::now().into(), None).await
    }

    /// A line of the log from before the first step.
    pub(crate) async fn say(&self, line: &str) {
        let text = format!("{}\n", towline_protocol::clip(line, MAX_CHUNK_BYTES / 2));
        self.append(Report::Log(LogChunk { step_index: SETUP_STEP, text })).await;
    }

    /// Waits while the backlog or the disk is full: the job's writes then block, and nothing is dropped.
    /// `event` is the runner's number for it.
    pub(crate) async fn append_at(&self, report: Report, timestamp: Timestamp, event: Option<u64>) -> u64 {
        // Statuses are few, and a job must be able to end while the orchestrator is away.
        let limit =
            if matches!(report, Report::Log(_) | Report::Message { .. }) { self.max_backlog_bytes } else { u64::MAX };
        let has_room = |progress: &Progress| {
            // What a stopped job still has to say is bounded by its grace period and the cap on its log.
            progress.stop.is_some() || progress.written.offset - progress.acknowledged.offset < limit
        };
        let bytes = match &report {
            Report::Log(chunk) => chunk.text.len(),
            Report::Message { message } => message.text.len(),
            Report::Step(step) => step.summary.as_ref().map_or(0, String::len),
            _ => 0,
        };
        let report = Arc::new(report);
        let mut failing_since = None;
        loop {
            let progress = self.attempt.wait_until(has_room).await;
            if progress.complete {
                return progress.written.seq;
            }
            let (attempt, report, turn) =
                (self.attempt.clone(), report.clone(), self.writing.clone().lock_owned().await);
            let written = on_disk(bytes, move || {
                let _turn = turn;
                write(&attempt, &report, timestamp, event)
            });
            let error = match written.await {
                Ok(seq) => return seq,
                Err(error) => error,
            };
            let since = failing_since.get_or_insert_with(|| {
                tracing::error!("cannot write `{}`; its job waits: {error}", self.path.display());
                Instant::now()
            });
            if since.elapsed() >= WRITE_PATIENCE {
                self.jam.send_replace(Some(error.to_string()));
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Waits until the orchestrator has the final status, then deletes the journal.
    pub(crate) async fn settle(self) {
        let complete = || self.attempt.wait_until(|progress| progress.complete);
        if timeout(SYNC_DELAY, complete()).await.is_err() {
            let (file, folder) = (self.attempt.journal.clone(), self.path.with_file_name(""));
            if let Err(error) =
                on_disk(usize::MAX, move || file.sync_all().and_then(|()| File::open(folder)?.sync_all())).await
            {
                tracing::warn!("cannot sync `{}`: {error}", self.path.display());
            }
            complete().await;
        }
        if let Err(error) = fs::remove_file(&self.path) {
            tracing::warn!("cannot delete `{}`: {error}", self.path.display());
        }
    }
}

/// Writes by position, so the next try covers whatever a failed one left behind.
fn write(attempt: &Attempt, report: &Report, timestamp: Timestamp, event: Option<u64>) -> io::Result<u64> {
    let Position { seq, offset } = attempt.progress().written;
    let mut line = report.encode(attempt.ids, seq + 1, timestamp)?;
    if let Some(event) = event {
        // In the entry itself, so that no crash can come between the two.
        line.pop();
        line.extend(format!(",{EVENT_FIELD}{event}}}").as_bytes());
    }
    line.push(b'\n');
    attempt.journal.write_all_at(&line, offset)?;
    attempt.update(|progress| advance(progress, report, event, line.len()));
    Ok(seq + 1)
}

fn advance(progress: &mut Progress, report: &Report, event: Option<u64>, bytes: usize) {
    progress.written = Position { seq: progress.written.seq + 1, offset: progress.written.offset + bytes as u64 };
    progress.event = event.unwrap_or(progress.event);
    if matches!(report, Report::Emit(_) | Report::Concurrency(_)) {
        progress.request = progress.written.seq;
    }
}

/// The entries that follow `from`: about a chunk's worth, and at least one if there is any.
pub(crate) async fn read(attempt: &Attempt, mut from: Position) -> io::Result<Vec<Line>> {
    let (file, written) = (attempt.journal.clone(), attempt.progress().written.offset);
    let unread = usize::try_from(written - from.offset).unwrap_or(usize::MAX);
    on_disk(unread, move || {
        let changed = || io::Error::other("the journal was changed from outside");
        let (mut bytes, mut lines, mut taken) = (Vec::new(), Vec::new(), 0);
        while lines.is_empty() && unread > 0 {
            let start = bytes.len();
            bytes.reserve_exact(READ_BYTES.min(unread - start));
            // By position: a read of an ended session may still be using the file's own.
            let offset = from.offset + start as u64;
            if start == unread || retry_on_intr(|| pread(&*file, spare_capacity(&mut bytes), offset))? == 0 {
                return Err(changed());
            }
            bytes.truncate(unread);
            for end in memchr::memchr_iter(b'\n', &bytes) {
                from = Position { seq: from.seq + 1, offset: from.offset + (end + 1 - taken) as u64 };
                lines.push((taken..end, from));
                taken = end + 1;
            }
        }
        simdutf8::basic::from_utf8(&bytes[..taken]).map_err(|_| changed())?;
        let bytes = Bytes::from(bytes);
        Ok(lines.into_iter().map(|(range, end)| Line { json: bytes.slice(range), end }).collect())
    })
    .await
}

#[cfg(test)]
mod tests;
