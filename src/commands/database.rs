//! `db`.

use towline_orchestrator::{CopyError, DATABASE_FILE, Database, back_up, copy_blobs, copy_database, lock_data};

use crate::{
    arguments::{DbCommand, default_data},
    failure::Failure,
    terminal,
};

pub(super) async fn execute(command: DbCommand) -> Result<(), Failure> {
    match command {
        DbCommand::Backup { file, data, database_url } => {
            let database = database_url.filter(|url| !url.expose().is_empty()).map_or(Database::Sqlite, Database::Url);
            back_up(&database, &data.map_or_else(default_data, Ok)?, &file).await?;
            terminal::print(format!(
                "The database is in {}. Its blobs and its key for secrets are not.",
                file.display()
            ))
        }
        DbCommand::Copy { to, from: Some(file), .. } => {
            terminal::print(format!("{} rows are copied", copy_database(&file, to.expose()).await?))
        }
        DbCommand::Copy { to, data, blob_url, .. } => {
            let data = data.map_or_else(default_data, Ok)?;
            // What it did from now on would be left behind.
            let in_use = |error| Failure::Usage(format!("{error}; stop it first"));
            let _lock = data.exists().then(|| lock_data(&data)).transpose().map_err(in_use)?;
            // These first, since they can be copied again.
            if let Some(url) = blob_url.filter(|_| data.exists()) {
                terminal::print(format!(
                    "{} blobs are copied",
                    copy_blobs(&data, &url).await.map_err(Failure::internal)?
                ))?;
            }
            let rows = copy_database(&data.join(DATABASE_FILE), to.expose()).await?;
            terminal::print(format!(
                "{rows} rows are copied. Each orchestrator needs the same key for secrets as before."
            ))
        }
    }
}

impl From<CopyError> for Failure {
    fn from(error: CopyError) -> Self {
        match error {
            CopyError::Refused(why) => Self::Usage(why),
            other => Self::internal(other),
        }
    }
}
