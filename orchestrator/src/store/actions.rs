//! The commits that actions' refs stand for, and the archives of those commits.

use std::time::Duration;

use towline_protocol::{
    ArchiveId, RunId, Timestamp,
    archive::{Archive, Checksum},
};

use super::{
    Result, Store,
    archives::archive_of,
    change::Change,
    column::{Fields, sql},
    driver::Row,
    new_id,
};

/// From its last use.
const ACTION_LIFE: Duration = Duration::from_secs(90 * 24 * 60 * 60);
/// So that most uses write nothing.
const USE_PRECISION: Duration = Duration::from_secs(24 * 60 * 60);

/// What a ref stands for in one run.
#[derive(Clone)]
pub(crate) struct Pin {
    pub(crate) sha: String,
    pub(crate) warning: Option<String>,
}

impl Store {
    pub(crate) async fn pinned_action(&self, run: RunId, uses: &str) -> Result<Option<Pin>> {
        let pin = sql!("SELECT sha, warning FROM run_actions WHERE run_id = $1 AND uses = $2", run, uses);
        pin.fetch_optional(&self.pool).await?.as_ref().map(pin_of).transpose()
    }

    /// Lets the run read the commit from `source`. Returns the pin that stands, which is the first.
    pub(crate) async fn pin_action(&self, run: RunId, uses: &str, source: &str, pin: &Pin) -> Result<Pin> {
        let mut transaction = self.begin().await?;
        let pinned = sql!(
            "INSERT INTO run_actions (run_id, uses, source, sha, warning) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (run_id, uses) DO UPDATE SET source = excluded.source RETURNING sha, warning",
            run,
            uses,
            source,
            pin.sha,
            pin.warning
        );
        let pin = pin_of(&pinned.fetch_one(&mut transaction).await?)?;
        transaction.commit().await.map(|()| pin)
    }

    /// Where a ref stood at its last use by `repo`, or else by any.
    pub(crate) async fn last_commit_of(&self, source: &str, git_ref: &str, repo: &str) -> Result<Option<String>> {
        let last = sql!(
            "SELECT sha FROM action_refs WHERE source = $1 AND git_ref = $2
             ORDER BY repo = $3 DESC, used_at DESC LIMIT 1",
            source,
            git_ref,
            repo
        );
        last.fetch_optional(&self.pool).await?.map(|row| row.field("sha")).transpose()
    }

    pub(crate) async fn note_commit_of(
        &self,
        (source, git_ref, repo): (&str, &str, &str),
        sha: &str,
        now: Timestamp,
    ) -> Result<()> {
        let note = sql!(
            "INSERT INTO action_refs (source, git_ref, repo, sha, used_at) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (source, git_ref, repo) DO UPDATE SET sha = excluded.sha, used_at = excluded.used_at",
            source,
            git_ref,
            repo,
            sha,
            now
        );
        note.execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn prune_action_refs(&self, now: Timestamp) -> Result<()> {
        sql!("DELETE FROM action_refs WHERE used_at < $1", now - ACTION_LIFE * 4).execute(&self.pool).await.map(drop)
    }

    /// It is then kept for longer.
    pub(crate) async fn action_archive(&self, source: &str, sha: &str, now: Timestamp) -> Result<Option<Archive>> {
        let archive = sql!(
            "SELECT * FROM archives WHERE kind = 'action' AND owner = $1 AND name = $2 AND is_stored = 1
             ORDER BY id LIMIT 1",
            source,
            sha
        );
        let Some(row) = archive.fetch_optional(&self.pool).await? else { return Ok(None) };
        let archive = archive_of(&row)?;
        if row.field::<Timestamp>("used_at")? < now - USE_PRECISION {
            self.keep_action(archive.id, now).await?;
        }
        Ok(Some(archive))
    }

    /// Makes the row of a blob that is to come.
    pub(crate) async fn announce_action(
        &self,
        source: &str,
        sha: &str,
        checksum: &Checksum,
        now: Timestamp,
    ) -> Result<ArchiveId> {
        let id = new_id();
        let insert = sql!(
            "INSERT INTO archives (id, kind, owner, git_ref, version, name, sha256, size, overwrites, created_at, used_at)
             VALUES ($1, 'action', $2, '', '', $3, $4, $5, 0, $6, $6)",
            id,
            source,
            sha,
            checksum.sha256,
            checksum.size,
            now
        );
        insert.execute(&self.pool).await.map(|_| id)
    }

    /// Its blob is whole.
    pub(crate) async fn keep_action(&self, id: ArchiveId, now: Timestamp) -> Result<()> {
        let keep = sql!(
            "UPDATE archives SET is_stored = 1, used_at = $2, expires_at = $3 WHERE id = $1",
            id,
            now,
            now + ACTION_LIFE
        );
        keep.execute(&self.pool).await.map(drop)
    }

    pub(super) async fn has_pinned(&self, run: RunId, archive: &Row) -> Result<bool> {
        let pin = sql!(
            "SELECT sha FROM run_actions WHERE run_id = $1 AND source = $2 AND sha = $3",
            run,
            archive.field::<String>("owner")?,
            archive.field::<String>("name")?
        );
        Ok(pin.fetch_optional(&self.pool).await?.is_some())
    }
}

impl Change<'_> {
    /// A re-run has the same commits. Whether it may read them is decided anew.
    pub(super) async fn copy_pins(&mut self, earlier: RunId) -> Result<()> {
        let copy = sql!(
            "INSERT INTO run_actions (run_id, uses, source, sha, warning)
             SELECT $1, uses, '', sha, warning FROM run_actions WHERE run_id = $2",
            self.run,
            earlier
        );
        copy.execute(self.db()).await.map(drop)
    }
}

fn pin_of(row: &Row) -> Result<Pin> {
    Ok(Pin { sha: row.field("sha")?, warning: row.field("warning")? })
}
