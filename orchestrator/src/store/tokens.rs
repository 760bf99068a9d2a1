//! Tokens. Only their hashes are stored.

use towline_protocol::{
    Role, Secret, Timestamp, TokenId,
    api::{CreatedToken, Token},
};

use super::{
    Result, Store, Topic,
    column::{Fields, ids, sql},
    driver::Row,
    new_id,
};
use crate::credentials::{generate_token, hash};

const SHORTEST_SAFE_TOKEN: usize = 16;

impl Store {
    pub(crate) async fn create_token(&self, name: &str, role: Role, now: Timestamp) -> Result<CreatedToken> {
        let (id, token) = (new_id(), generate_token()?);
        sql!(
            "INSERT INTO tokens (id, name, role, hash, configured, created_at) VALUES ($1, $2, $3, $4, 0, $5)",
            id,
            name,
            role,
            hash(token.expose()),
            now
        )
        .execute(&self.pool)
        .await?;
        Ok(CreatedToken { id, token })
    }

    /// Stores `configured` in place of the token that was configured before. Where that leaves no admin
    /// token in force, makes one and returns it.
    pub(crate) async fn ensure_admin_token(
        &self,
        configured: Option<&Secret>,
        now: Timestamp,
    ) -> Result<Option<Secret>> {
        if let Some(token) = configured {
            if token.expose().len() < SHORTEST_SAFE_TOKEN {
                tracing::warn!(
                    "TOWLINE_ADMIN_TOKEN could be guessed; give it at least {SHORTEST_SAFE_TOKEN} random characters"
                );
            }
            let hash = hash(token.expose());
            let mut transaction = self.begin().await?;
            sql!("DELETE FROM tokens WHERE configured = 1 AND hash <> $1 AND revoked_at IS NULL", hash)
                .execute(&mut transaction)
                .await?;
            // A revoked token stays revoked, also while it is still configured.
            sql!(
                "INSERT INTO tokens (id, name, role, hash, configured, created_at)
                 VALUES ($1, 'admin', 'admin', $2, 1, $3)
                 ON CONFLICT (hash) DO NOTHING",
                new_id::<TokenId>(),
                hash,
                now
            )
            .execute(&mut transaction)
            .await?;
            transaction.commit().await?;
            if !matches!(self.token(&hash).await?, Some((Role::Admin, _))) {
                tracing::warn!("TOWLINE_ADMIN_TOKEN is revoked, or is a token of another role; give it a new value");
            }
        }
        let admin = sql!("SELECT id FROM tokens WHERE role = 'admin' AND revoked_at IS NULL LIMIT 1");
        if admin.fetch_optional(&self.pool).await?.is_some() {
            return Ok(None);
        }
        Ok(Some(self.create_token("admin", Role::Admin, now).await?.token))
    }

    /// Of those in force.
    pub(crate) async fn token_hashes(&self) -> Result<Vec<String>> {
        ids(sql!("SELECT hash AS id FROM tokens WHERE revoked_at IS NULL").fetch_all(&self.pool).await?)
    }

    /// Its role and its name. `None` for a token that is unknown or revoked.
    pub(crate) async fn token(&self, hash: &str) -> Result<Option<(Role, String)>> {
        let token = sql!("SELECT role, name FROM tokens WHERE hash = $1 AND revoked_at IS NULL", hash);
        token.fetch_optional(&self.pool).await?.map(|row| Ok((row.field("role")?, row.field("name")?))).transpose()
    }

    /// Tells whether there is such a token.
    pub(crate) async fn revoke_token(&self, id: TokenId, now: Timestamp) -> Result<bool> {
        let mut transaction = self.begin().await?;
        let revoke =
            sql!("UPDATE tokens SET revoked_at = COALESCE(revoked_at, $2) WHERE id = $1 RETURNING hash", id, now);
        let Some(row) = revoke.fetch_optional(&mut transaction).await? else { return Ok(false) };
        transaction.commit().await?;
        self.watchers.notify(&Topic::Revoked(row.field("hash")?));
        Ok(true)
    }

    /// Newest first, from behind `before`.
    pub(crate) async fn tokens(&self, before: TokenId, limit: usize) -> Result<Vec<Token>> {
        let tokens = sql!(
            "SELECT id, name, role, created_at, revoked_at FROM tokens WHERE id < $1 ORDER BY id DESC LIMIT $2",
            before,
            limit
        );
        tokens.fetch_all(&self.pool).await?.iter().map(token).collect()
    }
}

fn token(row: &Row) -> Result<Token> {
    Ok(Token {
        id: row.field("id")?,
        name: row.field("name")?,
        role: row.field("role")?,
        created_at: row.field("created_at")?,
        revoked_at: row.field("revoked_at")?,
    })
}
