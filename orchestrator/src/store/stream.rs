//! The event stream. An event is written in the transaction of what it tells of.

use serde_json::{Map, Value as Json};
use towline_protocol::{AgentId, AttemptId, EventKind, JobId, Status, Timestamp, api::StreamEvent};

use super::{
    Dialect, Result, Store, Topic,
    change::Change,
    column::{Fields, sql},
    driver::{Row, Transaction},
};

/// Each column that an event may have, and its name there.
const TEXTS: [(&str, &str); 9] = [
    ("repo", "repo"),
    ("run_id", "runId"),
    ("job_id", "jobId"),
    ("name", "name"),
    ("status", "status"),
    ("exit_reason", "exitReason"),
    ("error", "error"),
    ("agent_id", "agentId"),
    ("agent_name", "agent"),
];
const NUMBERS: [(&str, &str); 2] = [("run_number", "runNumber"), ("attempt", "attempt")];

/// An event of a change's run, still to be written.
pub(super) enum Announcement {
    Run(EventKind, Status),
    Job(EventKind, JobId, Status),
    Output(Excerpt),
}

/// A part of a log.
#[derive(Clone, Copy)]
pub(crate) struct Excerpt {
    pub(crate) attempt: AttemptId,
    pub(crate) after_seq: u64,
    pub(crate) last_seq: u64,
}

pub(crate) struct StoredEvent {
    pub(crate) event: StreamEvent,
    pub(crate) output: Option<Excerpt>,
}

impl Store {
    /// The id of the last event that has been deleted, and of the last of all.
    pub(crate) async fn stream_bounds(&self) -> Result<(u64, u64)> {
        let bounds = sql!("SELECT value, (SELECT MAX(id) FROM stream) AS last FROM counters WHERE name = 'stream'");
        let row = bounds.fetch_one(&self.pool).await?;
        let deleted = row.field("value")?;
        Ok((deleted, row.field::<Option<u64>>("last")?.unwrap_or(deleted)))
    }

    pub(crate) async fn events_after(&self, id: u64, limit: usize) -> Result<Vec<StoredEvent>> {
        let events = sql!("SELECT * FROM stream WHERE id > $1 ORDER BY id LIMIT $2", id, limit);
        events.fetch_all(&self.pool).await?.iter().map(stored_event).collect()
    }

    /// Deletes some of the oldest events if they are from before `time`, and tells whether there were any.
    pub(crate) async fn prune_stream(&self, time: Timestamp) -> Result<bool> {
        let old =
            sql!("SELECT MAX(id) AS id FROM (SELECT id, at FROM stream ORDER BY id LIMIT 5000) s WHERE at < $1", time);
        let Some(last) = old.fetch_one(&self.pool).await?.field::<Option<u64>>("id")? else { return Ok(false) };
        let mut transaction = self.begin().await?;
        sql!("DELETE FROM stream WHERE id <= $1", last).execute(&mut transaction).await?;
        sql!("UPDATE counters SET value = $1 WHERE name = 'stream'", last).execute(&mut transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// The last lock of a transaction. Ids then ascend in the order of the commits, so a reader that has seen one
    /// has seen all before it.
    pub(super) async fn lock_stream(&self, db: &mut Transaction) -> Result<()> {
        if self.pool.dialect() == Dialect::Postgres {
            sql!("SELECT value FROM counters WHERE name = 'stream' FOR UPDATE").execute(db).await?;
        }
        Ok(())
    }

    pub(super) async fn commit_announcing(
        &self,
        mut transaction: Transaction,
        kind: EventKind,
        agents: &[AgentId],
        now: Timestamp,
    ) -> Result<()> {
        self.lock_stream(&mut transaction).await?;
        for agent in agents {
            sql!(
                "INSERT INTO stream (kind, at, agent_id, agent_name, status)
                 SELECT $1, $2, id, name, status FROM agents WHERE id = $3",
                kind,
                now,
                agent
            )
            .execute(&mut transaction)
            .await?;
        }
        transaction.commit().await?;
        [Topic::Stream, Topic::Overview].iter().for_each(|topic| self.watchers.notify(topic));
        Ok(())
    }
}

impl Change<'_> {
    pub(super) async fn write_announcements(&mut self) -> Result<()> {
        for announcement in std::mem::take(&mut self.announcements) {
            let insert = match announcement {
                Announcement::Run(kind, status) => sql!(
                    "INSERT INTO stream (kind, at, status, repo, run_id, run_number, name)
                     SELECT $1, $2, $3, repo, id, number, name FROM runs WHERE id = $4",
                    kind,
                    self.now,
                    status,
                    self.run
                ),
                Announcement::Job(kind, job, status) => sql!(
                    "INSERT INTO stream (kind, at, status, repo, run_id, run_number, job_id, name, exit_reason, error,
                                         attempt, agent_id, agent_name)
                     SELECT $1, $2, $3, r.repo, r.id, r.number, j.id, j.name,
                            CASE WHEN j.status = $3 THEN j.exit_reason END, CASE WHEN j.status = $3 THEN j.error END,
                            a.number, a.agent_id, a.agent_name
                     FROM jobs j JOIN runs r ON r.id = j.run_id
                     LEFT JOIN attempts a ON a.job_id = j.id AND a.number = j.attempt WHERE j.id = $4",
                    kind,
                    self.now,
                    status,
                    job
                ),
                Announcement::Output(Excerpt { attempt, after_seq, last_seq }) => sql!(
                    "INSERT INTO stream (kind, at, repo, run_id, job_id, attempt, attempt_id, after_seq, last_seq)
                     SELECT 'job.output', $1, $2, $3, job_id, number, id, $5, $6 FROM attempts WHERE id = $4",
                    self.now,
                    self.repo,
                    self.run,
                    attempt,
                    after_seq,
                    last_seq
                ),
            };
            insert.execute(self.db()).await?;
        }
        self.notify(Topic::Stream);
        Ok(())
    }
}

fn stored_event(row: &Row) -> Result<StoredEvent> {
    let mut facts = Map::new();
    for (column, name) in TEXTS {
        let text = row.field::<Option<String>>(column)?.filter(|text| !text.is_empty());
        facts.extend(text.map(|text| (name.to_owned(), Json::from(text))));
    }
    for (column, name) in NUMBERS {
        facts.extend(row.field::<Option<u64>>(column)?.map(|number| (name.to_owned(), Json::from(number))));
    }
    let output = match row.field("attempt_id")? {
        Some(attempt) => {
            Some(Excerpt { attempt, after_seq: row.field("after_seq")?, last_seq: row.field("last_seq")? })
        }
        None => None,
    };
    Ok(StoredEvent {
        event: StreamEvent { id: row.field("id")?, kind: row.field("kind")?, at: row.field("at")?, facts },
        output,
    })
}
