//! The tokens that have been made for jobs, which are kept only so that they can be revoked.

use serde_json::Value as Json;
use towline_protocol::{Secret, Timestamp, TokenId};
use towline_workflow::JobTemplate;

use super::{
    Pass, Result, Store,
    column::{Fields, agenda, sql},
    new_id,
};

const PLACE: &str = "the token of a job";

impl Store {
    /// As its job's workflow has written them.
    pub(crate) async fn permissions(&self, pass: &Pass) -> Result<Json> {
        let template = sql!(
            "SELECT t.template FROM jobs j JOIN job_templates t ON t.run_id = j.run_id AND t.position = j.position
             WHERE j.id = $1",
            pass.job
        );
        Ok(template.fetch_one(&self.pool).await?.json::<JobTemplate>("template")?.permissions().clone())
    }

    pub(crate) async fn add_job_token(
        &self,
        pass: &Pass,
        api_url: &str,
        token: &Secret,
        expires_at: Timestamp,
    ) -> Result<()> {
        let insert = sql!(
            "INSERT INTO job_tokens (id, attempt_id, api_url, token, expires_at, due_at) VALUES ($1, $2, $3, $4, $5, 0)",
            new_id::<TokenId>(),
            pass.attempt,
            api_url,
            self.vault.seal(PLACE, token)?,
            expires_at
        );
        insert.execute(&self.pool).await.map(drop)
    }

    /// Those whose attempts have ended.
    pub(crate) async fn job_tokens_due(&self) -> Result<Vec<(TokenId, Timestamp)>> {
        let due = sql!(
            "SELECT id AS key, due_at FROM job_tokens t
             WHERE NOT EXISTS (SELECT 1 FROM leases l WHERE l.attempt_id = t.attempt_id) ORDER BY due_at LIMIT 100"
        );
        agenda(&due.fetch_all(&self.pool).await?)
    }

    /// With the address of its forge's API. `None` where there is nothing left to revoke.
    pub(crate) async fn job_token(&self, id: TokenId, now: Timestamp) -> Result<Option<(String, Secret)>> {
        let token = sql!("SELECT api_url, token FROM job_tokens WHERE id = $1 AND expires_at > $2", id, now);
        let Some(row) = token.fetch_optional(&self.pool).await? else { return Ok(None) };
        Ok(Some(row.field("api_url")?).zip(self.vault.unseal(PLACE, &row.field::<Vec<u8>>("token")?)))
    }

    pub(crate) async fn postpone_revocation(&self, id: TokenId, until: Timestamp) -> Result<()> {
        sql!("UPDATE job_tokens SET due_at = $2 WHERE id = $1", id, until).execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn forget_job_token(&self, id: TokenId) -> Result<()> {
        sql!("DELETE FROM job_tokens WHERE id = $1", id).execute(&self.pool).await.map(drop)
    }
}
