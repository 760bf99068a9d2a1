//! Brings a database's tables up to date.

use sha2::{Digest, Sha384};

use super::{
    Dialect, Error, Result,
    column::{Fields, sql},
    driver::Pool,
};

/// Append only: a released migration is never edited.
pub(super) const MIGRATIONS: &[(&str, &str)] = &[(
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
)];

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
    let applied = sql!("SELECT checksum FROM _sqlx_migrations ORDER BY version").fetch_all(&mut transaction).await?;
    for (index, &(description, template)) in MIGRATIONS.iter().enumerate().take(version) {
        let text = spell(template, pool.dialect());
        let checksum = Sha384::digest(&text).to_vec();
        match applied.get(index).map(|row| row.field::<Vec<u8>>("checksum")).transpose()? {
            Some(stored) if stored == checksum => continue,
            Some(_) => {
                let cause = format!("its migration {} is not this Towline's", index + 1);
                return Err(Error::Damaged { what: "schema", cause });
            }
            None => transaction.script(text).await?,
        }
        sql!(
            "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
             VALUES ($1, $2, TRUE, $3, 0)",
            index + 1,
            description,
            checksum
        )
        .execute(&mut transaction)
        .await?;
    }
    if applied.len() > MIGRATIONS.len() {
        return Err(Error::Newer);
    }
    transaction.commit().await
}

fn spell(template: &str, dialect: Dialect) -> String {
    let (bytes, serial) = match dialect {
        Dialect::Sqlite => ("BLOB", "INTEGER PRIMARY KEY AUTOINCREMENT"),
        Dialect::Postgres => ("BYTEA", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
    };
    template.replace("{bytes}", bytes).replace("{serial}", serial)
}
