//! The flags of the orchestrator and of `up`, and the configuration that they make.

use std::{env, fs::DirBuilder, net::SocketAddr, os::unix::fs::DirBuilderExt, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum, value_parser};
use rustix::fs::Access;
use towline_orchestrator::{Certificate, Database, Housekeeping, Leases};
use towline_protocol::{ExitReason, Secret, input::parse_size, parse_duration, spec::Retry};
use url::Url;

use super::{
    agent::WorkerArgs,
    traces::TraceArgs,
    values::{address, address_or_folder, http_url, path, seconds},
};
use crate::failure::Failure;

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
    #[arg(long, value_name = "DIR", value_parser = path)]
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
    #[arg(long, value_name = "FILE", value_parser = path)]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", value_parser = path)]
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
    #[arg(long, default_value_t = Housekeeping::default().max_cache_bytes, value_name = "SIZE", value_parser = parse_size)]
    max_cache_bytes: u64,
    /// The folder of the coding agents' profiles [default: profiles in the data folder]
    #[arg(long, value_name = "DIR", value_parser = path)]
    profiles: Option<PathBuf>,
    /// Delete a prepared worktree that no task has used after this long
    #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = parse_duration)]
    keep_worktrees_for: Duration,
    #[command(flatten)]
    pub(crate) log: LogArgs,
    #[command(flatten)]
    traces: TraceArgs,
    #[command(flatten)]
    pub(crate) actions: ActionArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Actions")]
pub(crate) struct ActionArgs {
    /// The action owner/repo is the git repository BASE/owner/repo; BASE may be a folder [default: GitHub]
    #[arg(long, value_name = "BASE", value_parser = address_or_folder)]
    actions_url: Option<String>,
    /// Allow only such actions, as 'actions/*' or 'acme/deploy@v2'; repeat it or use commas [default: all]
    #[arg(long, value_name = "PATTERN", value_delimiter = ',', value_parser = action_pattern)]
    allow_action: Vec<String>,
}

fn action_pattern(text: &str) -> Result<String, &'static str> {
    match text.split('@').next().unwrap_or_default().matches('/').count() {
        0 | 1 => Ok(text.trim().to_owned()),
        _ => Err("a pattern allows whole repositories, so it has no folder after `owner/repo`"),
    }
}

impl ActionArgs {
    pub(crate) fn options(&self) -> towline_orchestrator::Options {
        let mut options = towline_orchestrator::Options::default();
        options.actions_url.clone_from(&self.actions_url);
        options.allowed_actions.clone_from(&self.allow_action);
        options
    }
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

/// With a misspelt folder, tasks would run under the built-in profiles instead of the operator's.
pub(crate) fn existing_profiles(folder: Option<PathBuf>) -> Result<Option<PathBuf>, Failure> {
    match folder {
        Some(folder) if !folder.is_dir() => {
            Err(Failure::Usage(format!("--profiles: {} is no folder", folder.display())))
        }
        folder => Ok(folder),
    }
}

pub(crate) fn default_data() -> Result<PathBuf, Failure> {
    let configured = env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let base = configured.or_else(|| Some(env::home_dir()?.join(".local/share")));
    base.map(|base| base.join("towline")).ok_or_else(|| Failure::Usage("this user has no home; give --data".to_owned()))
}

/// For what `towline run` keeps from one run to the next. `None` where this user has no such folder to write.
pub(crate) fn default_cache() -> Option<PathBuf> {
    let configured = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let folder = configured.or_else(|| Some(env::home_dir()?.join(".cache")))?.join("towline");
    // Private actions are among it.
    DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
    rustix::fs::access(&folder, Access::WRITE_OK).ok().map(|()| folder)
}
