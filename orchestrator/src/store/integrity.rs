//! Tells a damaged or lost database from a new one, and whether it has anything that needs the key for secrets.

use std::{
    io,
    path::Path,
    sync::{Arc, OnceLock},
};

use super::{
    DATABASE_FILE, Dialect, Error, Result, Store,
    column::{Fields, sql},
    settings::place,
};
use crate::vault::{KEY_FILE, Vault};

/// For the process, since any statement may be the one that finds it. It does not heal.
static DAMAGE: OnceLock<String> = OnceLock::new();

pub(crate) fn damage() -> Option<Error> {
    DAMAGE.get().cloned().map(Error::Corrupt)
}

pub(super) fn note_damage(cause: String) -> Error {
    let error = Error::Corrupt(cause.clone());
    if DAMAGE.set(cause).is_ok() {
        tracing::error!("{error}");
    }
    error
}

/// Before SQLite opens it, which would take an empty file for a new database and delete its log.
pub(crate) fn check_file(data: &Path) -> io::Result<()> {
    let size = data.join(DATABASE_FILE).metadata().ok().map(|file| file.len());
    let has_blobs = walkdir::WalkDir::new(data.join("blobs")).into_iter().flatten().any(|it| it.file_type().is_file());
    let has_mirrors = data.join("mirrors").read_dir().is_ok_and(|mut entries| entries.next().is_some());
    let was_used = has_blobs || has_mirrors || data.join(format!("{DATABASE_FILE}-wal")).exists();
    let has_key = data.join(KEY_FILE).exists();
    let fault = match size {
        Some(0) if was_used || has_key => "is empty",
        None if was_used => "is missing",
        // A new installation may have been given its key in advance.
        None if has_key => {
            tracing::warn!("there is a {KEY_FILE} and no {DATABASE_FILE}, so this starts with a new database");
            return Ok(());
        }
        _ => return Ok(()),
    };
    Err(io::Error::other(format!(
        "its database {DATABASE_FILE} {fault}, although the folder has been used. Restore a copy from `towline db backup` \
         under that name, or move the folder away to begin anew"
    )))
}

impl Store {
    /// Reads the whole file, so that damage shows before a request runs into it.
    pub(crate) async fn check_pages(&self) {
        if self.pool.dialect() == Dialect::Sqlite
            && let Ok(row) =
                sql!("SELECT quick_check AS verdict FROM pragma_quick_check(1)").fetch_one(&self.pool).await
            && let Ok(verdict) = row.field::<String>("verdict")
            && verdict != "ok"
        {
            note_damage(towline_protocol::one_line(&verdict, 200));
        }
    }

    /// `open` is told whether anything has been encrypted, and no other orchestrator makes a key meanwhile.
    pub(crate) async fn set_vault(
        &mut self,
        open: impl AsyncFnOnce(bool) -> io::Result<Vault>,
    ) -> Result<io::Result<()>> {
        let mut db = self.begin().await?;
        sql!("UPDATE counters SET value = value WHERE name = 'runs'").execute(&mut db).await?;
        let newest =
            sql!("SELECT repo, name, value FROM settings WHERE is_secret = 1 ORDER BY updated_at DESC LIMIT 1");
        let mut sealed = Vec::new();
        for row in newest.fetch_all(&mut db).await? {
            sealed.push((
                place(&row.field::<String>("repo")?, &row.field::<String>("name")?),
                row.field::<Vec<u8>>("value")?,
            ));
        }
        for row in sql!("SELECT id, secrets FROM repos WHERE removed = 0 LIMIT 1").fetch_all(&mut db).await? {
            sealed.push((row.field("id")?, row.field("secrets")?));
        }
        let others =
            sql!("SELECT 1 AS found FROM subscriptions UNION SELECT 1 FROM parked_settings WHERE is_secret = 1");
        let has_sealed = !sealed.is_empty() || others.fetch_optional(&mut db).await?.is_some();
        let vault = match open(has_sealed).await {
            Ok(vault) => vault,
            Err(error) => return Ok(Err(error)),
        };
        if sealed.iter().any(|(place, value)| vault.unseal(place, value).is_none()) {
            tracing::error!("stored secrets were encrypted under another key; restore that key, or set them again");
        }
        self.vault = Arc::new(vault);
        Ok(Ok(()))
    }

    pub(crate) fn key_print(&self) -> String {
        self.vault.print.clone()
    }

    /// Gives the disk back what deleted rows and a long reader have taken. Tells whether there is more.
    pub(crate) async fn shrink(&self) -> Result<bool> {
        self.pool.shrink().await
    }
}
