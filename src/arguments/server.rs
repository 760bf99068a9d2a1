//! The flags of the commands that keep running, and the configurations that they make.

use std::{
    env,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, ValueEnum, builder::RangedI64ValueParser, value_parser};
use towline_agent::SandboxConfig;
use towline_orchestrator::{Certificate, Database, Housekeeping, Leases};
use towline_protocol::{ExitReason, SandboxKind, Secret, Transport, parse_duration, session::MAX_SLOTS, spec::Retry};
use url::Url;

use super::{Connection, http_url, traces::TraceArgs, workflows::pair};
use crate::failure::Failure;

const DEFAULT_MAX_BACKLOG_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub(crate) struct LogArgs {
    /// How the process logs to standard error
    #[arg(long, default_value = "text", value_name = "FORMAT")]
    pub(crate) log_format: LogFormat,
}

#[derive(Args)]
pub(crate) struct UpArgs {
    /// Workflows to submit at the start
    pub(crate) files: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) orchestrator: OrchestratorArgs,
    #[command(flatten)]
    pub(crate) worker: WorkerArgs,
}

#[derive(Args)]
pub(crate) struct OrchestratorArgs {
    /// The address to serve on
    #[arg(long, default_value = "127.0.0.1:7420", value_name = "ADDRESS", value_parser = address)]
    listen: SocketAddr,
    /// Where forges and people reach it, for webhook addresses and links [default: by --listen]
    #[arg(long, value_name = "URL", value_parser = http_url)]
    public_url: Option<Url>,
    /// The folder for the database and logs [default: ~/.local/share/towline]
    #[arg(long, value_name = "DIR", value_parser = folder)]
    data: Option<PathBuf>,
    /// A postgres:// address, instead of SQLite in the data folder
    #[arg(long, value_name = "URL", hide_env_values = true, hide_default_value = true)]
    database_url: Option<Secret>,
    /// s3://BUCKET/PREFIX or file:///FOLDER for logs, caches and artifacts [default: blobs in the data folder]
    #[arg(long, value_name = "URL")]
    blob_url: Option<Url>,
    /// How long a running job's agent may be away before the job ends as agent_lost
    #[arg(long, default_value_t = 120, value_name = "N", value_parser = seconds(1))]
    lease_seconds: u32,
    /// The shortest lease that an agent may ask for
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = seconds(1))]
    min_lease_seconds: u32,
    /// The longest
    #[arg(long, default_value_t = 3_600, value_name = "N", value_parser = seconds(1))]
    max_lease_seconds: u32,
    /// How many attempts in all a job without a `retry` gets, where its agent is lost
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u32).range(1..=10))]
    default_retry: u32,
    /// How many requests of agents that pull may be waiting
    #[arg(long, default_value_t = 10_000, value_name = "N")]
    max_held_requests: u32,
    /// Requests a second for each token, and a twentieth of that for each address without one; 0 for no limit
    #[arg(long, default_value_t = 2_000, value_name = "N")]
    max_request_rate: u32,
    /// Serve TLS with this chain of certificates, in PEM; it is read again when it changes
    #[arg(long, value_name = "FILE", value_parser = folder)]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", value_parser = folder)]
    tls_key: Option<PathBuf>,
    /// The admin token; without it, one is made and shown once
    #[arg(long, value_name = "TOKEN", hide_env_values = true, hide_default_value = true)]
    admin_token: Option<Secret>,
    /// 64 hexadecimal digits that encrypt secrets [default: secrets.key in the data folder]
    #[arg(long, value_name = "KEY", hide_env_values = true, hide_default_value = true)]
    secrets_key: Option<Secret>,
    /// How long a job may be queued before it expires
    #[arg(long, default_value = "24h", value_name = "DURATION", value_parser = parse_duration)]
    queue_ttl: Duration,
    /// Delete a run this long after its end, such as 90d [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    keep_runs_for: Option<Duration>,
    /// Delete all but this many of each repository's runs [default: keep all]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep_runs: Option<u64>,
    /// Delete an artifact after this long, unless its step asks for less
    #[arg(long, default_value = "90d", value_name = "DURATION", value_parser = parse_duration)]
    keep_artifacts_for: Duration,
    /// The room for each repository's caches; those that were used least recently give way
    #[arg(long, default_value_t = Housekeeping::default().max_cache_bytes, value_name = "N")]
    max_cache_bytes: u64,
    /// The folder of the coding agents' profiles [default: profiles in the data folder]
    #[arg(long, value_name = "DIR", value_parser = folder)]
    profiles: Option<PathBuf>,
    /// Delete a prepared worktree that no task has used after this long
    #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = parse_duration)]
    keep_worktrees_for: Duration,
    #[command(flatten)]
    pub(crate) log: LogArgs,
    #[command(flatten)]
    traces: TraceArgs,
}

#[derive(Args)]
pub(crate) struct AgentArgs {
    /// The folder for the agent's identity, journals and workspaces [default: ~/.local/share/towline/agent]
    #[arg(long, value_name = "DIR", value_parser = folder)]
    data: Option<PathBuf>,
    /// websocket, or poll for a network that lets none through
    #[arg(long, default_value = "websocket", value_parser = transport)]
    transport: Transport,
    /// How long this agent may be away, within the orchestrator's bounds [default: the orchestrator's]
    #[arg(long, value_name = "N", value_parser = seconds(1))]
    own_lease_seconds: Option<u32>,
    /// Take one job, then exit
    #[arg(long)]
    ephemeral: bool,
    /// A scaler made this machine; in a Firecracker VM the agent then takes one job and exits
    #[arg(long)]
    scaler_managed: bool,
    #[command(flatten)]
    pub(crate) log: LogArgs,
    #[command(flatten)]
    worker: WorkerArgs,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
pub(crate) struct WorkerArgs {
    /// The agent's name [default: the machine's]
    #[arg(long)]
    name: Option<String>,
    /// A label for `runs-on`, beside self-hosted, the OS and the architecture; repeat it or use commas
    #[arg(long = "label", value_name = "LABEL", value_delimiter = ',')]
    labels: Vec<String>,
    /// How many jobs run at once
    #[arg(long, default_value_t = 1, value_parser = slots(), value_name = "N")]
    slots: u32,
    /// Serve /healthz, /readyz and /metrics on this address
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    health_listen: Option<SocketAddr>,
    /// A job's writes block while this much of its log waits for the orchestrator
    #[arg(long, default_value_t = DEFAULT_MAX_BACKLOG_BYTES, value_name = "N")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    max_backlog_bytes: u64,
    /// The room for the agent's own copies of caches and artifacts
    #[arg(long, default_value_t = 10 << 30, value_name = "N")]
    max_copies_bytes: u64,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Sandboxes")]
pub(crate) struct SandboxArgs {
    /// Where a job without `container` runs: bare-metal, container or firecracker
    #[arg(long, value_name = "MODE")]
    execution_mode: Option<SandboxKind>,
    /// The image for a job without `container`, in container mode
    #[arg(long, default_value = "debian:stable-slim", value_name = "IMAGE")]
    default_image: String,
    /// Take jobs with this label, and run those without `container` in this image; repeat it or use commas
    #[arg(long, value_name = "LABEL=IMAGE", value_delimiter = ',', value_parser = pair)]
    label_image: Vec<(String, String)>,
    /// Run bare-metal jobs as this user; the agent must be root
    #[arg(long, value_name = "USER")]
    run_as: Option<String>,
    /// A variable of the agent's that bare-metal jobs inherit; repeat it or use commas
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pass_env: Vec<String>,
    /// The folder for workspaces [default: in the data folder; /var/tmp with --run-as]
    #[arg(long, value_name = "DIR", value_parser = folder)]
    work_dir: Option<PathBuf>,
    /// The cap on each step's log, unless its run sets one
    #[arg(long, default_value_t = 256 << 20, value_name = "N")]
    max_log_size_bytes: u64,
    /// The time from SIGTERM to SIGKILL [default: 30; in a container 10]
    #[arg(long, value_name = "N", value_parser = seconds(0))]
    grace_seconds: Option<u32>,
    /// How long an image pull may go without progress
    #[arg(long, default_value_t = 300, value_name = "N", value_parser = seconds(1))]
    pull_timeout_seconds: u32,
    /// Keep a failed job's container and workspace, until a start without this flag
    #[arg(long)]
    pub(crate) docker_keep_failed: bool,
    /// The agent's data folder as the Docker engine sees it, where the agent cannot find that out
    #[arg(long, value_name = "DIR")]
    docker_data_path: Option<PathBuf>,
}

impl OrchestratorArgs {
    pub(crate) fn config(self) -> Result<towline_orchestrator::Config, Failure> {
        let given = |secret: Option<Secret>| {
            secret.map(|secret| Secret::new(secret.expose().trim())).filter(|secret| !secret.expose().is_empty())
        };
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            return Err(Failure::Usage("TLS needs both --tls-cert and --tls-key".to_owned()));
        }
        let (data, span) =
            (self.data.map_or_else(default_data, Ok)?, |seconds: u32| Duration::from_secs(seconds.into()));
        Ok(towline_orchestrator::Config {
            profiles: Some(existing_profiles(self.profiles)?.unwrap_or_else(|| data.join("profiles"))),
            collector: self.traces.collector()?,
            listen: self.listen,
            public_url: self.public_url,
            data,
            database: given(self.database_url).map_or(Database::Sqlite, Database::Url),
            blob_url: self.blob_url,
            certificate: self.tls_cert.zip(self.tls_key).map(|(chain, key)| Certificate { chain, key }),
            leases: Leases {
                default: span(self.lease_seconds),
                bounds: span(self.min_lease_seconds)..=span(self.max_lease_seconds),
            },
            default_retry: Some(Retry {
                attempts: self.default_retry,
                on: vec![ExitReason::AgentLost],
                delay_seconds: 0.0,
            }),
            max_held_requests: self.max_held_requests,
            max_request_rate: self.max_request_rate.try_into().ok(),
            admin_token: given(self.admin_token),
            secrets_key: given(self.secrets_key),
            housekeeping: Housekeeping {
                queue_ttl: self.queue_ttl,
                keep_runs_for: self.keep_runs_for,
                keep_runs: self.keep_runs,
                keep_artifacts_for: self.keep_artifacts_for,
                keep_worktrees_for: self.keep_worktrees_for,
                max_cache_bytes: self.max_cache_bytes,
            },
        })
    }
}

impl AgentArgs {
    pub(crate) fn config(self) -> Result<towline_agent::Config, Failure> {
        let data = self.data.map_or_else(|| default_data().map(|data| data.join("agent")), Ok)?;
        let mut config = self.worker.config(self.connection.url.clone(), self.connection.token()?, data);
        (config.ephemeral, config.transport) = (self.ephemeral, self.transport);
        (config.lease_seconds, config.ca_file) = (self.own_lease_seconds, self.connection.ca_file);
        config.sandbox.scaler_managed = self.scaler_managed;
        Ok(config)
    }
}

impl WorkerArgs {
    pub(crate) fn config(self, url: Url, token: Secret, data: PathBuf) -> towline_agent::Config {
        towline_agent::Config {
            name: self.name,
            labels: self.labels.into_iter().filter(|label| !label.trim().is_empty()).collect(),
            slots: self.slots,
            max_backlog_bytes: self.max_backlog_bytes,
            max_copies_bytes: self.max_copies_bytes,
            health_listen: self.health_listen,
            ..self.sandbox.config(url, token, data)
        }
    }
}

impl SandboxArgs {
    /// A plain agent with one slot and these sandboxes.
    pub(crate) fn config(self, url: Url, token: Secret, data: PathBuf) -> towline_agent::Config {
        let sandbox = SandboxConfig {
            mode: self.execution_mode,
            scaler_managed: false,
            work_dir: self.work_dir,
            seed: None,
            grace: self.grace_seconds.map(|seconds| Duration::from_secs(seconds.into())),
            run_as: self.run_as,
            pass_env: self.pass_env,
            default_image: self.default_image,
            label_images: self.label_image,
            pull_timeout: Duration::from_secs(self.pull_timeout_seconds.into()),
            keep_failed_containers: self.docker_keep_failed,
            engine_data_path: self.docker_data_path,
            end_with_agent: false,
        };
        towline_agent::Config {
            url,
            token,
            data,
            ca_file: None,
            transport: Transport::Websocket,
            lease_seconds: None,
            name: None,
            labels: Vec::new(),
            any_label: false,
            slots: 1,
            ephemeral: false,
            max_log_size_bytes: self.max_log_size_bytes,
            max_backlog_bytes: DEFAULT_MAX_BACKLOG_BYTES,
            max_copies_bytes: 0,
            health_listen: None,
            sandbox,
        }
    }
}

/// With a misspelt folder, tasks would run under the built-in profiles instead of the operator's.
pub(crate) fn existing_profiles(folder: Option<PathBuf>) -> Result<Option<PathBuf>, Failure> {
    match folder {
        Some(folder) if !folder.is_dir() => {
            Err(Failure::Usage(format!("--profiles: {} is no folder", folder.display())))
        }
        folder => Ok(folder),
    }
}

pub(super) fn slots() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=i64::from(MAX_SLOTS))
}

/// No shell has expanded the `~` in a file or a variable, and a folder of that name is a trap for whoever deletes it.
pub(super) fn folder(text: &str) -> Result<PathBuf, &'static str> {
    match Path::new(text).strip_prefix("~") {
        Ok(below_home) => Ok(env::home_dir().ok_or("this user has no home")?.join(below_home)),
        Err(_) if text.is_empty() => Err("it is empty"),
        Err(_) => Ok(text.into()),
    }
}

fn transport(text: &str) -> Result<Transport, &'static str> {
    text.parse().ok().filter(|it| *it != Transport::Launcher).ok_or("it is websocket or poll")
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "an address is an IP address and a port, such as 127.0.0.1:7420")
}

/// Up to a day.
fn seconds(least: i64) -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(least..=86_400)
}

pub(crate) fn default_data() -> Result<PathBuf, Failure> {
    let configured = env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let base = configured.or_else(|| Some(env::home_dir()?.join(".local/share")));
    base.map(|base| base.join("towline")).ok_or_else(|| Failure::Usage("this user has no home; give --data".to_owned()))
}
