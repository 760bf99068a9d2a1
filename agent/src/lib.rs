//! Towline's worker: keeps a session with the orchestrator, runs each job in a sandbox, and journals what it reports.

mod archives;
mod attempt;
mod background;
mod checkout;
mod custody;
mod data;
mod health;
mod http;
mod job;
mod journal;
mod room;
mod roster;
mod sandbox;
mod session;
#[cfg(feature = "simulation")]
pub mod simulation;
mod tools;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use towline_protocol::{
    SandboxKind, Secret, Transport,
    session::Stop,
    spec::{check_agent, normalize_labels},
};
use url::Url;

use crate::{
    archives::Copies, checkout::Mirrors, custody::Custody, data::Data, http::Http, job::Orphan, roster::Roster,
    sandbox::Sandboxes,
};
pub use crate::{
    http::{is_loopback, read_certificates},
    sandbox::{PullPolicy, SandboxConfig, docker_api_version, empty_folder},
};

/// After a cancel, results that the orchestrator has not taken by then wait on disk for the next start.
const LAST_REPORT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Config {
    /// The orchestrator's address.
    pub url: Url,
    pub token: Secret,
    /// Certificates to trust beside the system's.
    pub ca_file: Option<PathBuf>,
    pub transport: Transport,
    /// Instead of the orchestrator's own length.
    pub lease_seconds: Option<u32>,
    pub data: PathBuf,
    /// The machine's name by default.
    pub name: Option<String>,
    /// Beside the automatic ones.
    pub labels: Vec<String>,
    pub any_label: bool,
    pub slots: u32,
    /// Takes one job, then exits.
    pub ephemeral: bool,
    /// For a dispatch that brings no cap of its own.
    pub max_log_size_bytes: u64,
    /// A job's writes block while this much of its journal is unacknowledged.
    pub max_backlog_bytes: u64,
    /// For its copies of caches and artifacts.
    pub max_copies_bytes: u64,
    pub health_listen: Option<SocketAddr>,
    pub sandbox: SandboxConfig,
}

/// Further settings. It gains fields, so begin with its default.
#[derive(Default)]
#[non_exhaustive]
pub struct Options {
    /// `RUNNER_TOOL_CACHE` for all jobs, instead of the agent's own folders.
    pub tool_cache: Option<PathBuf>,
    /// For those folders and for Node, instead of the data folder.
    pub tools_folder: Option<PathBuf>,
    /// An address or a folder in the layout of Node's own site, which is the default.
    pub node_url: Option<String>,
    /// Patterns for labels that it also takes, where no known agent has the label.
    pub fallback_labels: Vec<String>,
    pub pull_policy: PullPolicy,
}

#[derive(Clone)]
pub struct Agent(Arc<Shared>);

/// What the session and the jobs have in common.
struct Shared {
    config: Config,
    name: String,
    labels: Vec<String>,
    fallback_labels: Vec<String>,
    data: Data,
    mirrors: Mirrors,
    copies: Copies,
    http: Http,
    roster: Roster,
    sandboxes: Sandboxes,
}

impl Agent {
    /// Takes the data folder and the jobs that an earlier process left in it, and removes its other sandboxes.
    pub async fn open(config: Config) -> anyhow::Result<Self> {
        Self::open_with(config, Options::default()).await
    }

    pub async fn open_with(mut config: Config, options: Options) -> anyhow::Result<Self> {
        let name = match config.name.take() {
            Some(name) => name,
            None => nix::unistd::gethostname().context("cannot learn the machine's name")?.to_string_lossy().into(),
        };
        let given = config.labels.iter().chain(config.sandbox.label_images.iter().map(|(label, _)| label));
        let labels = normalize_labels(automatic_labels().chain(given.map(String::as_str)));
        check_agent(&name, &labels).map_err(anyhow::Error::msg)?;

        let data = Data::open(&config.data)?;
        let sandboxes = Sandboxes::new(std::mem::take(&mut config.sandbox), &options, &data)?;
        let journals = journal::recover(data.journals(), config.max_backlog_bytes).await?;
        let attempts: Vec<_> = journals.iter().map(|journal| journal.attempt().ids.attempt_id).collect();
        Custody::keep_only(&data.custody(), &attempts);
        let orphans: Vec<_> = journals.into_iter().map(|journal| Orphan::of(journal, &data.custody())).collect();
        let at_work: Vec<_> = orphans.iter().filter_map(Orphan::at_work).collect();
        let ephemeral = config.ephemeral || sandboxes.default_kind() == SandboxKind::Firecracker;
        let roster = Roster::new(config.slots, ephemeral);
        let mirrors = Mirrors::open(data.root.join("mirrors"));
        let (copies, http) = (Copies::new(data.root.join("archives"), config.max_copies_bytes), Http::new(&config)?);
        let fallback_labels = options.fallback_labels;
        let shared =
            Arc::new(Shared { config, name, labels, fallback_labels, data, mirrors, copies, http, roster, sandboxes });
        // These first: a sweep can take long, and their runners are counting.
        orphans.into_iter().for_each(|orphan| orphan.adopt(&shared));
        shared.sandboxes.sweep(&at_work).await;
        Ok(Self(shared))
    }

    /// Starts a runner for a job that is about to come.
    pub fn expect_job(&self) {
        self.0.sandboxes.start_spare_runner();
    }

    /// Works until it has drained. It fails only at its start: later, whatever goes wrong is tried again.
    pub async fn run(&self) -> anyhow::Result<()> {
        let shared = &self.0;
        let _health = match shared.config.health_listen {
            Some(address) => Some(health::serve(address, shared.clone()).await?),
            None => None,
        };
        tokio::select! {
            biased;
            () = room::keep(shared) => Ok(()),
            ended = session::keep_connected(shared, shared.roster.finished(LAST_REPORT_PATIENCE)) => ended,
        }
    }

    /// Takes no more jobs; `run` returns once those in hand are finished and acknowledged.
    pub fn drain(&self) {
        self.0.roster.drain();
    }

    /// Drains, and cancels the jobs in hand.
    pub fn cancel(&self) {
        self.0.roster.stop_all(Stop::Cancel);
    }

    /// Drains, and kills the jobs in hand without their grace period.
    pub fn kill(&self) {
        self.0.roster.stop_all(Stop::Force);
    }
}

/// Removes the sandboxes of an agent that once used `data` and has ended. Tells whether there was such an agent.
pub async fn sweep_if_abandoned(data: &Path) -> bool {
    let Some(data) = Data::abandoned(data) else { return false };
    let Ok(sandboxes) = Sandboxes::new(SandboxConfig::default(), &Options::default(), &data) else { return false };
    sandboxes.sweep(&[]).await;
    true
}

/// The architecture has two: the name that GitHub's workflows use, and that of `uname -m`.
fn automatic_labels<'a>() -> impl Iterator<Item = &'a str> {
    use std::env::consts::{ARCH, OS};
    let github_arch = match ARCH {
        "x86_64" => "x64",
        "aarch64" => "arm64",
        other => other,
    };
    ["self-hosted", OS, github_arch, ARCH].into_iter()
}
