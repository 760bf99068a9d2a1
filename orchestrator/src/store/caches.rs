//! Which cache entry an attempt gets, and which give way.

use towline_protocol::{
    ArchiveId, Timestamp,
    archive::{Archive, CacheQuery},
};

use super::{
    Pass, Result, Store,
    archives::{Shelf, archive_of},
    column::{Fields, ids, sql},
};

/// For one repository, however small they are.
const MAX_ENTRIES: u64 = 10_000;

impl Store {
    /// As on GitHub: all keys on one ref before any on the next, and for a key its own entry before the newest that
    /// begins with it.
    pub(crate) async fn find_cache(&self, pass: &Pass, query: &CacheQuery, now: Timestamp) -> Result<Option<Archive>> {
        for git_ref in self.cache_refs(pass).await? {
            for key in &query.keys {
                let entry = sql!(
                    "SELECT * FROM archives WHERE kind = 'cache' AND owner = $1 AND git_ref = $2 AND version = $3
                     AND is_stored = 1 AND substr(name, 1, length($4)) = $4
                     ORDER BY name = $4 DESC, created_at DESC, id DESC LIMIT 1",
                    pass.owner,
                    git_ref,
                    query.version,
                    key
                );
                if let Some(entry) = entry.fetch_optional(&self.pool).await?.as_ref().map(archive_of).transpose()? {
                    sql!("UPDATE archives SET used_at = $2 WHERE id = $1", entry.id, now).execute(&self.pool).await?;
                    return Ok(Some(entry));
                }
            }
        }
        Ok(None)
    }

    /// Does nothing to an archive that is no cache entry.
    pub(crate) async fn evict(&self, id: ArchiveId) -> Result<()> {
        let entry = sql!("SELECT id FROM archives WHERE id = $1 AND kind = 'cache'", id).fetch_all(&self.pool).await?;
        self.delete_archives(ids(entry)?).await
    }

    /// Its own, a pull request's base branch, and the default branch.
    pub(super) async fn cache_refs(&self, pass: &Pass) -> Result<Vec<String>> {
        let mut base = None;
        if pass.git_ref.starts_with("refs/pull/") {
            let plan = sql!("SELECT contexts FROM run_plans WHERE run_id = $1", pass.run).fetch_one(&self.pool).await?;
            base = plan.json::<serde_json::Value>("contexts")?["github"]["base_ref"].as_str().map(str::to_owned);
        }
        let branches = base.iter().chain(&pass.default_branch).map(|branch| format!("refs/heads/{branch}"));
        let mut refs: Vec<_> = [pass.git_ref.clone()].into_iter().chain(branches).collect();
        refs.dedup();
        Ok(refs)
    }
}

impl Shelf<'_> {
    /// Those that were used last stay.
    pub(super) async fn evict_beyond(&mut self, owner: &str, max_bytes: u64) -> Result<()> {
        let surplus = sql!(
            "SELECT id FROM (SELECT id, SUM(size) OVER newer AS bytes, COUNT(*) OVER newer AS entries
                             FROM archives WHERE kind = 'cache' AND owner = $1 AND is_stored = 1
                             WINDOW newer AS (ORDER BY used_at DESC, id DESC)) AS sums
             WHERE bytes > $2 OR entries > $3",
            owner,
            max_bytes,
            MAX_ENTRIES
        );
        let surplus = ids(surplus.fetch_all(&mut self.db).await?)?;
        self.delete(surplus).await
    }
}
