//! Towline's server: takes runs, hands their jobs to agents, and keeps what those report.

mod api;
mod blobs;
mod chore;
mod credentials;
mod dashboard;
mod forge;
mod housekeeping;
mod log;
pub mod mcp;
mod metrics;
mod outbound;
mod profiles;
mod repo;
mod scheduler;
mod server;
mod session;
mod store;
mod stream;
mod task;
mod traces;
mod trigger;
mod vault;

use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    net::SocketAddr,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, SystemTime},
};

use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use towline_protocol::{Secret, Timestamp};
use url::Url;

use crate::{
    blobs::Blobs, chore::keep_up, forge::Tokens, log::Logs, outbound::Outbound, profiles::Profiles, scheduler::Fleet,
    store::Store, vault::Vault,
};
pub use crate::{housekeeping::Housekeeping, traces::Collector};

/// How long a shutdown waits for requests and sessions. What it cuts off is resumed by its sender.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(3);

pub struct Config {
    pub listen: SocketAddr,
    /// Where forges and people reach it. By default `listen`.
    pub public_url: Option<Url>,
    /// Holds the mirrors, and the database and the blobs unless those are elsewhere.
    pub data: PathBuf,
    pub database: Database,
    /// `s3:` or `file:`.
    pub blob_url: Option<Url>,
    /// How long a running job's agent may be away.
    pub lease: Duration,
    pub admin_token: Option<Secret>,
    /// Encrypts secrets. Without it a key is made and kept in the data folder.
    pub secrets_key: Option<Secret>,
    pub housekeeping: Housekeeping,
    /// The folder of the coding agents' profiles. It need not exist.
    pub profiles: Option<PathBuf>,
    /// Gets a trace of each run.
    pub collector: Option<Collector>,
}

pub enum Database {
    Sqlite,
    /// For a store that is deleted at exit: nothing waits for the disk, and logs stay where they are.
    Throwaway,
    Url(Secret),
}

/// A running server.
pub struct Orchestrator {
    address: SocketAddr,
    new_admin_token: Option<Secret>,
    own_token: Secret,
    shared: Arc<Shared>,
    _data_lock: File,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot use the data folder `{}`", path.display())]
    Data { path: PathBuf, source: io::Error },
    #[error("another orchestrator is using the data folder `{}`", .0.display())]
    DataInUse(PathBuf),
    #[error("cannot listen on {address}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot use the key for secrets")]
    SecretsKey(#[source] io::Error),
    #[error("cannot use the blob store")]
    Blobs(#[source] Box<dyn std::error::Error + Send + Sync>),
    #[error("cannot open the store")]
    Store(#[source] Box<dyn std::error::Error + Send + Sync>),
}

/// What requests, sessions and background tasks have in common.
struct Shared {
    store: Store,
    logs: Logs,
    blobs: Blobs,
    housekeeping: Housekeeping,
    fleet: Fleet,
    outbound: Outbound,
    tokens: Tokens,
    collector: Option<Collector>,
    /// The folder of the repositories' mirrors.
    mirrors: PathBuf,
    /// Without a slash at its end.
    public_url: String,
    lease: Duration,
    /// The store has failed an agent since the reaper last looked, so leases could not be renewed.
    store_failed: AtomicBool,
    own_token_hash: String,
    shutdown: CancellationToken,
    tasks: TaskTracker,
}

impl Orchestrator {
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let data_lock = lock_data(&config.data)?;
        let listen_error = |source| StartError::Listen { address: config.listen, source };
        let listener = TcpListener::bind(config.listen).await.map_err(listen_error)?;
        let address = listener.local_addr().map_err(listen_error)?;

        let vault = Vault::open(&config).map_err(StartError::SecretsKey)?;
        let mut store = Store::open(&config.database, &config.data, vault).await?;
        (store.profiles, store.is_traced) = (Profiles::new(config.profiles), config.collector.is_some());
        let blobs = Blobs::open(config.blob_url.as_ref(), &config.data).await?;
        let logs = Logs::new(store.clone(), &blobs);
        store.take_over(config.lease, now()).await?;
        let new_admin_token = store.ensure_admin_token(config.admin_token.as_ref(), now()).await?;

        let data = std::path::absolute(&config.data)
            .map_err(|source| StartError::Data { path: config.data.clone(), source })?;
        let own_token = credentials::generate_token()?;
        let shared = Arc::new(Shared {
            store,
            logs,
            blobs,
            housekeeping: config.housekeeping,
            fleet: Fleet::default(),
            outbound: Outbound::default(),
            tokens: Tokens::default(),
            collector: config.collector,
            mirrors: data.join("mirrors"),
            public_url: config
                .public_url
                .map_or_else(|| url_of(address), |url| url.as_str().trim_end_matches('/').to_owned()),
            lease: config.lease,
            store_failed: AtomicBool::new(false),
            own_token_hash: credentials::hash(own_token.expose()),
            shutdown: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        shared.spawn_until_shutdown(scheduler::dispatch(shared.clone()));
        shared.spawn_until_shutdown(scheduler::keep_gates(shared.clone()));
        shared.spawn_until_shutdown(scheduler::reap(shared.clone()));
        if !matches!(config.database, Database::Throwaway) {
            shared.spawn_until_shutdown(shared.logs.clone().archive_finished());
            shared.spawn_until_shutdown(housekeeping::keep_house(shared.clone()));
            shared.spawn_until_shutdown(keep_up::<trigger::WorkOffDeliveries>(shared.clone()));
            shared.spawn_until_shutdown(keep_up::<trigger::SurveyRepos>(shared.clone()));
            shared.spawn_until_shutdown(keep_up::<trigger::FireSchedules>(shared.clone()));
            shared.spawn_until_shutdown(keep_up::<forge::SendStatuses>(shared.clone()));
            shared.spawn_until_shutdown(keep_up::<stream::SendWebhooks>(shared.clone()));
        }
        if shared.collector.is_some() {
            shared.spawn_until_shutdown(keep_up::<traces::ExportTraces>(shared.clone()));
        }
        let listener = listener.tap_io(|stream| {
            // Acknowledgements are small, and a job waits for them.
            let _ = stream.set_nodelay(true);
        });
        let server = axum::serve(listener, server::router(shared.clone()));
        shared.tasks.spawn(server.with_graceful_shutdown(shared.shutdown.clone().cancelled_owned()).into_future());
        Ok(Self { address, new_admin_token, own_token, shared, _data_lock: data_lock })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The admin token that this start made because there was none. It cannot be read again.
    pub fn new_admin_token(&self) -> Option<&Secret> {
        self.new_admin_token.as_ref()
    }

    /// An admin token for an agent or a client in this same process. It is never stored.
    pub fn own_token(&self) -> &Secret {
        &self.own_token
    }

    pub async fn shut_down(self) {
        self.shared.shutdown.cancel();
        self.shared.tasks.close();
        let finish = async {
            self.shared.tasks.wait().await;
            self.shared.store.close().await;
        };
        let _ = tokio::time::timeout(SHUTDOWN_PATIENCE, finish).await;
    }
}

impl Shared {
    fn spawn_until_shutdown(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.shutdown.clone().run_until_cancelled_owned(task));
    }
}

impl From<store::Error> for StartError {
    fn from(error: store::Error) -> Self {
        Self::Store(error.into())
    }
}

fn lock_data(path: &Path) -> Result<File, StartError> {
    let data_error = |source| StartError::Data { path: path.to_owned(), source };
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(data_error)?;
    let lock = File::create(path.join("orchestrator.lock")).map_err(data_error)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(StartError::DataInUse(path.to_owned())),
        Err(TryLockError::Error(error)) => Err(data_error(error)),
    }
}

/// By the machine's name where it listens on every address.
fn url_of(address: SocketAddr) -> String {
    match std::fs::read_to_string("/proc/sys/kernel/hostname") {
        Ok(name) if address.ip().is_unspecified() => format!("http://{}:{}", name.trim(), address.port()),
        _ => format!("http://{address}"),
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}
