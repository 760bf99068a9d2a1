//! What caches, artifacts, transcripts and overlays have in common: who reaches them, and how they come and go.

use std::time::Duration;

use towline_protocol::{
    ArchiveId, AttemptId, JobId, RepoId, RunId, Secret, Timestamp,
    archive::{Archive, Checksum, NewArchive, Overlay},
};

use super::{
    Error, Result, Store, Topic,
    column::{Fields, ids, json, sql},
    driver::{Executor, Row, Transaction},
    new_id,
};
use crate::credentials;

/// No upload takes this long.
const UPLOAD_LIFE: Duration = Duration::from_secs(24 * 60 * 60);
const OVERLAY_LIFE: Duration = UPLOAD_LIFE.saturating_mul(7);
/// Its repository may be added again.
const ORPHANED_CACHE_LIFE: Duration = UPLOAD_LIFE.saturating_mul(7);
const OVERLAY_PLACE: &str = "the overlay of a run";

/// What one attempt may reach.
pub(crate) struct Pass {
    pub(super) attempt: AttemptId,
    pub(crate) job: JobId,
    pub(crate) run: RunId,
    /// The name of its run's repository; empty for none.
    pub(crate) repo: String,
    pub(crate) repo_id: Option<RepoId>,
    pub(crate) is_fork: bool,
    /// Whose caches.
    pub(super) owner: String,
    pub(super) git_ref: String,
    pub(super) default_branch: Option<String>,
    /// Its run is neither of a fork nor of a working tree, so it may change caches and push.
    pub(crate) is_trusted: bool,
    /// It is trusted, and gets secrets.
    pub(crate) may_write: bool,
    overlay: Option<ArchiveId>,
}

/// A change of archives. One goes on at a time.
pub(super) struct Shelf<'a> {
    store: &'a Store,
    pub(super) db: Transaction,
}

pub(crate) fn blob_of(id: ArchiveId) -> String {
    format!("archives/{id}")
}

impl Store {
    /// `None` unless the key is that of an attempt that speaks for its job.
    pub(crate) async fn pass(&self, attempt: AttemptId, key: &[u8]) -> Result<Option<Pass>> {
        let holder = sql!(
            "SELECT j.id, j.run_id, COALESCE(r.repo_id, 'named ' || r.repo) AS owner,
                    COALESCE(r.git_ref, '') AS git_ref, r.repo, r.repo_id, r.is_fork, r.overlay, r.withheld,
                    p.default_branch
             FROM leases l JOIN attempts a ON a.id = l.attempt_id JOIN jobs j ON j.id = a.job_id
             JOIN runs r ON r.id = j.run_id LEFT JOIN repos p ON p.id = r.repo_id
             WHERE l.attempt_id = $1 AND l.key_hash = $2",
            attempt,
            credentials::hash(key)
        );
        let Some(row) = holder.fetch_optional(&self.pool).await? else { return Ok(None) };
        let overlay = self.overlay_of(&row)?.map(|overlay| overlay.id);
        let is_trusted = !row.field::<bool>("is_fork")? && overlay.is_none();
        Ok(Some(Pass {
            attempt,
            job: row.field("id")?,
            run: row.field("run_id")?,
            repo: row.field("repo")?,
            repo_id: row.field("repo_id")?,
            is_fork: row.field("is_fork")?,
            owner: row.field("owner")?,
            git_ref: row.field("git_ref")?,
            default_branch: row.field("default_branch")?,
            is_trusted,
            may_write: is_trusted && row.field::<Option<String>>("withheld")?.is_none(),
            overlay,
        }))
    }

    /// One that is stored, and that the attempt may read.
    pub(crate) async fn readable(&self, pass: &Pass, id: ArchiveId, now: Timestamp) -> Result<Option<Archive>> {
        let archive = sql!("SELECT * FROM archives WHERE id = $1 AND is_stored = 1", id);
        let Some(row) = archive.fetch_optional(&self.pool).await? else { return Ok(None) };
        let may_read = match &*row.field::<String>("kind")? {
            "cache" => {
                row.field::<String>("owner")? == pass.owner
                    && self.cache_refs(pass).await?.contains(&row.field("git_ref")?)
            }
            "artifact" if self.artifacts(pass.run, now).await?.iter().any(|it| it.archive.id == id) => true,
            "artifact" if self.is_of_open_run(pass, id, now).await? => true,
            "action" => self.has_pinned(pass.run, &row).await?,
            "overlay" => pass.overlay == Some(id),
            _ => self.inherits(pass, id).await?,
        };
        may_read.then(|| archive_of(&row)).transpose()
    }

    /// Makes the row of an upload that is to come.
    pub(crate) async fn announce(
        &self,
        pass: &Pass,
        new: &NewArchive,
        life: Option<Duration>,
        now: Timestamp,
    ) -> Result<ArchiveId> {
        let id = new_id();
        sql!(
            "INSERT INTO archives (id, kind, owner, git_ref, version, name, sha256, size, job_id, attempt_id,
                                   overwrites, created_at, used_at, expires_at, extends)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $12, $13, $14)",
            id,
            kind_of(new),
            pass.owner,
            pass.git_ref,
            new.cache_version.as_deref().unwrap_or_default(),
            new.name,
            new.checksum.sha256,
            new.checksum.size,
            pass.job,
            pass.attempt,
            new.overwrite,
            now,
            life.map(|life| now + life),
            new.extends
        )
        .execute(&self.pool)
        .await?;
        Ok(id)
    }

    pub(crate) async fn announced(&self, pass: &Pass, id: ArchiveId) -> Result<Option<NewArchive>> {
        let upload =
            sql!("SELECT * FROM archives WHERE id = $1 AND attempt_id = $2 AND is_stored = 0", id, pass.attempt);
        let Some(row) = upload.fetch_optional(&self.pool).await? else { return Ok(None) };
        let Archive { name, checksum, .. } = archive_of(&row)?;
        let cache_version = Some(row.field::<String>("version")?).filter(|version| !version.is_empty());
        Ok(Some(NewArchive {
            name,
            cache_version,
            transcript: row.field::<String>("kind")? == "transcript",
            checksum,
            overwrite: row.field("overwrites")?,
            retention_days: None,
            extends: row.field("extends")?,
        }))
    }

    /// How many its job has, stored or not.
    pub(crate) async fn archives_of_job(&self, pass: &Pass) -> Result<u64> {
        sql!("SELECT COUNT(*) AS count FROM archives WHERE job_id = $1", pass.job)
            .fetch_one(&self.pool)
            .await?
            .field("count")
    }

    /// The stored one that has its name, and whether that is this very upload, whose answer was lost.
    pub(crate) async fn namesake(
        &self,
        pass: &Pass,
        new: &NewArchive,
        now: Timestamp,
    ) -> Result<Option<(ArchiveId, bool)>> {
        let Some(row) = &find_namesake(&self.pool, pass, new, now).await? else { return Ok(None) };
        let is_same =
            row.field::<AttemptId>("attempt_id")? == pass.attempt && archive_of(row)?.checksum == new.checksum;
        Ok((is_same || stands_in_the_way(row, pass, new)?).then_some((row.field("id")?, is_same)))
    }

    /// Its blob is whole. Tells whether it has got its name; otherwise it is deleted.
    pub(crate) async fn shelve(
        &self,
        pass: &Pass,
        id: ArchiveId,
        new: &NewArchive,
        max_cache_bytes: u64,
        now: Timestamp,
    ) -> Result<bool> {
        let mut shelf = self.shelf().await?;
        let lease = sql!("SELECT attempt_id FROM leases WHERE attempt_id = $1", pass.attempt);
        let mut may_stay = lease.fetch_optional(&mut shelf.db).await?.is_some();
        let (mut replaced, mut now) = (Vec::new(), now);
        if let Some(row) = &find_namesake(&mut shelf.db, pass, new, now).await? {
            // The newest of a name is the one that counts.
            now = now.max(row.field::<Timestamp>("created_at")? + Duration::from_millis(1));
            may_stay &= !stands_in_the_way(row, pass, new)?;
            // Another job's artifact is only hidden: a re-run may take that job over, and not this one.
            if new.cache_version.is_some() || row.field::<JobId>("job_id")? == pass.job {
                replaced.push(row.field("id")?);
            }
        }
        if may_stay {
            let store = sql!("UPDATE archives SET is_stored = 1, created_at = $2, used_at = $2 WHERE id = $1", id, now);
            may_stay = store.execute(&mut shelf.db).await? == 1;
        }
        shelf.delete(if may_stay { replaced } else { vec![id] }).await?;
        if new.cache_version.is_some() {
            shelf.evict_beyond(&pass.owner, max_cache_bytes).await?;
        }
        shelf.commit().await.map(|()| may_stay)
    }

    pub(crate) async fn delete_archives(&self, archives: Vec<ArchiveId>) -> Result<()> {
        let mut shelf = self.shelf().await?;
        shelf.delete(archives).await?;
        shelf.commit().await
    }

    /// Deletes some that have expired, were never finished or are of a repository that is gone. Tells whether any.
    pub(crate) async fn prune_archives(&self, now: Timestamp) -> Result<bool> {
        let old = sql!(
            "SELECT id FROM archives WHERE expires_at <= $1
             UNION SELECT id FROM archives WHERE is_stored = 0 AND created_at <= $2
             UNION SELECT id FROM archives WHERE kind = 'cache' AND owner NOT LIKE 'named %'
                                           AND owner NOT IN (SELECT id FROM repos UNION SELECT id FROM removed_repos
                                                             WHERE removed_at > $3)
             LIMIT 100",
            now,
            now - UPLOAD_LIFE,
            now - ORPHANED_CACHE_LIFE
        );
        let old = ids(old.fetch_all(&self.pool).await?)?;
        if old.is_empty() { Ok(false) } else { self.delete_archives(old).await.map(|()| true) }
    }

    /// Nobody has its id before its blob is whole.
    pub(crate) async fn announce_overlay(&self, checksum: &Checksum, now: Timestamp) -> Result<ArchiveId> {
        let id = new_id();
        sql!(
            "INSERT INTO archives (id, kind, owner, git_ref, version, name, sha256, size, overwrites, is_stored,
                                   created_at, used_at, expires_at)
             VALUES ($1, 'overlay', '', '', '', '', $2, $3, 0, 1, $4, $4, $5)",
            id,
            checksum.sha256,
            checksum.size,
            now,
            now + OVERLAY_LIFE
        )
        .execute(&self.pool)
        .await?;
        Ok(id)
    }

    /// For a run's row. `None` where there is no such overlay.
    pub(crate) async fn seal_overlay(&self, overlay: &Overlay) -> Result<Option<Vec<u8>>> {
        let known = sql!(
            "SELECT id FROM archives WHERE id = $1 AND kind = 'overlay' AND sha256 = $2",
            overlay.id,
            overlay.checksum.sha256
        );
        let known = known.fetch_optional(&self.pool).await?;
        known.map(|_| self.vault.seal(OVERLAY_PLACE, &Secret::new(json(overlay)?))).transpose()
    }

    pub(super) fn overlay_of(&self, run: &Row) -> Result<Option<Overlay>> {
        let unseal = |sealed: Vec<u8>| {
            let overlay =
                self.vault.unseal(OVERLAY_PLACE, &sealed).and_then(|it| serde_json::from_str(it.expose()).ok());
            overlay.ok_or_else(|| Error::Damaged {
                what: "overlay",
                cause: "it was encrypted under another key".to_owned(),
            })
        };
        run.field::<Option<_>>("overlay")?.map(unseal).transpose()
    }

    async fn shelf(&self) -> Result<Shelf<'_>> {
        let mut db = self.begin().await?;
        sql!("UPDATE counters SET value = value + 1 WHERE name = 'archives'").execute(&mut db).await?;
        Ok(Shelf { store: self, db })
    }
}

impl Shelf<'_> {
    /// Their blobs follow, also after a restart.
    pub(super) async fn delete(&mut self, archives: Vec<ArchiveId>) -> Result<()> {
        for id in archives {
            sql!("DELETE FROM archives WHERE id = $1", id).execute(&mut self.db).await?;
            sql!("INSERT INTO doomed_blobs (blob_key) VALUES ($1) ON CONFLICT DO NOTHING", blob_of(id))
                .execute(&mut self.db)
                .await?;
        }
        Ok(())
    }

    async fn commit(self) -> Result<()> {
        self.db.commit().await?;
        self.store.watchers.notify(&Topic::Archive);
        Ok(())
    }
}

fn kind_of(new: &NewArchive) -> &'static str {
    match new.cache_version {
        Some(_) => "cache",
        None if new.transcript => "transcript",
        None => "artifact",
    }
}

/// The newest stored one of its name.
async fn find_namesake(db: impl Executor, pass: &Pass, new: &NewArchive, now: Timestamp) -> Result<Option<Row>> {
    let query = match &new.cache_version {
        Some(version) => sql!(
            "SELECT * FROM archives
             WHERE kind = 'cache' AND owner = $1 AND git_ref = $2 AND version = $3 AND name = $4 AND is_stored = 1",
            pass.owner,
            pass.git_ref,
            version,
            new.name
        ),
        None => sql!(
            "SELECT a.* FROM jobs j JOIN archives a ON a.job_id = COALESCE(j.reused_from, j.id)
             WHERE j.run_id = $1 AND a.kind = $4 AND a.name = $2 AND a.is_stored = 1
             AND (a.expires_at IS NULL OR a.expires_at > $3) ORDER BY a.created_at DESC",
            pass.run,
            new.name,
            now,
            kind_of(new)
        ),
    };
    query.fetch_optional(db).await
}

/// The artifact of a job's earlier attempt does not: a retry makes it anew.
fn stands_in_the_way(stored: &Row, pass: &Pass, new: &NewArchive) -> Result<bool> {
    if let Some(extended) = new.extends {
        return Ok(stored.field::<ArchiveId>("id")? != extended);
    }
    let is_of_earlier_try =
        stored.field::<JobId>("job_id")? == pass.job && stored.field::<AttemptId>("attempt_id")? != pass.attempt;
    Ok(!(new.overwrite || (new.cache_version.is_none() && is_of_earlier_try)))
}

pub(super) fn archive_of(row: &Row) -> Result<Archive> {
    let checksum = Checksum { sha256: row.field("sha256")?, size: row.field("size")? };
    Ok(Archive { id: row.field("id")?, name: row.field("name")?, checksum })
}
