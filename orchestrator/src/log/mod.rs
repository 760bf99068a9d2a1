//! Reads a log from wherever it lies. History and live tail share one cursor: the `seq` of an entry.

mod archive;
pub(crate) mod batch;
mod escapes;
mod lines;
mod marks;
mod search;

use std::sync::Arc;

use bytes::Bytes;
use object_store::{ObjectStore, ObjectStoreExt};
use towline_protocol::{
    AttemptId, JobId,
    api::{LogCursor, LogPage, LogRecord},
};

pub(crate) use self::lines::Lines;
use crate::{
    blobs::Blobs,
    store::{Result, Store},
};

#[derive(Clone)]
pub(crate) struct Logs {
    store: Store,
    blobs: Arc<dyn ObjectStore>,
    part_bytes: usize,
}

impl Logs {
    pub(crate) fn new(store: Store, blobs: &Blobs) -> Self {
        Self { store, blobs: blobs.store.clone(), part_bytes: blobs.part_bytes }
    }

    /// The next records behind `seq`, each with its own. Empty at the end of what is stored.
    pub(crate) async fn read(&self, attempt: AttemptId, seq: u64) -> Result<Vec<(u64, LogRecord)>> {
        let mut records = Vec::new();
        batch::walk(&self.batches(attempt, seq).await?, seq, |record| {
            records.extend(record.to_log_record()?.map(|shown| (record.seq, shown)));
            Ok(())
        })?;
        Ok(records)
    }

    /// Those that hold the next records behind `seq`.
    async fn batches(&self, attempt: AttemptId, seq: u64) -> Result<Bytes> {
        // Rows first: if the archiver moves them in between, the segment is then there to be found.
        let piece = self.store.log_piece(attempt, seq).await?;
        Ok(match self.store.log_segment(attempt, seq).await? {
            Some(segment) => self.blobs.get_range(&segment.blob.into(), segment.bytes).await?,
            None => piece.map(|piece| piece.data).unwrap_or_default().into(),
        })
    }

    /// What follows `cursor` in a job's log, going on from each attempt to the next.
    pub(crate) async fn page(&self, job: JobId, cursor: LogCursor) -> Result<Option<LogPage>> {
        // The status is read before the log, so a log that is called done is whole.
        let Some((status, attempts)) = self.store.attempts_of(job, cursor.attempt).await? else { return Ok(None) };
        for (attempt, id) in attempts {
            let records = self.read(id, if attempt == cursor.attempt { cursor.seq } else { 0 }).await?;
            if let Some(&(seq, _)) = records.last() {
                let items = records.into_iter().map(|(_, record)| record).collect();
                return Ok(Some(LogPage { items, next: LogCursor { attempt, seq }.to_string(), done: false }));
            }
        }
        Ok(Some(LogPage { items: Vec::new(), next: cursor.to_string(), done: status.is_final() }))
    }
}
