//! Towline's server: takes runs, hands their jobs to agents, and keeps what those report.

mod actions;
mod api;
mod blobs;
mod chore;
mod cluster;
mod config;
mod credentials;
mod dashboard;
mod forge;
mod housekeeping;
mod launcher;
mod listener;
mod log;
pub mod mcp;
mod metrics;
mod outbound;
mod profiles;
mod repo;
mod scheduler;
mod server;
mod session;
#[cfg(feature = "simulation")]
pub mod simulation;
mod store;
mod stream;
mod task;
mod traces;
mod trigger;
mod vault;

use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, SystemTime},
};

use tokio::{sync::Semaphore, task::JoinSet};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use towline_protocol::{RunId, Secret, Timestamp};

use crate::{
    actions::Actions, blobs::Blobs, chore::keep_up, forge::Tokens, log::Logs, outbound::Outbound, profiles::Profiles,
    scheduler::Fleet, store::Store, vault::Vault,
};
pub use crate::{
    blobs::copy_blobs,
    config::{Config, Database, Options, StartError},
    housekeeping::Housekeeping,
    listener::Certificate,
    scheduler::Leases,
    store::{CopyError, DATABASE_FILE, back_up, copy_database},
    traces::Collector,
};
use crate::{
    cluster::Cluster,
    listener::{Tls, rates::Rates},
    store::Member,
};

/// How long a shutdown waits for requests and sessions. What it cuts off is resumed by its sender.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(3);

/// A running server.
pub struct Orchestrator {
    address: SocketAddr,
    /// Without TLS.
    own_address: SocketAddr,
    new_admin_token: Option<Secret>,
    own_token: Secret,
    shared: Arc<Shared>,
    _data_lock: File,
}

/// What requests, sessions and background tasks have in common.
struct Shared {
    store: Store,
    logs: Logs,
    log_ends: dashboard::LogEnds,
    blobs: Blobs,
    actions: Actions,
    housekeeping: Housekeeping,
    fleet: Fleet,
    outbound: Outbound,
    tokens: Tokens,
    collector: Option<Collector>,
    /// The folder of the repositories' mirrors.
    mirrors: PathBuf,
    /// Without a slash at its end.
    public_url: String,
    leases: Leases,
    cluster: Cluster,
    held_requests: Semaphore,
    rates: Rates,
    /// The store has failed an agent since the reaper last looked, so leases could not be renewed.
    store_failed: AtomicBool,
    own_token_hash: String,
    shutdown: CancellationToken,
    tasks: TaskTracker,
}

impl Orchestrator {
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::start_with(config, Options::default()).await
    }

    pub async fn start_with(config: Config, options: Options) -> Result<Self, StartError> {
        let api = tokio::task::spawn_blocking(api::Routers::build);
        let data_lock = lock_data(&config.data)?;
        let listen_error = |source| StartError::Listen { address: config.listen, source };
        let listener = listener::bind(config.listen).map_err(listen_error)?;
        let address = listener.local_addr().map_err(listen_error)?;
        let tls = config.certificate.clone().map(Tls::open).transpose().map_err(StartError::Certificate)?.map(Arc::new);
        // Its certificate need not name loopback, so an agent or a client in this same process has a way of its own.
        let plain =
            tls.as_ref().map(|_| listener::bind((Ipv4Addr::LOCALHOST, 0).into())).transpose().map_err(listen_error)?;
        let own_address =
            plain.as_ref().map_or(Ok(on_loopback(address)), |it| it.local_addr()).map_err(listen_error)?;

        let (is_lasting, admin_token) = (!matches!(config.database, Database::Throwaway), config.admin_token.clone());
        let own_token = credentials::generate_token()?;
        let shared = Arc::new(Shared::open(config, options, address, &data_lock, &own_token).await?);
        let new_admin_token = shared.store.ensure_admin_token(admin_token.as_ref(), now()).await?;

        // Or a flood from their proxy's address could keep the agents from coming back.
        shared.store.token_hashes().await?.iter().for_each(|hash| shared.rates.judge(hash, true));
        shared.start_work(is_lasting);
        if is_lasting {
            let store = shared.store.clone();
            shared.spawn_until_shutdown(async move { store.check_pages().await });
        }
        let api = api.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
        let router = server::router(shared.clone(), api, is_lasting);
        for (listener, tls) in plain.map(|plain| (plain, None)).into_iter().chain([(listener, tls)]) {
            shared.spawn_until_shutdown(listener::serve(shared.clone(), listener, tls, router.clone()));
        }
        Ok(Self { address, own_address, new_admin_token, own_token, shared, _data_lock: data_lock })
    }

    /// As it listens.
    pub fn url(&self) -> String {
        let has_tls = self.own_address.port() != self.address.port();
        format!("{}://{}", if has_tls { "https" } else { "http" }, self.address)
    }

    /// Where this machine reaches it, without TLS.
    pub fn own_url(&self) -> String {
        format!("http://{}", self.own_address)
    }

    pub fn public_url(&self) -> &str {
        &self.shared.public_url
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
            let _ = self.shared.store.leave().await;
            self.shared.store.close().await;
        };
        let _ = tokio::time::timeout(SHUTDOWN_PATIENCE, finish).await;
    }
}

impl Shared {
    async fn open(
        config: Config,
        options: Options,
        address: SocketAddr,
        data_lock: &File,
        own_token: &Secret,
    ) -> Result<Self, StartError> {
        let data_error = |source| StartError::Data { path: config.data.clone(), source };
        let (data, place) =
            (std::path::absolute(&config.data).map_err(data_error)?, place_of(data_lock).map_err(data_error)?);
        if matches!(config.database, Database::Sqlite) {
            store::check_file(&data).map_err(data_error)?;
        }
        let blobs = Blobs::open(config.blob_url.as_ref(), &data).await?;
        let mut store =
            Store::open(&config.database, &data, Vault::temporary().map_err(StartError::SecretsKey)?).await?;
        let open_vault = async |has_sealed| Vault::open(&config, &blobs, has_sealed).await;
        store.set_vault(open_vault).await?.map_err(StartError::SecretsKey)?;
        let blobs_place = config.blob_url.as_ref().map_or(place.as_str(), |url| url.as_str().trim_end_matches('/'));
        let own =
            Member { blobs: credentials::hash(blobs_place), vault: store.key_print(), place, ..Member::default() };
        (store.profiles, store.is_traced) = (Profiles::new(config.profiles), config.collector.is_some());
        store.default_retry = config.default_retry;
        store.retention_days = config.housekeeping.keep_artifacts_for.as_secs().div_ceil(24 * 60 * 60);
        store.take_over(&own, config.leases.default, now()).await?;
        let own_url = || url_of(if config.certificate.is_some() { "https" } else { "http" }, address);
        Ok(Self {
            logs: Logs::new(store.clone(), &blobs),
            log_ends: Default::default(),
            store,
            blobs,
            actions: Actions::new(options, &data)?,
            housekeeping: config.housekeeping,
            fleet: Fleet::default(),
            outbound: Outbound::default(),
            tokens: Tokens::default(),
            collector: config.collector,
            mirrors: data.join("mirrors"),
            public_url: config.public_url.map_or_else(own_url, |url| url.as_str().trim_end_matches('/').to_owned()),
            leases: config.leases,
            cluster: Cluster::new(own),
            held_requests: Semaphore::new(config.max_held_requests as usize),
            rates: Rates::new(config.max_request_rate),
            store_failed: AtomicBool::new(false),
            own_token_hash: credentials::hash(own_token.expose()),
            shutdown: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    fn start_work(self: &Arc<Self>, is_lasting: bool) {
        let own = self.clone();
        self.spawn_until_shutdown(cluster::take_part(self.clone(), move |tasks| lead(&own, is_lasting, tasks)));
        self.spawn_until_shutdown(scheduler::dispatch(self.clone()));
        if is_lasting {
            self.spawn_until_shutdown(housekeeping::prune_mirrors(self.clone()));
        }
    }

    fn page_of(&self, run: RunId) -> String {
        format!("{}/runs/{run}", self.public_url)
    }

    fn spawn_until_shutdown(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.shutdown.clone().run_until_cancelled_owned(task));
    }
}

/// What only one of a database's orchestrators does.
fn lead(shared: &Arc<Shared>, is_lasting: bool, tasks: &mut JoinSet<()>) {
    tasks.spawn(scheduler::keep_gates(shared.clone()));
    tasks.spawn(scheduler::reap(shared.clone()));
    if shared.collector.is_some() {
        tasks.spawn(keep_up::<traces::ExportTraces>(shared.clone()));
    }
    if is_lasting {
        tasks.spawn(cluster::notice_absences(shared.clone()));
        tasks.spawn(shared.logs.clone().archive_finished());
        tasks.spawn(housekeeping::keep_house(shared.clone()));
        tasks.spawn(keep_up::<trigger::WorkOffDeliveries>(shared.clone()));
        tasks.spawn(keep_up::<trigger::SurveyRepos>(shared.clone()));
        tasks.spawn(trigger::keep_polling(shared.clone()));
        tasks.spawn(keep_up::<trigger::FireSchedules>(shared.clone()));
        tasks.spawn(keep_up::<forge::SendStatuses>(shared.clone()));
        tasks.spawn(keep_up::<forge::RevokeJobTokens>(shared.clone()));
        tasks.spawn(keep_up::<stream::SendWebhooks>(shared.clone()));
    }
}

/// No two processes have the same at once, since one of them would have the other's lock.
fn place_of(data_lock: &File) -> io::Result<String> {
    let (lock, boot) = (data_lock.metadata()?, std::fs::read_to_string("/proc/sys/kernel/random/boot_id")?);
    Ok(credentials::hash(format!("{boot} {} {}", lock.dev(), lock.ino())))
}

fn on_loopback(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}

/// No other orchestrator can use the folder while this is held.
pub fn lock_data(path: &Path) -> Result<File, StartError> {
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
fn url_of(scheme: &str, address: SocketAddr) -> String {
    match std::fs::read_to_string("/proc/sys/kernel/hostname") {
        Ok(name) if address.ip().is_unspecified() => format!("{scheme}://{}:{}", name.trim(), address.port()),
        _ => format!("{scheme}://{address}"),
    }
}

fn now() -> Timestamp {
    #[cfg(feature = "simulation")]
    if let Some(world) = simulation::world() {
        return world.now();
    }
    SystemTime::now().into()
}
