//! The flags of the commands about repositories, deliveries and events.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use towline_protocol::{DeliveryStatus, EventKind, Forge, Secret, api::PullRequests};

use super::{Connection, ListArgs};

#[derive(Subcommand)]
pub(crate) enum RepoCommand {
    /// Add a repository, and print what to paste into its forge
    #[command(allow_missing_positional = true)]
    Add {
        /// By default the last part of the address
        name: Option<String>,
        /// Whatever git can clone: https, ssh or a local path
        address: String,
        #[command(flatten)]
        access: AccessArgs,
    },
    /// Change a repository; an empty value clears
    Set {
        name: String,
        /// Another address to clone
        #[arg(long)]
        address: Option<String>,
        #[command(flatten)]
        access: AccessArgs,
    },
    /// List repositories
    List(ListArgs),
    /// Show a repository, its schedules and its last deliveries
    Show {
        name: String,
        #[command(flatten)]
        list: ListArgs,
    },
    /// Remove a repository with its deliveries and schedules; its runs stay, and its secrets wait for its return
    Remove {
        name: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// Let no webhook, schedule or event start a workflow
    Disable(WorkflowArgs),
    /// Undo `disable`
    Enable(WorkflowArgs),
}

#[derive(Args)]
pub(crate) struct AccessArgs {
    /// For cloning over HTTP and for commit statuses; - reads it from standard input
    #[arg(long, value_name = "TOKEN")]
    pub(crate) forge_token: Option<Secret>,
    /// Instead of one that Towline makes; - reads it from standard input
    #[arg(long, value_name = "SECRET")]
    pub(crate) webhook_secret: Option<Secret>,
    /// github, gitlab, gitea or forgejo [default: by the address, the host or the first delivery]
    #[arg(long, value_parser = forge)]
    pub(crate) forge: Option<Forge>,
    /// The forge's API, such as https://git.example.com/api/v1 [default: by the address]
    #[arg(long, value_name = "URL")]
    pub(crate) api_url: Option<String>,
    /// The repository's name at that API [default: by the address]
    #[arg(long, value_name = "OWNER/NAME")]
    pub(crate) project: Option<String>,
    /// A GitHub App's id or client id, instead of a token
    #[arg(long, value_name = "ID")]
    pub(crate) app_id: Option<String>,
    /// The App's private key
    #[arg(long, value_name = "FILE")]
    pub(crate) app_key: Option<PathBuf>,
    /// Whether anybody may see its status badge [default: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) public_badge: Option<bool>,
    /// Skip the jobs that ask for such a label, as 'macos-*' 'windows-*'
    #[arg(long, value_name = "PATTERN", num_args = 1.., value_delimiter = ',')]
    pub(crate) skip_labels: Option<Vec<String>>,
    /// Let the jobs of the repositories with such a name use its actions, its code and its artifacts
    #[arg(long, value_name = "PATTERN", num_args = 1.., value_delimiter = ',')]
    pub(crate) shared_with: Option<Vec<String>>,
    /// What the run of a pull request builds: its head, or its merge into the base [default: head]
    #[arg(long, value_name = "head|merge", value_parser = pull_requests)]
    pub(crate) pull_requests: Option<PullRequests>,
    /// How often to look for pushes and pull requests, such as 1m, or off [default: 5m once it has had a webhook]
    #[arg(long, value_name = "DURATION")]
    pub(crate) poll: Option<String>,
    /// Whether the runs that Dependabot starts get secrets [default: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) dependabot_secrets: Option<bool>,
    /// Whether a task may change .github/workflows through the GitHub App [default: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) task_workflows: Option<bool>,
    /// Print the repository as JSON
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct WorkflowArgs {
    pub(crate) name: String,
    /// The workflow's file, such as ci.yml
    pub(crate) file: String,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct DeliveriesArgs {
    /// Only those of this repository
    #[arg(long)]
    pub(crate) repo: Option<String>,
    /// Only those that are pending, started, ignored or failed
    #[arg(long)]
    pub(crate) status: Option<DeliveryStatus>,
    /// How many at most
    #[arg(long, default_value_t = 20, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) limit: u32,
    #[command(flatten)]
    pub(crate) list: ListArgs,
}

#[derive(Args)]
pub(crate) struct ReplayArgs {
    /// An id from `towline deliveries`
    pub(crate) delivery: String,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct SchedulesArgs {
    /// Only those of this repository
    #[arg(long)]
    pub(crate) repo: Option<String>,
    #[command(flatten)]
    pub(crate) list: ListArgs,
}

#[derive(Subcommand)]
pub(crate) enum WebhookCommand {
    /// Have events sent to an address, and print the secret that signs them
    Add {
        address: String,
        /// Such as job.failed; repeat it or use commas [default: all but job.output]
        #[arg(long = "event", value_name = "TYPE", value_delimiter = ',')]
        events: Vec<EventKind>,
        /// Only the events of this repository
        #[arg(long)]
        repo: Option<String>,
        /// Instead of one that Towline makes; - reads it from standard input
        #[arg(long)]
        secret: Option<Secret>,
        /// Print the webhook as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// List outgoing webhooks
    List(ListArgs),
    /// Remove one
    Remove {
        id: String,
        #[command(flatten)]
        connection: Connection,
    },
}

fn forge(name: &str) -> Result<Forge, String> {
    if name == "forgejo" { Ok(Forge::Gitea) } else { name.parse().map_err(|error| format!("{error}, forgejo")) }
}

fn pull_requests(name: &str) -> Result<PullRequests, &'static str> {
    serde_json::from_value(name.into()).map_err(|_| "it is head or merge")
}
