//! Brings a database's tables up to date.

use sha2::{Digest, Sha384};

use super::{
    Dialect, Error, Result,
    column::{Fields, sql},
    driver::Pool,
};

/// Append only: a released migration is never edited.
pub(super) const MIGRATIONS: &[(&str, &str)] = &[
    ("runs, jobs and logs", include_str!("../../migrations/0001_runs_jobs_and_logs.sql")),
    ("repositories and events", include_str!("../../migrations/0002_repositories_and_events.sql")),
    ("dashboard", include_str!("../../migrations/0003_dashboard.sql")),
    ("archives", include_str!("../../migrations/0004_archives.sql")),
    ("tasks", include_str!("../../migrations/0005_tasks.sql")),
    ("fleets", include_str!("../../migrations/0006_fleets.sql")),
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
    let applied = sql!("SELECT checksum FROM _sqlx_migrations ORDER BY version").fetch_all(&mut transaction).await?;
    if applied.len() > MIGRATIONS.len() {
        return Err(Error::Newer);
    }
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
    transaction.commit().await
}

/// For a new SQLite file that no other version will open. Each `ADD COLUMN` would read the whole schema anew, which for
/// all of them takes longer than a short run. So each column is put into its `CREATE TABLE` instead.
pub(super) async fn create_at_once(pool: &Pool) -> Result<()> {
    let mut script = String::new();
    for line in MIGRATIONS.iter().flat_map(|(_, template)| template.lines()) {
        let addition =
            line.strip_prefix("ALTER TABLE ").and_then(|it| it.strip_suffix(';')?.split_once(" ADD COLUMN "));
        let place = addition.and_then(|(table, column)| {
            let head = format!("CREATE TABLE {table} (");
            Some((script.find(&head)? + head.len(), column))
        });
        match place {
            Some((place, column)) => script.insert_str(place, &format!("{column},")),
            None => script.extend([line, "\n"]),
        }
    }
    let mut transaction = pool.begin().await?;
    transaction.script(spell(&script, Dialect::Sqlite)).await?;
    transaction.commit().await
}

fn spell(template: &str, dialect: Dialect) -> String {
    let (bytes, serial) = match dialect {
        Dialect::Sqlite => ("BLOB", "INTEGER PRIMARY KEY AUTOINCREMENT"),
        Dialect::Postgres => ("BYTEA", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
    };
    template.replace("{bytes}", bytes).replace("{serial}", serial)
}
