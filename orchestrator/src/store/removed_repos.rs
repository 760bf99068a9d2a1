//! What a removed repository leaves behind: its secrets, variables and caches, for one with the same address.

use towline_protocol::{RepoId, Timestamp};

use super::{
    Result,
    column::{Fields, sql},
    driver::Transaction,
};
use crate::repo::Settings;

/// For a repository that is being added. What has been set under its name since the removal was meant for it.
pub(super) async fn hand_down(db: &mut Transaction, heir: RepoId, name: &str, settings: &Settings) -> Result<()> {
    // The newest first, since only that one can still have its settings under the name.
    let removed = sql!("SELECT * FROM removed_repos WHERE name = $1 ORDER BY is_parked, removed_at DESC", name);
    for row in removed.fetch_all(&mut *db).await? {
        let (id, removed_at) = (row.field::<RepoId>("id")?, row.field::<Timestamp>("removed_at")?);
        let statements = if settings.has_address_of(&row.json("settings")?) {
            [
                sql!(
                    "INSERT INTO settings (is_secret, repo, name, value, updated_at)
                     SELECT is_secret, $2, name, value, updated_at FROM parked_settings WHERE repo_id = $1
                     ON CONFLICT DO NOTHING",
                    id,
                    name
                ),
                sql!("UPDATE archives SET owner = $2 WHERE kind = 'cache' AND owner = $1", id, heir),
                sql!("DELETE FROM removed_repos WHERE id = $1", id),
            ]
        } else if !row.field::<bool>("is_parked")? {
            [
                sql!(
                    "INSERT INTO parked_settings (repo_id, is_secret, name, value, updated_at)
                     SELECT $1, is_secret, name, value, updated_at FROM settings WHERE repo = $2 AND updated_at <= $3",
                    id,
                    name,
                    removed_at
                ),
                sql!("DELETE FROM settings WHERE repo = $1 AND updated_at <= $2", name, removed_at),
                sql!("UPDATE removed_repos SET is_parked = 1 WHERE id = $1", id),
            ]
        } else {
            continue;
        };
        for statement in statements {
            statement.execute(&mut *db).await?;
        }
    }
    Ok(())
}
