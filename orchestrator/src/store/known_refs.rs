//! Where each ref and pull request is known to stand, so that a change is built once: by its webhook or by a poll.

use std::collections::HashMap;

use serde_json::Value as Json;
use towline_protocol::{DeliverySource, RepoId, Timestamp, one_line};

use super::{
    Arrival, Result, Store, Topic,
    column::{Fields, agenda, json, sql},
    deliveries,
    driver::{Row, Transaction},
    repos::MAX_ERROR_BYTES,
};
use crate::{
    repo::Repo,
    trigger::{Occurrence, Subject},
};

#[derive(Clone, Default)]
pub(crate) struct KnownRef {
    /// Empty for a pull request that has been closed.
    pub(crate) sha: String,
    /// An annotated tag's commit.
    pub(crate) peeled: Option<String>,
    /// A pull request's.
    pub(crate) labels: Option<Vec<Json>>,
}

/// A ref that a poll has found elsewhere than it was known to be.
pub(crate) struct Finding {
    pub(crate) name: String,
    pub(crate) known: Option<String>,
    /// `None` where it is gone.
    pub(crate) now: Option<KnownRef>,
    /// `None` where nothing is to be built.
    pub(crate) occurrence: Option<Occurrence>,
    /// Why its delivery waits for a replay.
    pub(crate) held: Option<&'static str>,
}

impl Store {
    /// Of the repositories that may be polled.
    /// A rate limit that a status has met holds for polls too.
    pub(crate) async fn polls_due(&self) -> Result<Vec<(RepoId, Timestamp)>> {
        let due = sql!(
            "SELECT id AS key, CASE WHEN poll_at > paused_until THEN poll_at ELSE paused_until END AS due_at
             FROM repos WHERE removed = 0"
        );
        agenda(&due.fetch_all(&self.pool).await?)
    }

    /// For whatever has been pushed while no orchestrator took webhooks.
    pub(crate) async fn request_polls(&self) -> Result<()> {
        sql!("UPDATE repos SET poll_at = 0 WHERE poll_at > 0").execute(&self.pool).await?;
        self.watchers.notify(&Topic::Surveys);
        Ok(())
    }

    /// One that has been changed, or has had its first webhook meanwhile, stays due.
    pub(crate) async fn note_poll(&self, repo: &Repo, error: Option<&str>, next_at: Timestamp) -> Result<()> {
        let note = sql!(
            "UPDATE repos SET poll_error = $2, poll_at = $3 WHERE id = $1 AND edits = $4 AND has_webhook = $5",
            repo.id,
            error.map(|error| one_line(error, MAX_ERROR_BYTES)),
            next_at,
            repo.edits,
            repo.has_webhook
        );
        note.execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn known_refs(&self, repo: RepoId) -> Result<HashMap<String, KnownRef>> {
        let rows = sql!("SELECT * FROM known_refs WHERE repo_id = $1", repo).fetch_all(&self.pool).await?;
        rows.iter().map(|row| Ok((row.field("name")?, known_of(row)?))).collect()
    }

    pub(crate) async fn known_ref(&self, repo: RepoId, name: &str) -> Result<Option<KnownRef>> {
        let row = sql!("SELECT * FROM known_refs WHERE repo_id = $1 AND name = $2", repo, name);
        row.fetch_optional(&self.pool).await?.as_ref().map(known_of).transpose()
    }

    /// Passes over each finding that a webhook has overtaken.
    pub(crate) async fn record_findings(&self, repo: &Repo, findings: &[Finding], now: Timestamp) -> Result<()> {
        let mut db = self.begin().await?;
        // The lock that a webhook takes.
        let lock =
            sql!("UPDATE repos SET edits = edits WHERE id = $1 AND edits = $2 AND removed = 0", repo.id, repo.edits);
        if lock.execute(&mut db).await? == 0 {
            return Ok(());
        }
        let source = repo.forge().and_then(|forge| forge.as_str().parse().ok()).unwrap_or(DeliverySource::Generic);
        for Finding { name, known, now: found, occurrence, held } in findings {
            let stored = sql!("SELECT sha FROM known_refs WHERE repo_id = $1 AND name = $2", repo.id, name);
            if stored.fetch_optional(&mut db).await?.map(|row| row.field("sha")).transpose()? != *known {
                continue;
            }
            if let Some(occurrence) = occurrence {
                let arrival = Arrival { repo: &repo.name, source, external_id: None, replay_of: None, occurrence };
                // Without room, a later poll finds it again.
                let Ok(id) = deliveries::insert(&mut db, arrival, now).await? else { continue };
                sql!("UPDATE deliveries SET is_polled = 1 WHERE id = $1", id).execute(&mut db).await?;
                if let Some(why) = held {
                    deliveries::hold(&mut db, id, why).await?;
                }
            }
            match found {
                Some(found) => {
                    let is_built = occurrence.is_some() && held.is_none();
                    write(&mut db, repo.id, name, found, known.as_deref(), is_built).await?;
                }
                None => {
                    let delete = sql!("DELETE FROM known_refs WHERE repo_id = $1 AND name = $2", repo.id, name);
                    delete.execute(&mut db).await?;
                }
            }
        }
        db.commit().await?;
        self.watchers.notify(&Topic::Deliveries);
        Ok(())
    }
}

/// Notes what a webhook tells, and returns whether a poll has had that built already.
pub(super) async fn observe(db: &mut Transaction, repo: RepoId, occurrence: &Occurrence) -> Result<bool> {
    let name = occurrence.lane();
    let row =
        sql!("SELECT * FROM known_refs WHERE repo_id = $1 AND name = $2", repo, name).fetch_optional(&mut *db).await?;
    let known = row.as_ref().map(known_of).transpose()?;
    let (sha, before) = match &occurrence.subject {
        Subject::Push { sha, before, .. } => (sha.as_str(), before.as_deref()),
        Subject::PullRequest { sha, .. } if occurrence.brings_code() => (sha.as_str(), None),
        Subject::PullRequest { .. } if occurrence.actions.first().is_some_and(|action| action == "closed") => {
            ("", None)
        }
        Subject::PullRequest { sha, .. } => {
            // It says nothing about what has been built.
            let sha = if occurrence.is_closed() { String::new() } else { sha.clone() };
            let known = known.unwrap_or_else(|| KnownRef { sha, ..KnownRef::default() });
            let is_polled = row.map_or(Ok(false), |row| row.field("is_polled"))?;
            let known = KnownRef { labels: occurrence.labels(), ..known };
            return write(db, repo, &name, &known, None, is_polled).await.map(|()| false);
        }
        _ => return Ok(false),
    };
    let mut is_built = false;
    if let Some((row, known)) = row.zip(known) {
        is_built = row.field::<bool>("is_polled")? && (known.sha == sha || known.peeled.as_deref() == Some(sha));
        let is_late = row.field::<Option<String>>("earlier")?.as_deref() == Some(sha) && before != Some(&known.sha);
        if is_late && matches!(occurrence.subject, Subject::Push { .. }) {
            return Ok(false);
        }
    }
    let known = KnownRef { sha: sha.to_owned(), peeled: None, labels: occurrence.labels() };
    write(db, repo, &name, &known, before, false).await.map(|()| is_built)
}

async fn write(
    db: &mut Transaction,
    repo: RepoId,
    name: &str,
    known: &KnownRef,
    earlier: Option<&str>,
    is_polled: bool,
) -> Result<()> {
    let write = sql!(
        "INSERT INTO known_refs (repo_id, name, sha, peeled, labels, earlier, is_polled)
         VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (repo_id, name) DO UPDATE
         SET sha = $3, peeled = $4, labels = $5, earlier = $6, is_polled = $7",
        repo,
        name,
        known.sha,
        known.peeled,
        json(&known.labels)?,
        earlier,
        is_polled
    );
    write.execute(db).await.map(drop)
}

fn known_of(row: &Row) -> Result<KnownRef> {
    Ok(KnownRef { sha: row.field("sha")?, peeled: row.field("peeled")?, labels: row.json("labels")? })
}
