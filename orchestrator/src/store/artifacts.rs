//! The artifacts of a run, with those of the jobs that it has taken over.

use towline_protocol::{ArchiveId, RunId, Timestamp, archive::Artifact};

use super::{
    Pass, Result, Store,
    archives::archive_of,
    column::{Fields, sql},
    driver::Row,
};

impl Store {
    /// By their names, and the newest of each.
    pub(crate) async fn artifacts(&self, run: RunId, now: Timestamp) -> Result<Vec<Artifact>> {
        let rows = sql!(
            "SELECT a.* FROM jobs j JOIN archives a ON a.job_id = COALESCE(j.reused_from, j.id)
             WHERE j.run_id = $1 AND a.kind = 'artifact' AND a.is_stored = 1 AND a.expires_at > $2
             ORDER BY a.name, a.created_at DESC",
            run,
            now
        );
        let mut artifacts = rows.fetch_all(&self.pool).await?.iter().map(artifact_of).collect::<Result<Vec<_>>>()?;
        artifacts.dedup_by(|older, newer| older.archive.name == newer.archive.name);
        Ok(artifacts)
    }

    /// A run's newest re-run, or else that run: they have one `github.run_id`.
    pub(crate) async fn last_rerun(&self, run: RunId) -> Result<RunId> {
        let newest = sql!(
            "WITH RECURSIVE tries (id) AS (SELECT id FROM runs WHERE id = $1
                                           UNION SELECT r.id FROM runs r JOIN tries t ON r.rerun_of = t.id)
             SELECT id FROM runs WHERE id IN (SELECT id FROM tries) ORDER BY number DESC LIMIT 1",
            run
        );
        newest.fetch_optional(&self.pool).await?.map_or(Ok(run), |row| row.field("id"))
    }

    /// Whether an attempt may have the artifacts of another run, which is of the repository with this name.
    pub(crate) async fn may_read_runs_of(&self, pass: &Pass, repo: &str) -> Result<bool> {
        let is_shared = async || Result::Ok(self.repo_named(repo).await?.is_some_and(|it| it.is_open_to(&pass.repo)));
        Ok(!pass.is_fork && (pass.repo == repo || is_shared().await?))
    }

    pub(super) async fn is_of_open_run(&self, pass: &Pass, artifact: ArchiveId, now: Timestamp) -> Result<bool> {
        let run = sql!(
            "SELECT r.repo FROM archives a JOIN jobs j ON j.id = a.job_id JOIN runs r ON r.id = j.run_id
             WHERE a.id = $1 AND a.expires_at > $2",
            artifact,
            now
        );
        let Some(run) = run.fetch_optional(&self.pool).await? else { return Ok(false) };
        self.may_read_runs_of(pass, &run.field::<String>("repo")?).await
    }

    pub(crate) async fn artifact(&self, id: ArchiveId, now: Timestamp) -> Result<Option<Artifact>> {
        let artifact = sql!(
            "SELECT * FROM archives WHERE id = $1 AND kind = 'artifact' AND is_stored = 1 AND expires_at > $2",
            id,
            now
        );
        artifact.fetch_optional(&self.pool).await?.as_ref().map(artifact_of).transpose()
    }
}

fn artifact_of(row: &Row) -> Result<Artifact> {
    Ok(Artifact {
        archive: archive_of(row)?,
        job_id: row.field("job_id")?,
        created_at: row.field("created_at")?,
        expires_at: row.field("expires_at")?,
    })
}
