//! The artifacts of a run, with those of the jobs that it has taken over.

use towline_protocol::{ArchiveId, RunId, Timestamp, archive::Artifact};

use super::{
    Result, Store,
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
