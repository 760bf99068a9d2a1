//! Agents that ask for their jobs.

use std::time::Duration;

use subtle::ConstantTimeEq;
use towline_protocol::{AgentId, AgentStatus, AttemptId, JobId, Secret, Status, Timestamp, Transport, pull::Opening};

use super::{
    Connected, Offer, QueueHead, Result, Store,
    column::{Fields, sql},
    driver::Row,
};
use crate::credentials;

pub(crate) struct Puller {
    pub(crate) id: AgentId,
    pub(crate) transport: Transport,
    pub(crate) lease: Duration,
    /// A launcher that is to exit.
    pub(crate) is_dismissed: bool,
    pub(crate) offer: Offer,
    identity: String,
    session: u64,
    status: AgentStatus,
    present_until: Timestamp,
}

impl Puller {
    pub(crate) fn fits(&self, head: &QueueHead) -> bool {
        self.offer.fits(self.id, head.demand())
    }

    /// It follows from the agent's secret identity, so that an agent which has lost it can have it again.
    pub(crate) fn claim_id(&self, attempt: AttemptId) -> Secret {
        Secret::new(format!("{attempt}.{}", &credentials::hash(format!("{attempt} {}", self.identity))[..32]))
    }

    fn connected(&self) -> Connected {
        Connected { agent: self.id, session: self.session }
    }
}

impl Store {
    /// `lease` is for one without its own.
    pub(crate) async fn puller(&self, id: AgentId, lease: Duration) -> Result<Option<Puller>> {
        let agent = sql!("SELECT * FROM agents WHERE id = $1 AND transport <> 'websocket'", id);
        agent.fetch_optional(&self.pool).await?.map(|row| puller_of(&row, lease)).transpose()
    }

    /// Whose claim this is or was.
    pub(crate) async fn claimant(
        &self,
        job: JobId,
        claim: &Secret,
        lease: Duration,
    ) -> Result<Option<(Puller, AttemptId)>> {
        let Some(Ok(attempt)) = claim.expose().split('.').next().map(str::parse::<AttemptId>) else { return Ok(None) };
        let agent = sql!(
            "SELECT g.* FROM attempts a JOIN agents g ON g.id = a.agent_id WHERE a.id = $1 AND a.job_id = $2",
            attempt,
            job
        );
        let puller = agent.fetch_optional(&self.pool).await?.map(|row| puller_of(&row, lease)).transpose()?;
        let is_its = |it: &Puller| it.claim_id(attempt).expose().as_bytes().ct_eq(claim.expose().as_bytes()).into();
        Ok(puller.filter(is_its).map(|puller| (puller, attempt)))
    }

    /// It has been heard from, and will be again after `wait`. Most calls write nothing.
    pub(crate) async fn note_presence(&self, puller: &Puller, wait: Duration, now: Timestamp) -> Result<()> {
        if puller.transport == Transport::Websocket {
            return Ok(());
        }
        if puller.present_until < now + wait + puller.lease / 2 {
            sql!("UPDATE agents SET present_until = $2 WHERE id = $1", puller.id, now + wait + puller.lease)
                .execute(&self.pool)
                .await?;
        }
        if puller.status == AgentStatus::Offline {
            self.set_present(puller.connected(), true, now).await?;
        }
        Ok(())
    }

    /// It has said that it is leaving. Its claims run out as any others.
    pub(crate) async fn note_departure(&self, puller: &Puller, now: Timestamp) -> Result<()> {
        self.set_present(puller.connected(), false, now).await
    }

    /// The queued jobs that it may claim. Queues take turns, and each gives its oldest first.
    pub(crate) async fn openings(&self, puller: &Puller, limit: usize) -> Result<Vec<Opening>> {
        let mut heads = if puller.offer.draining { Vec::new() } else { self.queue_heads().await? };
        heads.retain(|head| puller.fits(head));
        heads.truncate(limit);
        let mut openings = Vec::new();
        for head in &heads {
            let jobs = sql!(
                "SELECT j.id, j.run_id, j.name, j.queued_at, r.number FROM jobs j JOIN runs r ON r.id = j.run_id
                 WHERE j.status = 'queued' AND j.queue = (SELECT queue FROM jobs WHERE id = $1) ORDER BY j.id LIMIT $2",
                head.job,
                limit + 1 - heads.len()
            );
            for (place, row) in jobs.fetch_all(&self.pool).await?.iter().enumerate() {
                let opening = Opening {
                    id: row.field("id")?,
                    run_id: row.field("run_id")?,
                    run_number: row.field("number")?,
                    name: row.field("name")?,
                    labels: head.labels.clone(),
                    repo: Some(head.repo.clone()).filter(|repo| !repo.is_empty()),
                    queued_at: row.field("queued_at")?,
                };
                openings.push((place, opening));
            }
        }
        openings.sort_by_key(|(place, opening)| (*place, opening.id));
        Ok(openings.into_iter().take(limit).map(|(_, opening)| opening).collect())
    }

    /// Any job, as though it were the first of its queue.
    pub(crate) async fn as_head(&self, job: JobId) -> Result<Option<(QueueHead, Status)>> {
        let row = sql!(
            "SELECT j.id, j.run_id, j.labels, j.capabilities, j.status, r.repo, r.repo_id
             FROM jobs j JOIN runs r ON r.id = j.run_id WHERE j.id = $1",
            job
        );
        row.fetch_optional(&self.pool).await?.map(|row| Ok((QueueHead::of(&row)?, row.field("status")?))).transpose()
    }
}

fn puller_of(row: &Row, lease: Duration) -> Result<Puller> {
    Ok(Puller {
        id: row.field("id")?,
        transport: row.field("transport")?,
        lease: row.field::<Option<_>>("lease_ms")?.unwrap_or(lease),
        is_dismissed: row.field("dismissed")?,
        offer: Offer::of(row)?,
        identity: row.field("identity")?,
        session: row.field("session")?,
        status: row.field("status")?,
        present_until: row.field::<Option<_>>("present_until")?.unwrap_or_default(),
    })
}
