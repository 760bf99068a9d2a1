//! Brings a database's tables up to date.

use sha2::{Digest, Sha384};

use super::{
    Dialect, Error, Result,
    column::{Fields, sql},
    driver::{Executor, Pool},
};

/// Append only: a released migration is never edited.
pub(super) const MIGRATIONS: &[(&str, &str)] = &[
    (
        "all tables",
        concat!(
            include_str!("../../migrations/0001/access.sql"),
            include_str!("../../migrations/0001/fleet.sql"),
            include_str!("../../migrations/0001/runs.sql"),
            include_str!("../../migrations/0001/logs.sql"),
            include_str!("../../migrations/0001/repos.sql"),
            include_str!("../../migrations/0001/events.sql"),
            include_str!("../../migrations/0001/tasks.sql"),
        ),
    ),
    ("actions", include_str!("../../migrations/0002/actions.sql")),
    (
        "merges, polls and limits",
        concat!(include_str!("../../migrations/0003/repos.sql"), include_str!("../../migrations/0003/jobs.sql")),
    ),
];

/// In the layout of sqlx, whose own tools can therefore list it.
const LEDGER: &str = "CREATE TABLE IF NOT EXISTS _sqlx_migrations (
    version BIGINT PRIMARY KEY, description TEXT NOT NULL, installed_on TIMESTAMPTZ NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL, checksum {bytes} NOT NULL, execution_time BIGINT NOT NULL)";

/// Up to `version`, whole or not at all.
pub(super) async fn migrate(pool: &Pool, version: usize) -> Result<()> {
    let mut transaction = pool.begin().await?;
    if pool.dialect() == Dialect::Postgres {
        // Orchestrators may start together. The number means nothing.
        sql!("SELECT 1 FROM pg_advisory_xact_lock(7420)").execute(&mut transaction).await?;
    }
    transaction.script(spell(LEDGER, pool.dialect())).await?;
    let applied = version_of(&mut transaction, pool.dialect()).await?;
    for (index, &(description, template)) in MIGRATIONS.iter().enumerate().take(version).skip(applied) {
        transaction.script(spell(template, pool.dialect())).await?;
        sql!(
            "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
             VALUES ($1, $2, TRUE, $3, 0)",
            index + 1,
            description,
            checksum(template, pool.dialect())
        )
        .execute(&mut transaction)
        .await?;
    }
    transaction.commit().await
}

/// How many migrations it has, if all are this Towline's.
pub(super) async fn version_of(database: impl Executor, dialect: Dialect) -> Result<usize> {
    let applied = sql!("SELECT checksum FROM _sqlx_migrations ORDER BY version").fetch_all(database).await?;
    for (index, row) in applied.iter().enumerate() {
        let (_, template) = MIGRATIONS.get(index).ok_or(Error::Newer)?;
        if row.field::<Vec<u8>>("checksum")? != checksum(template, dialect) {
            let cause = format!("its migration {} is not this Towline's", index + 1);
            return Err(Error::Damaged { what: "schema", cause });
        }
    }
    Ok(applied.len())
}

fn checksum(template: &str, dialect: Dialect) -> Vec<u8> {
    Sha384::digest(spell(template, dialect)).to_vec()
}

fn spell(template: &str, dialect: Dialect) -> String {
    let (bytes, serial) = match dialect {
        Dialect::Sqlite => ("BLOB", "INTEGER PRIMARY KEY AUTOINCREMENT"),
        Dialect::Postgres => ("BYTEA", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
    };
    template.replace("{bytes}", bytes).replace("{serial}", serial)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::driver::Address;

    #[tokio::test]
    async fn a_later_migration_is_told_from_a_strange_one() {
        let folder = tempfile::tempdir().unwrap();
        let address = Address::Sqlite { path: folder.path().join("db"), may_create: true };
        let pool = Pool::open(&address, false).await.unwrap();
        migrate(&pool, MIGRATIONS.len()).await.unwrap();
        let after = async |change| {
            sql!(change).execute(&pool).await.unwrap();
            version_of(&pool, Dialect::Sqlite).await.unwrap_err().to_string()
        };
        let later = "INSERT INTO _sqlx_migrations VALUES (1000, '', 0, 1, x'00', 0)";
        assert_eq!(after(later).await, "the database is of a newer Towline");
        let strange = "UPDATE _sqlx_migrations SET checksum = x'00'";
        assert!(after(strange).await.ends_with("its migration 1 is not this Towline's"));
    }
}
