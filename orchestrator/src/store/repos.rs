//! Repositories, and which of their workflows are disabled.

use towline_protocol::{Forge, RepoId, Secret, Timestamp};

use super::{
    Result, Store, Topic,
    column::{Fields, agenda, ids, json, sql},
    driver::{Row, Transaction},
    new_id, removed_repos,
};
use crate::repo::{Repo, Secrets, Settings};

pub(super) const MAX_ERROR_BYTES: usize = 2_000;

impl Store {
    /// `None` where the name is taken.
    pub(crate) async fn add_repo(
        &self,
        name: &str,
        settings: &Settings,
        secrets: &Secrets,
        now: Timestamp,
    ) -> Result<Option<RepoId>> {
        let (id, mut transaction) = (new_id(), self.begin().await?);
        let insert = sql!(
            "INSERT INTO repos (id, name, settings, secrets, created_at) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT DO NOTHING",
            id,
            name,
            json(settings)?,
            self.seal(id, secrets)?,
            now
        );
        if insert.execute(&mut transaction).await? == 0 {
            return Ok(None);
        }
        removed_repos::hand_down(&mut transaction, id, name, settings).await?;
        transaction.commit().await?;
        self.watchers.notify(&Topic::Surveys);
        Ok(Some(id))
    }

    /// All that has been waiting for a better address or token is tried again at once.
    pub(crate) async fn change_repo(
        &self,
        repo: &Repo,
        settings: &Settings,
        secrets: &Secrets,
        now: Timestamp,
    ) -> Result<()> {
        let mut transaction = self.begin().await?;
        let statements = [
            sql!(
                "UPDATE repos SET settings = $2, secrets = $3, edits = edits + 1, paused_until = 0,
                     default_branch = NULL, refused_at = NULL, poll_at = 0, poll_error = NULL
                 WHERE id = $1",
                repo.id,
                json(settings)?,
                self.seal(repo.id, secrets)?
            ),
            sql!("UPDATE statuses SET due_at = $2 WHERE repo_id = $1", repo.id, now),
            sql!("UPDATE deliveries SET due_at = $2 WHERE repo = $1 AND status = 'pending'", repo.name, now),
        ];
        for statement in statements {
            statement.execute(&mut transaction).await?;
        }
        // Or the next poll would build all that is at the new address, or has been pushed while there were no polls.
        if !settings.has_address_of(&repo.settings) || repo.poll_interval().is_none() {
            sql!("DELETE FROM known_refs WHERE repo_id = $1", repo.id).execute(&mut transaction).await?;
        }
        ask_for_survey(&mut transaction, repo.id).await?;
        transaction.commit().await?;
        [Topic::Surveys, Topic::Statuses, Topic::Deliveries].iter().for_each(|topic| self.watchers.notify(topic));
        Ok(())
    }

    /// As its host has said, until a delivery says otherwise.
    pub(crate) async fn note_forge(&self, repo: &Repo, forge: Forge) -> Result<()> {
        let note = sql!("UPDATE repos SET seen_forge = $2 WHERE id = $1 AND seen_forge IS NULL", repo.id, forge);
        note.execute(&self.pool).await.map(drop)
    }

    /// Its runs stay, and so do the secrets and variables under its name.
    pub(crate) async fn remove_repo(&self, repo: &Repo, now: Timestamp) -> Result<()> {
        let mut transaction = self.begin().await?;
        let statements = [
            sql!("UPDATE repos SET removed = 1 WHERE id = $1", repo.id),
            sql!(
                "INSERT INTO removed_repos (id, name, settings, removed_at)
                 SELECT id, name, settings, $2 FROM repos WHERE id = $1 ON CONFLICT DO NOTHING",
                repo.id,
                now
            ),
            sql!("DELETE FROM schedules WHERE repo_id = $1", repo.id),
            sql!("DELETE FROM deliveries WHERE repo = $1", repo.name),
        ];
        for statement in statements {
            statement.execute(&mut transaction).await?;
        }
        transaction.commit().await?;
        self.watchers.notify(&Topic::Overview);
        Ok(())
    }

    /// Deletes the removed repositories that have nothing more to report, and returns all that are in use.
    pub(crate) async fn purge_repos(&self) -> Result<Vec<RepoId>> {
        sql!(
            "DELETE FROM repos WHERE removed = 1 AND NOT EXISTS (SELECT 1 FROM statuses WHERE repo_id = repos.id)
             AND NOT EXISTS (SELECT 1 FROM runs WHERE finished_at IS NULL AND repo_id = repos.id)"
        )
        .execute(&self.pool)
        .await?;
        ids(sql!("SELECT id FROM repos WHERE removed = 0").fetch_all(&self.pool).await?)
    }

    pub(crate) async fn repo_named(&self, name: &str) -> Result<Option<Repo>> {
        let repo = sql!("SELECT * FROM repos WHERE name = $1 AND removed = 0", name);
        repo.fetch_optional(&self.pool).await?.map(|row| self.repo_of(&row)).transpose()
    }

    /// Also one that has been removed.
    pub(crate) async fn repo(&self, id: RepoId) -> Result<Option<Repo>> {
        let repo = sql!("SELECT * FROM repos WHERE id = $1", id);
        repo.fetch_optional(&self.pool).await?.map(|row| self.repo_of(&row)).transpose()
    }

    pub(crate) async fn all_repos(&self) -> Result<Vec<Repo>> {
        let repos = sql!("SELECT * FROM repos WHERE removed = 0 ORDER BY id");
        repos.fetch_all(&self.pool).await?.iter().map(|row| self.repo_of(row)).collect()
    }

    /// Newest first, from behind `before`.
    pub(crate) async fn repos(&self, before: RepoId, limit: usize) -> Result<Vec<Repo>> {
        let repos = sql!("SELECT * FROM repos WHERE removed = 0 AND id < $1 ORDER BY id DESC LIMIT $2", before, limit);
        repos.fetch_all(&self.pool).await?.iter().map(|row| self.repo_of(row)).collect()
    }

    /// The names of their files.
    pub(crate) async fn disabled_workflows(&self, repo: RepoId) -> Result<Vec<String>> {
        let files = sql!("SELECT file AS id FROM disabled_workflows WHERE repo_id = $1 ORDER BY file", repo);
        ids(files.fetch_all(&self.pool).await?)
    }

    pub(crate) async fn set_disabled(&self, repo: RepoId, file: &str, is_disabled: bool) -> Result<()> {
        let mut transaction = self.begin().await?;
        let statement = if is_disabled {
            "INSERT INTO disabled_workflows (repo_id, file) VALUES ($1, $2) ON CONFLICT DO NOTHING"
        } else {
            "DELETE FROM disabled_workflows WHERE repo_id = $1 AND file = $2"
        };
        sql!(statement, repo, file).execute(&mut transaction).await?;
        for folder in towline_workflow::FOLDERS.into_iter().filter(|_| is_disabled) {
            let delete =
                sql!("DELETE FROM schedules WHERE repo_id = $1 AND path = $2", repo, format!("{folder}/{file}"));
            delete.execute(&mut transaction).await?;
        }
        ask_for_survey(&mut transaction, repo).await?;
        transaction.commit().await?;
        self.watchers.notify(&Topic::Surveys);
        Ok(())
    }

    /// At most once a minute, since anybody can cause it.
    pub(crate) async fn note_refusal(&self, repo: &Repo, now: Timestamp) -> Result<()> {
        if repo.refused_at.is_none_or(|last| now.since(last).as_secs() >= 60) {
            sql!("UPDATE repos SET refused_at = $2 WHERE id = $1", repo.id, now).execute(&self.pool).await?;
            self.watchers.notify(&Topic::Overview);
        }
        Ok(())
    }

    pub(crate) async fn request_survey(&self, repo: RepoId) -> Result<()> {
        let mut transaction = self.begin().await?;
        ask_for_survey(&mut transaction, repo).await?;
        transaction.commit().await?;
        self.watchers.notify(&Topic::Surveys);
        Ok(())
    }

    pub(crate) async fn surveys_due(&self) -> Result<Vec<(RepoId, Timestamp)>> {
        agenda(&sql!("SELECT id AS key, survey_at AS due_at FROM repos WHERE removed = 0").fetch_all(&self.pool).await?)
    }

    /// A survey that was asked for meanwhile stays due.
    pub(crate) async fn note_survey(
        &self,
        repo: &Repo,
        default_branch: Option<&str>,
        error: Option<&str>,
        next_at: Timestamp,
    ) -> Result<()> {
        sql!(
            "UPDATE repos SET default_branch = COALESCE($3, default_branch), error = $4,
                 survey_at = CASE WHEN surveys_asked = $2 THEN $5 ELSE survey_at END
             WHERE id = $1 AND edits = $6",
            repo.id,
            repo.surveys_asked,
            default_branch,
            error.map(|error| towline_protocol::one_line(error, MAX_ERROR_BYTES)),
            next_at,
            repo.edits
        )
        .execute(&self.pool)
        .await?;
        self.watchers.notify(&Topic::Overview);
        Ok(())
    }

    fn seal(&self, id: RepoId, secrets: &Secrets) -> Result<Vec<u8>> {
        self.vault.seal(&id.to_string(), &Secret::new(json(secrets)?))
    }

    fn repo_of(&self, row: &Row) -> Result<Repo> {
        let id: RepoId = row.field("id")?;
        let secrets = self.vault.unseal(&id.to_string(), &row.field::<Vec<u8>>("secrets")?);
        Ok(Repo {
            id,
            name: row.field("name")?,
            settings: row.json("settings")?,
            secrets: secrets.and_then(|secrets| serde_json::from_str(secrets.expose()).ok()),
            seen_forge: row.field("seen_forge")?,
            has_webhook: row.field("has_webhook")?,
            poll_error: row.field("poll_error")?,
            default_branch: row.field("default_branch")?,
            error: row.field("error")?,
            refused_at: row.field("refused_at")?,
            status_error: row.field("status_error")?,
            edits: row.field("edits")?,
            surveys_asked: row.field("surveys_asked")?,
            created_at: row.field("created_at")?,
        })
    }
}

async fn ask_for_survey(db: &mut Transaction, repo: RepoId) -> Result<()> {
    sql!("UPDATE repos SET survey_at = 0, surveys_asked = surveys_asked + 1 WHERE id = $1", repo).execute(db).await?;
    Ok(())
}
