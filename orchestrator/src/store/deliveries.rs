//! Deliveries: stored before they are answered, and pending until all that they start has been started.

use towline_protocol::{
    DeliveryId, DeliverySource, DeliveryStatus, Forge, RunId, Timestamp, api::Delivery, one_line, spec::MAX_NAME_BYTES,
};

use super::{
    Result, Store, Topic,
    column::{Fields, agenda, ids, json, sql},
    driver::{Row, Transaction},
    known_refs, new_id,
};
use crate::trigger::{Occurrence, Subject};

/// For one repository.
const MAX_PENDING: u64 = 10_000;

macro_rules! deliveries_where {
    ($condition:literal) => {
        concat!(
            "SELECT number, id, repo, source, event, action, git_ref, sha, status, outcome, tries, due_at, replay_of,
                    received_at
             FROM deliveries WHERE ",
            $condition
        )
    };
}

#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) repo: &'a str,
    pub(crate) source: DeliverySource,
    pub(crate) external_id: Option<&'a str>,
    pub(crate) replay_of: Option<DeliveryId>,
    pub(crate) occurrence: &'a Occurrence,
}

/// A delivery whose turn it is.
pub(crate) struct Pending {
    pub(crate) id: DeliveryId,
    pub(crate) source: DeliverySource,
    pub(crate) is_replay: bool,
    pub(crate) is_polled: bool,
    pub(crate) tries: u32,
    pub(crate) received_at: Timestamp,
    /// An error says how it is damaged.
    pub(crate) occurrence: std::result::Result<Occurrence, String>,
}

/// What keeps a delivery waiting.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hitch {
    /// The host does not have its commit, which need not hold up those that it has.
    Commit,
    /// The host cannot be read, and the later ones of its lane must not pass it.
    Host,
}

impl Store {
    /// Returns its id, which for a repeat is the first one's. The inner error says that there is no room.
    /// `others` are further events that the same webhook tells of.
    pub(crate) async fn receive(
        &self,
        arrival: Arrival<'_>,
        others: &[Occurrence],
        now: Timestamp,
    ) -> Result<std::result::Result<DeliveryId, String>> {
        let mut transaction = self.begin().await?;
        let forge = arrival.source.as_str().parse::<Forge>().ok();
        let is_webhook = forge.is_some() && arrival.replay_of.is_none();
        // Its lock also puts the deliveries of one repository in order.
        let lock = sql!(
            "UPDATE repos SET seen_forge = COALESCE($2, seen_forge), has_webhook = CASE WHEN $3 = 1 THEN 1 ELSE has_webhook END,
                 poll_at = CASE WHEN $3 = 1 AND has_webhook = 0 THEN 0 ELSE poll_at END
             WHERE name = $1 AND removed = 0 RETURNING id, poll_at",
            arrival.repo,
            forge,
            is_webhook
        );
        let repo = lock.fetch_optional(&mut transaction).await?;
        let earlier =
            sql!("SELECT id FROM deliveries WHERE repo = $1 AND external_id = $2", arrival.repo, arrival.external_id);
        let id = match ids::<DeliveryId>(earlier.fetch_all(&mut transaction).await?)?.pop() {
            Some(id) => {
                // Who sends it again wants another try, if the first came to nothing.
                sql!(
                    "UPDATE deliveries SET status = 'pending', due_at = $2
                     WHERE id = $1 AND status IN ('pending', 'failed')",
                    id,
                    now
                )
                .execute(&mut transaction)
                .await?;
                wake_lane(&mut transaction, arrival.repo, &arrival.occurrence.lane(), now).await?;
                Ok(id)
            }
            None => {
                let Ok(id) = insert(&mut transaction, arrival, now).await? else { return Ok(Err(no_room())) };
                if let Some(repo) = repo.as_ref().filter(|_| is_webhook)
                    && known_refs::observe(&mut transaction, repo.field("id")?, arrival.occurrence).await?
                {
                    hold(&mut transaction, id, "a poll has found this change first; a replay builds it again").await?;
                }
                for occurrence in others {
                    if insert(&mut transaction, Arrival { external_id: None, occurrence, ..arrival }, now)
                        .await?
                        .is_err()
                    {
                        return Ok(Err(no_room()));
                    }
                }
                Ok(id)
            }
        };
        transaction.commit().await?;
        if repo.is_some_and(|repo| repo.field::<u64>("poll_at").is_ok_and(|time| time == 0)) {
            self.watchers.notify(&Topic::Surveys);
        }
        self.watchers.notify(&Topic::Deliveries);
        Ok(id)
    }

    /// When each repository has a delivery to work on.
    pub(crate) async fn deliveries_due(&self) -> Result<Vec<(String, Timestamp)>> {
        let due =
            sql!("SELECT repo AS key, MIN(due_at) AS due_at FROM deliveries WHERE status = 'pending' GROUP BY repo");
        agenda(&due.fetch_all(&self.pool).await?)
    }

    pub(crate) async fn next_delivery(&self, repo: &str, now: Timestamp) -> Result<Option<Pending>> {
        let next = sql!(
            "SELECT id, source, replay_of, is_polled, tries, received_at, occurrence FROM deliveries
             WHERE status = 'pending' AND repo = $1 AND due_at <= $2 ORDER BY number LIMIT 1",
            repo,
            now
        );
        let Some(row) = next.fetch_optional(&self.pool).await? else { return Ok(None) };
        Ok(Some(Pending {
            id: row.field("id")?,
            source: row.field("source")?,
            is_replay: row.field::<Option<DeliveryId>>("replay_of")?.is_some(),
            is_polled: row.field("is_polled")?,
            tries: row.field("tries")?,
            received_at: row.field("received_at")?,
            occurrence: row.json("occurrence").map_err(|error| error.to_string()),
        }))
    }

    pub(crate) async fn postpone_delivery(
        &self,
        id: DeliveryId,
        hitch: Hitch,
        cause: &str,
        due_at: Timestamp,
    ) -> Result<()> {
        sql!(
            "UPDATE deliveries SET due_at = $2, outcome = $3, tries = tries + CASE WHEN id = $1 THEN 1 ELSE 0 END
             WHERE status = 'pending' AND repo = (SELECT repo FROM deliveries WHERE id = $1)
             AND (id = $1 OR ($4 = 1 AND lane = (SELECT lane FROM deliveries WHERE id = $1)))",
            id,
            due_at,
            json(&[cause])?,
            hitch == Hitch::Host
        )
        .execute(&self.pool)
        .await?;
        self.watchers.notify(&Topic::Overview);
        Ok(())
    }

    /// `tip` is the ref and the commit that it turned out to be about.
    pub(crate) async fn finish_delivery(
        &self,
        id: DeliveryId,
        status: DeliveryStatus,
        outcome: &[String],
        tip: Option<(&str, &str)>,
    ) -> Result<()> {
        let (git_ref, sha) = tip.unzip();
        sql!(
            "UPDATE deliveries SET status = $2, outcome = $3, tries = tries + 1,
                 git_ref = COALESCE($4, git_ref), sha = COALESCE($5, sha)
             WHERE id = $1",
            id,
            status,
            json(&outcome)?,
            git_ref,
            sha
        )
        .execute(&self.pool)
        .await?;
        self.watchers.notify(&Topic::Overview);
        Ok(())
    }

    /// The number of a run that another delivery, of `since` or later, has started for the same change. A ref that
    /// has gone back to `before` in between has changed anew, and so has a pull request that was closed or had another
    /// commit.
    pub(crate) async fn twin_run(
        &self,
        fingerprint: &str,
        own: DeliveryId,
        before: Option<&str>,
        since: Timestamp,
    ) -> Result<Option<u64>> {
        let twin = sql!(
            "SELECT r.number AS id FROM runs r JOIN deliveries d ON d.id = r.delivery_id
             WHERE r.fingerprint = $1 AND d.id <> $2 AND d.received_at >= $3
             AND NOT (r.is_fork = 1 AND r.status = 'cancelled')
             AND NOT EXISTS (SELECT 1 FROM deliveries back WHERE back.repo = d.repo AND back.number > d.number
                             AND back.number < (SELECT number FROM deliveries WHERE id = $2)
                             AND back.lane = d.lane
                             AND (back.sha = $4
                                  OR (d.event = 'pull_request' AND (back.sha <> d.sha OR back.action = 'closed'))))
             LIMIT 1",
            fingerprint,
            own,
            since,
            before
        );
        Ok(ids(twin.fetch_all(&self.pool).await?)?.pop())
    }

    /// Whether a later delivery has had another commit of its ref built.
    pub(crate) async fn is_overtaken(&self, id: DeliveryId) -> Result<bool> {
        let later = sql!(
            "SELECT 1 AS found FROM deliveries d
             JOIN deliveries later ON later.repo = d.repo AND later.number > d.number
             WHERE d.id = $1 AND later.lane = d.lane AND later.sha <> d.sha AND later.status = 'started' LIMIT 1",
            id
        );
        Ok(later.fetch_optional(&self.pool).await?.is_some())
    }

    /// With what it was about.
    pub(crate) async fn delivery(&self, id: DeliveryId) -> Result<Option<(Delivery, Occurrence)>> {
        let row = sql!("SELECT * FROM deliveries WHERE id = $1", id).fetch_optional(&self.pool).await?;
        let Some(row) = row else { return Ok(None) };
        Ok(Some((self.delivery_of(&row).await?, row.json("occurrence")?)))
    }

    /// Newest first, from behind the number `before`, each with its own.
    pub(crate) async fn deliveries(
        &self,
        repo: Option<&str>,
        status: Option<DeliveryStatus>,
        before: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Delivery)>> {
        let query = match repo {
            Some(repo) => sql!(
                deliveries_where!(
                    "number < $1 AND status = COALESCE($3, status) AND repo = $4 ORDER BY number DESC LIMIT $2"
                ),
                before,
                limit,
                status,
                repo
            ),
            None => sql!(
                deliveries_where!("number < $1 AND status = COALESCE($3, status) ORDER BY number DESC LIMIT $2"),
                before,
                limit,
                status
            ),
        };
        let mut deliveries = Vec::new();
        for row in query.fetch_all(&self.pool).await? {
            deliveries.push((row.field("number")?, self.delivery_of(&row).await?));
        }
        Ok(deliveries)
    }

    /// Deletes some of those from before `time` that are done with, and tells whether there were any.
    pub(crate) async fn prune_deliveries(&self, time: Timestamp) -> Result<bool> {
        let delete = sql!(
            "DELETE FROM deliveries WHERE number IN
                 (SELECT number FROM deliveries WHERE received_at < $1 AND status <> 'pending' LIMIT 500)",
            time
        );
        Ok(delete.execute(&self.pool).await? > 0)
    }

    async fn delivery_of(&self, row: &Row) -> Result<Delivery> {
        let (id, status) = (row.field::<DeliveryId>("id")?, row.field("status")?);
        let runs = sql!("SELECT id FROM runs WHERE delivery_id = $1 ORDER BY number", id).fetch_all(&self.pool).await?;
        Ok(Delivery {
            id,
            repo: Some(row.field::<String>("repo")?).filter(|repo| !repo.is_empty()),
            source: row.field("source")?,
            event: row.field("event")?,
            action: row.field("action")?,
            git_ref: row.field("git_ref")?,
            sha: row.field("sha")?,
            status,
            outcome: row.json("outcome")?,
            runs: ids::<RunId>(runs)?,
            tries: row.field("tries")?,
            next_try_at: Some(row.field("due_at")?).filter(|_| status == DeliveryStatus::Pending),
            replay_of: row.field("replay_of")?,
            received_at: row.field("received_at")?,
            payload: None,
        })
    }
}

/// The inner error says that there is no room.
pub(super) async fn insert(
    db: &mut Transaction,
    Arrival { repo, source, external_id, replay_of, occurrence }: Arrival<'_>,
    now: Timestamp,
) -> Result<std::result::Result<DeliveryId, String>> {
    let (id, lane, (git_ref, sha)) = (new_id::<DeliveryId>(), occurrence.lane(), occurrence.place());
    let (status, outcome) = match &occurrence.subject {
        Subject::Nothing { why } => (DeliveryStatus::Ignored, vec![why]),
        _ => (DeliveryStatus::Pending, Vec::new()),
    };
    if status == DeliveryStatus::Pending {
        let pending = sql!("SELECT COUNT(*) AS count FROM deliveries WHERE status = 'pending' AND repo = $1", repo);
        if pending.fetch_one(&mut *db).await?.field::<u64>("count")? >= MAX_PENDING {
            return Ok(Err(no_room()));
        }
        wake_lane(db, repo, &lane, now).await?;
    }
    let [event, action] =
        [Some(&occurrence.event), occurrence.actions.first()].map(|it| Some(one_line(it?, MAX_NAME_BYTES)));
    let chain = occurrence.chain().map(|chain| chain.root);
    sql!(
        "INSERT INTO deliveries (id, repo, source, external_id, event, action, git_ref, sha, lane, status, outcome,
                                 replay_of, chain, occurrence, due_at, received_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $15)",
        id,
        repo,
        source,
        external_id,
        event,
        action,
        git_ref,
        sha,
        lane,
        status,
        json(&outcome)?,
        replay_of,
        chain,
        json(occurrence)?,
        now
    )
    .execute(db)
    .await?;
    Ok(Ok(id))
}

/// It starts nothing, unless it is replayed.
pub(super) async fn hold(db: &mut Transaction, id: DeliveryId, why: &str) -> Result<()> {
    let hold = sql!("UPDATE deliveries SET status = 'ignored', outcome = $2 WHERE id = $1", id, json(&[why])?);
    hold.execute(db).await.map(drop)
}

fn no_room() -> String {
    format!("{MAX_PENDING} deliveries of this repository are waiting already")
}

/// What one delivery needs of the host, those before it may well find there too, and they come first.
async fn wake_lane(db: &mut Transaction, repo: &str, lane: &str, now: Timestamp) -> Result<()> {
    let wake = sql!(
        "UPDATE deliveries SET due_at = $3 WHERE status = 'pending' AND repo = $1 AND lane = $2 AND due_at > $3",
        repo,
        lane,
        now
    );
    wake.execute(db).await?;
    Ok(())
}
