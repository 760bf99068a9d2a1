//! Browsers that are signed in, and the one-time links that sign them in. Only hashes are stored.

use std::time::Duration;

use towline_protocol::{Secret, Timestamp};

use super::{
    Result, Store, Topic,
    column::{Fields, ids, sql},
};
use crate::credentials::{generate_token, hash};

pub(crate) const SESSION_LIFE: Duration = Duration::from_secs(30 * 24 * 60 * 60);
const LINK_LIFE: Duration = Duration::from_secs(10 * 60);
/// Past this, those that would end soonest give way.
const MAX_FOR_A_TOKEN: u64 = 1_000;

impl Store {
    /// Returns the cookie's value; with `next`, the code of a link that opens that page.
    pub(crate) async fn open_session(&self, token_hash: &str, next: Option<&str>, now: Timestamp) -> Result<Secret> {
        let (secret, mut transaction) = (generate_token()?, self.begin().await?);
        sql!(
            "DELETE FROM sessions WHERE token_hash = $1 AND hash NOT IN
                 (SELECT hash FROM sessions WHERE token_hash = $1 ORDER BY expires_at DESC LIMIT $2)",
            token_hash,
            MAX_FOR_A_TOKEN
        )
        .execute(&mut transaction)
        .await?;
        sql!(
            "INSERT INTO sessions (hash, token_hash, next, expires_at) VALUES ($1, $2, $3, $4)",
            hash(secret.expose()),
            token_hash,
            next,
            now + if next.is_some() { LINK_LIFE } else { SESSION_LIFE }
        )
        .execute(&mut transaction)
        .await?;
        transaction.commit().await?;
        Ok(secret)
    }

    /// Uses a link up, and returns the hash of its token and its page.
    pub(crate) async fn redeem_link(&self, code: &str, now: Timestamp) -> Result<Option<(String, String)>> {
        let mut transaction = self.begin().await?;
        let redeem = sql!(
            "DELETE FROM sessions WHERE hash = $1 AND next IS NOT NULL AND expires_at > $2 RETURNING token_hash, next",
            hash(code),
            now
        );
        let link = redeem.fetch_optional(&mut transaction).await?;
        transaction.commit().await?;
        link.map(|row| Ok((row.field("token_hash")?, row.field("next")?))).transpose()
    }

    /// The hash of its token.
    pub(crate) async fn session(&self, hash: &str, now: Timestamp) -> Result<Option<String>> {
        let session = sql!(
            "SELECT token_hash AS id FROM sessions WHERE hash = $1 AND next IS NULL AND expires_at > $2",
            hash,
            now
        );
        Ok(ids(session.fetch_all(&self.pool).await?)?.pop())
    }

    pub(crate) async fn close_session(&self, hash: &str) -> Result<()> {
        sql!("DELETE FROM sessions WHERE hash = $1", hash).execute(&self.pool).await?;
        self.watchers.notify(&Topic::Revoked(hash.to_owned()));
        Ok(())
    }

    pub(crate) async fn prune_sessions(&self, now: Timestamp) -> Result<()> {
        sql!("DELETE FROM sessions WHERE expires_at <= $1", now).execute(&self.pool).await?;
        Ok(())
    }

    /// Of the oldest admin token in force, which outlasts this process as its own token does not.
    pub(crate) async fn admin_token_hash(&self) -> Result<Option<String>> {
        let admin = sql!(
            "SELECT hash AS id FROM tokens WHERE role = 'admin' AND revoked_at IS NULL ORDER BY created_at LIMIT 1"
        );
        Ok(ids(admin.fetch_all(&self.pool).await?)?.pop())
    }
}
