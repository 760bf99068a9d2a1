//! Agents coming and going, and what that means for their jobs.

use std::time::Duration;

use towline_protocol::{
    AgentId, AgentStatus, AttemptId, EventKind, Status, Timestamp, Transport,
    api::{Agent, JobName},
    one_line,
    session::Registration,
};

use super::{
    Member, Result, Store, Topic,
    column::{Fields, ids, json, sql},
    driver::Row,
    new_id,
};

/// One registration of an agent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Connected {
    pub(crate) agent: AgentId,
    pub(crate) session: u64,
}

/// A moment, as an id that is above those of all attempts so far.
#[derive(Clone, Copy)]
pub(crate) struct Began(AttemptId);

impl Began {
    pub(crate) fn now() -> Self {
        Self(new_id())
    }
}

/// How long an agent may be away.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lease {
    pub(crate) length: Duration,
    /// It has asked for it, so it does not follow the orchestrator's.
    pub(crate) is_own: bool,
}

impl Store {
    /// Marks the agent as online, in a session that replaces any earlier one.
    pub(crate) async fn register(
        &self,
        identity: &str,
        registration: &Registration,
        (transport, lease): (Transport, Lease),
        now: Timestamp,
    ) -> Result<Connected> {
        // In a transaction, since SQLite would commit only after it has returned the row.
        let mut transaction = self.begin().await?;
        let row = sql!(
            "INSERT INTO agents (id, identity, name, labels, any_label, slots, status, since, session,
                                 transport, lease_ms, orchestrator, present_until, draining, capabilities,
                                 fallback_labels, problem)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 1, $9, $10, $11, $12, $13, $14, $15, $16)
             ON CONFLICT (identity) DO UPDATE SET name = excluded.name, labels = excluded.labels,
                 any_label = excluded.any_label, slots = excluded.slots, status = excluded.status,
                 since = excluded.since, session = agents.session + 1, transport = excluded.transport,
                 lease_ms = excluded.lease_ms, orchestrator = excluded.orchestrator,
                 present_until = excluded.present_until, draining = excluded.draining,
                 capabilities = excluded.capabilities, fallback_labels = excluded.fallback_labels,
                 problem = excluded.problem
             RETURNING id, session",
            new_id::<AgentId>(),
            identity,
            registration.name,
            json(&registration.labels)?,
            registration.any_label,
            registration.slots,
            connected_status(registration.draining),
            now,
            transport,
            lease.is_own.then_some(lease.length),
            (transport == Transport::Websocket).then(|| self.member_id()),
            (transport != Transport::Websocket).then(|| now + lease.length),
            registration.draining,
            json(&registration.capabilities)?,
            json(&registration.fallback_labels)?,
            registration.problem.as_deref().map(|problem| one_line(problem, MAX_PROBLEM_BYTES))
        )
        .fetch_one(&mut transaction)
        .await?;
        let connected = Connected { agent: row.field("id")?, session: row.field("session")? };
        self.commit_announcing(transaction, EventKind::AgentOnline, &[connected.agent], now).await?;
        if connected.session > 1 {
            self.watchers.notify(&Topic::Agent(connected.agent));
        }
        Ok(connected)
    }

    /// Resumes the agent's jobs that it still has, and gives up those that it has not.
    ///
    /// A registration may arrive long after its process has died and the next has taken new jobs. So it says nothing
    /// of the attempts that were made after its connection `began`.
    pub(crate) async fn resume_jobs(
        &self,
        agent: AgentId,
        in_flight: &[AttemptId],
        began: Began,
        now: Timestamp,
    ) -> Result<()> {
        for id in self.leases_of(agent).await?.into_keys().filter(|id| *id < began.0 || in_flight.contains(id)) {
            let Some((mut change, mut attempt)) = self.change_attempt(id, now).await? else { continue };
            if attempt.lease.is_none() {
                continue;
            } else if !in_flight.contains(&id) {
                change.lose(&mut attempt, "came back without the job").await?;
            } else if attempt.job.status == Status::Recovering {
                change.move_job(&mut attempt.job, Status::Running, None).await?;
            }
            change.commit().await?;
        }
        Ok(())
    }

    pub(crate) async fn set_draining(
        &self,
        connected: Connected,
        draining: bool,
        problem: Option<&str>,
        now: Timestamp,
    ) -> Result<()> {
        let update = sql!(
            "UPDATE agents SET draining = $3, status = $4, since = $5, problem = $6
             WHERE id = $1 AND session = $2 AND status <> $4",
            connected.agent,
            connected.session,
            draining,
            connected_status(draining),
            now,
            problem.map(|problem| one_line(problem, MAX_PROBLEM_BYTES))
        );
        update.execute(&self.pool).await?;
        self.watchers.notify(&Topic::Overview);
        Ok(())
    }

    /// Does nothing where the agent has registered again since.
    pub(crate) async fn disconnect(&self, connected: Connected, now: Timestamp) -> Result<()> {
        self.set_present(connected, false, now).await?;
        for id in self.leases_of(connected.agent).await?.into_keys() {
            self.mark_recovering(id, now).await?;
        }
        Ok(())
    }

    /// The time since its last stop is not held against any agent.
    pub(crate) async fn take_over(&self, own: &Member, lease: Duration, now: Timestamp) -> Result<()> {
        self.renew_all_leases(lease, now).await?;
        self.join(own).await?;
        self.mark_absent(now).await
    }

    /// Of those whose orchestrator has gone, and of those that pull and have not been heard from.
    pub(crate) async fn mark_absent(&self, now: Timestamp) -> Result<()> {
        macro_rules! absent {
            () => {
                " WHERE status <> 'offline' AND (present_until <= $1 OR (present_until IS NULL
                  AND COALESCE(orchestrator, 0) NOT IN (SELECT id FROM orchestrators)))"
            };
        }
        if sql!(concat!("SELECT id FROM agents", absent!(), " LIMIT 1"), now)
            .fetch_optional(&self.pool)
            .await?
            .is_some()
        {
            let mut transaction = self.begin().await?;
            let gone =
                sql!(concat!("UPDATE agents SET status = 'offline', since = $1", absent!(), " RETURNING id"), now);
            let gone = ids(gone.fetch_all(&mut transaction).await?)?;
            self.commit_announcing(transaction, EventKind::AgentOffline, &gone, now).await?;
        }
        let stranded = sql!(
            "SELECT l.attempt_id AS id FROM leases l JOIN agents g ON g.id = l.agent_id
             JOIN attempts a ON a.id = l.attempt_id JOIN jobs j ON j.id = a.job_id
             WHERE g.status = 'offline' AND g.present_until IS NULL AND j.status = 'running'"
        );
        for attempt in ids(stranded.fetch_all(&self.pool).await?)? {
            self.mark_recovering(attempt, now).await?;
        }
        Ok(())
    }

    /// Newest first, from behind `before`.
    pub(crate) async fn agents(&self, before: AgentId, limit: usize) -> Result<Vec<Agent>> {
        let agents = sql!(
            "SELECT id, name, labels, capabilities, slots, status, since, drained, problem, transport FROM agents
             WHERE id < $1 ORDER BY id DESC LIMIT $2",
            before,
            limit
        );
        self.agents_of(agents.fetch_all(&self.pool).await?).await
    }

    /// Those that are connected by their names, and then the others, the last to leave first.
    pub(crate) async fn roster(&self, skipped: u32, limit: usize) -> Result<Vec<Agent>> {
        let agents = sql!(
            "SELECT id, name, labels, capabilities, slots, status, since, drained, problem, transport FROM agents
             ORDER BY status = 'offline', CASE WHEN status = 'offline' THEN since END DESC, name, id
             LIMIT $2 OFFSET $1",
            skipped,
            limit
        );
        self.agents_of(agents.fetch_all(&self.pool).await?).await
    }

    /// By its name or its id.
    pub(crate) async fn knows_agent(&self, name: &str) -> Result<bool> {
        let found = sql!("SELECT 1 AS found FROM agents WHERE $1 IN (name, id) LIMIT 1", name);
        Ok(found.fetch_optional(&self.pool).await?.is_some())
    }

    /// Tells whether there is such an agent.
    pub(crate) async fn set_drained(&self, agent: AgentId, drained: bool) -> Result<bool> {
        let update = sql!("UPDATE agents SET drained = $2 WHERE id = $1", agent, drained);
        let exists = update.execute(&self.pool).await? == 1;
        [Topic::Overview, Topic::Agent(agent)].iter().for_each(|topic| self.watchers.notify(topic));
        Ok(exists)
    }

    /// `None` where a newer session has replaced this one.
    pub(crate) async fn is_drained(&self, connected: Connected) -> Result<Option<bool>> {
        let agent =
            sql!("SELECT drained FROM agents WHERE id = $1 AND session = $2", connected.agent, connected.session);
        agent.fetch_optional(&self.pool).await?.map(|row| row.field("drained")).transpose()
    }

    /// Announces it, if it is news.
    pub(super) async fn set_present(&self, connected: Connected, is_present: bool, now: Timestamp) -> Result<()> {
        let mut transaction = self.begin().await?;
        let changed = sql!(
            "UPDATE agents SET since = $4,
                 status = CASE WHEN $3 = 0 THEN 'offline' WHEN draining = 1 THEN 'draining' ELSE 'online' END
             WHERE id = $1 AND session = $2 AND (status = 'offline') = ($3 = 1) RETURNING id",
            connected.agent,
            connected.session,
            is_present,
            now
        );
        let changed = ids(changed.fetch_all(&mut transaction).await?)?;
        let kind = if is_present { EventKind::AgentOnline } else { EventKind::AgentOffline };
        self.commit_announcing(transaction, kind, &changed, now).await
    }

    async fn agents_of(&self, rows: Vec<Row>) -> Result<Vec<Agent>> {
        let mut agents = Vec::new();
        for row in rows {
            agents.push(self.agent_of(&row).await?);
        }
        Ok(agents)
    }

    async fn agent_of(&self, row: &Row) -> Result<Agent> {
        let (id, drained) = (row.field::<AgentId>("id")?, row.field("drained")?);
        let held = sql!(
            "SELECT j.id, j.name, j.status, r.number FROM leases l JOIN attempts a ON a.id = l.attempt_id
             JOIN jobs j ON j.id = a.job_id JOIN runs r ON r.id = j.run_id WHERE l.agent_id = $1 ORDER BY a.claimed_at",
            id
        );
        let jobs: Vec<_> = held.fetch_all(&self.pool).await?.iter().map(job_name).collect::<Result<_>>()?;
        let last = sql!(
            "SELECT j.id, j.name, j.status, r.number FROM attempts a JOIN jobs j ON j.id = a.job_id
             JOIN runs r ON r.id = j.run_id
             WHERE a.agent_id = $1 AND NOT EXISTS (SELECT 1 FROM leases WHERE attempt_id = a.id)
             ORDER BY a.claimed_at DESC LIMIT 1",
            id
        );
        Ok(Agent {
            id,
            name: row.field("name")?,
            labels: row.json("labels")?,
            capabilities: row.json("capabilities")?,
            slots: row.field("slots")?,
            active_jobs: jobs.len() as u32,
            status: match row.field("status")? {
                AgentStatus::Online => connected_status(drained),
                other => other,
            },
            since: row.field("since")?,
            transport: row.field("transport")?,
            drained,
            problem: row.field("problem")?,
            jobs,
            last_job: last.fetch_optional(&self.pool).await?.as_ref().map(job_name).transpose()?,
        })
    }

    async fn mark_recovering(&self, id: AttemptId, now: Timestamp) -> Result<()> {
        let Some((mut change, mut attempt)) = self.change_attempt(id, now).await? else { return Ok(()) };
        // Asked under the run's lock: an agent that registers after this finds the job and resumes it.
        let offline = sql!("SELECT id FROM agents WHERE id = $1 AND status = 'offline'", attempt.agent);
        if offline.fetch_optional(change.db()).await?.is_some()
            && attempt.lease.is_some()
            && attempt.job.status == Status::Running
        {
            change.move_job(&mut attempt.job, Status::Recovering, None).await?;
        }
        change.commit().await
    }
}

const MAX_PROBLEM_BYTES: usize = 500;

fn connected_status(draining: bool) -> AgentStatus {
    if draining { AgentStatus::Draining } else { AgentStatus::Online }
}

fn job_name(row: &Row) -> Result<JobName> {
    Ok(JobName {
        id: row.field("id")?,
        run_number: row.field("number")?,
        name: row.field("name")?,
        status: row.field("status")?,
    })
}
