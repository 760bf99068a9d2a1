//! The truth: one set of SQL for SQLite and PostgreSQL. Each change is one transaction and takes `now`
//! from its caller.

mod actions;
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
mod driver;
mod dynamic;
mod emissions;
mod groups;
mod history;
mod housekeeping;
mod integrity;
mod job_tokens;
mod known_refs;
mod launchers;
mod leases;
mod lineage;
mod logs;
mod members;
mod notices;
mod offers;
mod outline;
mod plans;
mod pull;
mod removed_repos;
mod reports;
mod repos;
mod reruns;
mod runs;
mod schedules;
mod schema;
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
};

use tokio::time::error::Elapsed;
use towline_protocol::spec::Retry;

pub use self::copy::{CopyError, back_up, copy_database};
pub(crate) use self::{
    actions::Pin,
    agents::{Began, Connected, Lease},
    archives::{Pass, blob_of},
    claims::{ACK_TIMEOUT, QueueHead},
    conversations::Destination,
    deliveries::{Arrival, Hitch, Pending},
    history::{Moment, Try},
    integrity::{check_file, damage},
    known_refs::{Finding, KnownRef},
    launchers::{LauncherSession, LauncherWork},
    lineage::{Ancestor, Lineage, Resumed},
    logs::{Piece, Segment},
    members::{Member, Pulse},
    offers::{Demand, Offer, pin, pinned},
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
use self::{
    driver::{Address, Dialect, Pool, Transaction},
    watchers::Watchers,
};
use crate::{Database, metrics::Meters, profiles::Profiles, vault::Vault};

pub const DATABASE_FILE: &str = "towline.db";

#[derive(Clone)]
pub(crate) struct Store {
    pool: Pool,
    watchers: Watchers,
    vault: Arc<Vault>,
    pub(crate) meters: Meters,
    /// Like secrets, they are put into a job only as it is claimed.
    pub(crate) profiles: Profiles,
    /// A run that ends joins the outbox of traces.
    pub(crate) is_traced: bool,
    /// For a job without a `retry` of its own.
    pub(crate) default_retry: Option<Retry>,
    /// `github.retention_days`.
    pub(crate) retention_days: u64,
    /// This orchestrator's row among the others.
    member: Arc<AtomicU64>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Database(Box<dyn std::error::Error + Send + Sync>),
    #[error("the database's disk is full")]
    Full,
    #[error("the database is damaged ({0}); stop the orchestrator, and restore a copy from `towline db backup`")]
    Corrupt(String),
    #[error("the database is of a newer Towline")]
    Newer,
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

impl Error {
    fn missing(what: &'static str) -> Self {
        Self::Damaged { what, cause: "it is missing".to_owned() }
    }
}

impl From<Elapsed> for Error {
    fn from(_: Elapsed) -> Self {
        Self::Database("the database does not answer".into())
    }
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub(crate) async fn open(database: &Database, data: &Path, vault: Vault) -> Result<Self> {
        let is_lasting = !matches!(database, Database::Throwaway);
        let pool = Pool::open(&address_of(database, data)?, is_lasting).await?;
        schema::migrate(&pool, schema::MIGRATIONS.len()).await?;
        Ok(Self {
            watchers: Watchers::new(pool.dialect() == Dialect::Postgres),
            pool,
            vault: Arc::new(vault),
            meters: Meters::default(),
            profiles: Profiles::default(),
            is_traced: false,
            default_retry: None,
            retention_days: 0,
            member: Arc::default(),
        })
    }

    pub(crate) async fn close(&self) {
        self.pool.close().await;
    }

    /// Whether other orchestrators may have it too.
    pub(crate) fn is_shared(&self) -> bool {
        self.pool.dialect() == Dialect::Postgres
    }

    /// Subscribe before reading, so that no change can fall between the read and the wait.
    pub(crate) fn watch(&self, topic: Topic) -> Watch {
        self.watchers.watch(topic)
    }

    async fn begin(&self) -> Result<Transaction> {
        self.pool.begin().await
    }
}

fn address_of(database: &Database, data: &Path) -> Result<Address> {
    match database {
        Database::Url(url) => Address::parse(url.expose()),
        Database::Sqlite | Database::Throwaway => {
            Ok(Address::Sqlite { path: data.join(DATABASE_FILE), may_create: true })
        }
    }
}

fn new_id<T: From<uuid::Uuid>>() -> T {
    uuid::Uuid::now_v7().into()
}
