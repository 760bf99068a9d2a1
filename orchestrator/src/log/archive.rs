//! Moves finished logs from the database to the blob store, and deletes there whatever is no longer wanted.

use std::time::Duration;

use object_store::{ObjectStoreExt, WriteMultipart};
use towline_protocol::{AttemptId, error_chain};

use super::Logs;
use crate::store::{Piece, Result, Segment, Topic};

const RETRY_DELAY: Duration = Duration::from_secs(30);
const LOGS_PER_PASS: usize = 100;

impl Logs {
    /// Runs for ever.
    pub(crate) async fn archive_finished(self) {
        let mut finished = self.store.watch(Topic::Archive);
        loop {
            match self.archive_pass().await {
                Ok(0) => finished.changed().await,
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!(
                        "cannot move a log to the blob store; it stays in the database: {}",
                        error_chain(&error)
                    );
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }

    /// Returns how many logs it has moved and blobs it has deleted.
    pub(crate) async fn archive_pass(&self) -> Result<usize> {
        let attempts = self.store.logs_to_archive(LOGS_PER_PASS).await?;
        for &attempt in &attempts {
            let segments = match self.store.log_piece(attempt, 0).await? {
                Some(first) => self.upload(attempt, first).await?,
                None => Vec::new(),
            };
            self.store.replace_batches(attempt, &segments).await?;
        }
        let doomed = self.store.doomed_blobs(LOGS_PER_PASS).await?;
        for blob in &doomed {
            match self.blobs.delete(&blob.as_str().into()).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => self.store.forget_blob(blob).await?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(attempts.len() + doomed.len())
    }

    async fn upload(&self, attempt: AttemptId, first: Piece) -> Result<Vec<Segment>> {
        // Named after its content, so that a try after a crash overwrites the last one, and the late lines
        // of a superseded attempt get a blob of their own.
        let blob = format!("logs/{attempt}.{}.zst", first.last_seq);
        let mut upload = WriteMultipart::new_with_chunk_size(
            self.blobs.put_multipart(&blob.as_str().into()).await?,
            self.part_bytes,
        );
        let (mut segments, mut length) = (Vec::new(), 0);
        let mut next = Some(first);
        while let Some(Piece { first_line, last_seq, data }) = next {
            let bytes = length..length + data.len() as u64;
            length = bytes.end;
            segments.push(Segment { first_line, last_seq, blob: blob.clone(), bytes });
            upload.wait_for_capacity(1).await?;
            upload.put(data.into());
            next = self.store.log_piece(attempt, last_seq).await?;
        }
        upload.finish().await?;
        Ok(segments)
    }
}
