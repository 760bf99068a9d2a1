//! Gives the disk back the room that SQLite's file and its log no longer need.

use std::path::Path;

use rusqlite::{Connection, Result};

/// So much may lie unused in each. SQLite itself keeps its log at half of this, unless a long reader holds it up.
const SPARE_BYTES: i64 = 8 << 20;
const MAX_REWRITTEN_BYTES: i64 = 256 << 20;

pub(super) enum Waste {
    Log,
    /// This many are freed in one step.
    Pages(i64),
    /// A file of an earlier release cannot free pages until it has been written anew.
    OldFile,
}

impl Waste {
    /// `None` also while a transaction is open.
    pub(super) fn of(connection: &Connection, path: &Path) -> Result<Option<Self>> {
        let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
        let (page, mut log) = (number("page_size")?, path.to_owned().into_os_string());
        let free = number("freelist_count")? * page;
        log.push("-wal");
        Ok(if !connection.is_autocommit() {
            None
        } else if free >= SPARE_BYTES && number("auto_vacuum")? != 0 {
            Some(Self::Pages(2 * SPARE_BYTES / page))
        } else if free >= SPARE_BYTES && number("page_count")? * page - free < MAX_REWRITTEN_BYTES {
            Some(Self::OldFile)
        } else {
            std::fs::metadata(log).is_ok_and(|log| log.len() >= SPARE_BYTES.cast_unsigned()).then_some(Self::Log)
        })
    }

    /// Tells whether there may be more.
    pub(super) fn reclaim(self, connection: &Connection) -> Result<bool> {
        match self {
            Self::Log => {}
            // Each of its rows frees one page.
            Self::Pages(count) => connection.pragma(None, "incremental_vacuum", count, |_| Ok(()))?,
            Self::OldFile => connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?,
        }
        // It does nothing while a reader needs the log.
        connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(matches!(self, Self::Pages(_))))
    }
}
