//! The truth: one set of SQL for SQLite and PostgreSQL. Each change is one transaction and takes `now`
//! from its caller.

mod agents;
mod approvals;
mod archives;
mod artifacts;
mod board;
mod caches;
mod census;
mod change;
mod claims;
mod column;
mod conversations;
mod copy;
mod deliveries;
mod dynamic;
mod emissions;
mod groups;
mod history;
mod housekeeping;
mod launchers;
mod leases;
mod lineage;
mod logs;
mod members;
mod notices;
mod outline;
mod pull;
mod reports;
mod repos;
mod reruns;
mod runs;
mod schedules;
mod sessions;
mod settings;
mod statuses;
mod stream;
mod subscriptions;
mod tokens;
mod traces;
mod views;
mod watchers;

#[cfg(test)]
mod tests;

use std::{
    path::Path,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use sqlx::{
    Any, AnyPool, AssertSqlSafe, ConnectOptions, Executor, SqlSafeStr, Transaction,
    any::{AnyConnectOptions, AnyPoolOptions},
    migrate::{MigrateError, Migration, MigrationType, Migrator},
};
use towline_protocol::spec::Retry;

pub use self::copy::{CopyError, back_up, copy_database};
use self::watchers::Watchers;
pub(crate) use self::{
    agents::{Connected, Lease, Offer, pin, pinned},
    archives::{Pass, blob_of},
    claims::{ACK_TIMEOUT, QueueHead},
    conversations::Destination,
    deliveries::{Arrival, Hitch, Pending},
    history::{Moment, Try},
    launchers::{LauncherSession, LauncherWork},
    lineage::{Ancestor, Lineage, Resumed},
    logs::{Piece, Segment},
    members::{Member, Pulse},
    outline::{Mark, PlacedStep},
    pull::Puller,
    reports::Receipt,
    runs::{Idempotency, Origin, Submission, Submitted},
    sessions::SESSION_LIFE,
    settings::Kind,
    statuses::CommitStatus,
    stream::{Excerpt, StoredEvent},
    subscriptions::Subscriber,
    views::{Detail, RunFilter},
    watchers::{Topic, Watch},
};
use crate::{Database, metrics::Meters, profiles::Profiles, vault::Vault};

/// Append only: a released migration is never edited.
const MIGRATIONS: &[(&str, &str)] = &[
    ("runs, jobs and logs", include_str!("../../migrations/0001_runs_jobs_and_logs.sql")),
    ("repositories and events", include_str!("../../migrations/0002_repositories_and_events.sql")),
    ("dashboard", include_str!("../../migrations/0003_dashboard.sql")),
    ("archives", include_str!("../../migrations/0004_archives.sql")),
    ("tasks", include_str!("../../migrations/0005_tasks.sql")),
    ("fleets", include_str!("../../migrations/0006_fleets.sql")),
];

pub const DATABASE_FILE: &str = "towline.db";

/// Past this a request is answered 503, instead of piling up behind a database that is down.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Store {
    reader: AnyPool,
    /// On SQLite one connection, so writers queue here in order rather than spin on the file's lock.
    writer: AnyPool,
    dialect: Dialect,
    watchers: Watchers,
    vault: Arc<Vault>,
    pub(crate) meters: Meters,
    /// Like secrets, they are put into a job only as it is claimed.
    pub(crate) profiles: Profiles,
    /// A run that ends joins the outbox of traces.
    pub(crate) is_traced: bool,
    /// For a job without a `retry` of its own.
    pub(crate) default_retry: Option<Retry>,
    /// This orchestrator's row among the others.
    member: Arc<AtomicU64>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    #[error(transparent)]
    Migration(#[from] MigrateError),
    #[error(transparent)]
    Blob(#[from] object_store::Error),
    #[error("the stored `{what}` is damaged: {cause}")]
    Damaged { what: &'static str, cause: String },
    #[error("the database address must begin with postgres:// or sqlite:")]
    UnknownDatabase,
    #[error("the system has no source of random numbers: {0}")]
    Random(getrandom::Error),
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Sqlite,
    Postgres,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub(crate) async fn open(database: &Database, data: &Path, vault: Vault) -> Result<Self> {
        let options = address_of(database, data)?;
        let pool = AnyPoolOptions::new().acquire_timeout(ACQUIRE_TIMEOUT);
        let (dialect, reader, writer) = match options.database_url.scheme() {
            "postgres" | "postgresql" => {
                // One that is frozen or cut off in a transaction would otherwise hold its locks against all others.
                let pool = pool.max_connections(10).after_connect(|connection, _| {
                    Box::pin(async {
                        connection.execute("SET idle_in_transaction_session_timeout = '10s'").await.map(drop)
                    })
                });
                let pool = pool.connect_with(options).await?;
                (Dialect::Postgres, pool.clone(), pool)
            }
            "sqlite" => {
                // FULL, because a commit is acknowledged and its sender then forgets it.
                let pragmas = match database {
                    Database::Throwaway => "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL",
                    _ => "PRAGMA synchronous = FULL; PRAGMA journal_mode = WAL",
                };
                let pool = pool.test_before_acquire(false);
                let reader = pool.clone().max_connections(4).connect_lazy_with(options.clone());
                let writer = pool.max_connections(1).after_connect(move |connection, _| {
                    Box::pin(async move { connection.execute(pragmas).await.map(drop) })
                });
                (Dialect::Sqlite, reader, writer.connect_with(options).await?)
            }
            _ => return Err(Error::UnknownDatabase),
        };
        dialect.migrator_up_to(MIGRATIONS.len()).run(&writer).await?;
        Ok(Self {
            reader,
            writer,
            dialect,
            watchers: Watchers::new(dialect == Dialect::Postgres),
            vault: Arc::new(vault),
            meters: Meters::default(),
            profiles: Profiles::default(),
            is_traced: false,
            default_retry: None,
            member: Arc::default(),
        })
    }

    pub(crate) async fn close(&self) {
        self.reader.close().await;
        self.writer.close().await;
    }

    /// Whether other orchestrators may have it too.
    pub(crate) fn is_shared(&self) -> bool {
        self.dialect == Dialect::Postgres
    }

    /// Subscribe before reading, so that no change can fall between the read and the wait.
    pub(crate) fn watch(&self, topic: Topic) -> Watch {
        self.watchers.watch(topic)
    }

    async fn begin(&self) -> Result<Transaction<'static, Any>> {
        let statement = match self.dialect {
            Dialect::Sqlite => "BEGIN IMMEDIATE",
            Dialect::Postgres => "BEGIN",
        };
        Ok(self.writer.begin_with(statement).await?)
    }
}

impl Dialect {
    fn migrator_up_to(self, version: usize) -> Migrator {
        let (bytes, serial) = match self {
            Self::Sqlite => ("BLOB", "INTEGER PRIMARY KEY AUTOINCREMENT"),
            Self::Postgres => ("BYTEA", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
        };
        let migrations = (1..).zip(MIGRATIONS).take(version).map(|(version, &(description, template))| {
            let sql = AssertSqlSafe(template.replace("{bytes}", bytes).replace("{serial}", serial));
            Migration::new(version, description.into(), MigrationType::Simple, sql.into_sql_str(), false)
        });
        Migrator::with_migrations(migrations.collect())
    }
}

fn address_of(database: &Database, data: &Path) -> Result<AnyConnectOptions> {
    match database {
        Database::Url(url) => parse_address(url.expose()),
        Database::Sqlite | Database::Throwaway => address_of_file(&data.join(DATABASE_FILE), "rwc"),
    }
}

fn address_of_file(path: &Path, mode: &str) -> Result<AnyConnectOptions> {
    parse_address(&format!(
        "sqlite:{}?mode={mode}",
        percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
    ))
}

fn parse_address(url: &str) -> Result<AnyConnectOptions> {
    sqlx::any::install_default_drivers();
    Ok(url.parse::<AnyConnectOptions>().map_err(|_| Error::UnknownDatabase)?.disable_statement_logging())
}

fn new_id<T: From<uuid::Uuid>>() -> T {
    uuid::Uuid::now_v7().into()
}
