//! What the launcher protocol has beside jobs: sessions, and which attempt works on which.

use std::time::Duration;

use towline_protocol::{AgentId, AttemptId, JobId, Status, Timestamp};

use super::{
    Result, Store, Topic,
    column::{Fields, ids, sql},
    driver::Row,
};

#[derive(Default)]
pub(crate) struct LauncherSession {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) project_dir: Option<String>,
    pub(crate) agent_name: Option<String>,
    pub(crate) is_finished: bool,
    pub(crate) result: Option<String>,
    pub(crate) created_at: Timestamp,
    pub(crate) resumed_at: Option<Timestamp>,
}

/// An attempt that a launcher has in hand.
pub(crate) struct LauncherWork {
    pub(crate) attempt: AttemptId,
    pub(crate) job: JobId,
    pub(crate) status: Status,
    pub(crate) stop_sent_at: Option<Timestamp>,
    /// When its session has stopped, and whether well.
    pub(crate) stopped: Option<(Timestamp, bool)>,
}

macro_rules! work_where {
    ($condition:literal) => {
        concat!(
            "SELECT w.*, j.id AS job_id, j.status FROM leases l JOIN launcher_attempts w ON w.attempt_id = l.attempt_id
             JOIN attempts a ON a.id = l.attempt_id JOIN jobs j ON j.id = a.job_id WHERE ",
            $condition,
            " ORDER BY w.attempt_id"
        )
    };
}

impl Store {
    pub(crate) async fn add_launcher_work(&self, attempt: AttemptId, session_name: &str) -> Result<()> {
        let insert =
            sql!("INSERT INTO launcher_attempts (attempt_id, session_name) VALUES ($1, $2)", attempt, session_name);
        insert.execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn work_of_launcher(&self, launcher: AgentId) -> Result<Vec<LauncherWork>> {
        sql!(work_where!("l.agent_id = $1"), launcher).fetch_all(&self.pool).await?.iter().map(work).collect()
    }

    /// The oldest whose session has not stopped.
    pub(crate) async fn work_on_session(&self, name: &str) -> Result<Option<LauncherWork>> {
        let rows = sql!(work_where!("w.session_name = $1 AND w.stopped_at IS NULL"), name);
        rows.fetch_optional(&self.pool).await?.as_ref().map(work).transpose()
    }

    /// The launcher that has worked on it last and has its transcript, if that takes jobs.
    pub(crate) async fn launcher_of_session(&self, name: &str) -> Result<Option<AgentId>> {
        let last = sql!(
            "SELECT g.id FROM attempts a JOIN agents g ON g.id = a.agent_id WHERE g.status = 'online'
             AND g.drained = 0 AND a.id = (SELECT MAX(attempt_id) FROM launcher_attempts WHERE session_name = $1)",
            name
        );
        Ok(ids(last.fetch_all(&self.pool).await?)?.pop())
    }

    /// The launcher that has the job or had it last, and since when.
    pub(crate) async fn last_claim(&self, job: JobId) -> Result<Option<(AgentId, Timestamp)>> {
        let last =
            sql!("SELECT agent_id, claimed_at FROM attempts WHERE job_id = $1 ORDER BY number DESC LIMIT 1", job);
        let row = last.fetch_optional(&self.pool).await?;
        row.map(|row| Ok((row.field("agent_id")?, row.field("claimed_at")?))).transpose()
    }

    pub(crate) async fn note_stop_sent(&self, attempt: AttemptId, now: Timestamp) -> Result<()> {
        let update = sql!("UPDATE launcher_attempts SET stop_sent_at = $2 WHERE attempt_id = $1", attempt, now);
        update.execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn note_session_stop(&self, attempt: AttemptId, is_success: bool, now: Timestamp) -> Result<()> {
        let update = sql!(
            "UPDATE launcher_attempts SET stopped_at = $2, has_failed = $3 WHERE attempt_id = $1",
            attempt,
            now,
            !is_success
        );
        update.execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn dismiss_launcher(&self, launcher: AgentId) -> Result<()> {
        sql!("UPDATE agents SET dismissed = 1 WHERE id = $1", launcher).execute(&self.pool).await?;
        self.watchers.notify(&Topic::Agent(launcher));
        Ok(())
    }

    /// Tells whether its id was new.
    pub(crate) async fn add_launcher_session(&self, session: &LauncherSession) -> Result<bool> {
        let insert = sql!(
            "INSERT INTO launcher_sessions (id, name, project_dir, agent_name, created_at) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT DO NOTHING",
            session.id,
            session.name,
            session.project_dir,
            session.agent_name,
            session.created_at
        );
        Ok(insert.execute(&self.pool).await? == 1)
    }

    /// What is `None` stays.
    pub(crate) async fn update_launcher_session(
        &self,
        id: &str,
        is_finished: Option<bool>,
        result: Option<&str>,
        resumed_at: Option<Timestamp>,
    ) -> Result<()> {
        let update = sql!(
            "UPDATE launcher_sessions SET is_finished = COALESCE($2, is_finished), result = COALESCE($3, result),
                 resumed_at = COALESCE($4, resumed_at)
             WHERE id = $1",
            id,
            is_finished,
            result,
            resumed_at
        );
        update.execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn launcher_session(&self, id: &str) -> Result<Option<LauncherSession>> {
        let row = sql!("SELECT * FROM launcher_sessions WHERE id = $1", id).fetch_optional(&self.pool).await?;
        row.as_ref().map(session).transpose()
    }

    /// Newest first, and without their results.
    pub(crate) async fn launcher_sessions(&self, name: Option<&str>, limit: usize) -> Result<Vec<LauncherSession>> {
        let rows = sql!(
            "SELECT id, name, project_dir, agent_name, is_finished, CAST(NULL AS TEXT) AS result, created_at, resumed_at
             FROM launcher_sessions WHERE name = COALESCE($1, name) ORDER BY created_at DESC LIMIT $2",
            name,
            limit
        );
        rows.fetch_all(&self.pool).await?.iter().map(session).collect()
    }

    pub(crate) async fn prune_launcher_sessions(&self, time: Timestamp) -> Result<()> {
        // No job lasts that long, and one that has failed leaves its session unfinished.
        const LONGEST_JOB: Duration = Duration::from_secs(7 * 24 * 60 * 60);
        let old = sql!(
            "DELETE FROM launcher_sessions WHERE COALESCE(resumed_at, created_at) < $1
             AND (is_finished = 1 OR COALESCE(resumed_at, created_at) < $2)",
            time,
            time - LONGEST_JOB
        );
        old.execute(&self.pool).await.map(drop)
    }
}

fn work(row: &Row) -> Result<LauncherWork> {
    let has_failed = row.field::<Option<bool>>("has_failed")?;
    Ok(LauncherWork {
        attempt: row.field("attempt_id")?,
        job: row.field("job_id")?,
        status: row.field("status")?,
        stop_sent_at: row.field("stop_sent_at")?,
        stopped: row.field::<Option<_>>("stopped_at")?.map(|time| (time, has_failed != Some(true))),
    })
}

fn session(row: &Row) -> Result<LauncherSession> {
    Ok(LauncherSession {
        id: row.field("id")?,
        name: row.field("name")?,
        project_dir: row.field("project_dir")?,
        agent_name: row.field("agent_name")?,
        is_finished: row.field("is_finished")?,
        result: row.field("result")?,
        created_at: row.field("created_at")?,
        resumed_at: row.field("resumed_at")?,
    })
}
