//! Copies a whole database: into a file as a backup, or from one to PostgreSQL.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use futures_util::TryStreamExt;
use sqlx::{
    AnyConnection, AssertSqlSafe, ConnectOptions, Connection, Executor, Row,
    any::{AnyConnectOptions, AnyRow},
};

use super::{
    Dialect, Error, MIGRATIONS, address_of, address_of_file,
    column::{Fields, sql},
    parse_address,
};
use crate::Database;

/// Each after those that it refers to.
pub(super) const TABLES: &str = "counters tokens agents runs run_plans job_templates jobs group_members settings \
    attempts leases steps log_batches log_segments events repos disabled_workflows approvals schedules deliveries \
    statuses stream subscriptions doomed_blobs sessions log_marks archives conversations messages traces \
    launcher_attempts launcher_sessions";
/// With the column that the database numbers.
const NUMBERED: [(&str, &str); 5] =
    [("group_members", "id"), ("events", "id"), ("deliveries", "number"), ("statuses", "id"), ("stream", "id")];
const ROWS_AT_ONCE: usize = 200;
const BYTES_AT_ONCE: usize = 4 << 20;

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
        let address = address_of(database, data)?;
        let mut source = address.connect().await?;
        if dialect_of(&address) == Dialect::Sqlite {
            sql!("VACUUM INTO $1", draft.to_string_lossy().as_ref()).execute(&mut source).await?;
        } else {
            copy(&mut source, Dialect::Postgres, &address_of_file(&draft, "rw")?).await?;
        }
        File::open(&draft)?.sync_all()?;
        Ok(fs::rename(&draft, file)?)
    };
    write.await.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// Into an empty PostgreSQL database, whole or not at all. Returns how many rows.
pub async fn copy_database(file: &Path, url: &str) -> Result<u64> {
    let target = parse_address(url)?;
    if dialect_of(&target) != Dialect::Postgres {
        return Err(CopyError::Refused("the target's address must begin with postgres://".to_owned()));
    } else if !file.exists() {
        return Err(CopyError::Refused(format!("there is no `{}`", file.display())));
    }
    copy(&mut address_of_file(file, "rw")?.connect().await?, Dialect::Sqlite, &target).await
}

/// The target is of the other dialect, and gets the source's version of the schema. Its first start does the rest.
async fn copy(source: &mut AnyConnection, from: Dialect, target: &AnyConnectOptions) -> Result<u64> {
    let begin = if from == Dialect::Postgres { "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" } else { "BEGIN" };
    let (to, mut source, mut target) = (dialect_of(target), source.begin_with(begin).await?, target.connect().await?);
    let version = sql!("SELECT MAX(version) AS version FROM _sqlx_migrations").fetch_one(&mut *source).await?;
    let version: usize = version.field("version")?;
    if version > MIGRATIONS.len() {
        return Err(CopyError::Refused("the database is of a newer Towline".to_owned()));
    }
    to.migrator_up_to(version).run(&mut target).await.map_err(Error::from)?;

    let (mut target, mut count) = (target.begin().await?, 0);
    target.execute("DELETE FROM counters").await?;
    // All names here are the schema's own.
    for table in TABLES.split(' ') {
        let columns = columns_of(if from == Dialect::Sqlite { &mut source } else { &mut target }, table).await?;
        if columns.is_empty() {
            continue;
        } else if sql!(AssertSqlSafe(format!("SELECT 1 FROM {table} LIMIT 1")))
            .fetch_optional(&mut *target)
            .await?
            .is_some()
        {
            return Err(CopyError::Refused("the target has been used; copy into a new database".to_owned()));
        }
        let mut rows = sql!(AssertSqlSafe(format!("SELECT * FROM {table}"))).fetch(&mut *source);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(row) = rows.try_next().await? {
            for column in &columns {
                let value = Value::of(&row, column)?;
                bytes += value.size();
                batch.push(value);
            }
            count += 1;
            if batch.len() >= ROWS_AT_ONCE * columns.len() || bytes >= BYTES_AT_ONCE {
                insert(&mut target, to, (table, &columns), std::mem::take(&mut batch)).await?;
                bytes = 0;
            }
        }
        insert(&mut target, to, (table, &columns), batch).await?;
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
        target.execute(AssertSqlSafe(go_on)).await?;
    }
    target.commit().await?;
    Ok(count)
}

enum Value {
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
    Number(Option<i64>),
}

impl Value {
    fn of(row: &AnyRow, (name, kind): &Column) -> sqlx::Result<Self> {
        Ok(match kind.as_str() {
            "TEXT" => Self::Text(row.try_get(name.as_str())?),
            "BLOB" => Self::Bytes(row.try_get(name.as_str())?),
            _ => Self::Number(row.try_get(name.as_str())?),
        })
    }

    fn size(&self) -> usize {
        match self {
            Self::Text(Some(text)) => text.len(),
            Self::Bytes(Some(bytes)) => bytes.len(),
            _ => 0,
        }
    }
}

async fn insert(
    db: &mut AnyConnection,
    dialect: Dialect,
    (table, columns): (&str, &[Column]),
    values: Vec<Value>,
) -> Result<()> {
    if values.is_empty() {
        return Ok(());
    }
    let places: Vec<_> = (1..=values.len()).map(|number| format!("${number}")).collect();
    let rows: Vec<_> = places.chunks(columns.len()).map(|row| format!("({})", row.join(","))).collect();
    let names: Vec<_> = columns.iter().map(|(name, _)| format!("\"{}\"", name.replace('"', ""))).collect();
    let own_numbers = if dialect == Dialect::Postgres { "OVERRIDING SYSTEM VALUE" } else { "" };
    let text = format!("INSERT INTO {table} ({}) {own_numbers} VALUES {}", names.join(","), rows.join(","));
    let query = values.into_iter().fold(sql!(AssertSqlSafe(text)), |query, value| match value {
        Value::Text(text) => query.bind(text),
        Value::Bytes(bytes) => query.bind(bytes),
        Value::Number(number) => query.bind(number),
    });
    Ok(query.execute(db).await.map(drop)?)
}

/// None for a table that this version of the schema has not.
async fn columns_of(sqlite: &mut AnyConnection, table: &str) -> Result<Vec<Column>> {
    let rows = sql!("SELECT name, type FROM pragma_table_info($1)", table).fetch_all(sqlite).await?;
    rows.iter().map(|row| Ok((row.field("name")?, row.field("type")?))).collect()
}

fn dialect_of(address: &AnyConnectOptions) -> Dialect {
    if address.database_url.scheme().starts_with("postgres") { Dialect::Postgres } else { Dialect::Sqlite }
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
failures!(Error, sqlx::Error, io::Error);
