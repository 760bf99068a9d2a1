//! Copies a whole database: into a file as a backup, or from one to PostgreSQL.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use super::{
    Address, Error, Pool, Transaction, address_of,
    column::{Fields, sql},
    driver::{Dialect, Executor, Outcome, Query, Row, Value, open_file},
    schema,
};
use crate::Database;

/// Each after those that it refers to.
pub(super) const TABLES: &str = "counters tokens agents runs run_plans job_templates jobs group_members settings \
    attempts leases steps log_batches log_segments events repos disabled_workflows approvals schedules deliveries \
    statuses stream subscriptions doomed_blobs sessions log_marks archives conversations messages traces \
    launcher_attempts launcher_sessions run_actions action_refs job_tokens known_refs removed_repos parked_settings";
/// With the column that the database numbers.
const NUMBERED: [(&str, &str); 5] =
    [("group_members", "id"), ("events", "id"), ("deliveries", "number"), ("statuses", "id"), ("stream", "id")];
const ROWS_AT_ONCE: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Failed(Box<dyn std::error::Error + Send + Sync>),
}

type Result<T> = std::result::Result<T, CopyError>;

/// A name, and its type in SQLite.
type Column = (String, String);

/// One moment of it, as a SQLite file, also while it is in use. The database itself is not changed.
pub async fn back_up(database: &Database, data: &Path, file: &Path) -> Result<()> {
    let own = data.join(super::DATABASE_FILE);
    if file.exists() {
        return Err(CopyError::Refused(format!("`{}` exists already", file.display())));
    } else if matches!(database, Database::Sqlite) && !own.exists() {
        return Err(CopyError::Refused(format!("there is no `{}`; give --data or --database-url", own.display())));
    }
    let draft = file.with_added_extension(format!("{}.draft", std::process::id()));
    let unwritable = |error| CopyError::Refused(format!("cannot write `{}`: {error}", file.display()));
    File::options().write(true).create_new(true).mode(0o600).open(&draft).map_err(unwritable)?;
    let write = async {
        match Source::open(&address_of(database, data)?).await? {
            Source::Sqlite(mut source) => {
                sql!("VACUUM INTO $1", draft.to_string_lossy().as_ref()).execute(&mut source).await?;
            }
            source => drop(copy(source, &Address::Sqlite { path: draft.clone(), may_create: false }).await?),
        }
        File::open(&draft)?.sync_all()?;
        Ok(fs::rename(&draft, file)?)
    };
    write.await.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// Into an empty PostgreSQL database, whole or not at all. Returns how many rows.
pub async fn copy_database(file: &Path, url: &str) -> Result<u64> {
    let target = Address::parse(url)?;
    if !matches!(target, Address::Postgres(_)) {
        return Err(CopyError::Refused("the target's address must begin with postgres://".to_owned()));
    } else if !file.exists() {
        return Err(CopyError::Refused(format!("there is no `{}`", file.display())));
    }
    copy(Source::open(&Address::Sqlite { path: file.to_owned(), may_create: false }).await?, &target).await
}

/// The target is of the other dialect, and gets the source's version of the schema. Its first start does the rest.
async fn copy(mut source: Source, target: &Address) -> Result<u64> {
    source.hold_still().await?;
    let dialect = if matches!(source, Source::Sqlite(_)) { Dialect::Sqlite } else { Dialect::Postgres };
    let version = schema::version_of(&mut source, dialect).await.map_err(|error| match error {
        Error::Newer | Error::Damaged { .. } => CopyError::Refused(error.to_string()),
        other => other.into(),
    })?;
    let pool = Pool::open(target, true).await?;
    schema::migrate(&pool, version).await?;

    let (to, mut target, mut count) = (pool.dialect(), pool.begin().await?, 0);
    sql!("DELETE FROM counters").execute(&mut target).await?;
    // All names here are the schema's own.
    for table in TABLES.split(' ') {
        let columns = match to {
            Dialect::Postgres => columns_of(&mut source, table).await?,
            Dialect::Sqlite => columns_of(&mut target, table).await?,
        };
        if columns.is_empty() {
            continue;
        } else if Query::assembled(format!("SELECT 1 FROM {table} LIMIT 1"))
            .fetch_optional(&mut target)
            .await?
            .is_some()
        {
            return Err(CopyError::Refused("the target has been used; copy into a new database".to_owned()));
        }
        let mut rows = source.rows_after(table, None).await?;
        while !rows.is_empty() {
            count += rows.len() as u64;
            insert(&mut target, to, (table, &columns), &rows).await?;
            rows = source.rows_after(table, rows.last()).await?;
        }
    }
    for (table, column) in NUMBERED {
        // The stream's ids go on also where all of its events have been deleted.
        let last = format!(
            "(SELECT MAX(n) FROM (SELECT MAX({column}) AS n FROM {table}
              UNION ALL SELECT value FROM counters WHERE name = '{table}' UNION ALL SELECT 0) numbers)"
        );
        let go_on = match to {
            Dialect::Postgres => {
                format!("SELECT setval(pg_get_serial_sequence('{table}', '{column}'), {last} + 1, false)")
            }
            Dialect::Sqlite => format!(
                "DELETE FROM sqlite_sequence WHERE name = '{table}'; INSERT INTO sqlite_sequence VALUES ('{table}', {last})"
            ),
        };
        target.script(go_on).await?;
    }
    target.commit().await?;
    pool.close().await;
    Ok(count)
}

enum Source {
    Sqlite(rusqlite::Connection),
    Postgres(Transaction),
}

impl Source {
    async fn open(address: &Address) -> Result<Self> {
        Ok(match address {
            // Not by a pool, which would change the file's mode.
            Address::Sqlite { path, .. } => Self::Sqlite(open_file(path, false)?),
            Address::Postgres(_) => Self::Postgres(Pool::open(address, true).await?.begin().await?),
        })
    }

    async fn hold_still(&mut self) -> Result<()> {
        match self {
            Self::Sqlite(connection) => sql!("BEGIN").execute(connection).await.map(drop)?,
            Self::Postgres(transaction) => {
                let settings = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY;
                                SET LOCAL idle_in_transaction_session_timeout = 0";
                transaction.script(settings.to_owned()).await?;
            }
        }
        Ok(())
    }

    async fn rows_after(&mut self, table: &str, last: Option<&Row>) -> Result<Vec<Row>> {
        let next = match self {
            Self::Sqlite(_) => {
                let place = last.and_then(|row| row.value("_place")).cloned().unwrap_or(i64::MIN.into());
                let text = format!("SELECT *, rowid AS _place FROM {table} WHERE rowid > $1 ORDER BY rowid");
                Query::assembled(format!("{text} LIMIT {ROWS_AT_ONCE}")).bind(place)
            }
            Self::Postgres(transaction) => {
                if last.is_none() {
                    transaction.script(format!("DECLARE of_{table} CURSOR FOR SELECT * FROM {table}")).await?;
                }
                Query::assembled(format!("FETCH {ROWS_AT_ONCE} FROM of_{table}"))
            }
        };
        Ok(next.fetch_all(self).await?)
    }
}

impl Executor for &mut Source {
    async fn run(self, query: Query, is_write: bool) -> super::Result<Outcome> {
        match self {
            Source::Sqlite(connection) => connection.run(query, is_write).await,
            Source::Postgres(transaction) => transaction.run(query, is_write).await,
        }
    }
}

/// A NULL takes its column's type, which SQLite does not give it.
fn value_of(row: &Row, (name, kind): &Column) -> Value {
    row.value(name).filter(|value| !value.is_null()).cloned().unwrap_or(match kind.as_str() {
        "TEXT" => Value::Text(None),
        "BLOB" => Value::Bytes(None),
        _ => Value::Number(None),
    })
}

async fn insert(
    db: &mut Transaction,
    dialect: Dialect,
    (table, columns): (&str, &[Column]),
    rows: &[Row],
) -> Result<()> {
    let values: Vec<_> = rows.iter().flat_map(|row| columns.iter().map(|column| value_of(row, column))).collect();
    let places: Vec<_> = (1..=values.len()).map(|number| format!("${number}")).collect();
    let rows: Vec<_> = places.chunks(columns.len()).map(|row| format!("({})", row.join(","))).collect();
    let names: Vec<_> = columns.iter().map(|(name, _)| format!("\"{}\"", name.replace('"', ""))).collect();
    let own_numbers = if dialect == Dialect::Postgres { "OVERRIDING SYSTEM VALUE" } else { "" };
    let text = format!("INSERT INTO {table} ({}) {own_numbers} VALUES {}", names.join(","), rows.join(","));
    Ok(values.into_iter().fold(Query::assembled(text), Query::bind).execute(db).await.map(drop)?)
}

/// None for a table that this version of the schema has not.
async fn columns_of(sqlite: impl Executor, table: &str) -> Result<Vec<Column>> {
    let rows = sql!("SELECT name, type FROM pragma_table_info($1)", table).fetch_all(sqlite).await?;
    rows.iter().map(|row| Ok((row.field("name")?, row.field("type")?))).collect()
}

macro_rules! failures {
    ($($kind:ty),*) => {$(
        impl From<$kind> for CopyError {
            fn from(error: $kind) -> Self {
                Self::Failed(error.into())
            }
        }
    )*};
}
failures!(Error, io::Error);
