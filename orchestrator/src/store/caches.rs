//! Which cache entry an attempt gets, and which give way.

use towline_protocol::{
    ArchiveId, Timestamp,
    archive::{Archive, CacheEntry, CacheQuery},
};

use super::{
    Pass, Result, Store,
    archives::{Shelf, archive_of},
    column::{Fields, ids, sql},
    driver::Row,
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

    /// The entry that would keep the attempt from saving one under the first key.
    pub(crate) async fn find_own_cache(&self, pass: &Pass, query: &CacheQuery) -> Result<Option<Archive>> {
        let entry = sql!(
            "SELECT * FROM archives
             WHERE kind = 'cache' AND owner = $1 AND git_ref = $2 AND version = $3 AND name = $4 AND is_stored = 1",
            pass.owner,
            pass.git_ref,
            query.version,
            query.keys.first().map_or("", String::as_str)
        );
        entry.fetch_optional(&self.pool).await?.as_ref().map(archive_of).transpose()
    }

    /// Newest first, from behind `before`. `key` is the beginning of theirs.
    pub(crate) async fn caches(
        &self,
        (repo, key): (Option<&str>, &str),
        before: ArchiveId,
        limit: usize,
    ) -> Result<Vec<CacheEntry>> {
        let entries = sql!(
            "SELECT * FROM (SELECT a.*, COALESCE(p.name, substr(a.owner, 7)) AS repo
                            FROM archives a LEFT JOIN repos p ON p.id = a.owner
                            WHERE a.kind = 'cache' AND a.is_stored = 1 AND (p.id IS NOT NULL OR a.owner LIKE 'named %')
                           ) AS entries
             WHERE id < $1 AND ($3 = 0 OR repo = $4) AND substr(name, 1, length($5)) = $5 ORDER BY id DESC LIMIT $2",
            before,
            limit,
            repo.is_some(),
            repo.unwrap_or_default(),
            key
        );
        entries.fetch_all(&self.pool).await?.iter().map(entry_of).collect()
    }

    /// Tells whether there was such a cache entry.
    pub(crate) async fn evict(&self, id: ArchiveId) -> Result<bool> {
        let entry = sql!("SELECT id FROM archives WHERE id = $1 AND kind = 'cache'", id).fetch_all(&self.pool).await?;
        let exists = !entry.is_empty();
        self.delete_archives(ids(entry)?).await.map(|()| exists)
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

fn entry_of(row: &Row) -> Result<CacheEntry> {
    let text = |column| row.field::<String>(column).map(|text| Some(text).filter(|text| !text.is_empty()));
    Ok(CacheEntry {
        id: row.field("id")?,
        key: row.field("name")?,
        repo: text("repo")?,
        git_ref: text("git_ref")?,
        size: row.field("size")?,
        created_at: row.field("created_at")?,
        used_at: row.field("used_at")?,
    })
}
