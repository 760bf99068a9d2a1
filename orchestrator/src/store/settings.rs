//! Secrets and variables. A repository's own stand over those for all repositories, whose `repo` is empty.

use std::collections::{BTreeMap, BTreeSet};

use towline_protocol::{Secret, Timestamp, api::Setting};

use super::{
    Error, Result, Store,
    column::{Fields, sql},
    driver::{Row, Transaction},
};

/// For each kind, in one repository or for all.
const MAX_COUNT: u64 = 1_000;
/// Every run keeps a copy of its variables.
const MAX_VARIABLES_BYTES: u64 = 256 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Secret,
    Variable,
}

impl Kind {
    pub(crate) fn noun(self) -> &'static str {
        if self == Self::Secret { "secret" } else { "variable" }
    }
}

impl Store {
    /// The inner error says which limit stands in the way.
    pub(crate) async fn set_setting(
        &self,
        kind: Kind,
        repo: &str,
        name: &str,
        value: &Secret,
        now: Timestamp,
    ) -> Result<std::result::Result<(), String>> {
        let is_secret = kind == Kind::Secret;
        let stored = if is_secret { self.vault.seal(&place(repo, name), value)? } else { value.expose().into() };
        let mut transaction = self.begin().await?;
        sql!(
            "INSERT INTO settings (is_secret, repo, name, value, updated_at) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (is_secret, repo, name) DO UPDATE
             SET value = excluded.value, updated_at = excluded.updated_at",
            is_secret,
            repo,
            name,
            stored,
            now
        )
        .execute(&mut transaction)
        .await?;
        let totals = sql!(
            "SELECT COUNT(*) AS count, CAST(SUM(LENGTH(value)) AS BIGINT) AS bytes FROM settings
             WHERE is_secret = $1 AND repo = $2",
            is_secret,
            repo
        );
        let totals = totals.fetch_one(&mut transaction).await?;
        if totals.field::<u64>("count")? > MAX_COUNT {
            return Ok(Err(format!("there can be at most {MAX_COUNT} {}s here", kind.noun())));
        }
        if !is_secret && totals.field::<u64>("bytes")? > MAX_VARIABLES_BYTES {
            return Ok(Err(format!("the variables here have at most {MAX_VARIABLES_BYTES} bytes together")));
        }
        Ok(Ok(transaction.commit().await?))
    }

    /// Tells whether there was one.
    pub(crate) async fn delete_setting(&self, kind: Kind, repo: &str, name: &str) -> Result<bool> {
        let delete = sql!(
            "DELETE FROM settings WHERE is_secret = $1 AND repo = $2 AND name = $3",
            kind == Kind::Secret,
            repo,
            name
        );
        Ok(delete.execute(&self.pool).await? > 0)
    }

    /// Those that a run of `repo` would get; without it, all.
    pub(crate) async fn settings(&self, kind: Kind, repo: Option<&str>) -> Result<Vec<Setting>> {
        let settings = sql!(
            "SELECT repo, name, updated_at, CASE WHEN is_secret = 0 THEN value END AS value FROM settings
             WHERE is_secret = $1 AND (repo = '' OR repo = COALESCE($2, repo)) ORDER BY updated_at DESC, name",
            kind == Kind::Secret,
            repo
        );
        let setting = |row: &Row| {
            Ok(Setting {
                name: row.field("name")?,
                repo: Some(row.field::<String>("repo")?).filter(|repo| !repo.is_empty()),
                value: row.field::<Option<Vec<u8>>>("value")?.map(|value| String::from_utf8_lossy(&value).into_owned()),
                updated_at: row.field("updated_at")?,
            })
        };
        settings.fetch_all(&self.pool).await?.iter().map(setting).collect()
    }

    /// Those of `names` that exist.
    pub(super) async fn secrets(
        &self,
        db: &mut Transaction,
        repo: &str,
        names: &BTreeSet<String>,
    ) -> Result<BTreeMap<String, Secret>> {
        let mut secrets = BTreeMap::new();
        for name in names.iter().filter(|name| !name.contains('\0')) {
            let secret = sql!(
                "SELECT repo, value FROM settings
                 WHERE is_secret = 1 AND repo IN ('', $1) AND name = $2 ORDER BY repo DESC LIMIT 1",
                repo,
                name
            );
            let Some(row) = secret.fetch_optional(&mut *db).await? else { continue };
            let value = self.vault.unseal(&place(&row.field::<String>("repo")?, name), &row.field::<Vec<u8>>("value")?);
            let cause = || format!("{name} was encrypted under another key; restore that key, or set the secret again");
            secrets.insert(name.clone(), value.ok_or_else(|| Error::Damaged { what: "secret", cause: cause() })?);
        }
        Ok(secrets)
    }
}

/// The `vars` context.
pub(super) async fn variables(db: &mut Transaction, repo: &str) -> Result<serde_json::Value> {
    let rows =
        sql!("SELECT name, value FROM settings WHERE is_secret = 0 AND repo IN ('', $1) ORDER BY repo, name", repo);
    let variable =
        |row: &Row| Ok((row.field("name")?, String::from_utf8_lossy(&row.field::<Vec<u8>>("value")?).into()));
    rows.fetch_all(db).await?.iter().map(variable).collect::<Result<_>>().map(serde_json::Value::Object)
}

/// A name has no space, so no two places read the same.
pub(super) fn place(repo: &str, name: &str) -> String {
    format!("{name} {repo}")
}
