//! PostgreSQL, through sqlx. Its futures are boxed, since they are large and every caller would hold room for one.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::{
    AssertSqlSafe, Column, ConnectOptions, PgConnection, PgPool, Postgres, Row as _, Transaction, TypeInfo,
    postgres::{PgConnectOptions, PgPoolOptions, PgRow},
};

use super::{ACQUIRE_TIMEOUT, Executor, Outcome, Query, Row, Value};
use crate::store::{Error, Result};

const DISK_FULL: &str = "53100";
/// Of a table, and of an index.
const CORRUPT: [&str; 2] = ["XX001", "XX002"];

pub(super) async fn open(url: &str) -> Result<PgPool> {
    let pool = PgPoolOptions::new().acquire_timeout(ACQUIRE_TIMEOUT).max_connections(10);
    // One that is frozen or cut off in a transaction would otherwise hold its locks against all others.
    let pool = pool.after_connect(|connection, _| {
        let limit = sqlx::Executor::execute(connection, "SET idle_in_transaction_session_timeout = '10s'");
        Box::pin(async { limit.await.map(drop) })
    });
    Ok(pool.connect_with(options(url)?).await?)
}

pub(in crate::store) async fn connect(url: &str) -> Result<PgConnection> {
    Ok(options(url)?.connect().await?)
}

pub(super) fn begin(pool: &PgPool) -> BoxFuture<'_, Result<Transaction<'static, Postgres>>> {
    Box::pin(async { Ok(pool.begin().await?) })
}

pub(super) fn commit(transaction: Transaction<'static, Postgres>) -> BoxFuture<'static, Result<()>> {
    Box::pin(async { Ok(transaction.commit().await?) })
}

pub(super) fn run_pooled(pool: &PgPool, query: Query, is_write: bool) -> BoxFuture<'_, Result<Outcome>> {
    Box::pin(async move { run(&mut *pool.acquire().await?, query, is_write).await })
}

pub(super) fn run(connection: &mut PgConnection, query: Query, is_write: bool) -> BoxFuture<'_, Result<Outcome>> {
    Box::pin(async move {
        let statement = sqlx::query(AssertSqlSafe(query.text.into_owned()));
        let statement = query.arguments.into_iter().fold(statement, |statement, argument| match argument {
            Value::Number(number) => statement.bind(number),
            Value::Text(text) => statement.bind(text),
            Value::Bytes(bytes) => statement.bind(bytes),
        });
        if is_write {
            return Ok(Outcome { changed: statement.execute(connection).await?.rows_affected(), rows: Vec::new() });
        }
        let rows = statement.fetch_all(connection).await?;
        let columns = rows.first().map_or(&[][..], PgRow::columns);
        let names: Arc<[String]> = columns.iter().map(|column| column.name().to_owned()).collect();
        let rows = rows.iter().map(|row| Ok(Row { names: names.clone(), values: values_of(row)? }));
        Ok(Outcome { rows: rows.collect::<Result<_>>()?, changed: 0 })
    })
}

impl Executor for &mut PgConnection {
    fn run(self, query: Query, is_write: bool) -> impl Future<Output = Result<Outcome>> + Send {
        run(self, query, is_write)
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error().and_then(|error| error.code()) {
            Some(code) if code == DISK_FULL => Self::Full,
            Some(code) if CORRUPT.contains(&&*code) => Self::Corrupt(error.to_string()),
            _ => Self::Database(error.into()),
        }
    }
}

fn options(url: &str) -> Result<PgConnectOptions> {
    // The parser's own words may quote the password.
    let malformed =
        |_| Error::Database("the postgres:// address cannot be read; check its port and its options".into());
    // PgBouncer refuses a connection that names this, and no column has a float.
    Ok(url.parse::<PgConnectOptions>().map_err(malformed)?.extra_float_digits(None).disable_statement_logging())
}

fn values_of(row: &PgRow) -> sqlx::Result<Vec<Value>> {
    let value = |(index, column): (usize, &sqlx::postgres::PgColumn)| {
        Ok(match column.type_info().name() {
            "INT8" => Value::Number(row.try_get(index)?),
            "INT4" => Value::Number(row.try_get::<Option<i32>, _>(index)?.map(i64::from)),
            "BOOL" => Value::Number(row.try_get::<Option<bool>, _>(index)?.map(i64::from)),
            "BYTEA" => Value::Bytes(row.try_get(index)?),
            _ => Value::Text(row.try_get(index)?),
        })
    };
    row.columns().iter().enumerate().map(value).collect()
}
