//! The rows of logs: batches while they are live, and the index of those that have moved to a blob.

use std::ops::Range;

use towline_protocol::{AttemptId, JobId, Status};

use super::{
    Result, Store, Topic,
    change::Change,
    column::{Fields, sql},
    leases::Attempt,
    stream::{Announcement, Excerpt},
};
use crate::log::batch::Batch;

/// A smaller log stays in its rows: as a blob it would cost a file, two syncs and a transaction, and save nothing.
const MIN_ARCHIVED_BYTES: u64 = 32 * 1024;
/// How many batches one read looks at, and how much text it returns unless one batch has more.
const READ_BATCHES: usize = 256;
const READ_BYTES: usize = 1024 * 1024;

/// Consecutive batches of one log.
pub(crate) struct Piece {
    pub(crate) first_line: u64,
    pub(crate) last_seq: u64,
    pub(crate) data: Vec<u8>,
}

/// Where a piece lies in the blob store.
pub(crate) struct Segment {
    pub(crate) first_line: u64,
    pub(crate) last_seq: u64,
    pub(crate) blob: String,
    pub(crate) bytes: Range<u64>,
}

impl Store {
    /// The job's status, and its attempts from the number `first` on, in order.
    pub(crate) async fn attempts_of(&self, job: JobId, first: u32) -> Result<Option<(Status, Vec<(u32, AttemptId)>)>> {
        let rows = sql!(
            "SELECT j.status, a.number, a.id FROM jobs j LEFT JOIN attempts a ON a.job_id = j.id AND a.number >= $2
             WHERE j.id = $1 ORDER BY a.number",
            job,
            first
        )
        .fetch_all(&self.pool)
        .await?;
        let Some(status) = rows.first().map(|row| row.field("status")).transpose()? else { return Ok(None) };
        let mut attempts = Vec::new();
        for row in rows {
            attempts.extend(Option::zip(row.field("number")?, row.field("id")?));
        }
        Ok(Some((status, attempts)))
    }

    /// The rows that hold the entries behind `seq`.
    pub(crate) async fn log_piece(&self, attempt: AttemptId, seq: u64) -> Result<Option<Piece>> {
        // One statement, so that the archiver cannot take rows away between choosing and reading them.
        let rows = sql!(
            "SELECT b.last_seq, b.first_line, b.data
             FROM (SELECT last_seq, SUM(raw_bytes) OVER (ORDER BY last_seq) - raw_bytes AS bytes_before
                   FROM (SELECT last_seq, raw_bytes FROM log_batches WHERE attempt_id = $1 AND last_seq > $2
                         ORDER BY last_seq LIMIT $3) AS ahead) AS chosen
             CROSS JOIN log_batches b
             WHERE b.attempt_id = $1 AND b.last_seq = chosen.last_seq AND chosen.bytes_before < $4
             ORDER BY chosen.last_seq",
            attempt,
            seq,
            READ_BATCHES,
            READ_BYTES
        )
        .fetch_all(&self.pool)
        .await?;
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else { return Ok(None) };
        let batches = rows.iter().map(|row| row.field("data")).collect::<Result<Vec<Vec<u8>>>>()?;
        Ok(Some(Piece {
            first_line: first.field("first_line")?,
            last_seq: last.field("last_seq")?,
            data: batches.concat(),
        }))
    }

    /// The part of a blob that holds the entries behind `seq`.
    pub(crate) async fn log_segment(&self, attempt: AttemptId, seq: u64) -> Result<Option<Segment>> {
        let segment = sql!(
            "SELECT last_seq, first_line, blob_key, blob_start, blob_end FROM log_segments
             WHERE attempt_id = $1 AND last_seq > $2 ORDER BY last_seq LIMIT 1",
            attempt,
            seq
        );
        let Some(row) = segment.fetch_optional(&self.pool).await? else { return Ok(None) };
        Ok(Some(Segment {
            first_line: row.field("first_line")?,
            last_seq: row.field("last_seq")?,
            blob: row.field("blob_key")?,
            bytes: row.field("blob_start")?..row.field("blob_end")?,
        }))
    }

    /// None while an orchestrator could not read them afterwards.
    pub(crate) async fn logs_to_archive(&self, limit: usize) -> Result<Vec<AttemptId>> {
        let due = sql!(
            "SELECT id FROM attempts WHERE archive_due = 1
             AND (SELECT COUNT(DISTINCT blobs) FROM orchestrators) <= 1 ORDER BY id LIMIT $1",
            limit
        );
        due.fetch_all(&self.pool).await?.iter().map(|row| row.field("id")).collect()
    }

    /// Puts `segments`, whose blob is safely stored, in place of the rows that they were made from.
    pub(crate) async fn replace_batches(&self, attempt: AttemptId, segments: &[Segment]) -> Result<()> {
        let mut transaction = self.begin().await?;
        // A write, so that a deletion of its run either is over or waits.
        let exists = sql!("UPDATE attempts SET archive_due = 1 WHERE id = $1", attempt);
        if exists.execute(&mut transaction).await? == 0 {
            if let Some(Segment { blob, .. }) = segments.first() {
                let doom = sql!("INSERT INTO doomed_blobs (blob_key) VALUES ($1) ON CONFLICT DO NOTHING", blob);
                doom.execute(&mut transaction).await?;
            }
            return transaction.commit().await;
        }
        for Segment { first_line, last_seq, blob, bytes } in segments {
            sql!(
                "INSERT INTO log_segments (attempt_id, last_seq, first_line, blob_key, blob_start, blob_end)
                 VALUES ($1, $2, $3, $4, $5, $6)",
                attempt,
                last_seq,
                first_line,
                blob,
                bytes.start,
                bytes.end
            )
            .execute(&mut transaction)
            .await?;
        }
        let last_seq = segments.last().map_or(0, |segment| segment.last_seq);
        sql!("DELETE FROM log_batches WHERE attempt_id = $1 AND last_seq <= $2", attempt, last_seq)
            .execute(&mut transaction)
            .await?;
        // A superseded attempt may have added rows meanwhile; the next pass takes those.
        sql!(
            "UPDATE attempts SET archive_due = 0
             WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM log_batches WHERE attempt_id = $1)",
            attempt
        )
        .execute(&mut transaction)
        .await?;
        transaction.commit().await
    }
}

impl Change<'_> {
    pub(super) async fn append_log(&mut self, attempt: &mut Attempt, batches: Vec<Batch>) -> Result<()> {
        let mut after_seq = attempt.cursor;
        for batch in batches {
            let excerpt = Excerpt { attempt: attempt.id, after_seq, last_seq: batch.last_seq };
            self.announcements.extend(batch.has_output.then_some(Announcement::Output(excerpt)));
            after_seq = batch.last_seq;
            let stored_bytes = batch.data.len() as u64;
            sql!(
                "INSERT INTO log_batches (attempt_id, last_seq, first_line, raw_bytes, data)
                 VALUES ($1, $2, $3, $4, $5)",
                attempt.id,
                batch.last_seq,
                attempt.log_lines,
                batch.raw_bytes
            )
            .bind(batch.data)
            .execute(self.db())
            .await?;
            attempt.log_lines += batch.lines;
            attempt.log_bytes += stored_bytes;
        }
        Ok(())
    }

    pub(super) async fn archive_if_large(&mut self, attempt: &Attempt) -> Result<()> {
        if attempt.log_bytes >= MIN_ARCHIVED_BYTES {
            sql!("UPDATE attempts SET archive_due = 1 WHERE id = $1", attempt.id).execute(self.db()).await?;
            self.notify(Topic::Archive);
        }
        Ok(())
    }
}
