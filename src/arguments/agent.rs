//! The flags of an agent and its sandboxes, and the configuration that they make.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::Args;
use towline_agent::{PullPolicy, SandboxConfig};
use towline_protocol::{SandboxKind, Secret, Transport, input::parse_size};
use url::Url;

use super::{
    Connection, default_data,
    server::LogArgs,
    values::{address, address_or_folder, pair, path, seconds, slots},
};
use crate::failure::Failure;

const DEFAULT_MAX_BACKLOG_BYTES: u64 = 1 << 30;

#[derive(Args)]
pub(crate) struct AgentArgs {
    /// The folder for the agent's identity, journals and workspaces [default: ~/.local/share/towline/agent]
    #[arg(long, value_name = "DIR", value_parser = path)]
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
    /// A label for `runs-on`, beside self-hosted, the OS and the architecture; * matches any text; repeat it or use commas
    #[arg(long = "label", value_name = "LABEL", value_delimiter = ',')]
    labels: Vec<String>,
    /// How many jobs run at once
    #[arg(long, default_value_t = 1, value_parser = slots(), value_name = "N")]
    slots: u32,
    /// Serve /healthz, /readyz and /metrics on this address
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    health_listen: Option<SocketAddr>,
    /// A job's writes block while this much of its log waits for the orchestrator
    #[arg(long, default_value_t = DEFAULT_MAX_BACKLOG_BYTES, value_name = "SIZE", value_parser = some_bytes)]
    max_backlog_bytes: u64,
    /// The room for the agent's own copies of caches and artifacts
    #[arg(long, default_value_t = 10 << 30, value_name = "SIZE", value_parser = parse_size)]
    max_copies_bytes: u64,
    #[command(flatten)]
    pub(crate) sandbox: SandboxArgs,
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
    #[arg(long, value_name = "DIR", value_parser = path)]
    work_dir: Option<PathBuf>,
    /// RUNNER_TOOL_CACHE for all jobs, in GitHub's layout [default: the agent's own folders]
    #[arg(long, value_name = "DIR", value_parser = path)]
    tool_cache: Option<PathBuf>,
    /// An address or a folder from which Node for actions is downloaded [default: Node's own site]
    #[arg(long, value_name = "BASE", value_parser = address_or_folder)]
    node_url: Option<String>,
    /// The cap on each step's log, unless its run sets one
    #[arg(long, default_value_t = 256 << 20, value_name = "SIZE", value_parser = parse_size)]
    max_log_size_bytes: u64,
    /// The time from SIGTERM to SIGKILL [default: 30; in a container 10]
    #[arg(long, value_name = "N", value_parser = seconds(0))]
    grace_seconds: Option<u32>,
    /// When images are pulled: always (unless one was built here), missing or never
    #[arg(long, default_value = "always", value_name = "POLICY", value_parser = pull_policy)]
    pull_policy: PullPolicy,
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

impl AgentArgs {
    pub(crate) fn options(&self) -> towline_agent::Options {
        self.worker.sandbox.options()
    }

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
    pub(crate) fn options(&self) -> towline_agent::Options {
        let mut options = towline_agent::Options::default();
        (options.tool_cache, options.node_url) = (self.tool_cache.clone(), self.node_url.clone());
        options.pull_policy = self.pull_policy;
        options
    }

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

fn transport(text: &str) -> Result<Transport, &'static str> {
    text.parse().ok().filter(|it| *it != Transport::Launcher).ok_or("it is websocket or poll")
}

fn pull_policy(text: &str) -> Result<PullPolicy, &'static str> {
    match text {
        "always" => Ok(PullPolicy::Always),
        "missing" | "if-not-present" => Ok(PullPolicy::Missing),
        "never" => Ok(PullPolicy::Never),
        _ => Err("it is always, missing or never"),
    }
}

fn some_bytes(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?).filter(|bytes| *bytes > 0).ok_or_else(|| "it must be above 0".to_owned())
}
