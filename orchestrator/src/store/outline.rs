//! What a viewer needs of a log without reading it: how long it is, and where its steps and groups lie.

use serde::Serialize;
use towline_protocol::{AttemptId, JobId, Status, api::Step};

use super::{
    Result, Store,
    change::Change,
    column::{Fields, sql},
    leases::Attempt,
};

/// For one log. Further groups are shown as plain lines.
const MAX_MARKS: u64 = 5_000;

/// How far an attempt's log is stored.
pub(crate) struct Extent {
    pub(crate) id: AttemptId,
    pub(crate) number: u32,
    pub(crate) seq: u64,
    /// How many lines have ended.
    pub(crate) ended: u64,
    /// With the one that has not ended.
    pub(crate) total: u64,
    /// It no longer speaks for its job.
    pub(crate) is_over: bool,
}

#[derive(Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PlacedStep {
    index: u32,
    name: String,
    pub(crate) status: Status,
    duration_ms: Option<u64>,
    error: Option<String>,
    tolerated: bool,
    line: u64,
}

#[derive(Serialize)]
pub(crate) struct Mark {
    line: u64,
    kind: String,
}

impl Store {
    /// The job's status, and its attempt of this number or else its last, if it has one.
    pub(crate) async fn extent(&self, job: JobId, attempt: Option<u32>) -> Result<Option<(Status, Option<Extent>)>> {
        let extent = sql!(
            "SELECT j.status, a.id, a.number, a.cursor_seq, a.log_lines, a.log_open, l.expires_at
             FROM jobs j LEFT JOIN attempts a ON a.job_id = j.id AND a.number = COALESCE($2, j.attempt)
             LEFT JOIN leases l ON l.attempt_id = a.id WHERE j.id = $1",
            job,
            attempt
        );
        let Some(row) = extent.fetch_optional(&self.pool).await? else { return Ok(None) };
        let extent = match row.field("id")? {
            Some(id) => Some(Extent {
                id,
                number: row.field("number")?,
                seq: row.field("cursor_seq")?,
                ended: row.field("log_lines")?,
                total: row.field::<u64>("log_lines")? + row.field::<u64>("log_open")?,
                is_over: row.field::<Option<u64>>("expires_at")?.is_none(),
            }),
            None => None,
        };
        Ok(Some((row.field("status")?, extent)))
    }

    /// Those that have begun, in that order.
    pub(crate) async fn placed_steps(&self, attempt: AttemptId) -> Result<Vec<PlacedStep>> {
        let rows = sql!(
            "SELECT step, log_line FROM steps WHERE attempt_id = $1 AND log_line IS NOT NULL
             ORDER BY log_line, step_index",
            attempt
        );
        let mut steps = Vec::new();
        for row in rows.fetch_all(&self.pool).await? {
            let Step { index, name, status, duration_ms, error, tolerated, .. } = row.json("step")?;
            steps.push(PlacedStep { index, name, status, duration_ms, error, tolerated, line: row.field("log_line")? });
        }
        Ok(steps)
    }

    /// The number of its line, or 0.
    pub(crate) async fn last_mark(&self, attempt: AttemptId) -> Result<u64> {
        let last = sql!("SELECT COALESCE(MAX(line), 0) AS line FROM log_marks WHERE attempt_id = $1", attempt);
        last.fetch_one(&self.pool).await?.field("line")
    }

    pub(crate) async fn marks(&self, attempt: AttemptId, first: u64, last: u64) -> Result<Vec<Mark>> {
        let marks = sql!(
            "SELECT line, kind FROM log_marks WHERE attempt_id = $1 AND line BETWEEN $2 AND $3 ORDER BY line",
            attempt,
            first,
            last
        );
        let rows = marks.fetch_all(&self.pool).await?;
        rows.iter().map(|row| Ok(Mark { line: row.field("line")?, kind: row.field("kind")? })).collect()
    }

    /// An entry behind which to read for the whole of line `number`, and how many lines end up to that entry.
    pub(crate) async fn place_before(&self, attempt: AttemptId, number: u64) -> Result<(u64, u64)> {
        // One statement, so that the archiver cannot move the rows between its two halves.
        let pieces = sql!(
            "SELECT * FROM (SELECT last_seq, first_line FROM log_batches WHERE attempt_id = $1 AND first_line < $2
                            ORDER BY last_seq DESC LIMIT 2) AS live
             UNION ALL
             SELECT * FROM (SELECT last_seq, first_line FROM log_segments WHERE attempt_id = $1 AND first_line < $2
                            ORDER BY last_seq DESC LIMIT 2) AS moved
             ORDER BY last_seq DESC",
            attempt,
            number.saturating_sub(1)
        );
        match &pieces.fetch_all(&self.pool).await?[..] {
            [piece, before, ..] => Ok((before.field("last_seq")?, piece.field("first_line")?)),
            _ => Ok((0, 0)),
        }
    }
}

impl Change<'_> {
    /// Each with how many of the new lines end before it. The attempt's log has not been counted on yet.
    pub(super) async fn add_marks(&mut self, attempt: &mut Attempt, marks: &[(u64, &str)]) -> Result<()> {
        for (before, kind) in marks {
            // An end past the limit still closes the last group.
            if attempt.log_marks < MAX_MARKS + u64::from(*kind == "endgroup") {
                attempt.log_marks += 1;
                let line = attempt.log_lines + before + 1;
                sql!("INSERT INTO log_marks (attempt_id, line, kind) VALUES ($1, $2, $3)", attempt.id, line, kind)
                    .execute(self.db())
                    .await?;
            }
        }
        Ok(())
    }
}
