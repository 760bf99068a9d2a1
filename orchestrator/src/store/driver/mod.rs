//! Statements and transactions that are the same on SQLite and PostgreSQL.

mod postgres;
mod query;
mod sqlite;
mod waste;

use std::{path::PathBuf, sync::Arc, time::Duration};

use percent_encoding::percent_decode_str;
use sqlx::{AssertSqlSafe, PgPool, Postgres};

pub(super) use self::{
    postgres::connect,
    query::{Executor, Outcome, Query, Row, Value},
    sqlite::open_file,
};
use super::{Error, Result};

/// Past this a request is answered 503, instead of piling up behind a database that is down.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Address {
    Sqlite { path: PathBuf, may_create: bool },
    Postgres(String),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

/// `fetch` on it reads what is committed, and `execute` is a transaction of one statement.
#[derive(Clone)]
pub(super) enum Pool {
    Sqlite(Arc<sqlite::Pool>),
    Postgres(PgPool, Arc<str>),
}

/// It is rolled back where it is dropped. On SQLite it may see what an earlier one has not made durable yet, so
/// whoever confirms what it has read must commit it.
pub(super) enum Transaction {
    Sqlite(sqlite::Turn),
    Postgres(Box<sqlx::Transaction<'static, Postgres>>),
}

impl Address {
    pub(super) fn parse(url: &str) -> Result<Self> {
        match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(url.to_owned())),
            Some(("sqlite", rest)) => {
                let (path, options) = rest.split_once('?').unwrap_or((rest, ""));
                let path = percent_decode_str(path.strip_prefix("//").unwrap_or(path)).decode_utf8_lossy();
                Ok(Self::Sqlite { path: path.as_ref().into(), may_create: options.contains("mode=rwc") })
            }
            _ => Err(Error::UnknownDatabase),
        }
    }
}

impl Pool {
    /// Unless it `is_lasting`, no commit waits for the disk.
    pub(super) async fn open(address: &Address, is_lasting: bool) -> Result<Self> {
        Ok(match address {
            Address::Sqlite { path, may_create } => {
                Self::Sqlite(sqlite::Pool::open(path, *may_create, is_lasting)?.into())
            }
            Address::Postgres(url) => Self::Postgres(postgres::open(url).await?, url.as_str().into()),
        })
    }

    pub(super) fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Postgres(..) => Dialect::Postgres,
        }
    }

    /// For a connection to PostgreSQL that must not wait for the pool.
    pub(super) fn url(&self) -> Result<&str> {
        match self {
            Self::Sqlite(_) => Err(Error::UnknownDatabase),
            Self::Postgres(_, url) => Ok(url),
        }
    }

    pub(super) async fn begin(&self) -> Result<Transaction> {
        Ok(match self {
            Self::Sqlite(pool) => Transaction::Sqlite(pool.begin().await?),
            Self::Postgres(pool, _) => Transaction::Postgres(postgres::begin(pool).await?.into()),
        })
    }

    /// PostgreSQL does that by itself.
    pub(super) async fn shrink(&self) -> Result<bool> {
        if let Self::Sqlite(pool) = self { pool.shrink().await } else { Ok(false) }
    }

    pub(super) async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool, _) => pool.close().await,
        }
    }
}

impl Transaction {
    /// Several statements without arguments.
    pub(super) async fn script(&mut self, text: String) -> Result<()> {
        match self {
            Self::Sqlite(turn) => Ok(turn.connection()?.execute_batch(&text)?),
            Self::Postgres(transaction) => {
                Ok(sqlx::Executor::execute(&mut ***transaction, AssertSqlSafe(text)).await.map(drop)?)
            }
        }
    }

    pub(super) async fn commit(self) -> Result<()> {
        match self {
            Self::Sqlite(turn) => turn.commit().await,
            Self::Postgres(transaction) => postgres::commit(*transaction).await,
        }
    }
}

impl Executor for &Pool {
    async fn run(self, query: Query, is_write: bool) -> Result<Outcome> {
        match self {
            Pool::Sqlite(pool) if is_write => {
                let turn = pool.begin().await?;
                let outcome = sqlite::run(turn.connection()?, &query)?;
                turn.commit().await.map(|()| outcome)
            }
            Pool::Sqlite(pool) => pool.read(query).await,
            Pool::Postgres(pool, _) => postgres::run_pooled(pool, query, is_write).await,
        }
    }
}

impl Executor for &mut Transaction {
    async fn run(self, query: Query, is_write: bool) -> Result<Outcome> {
        match self {
            Transaction::Sqlite(turn) => Ok(sqlite::run(turn.connection()?, &query)?),
            Transaction::Postgres(transaction) => postgres::run(transaction, query, is_write).await,
        }
    }
}
