//! The command line.

mod agent;
mod caches;
mod config_file;
mod database;
mod examples;
mod repos;
mod runs;
mod server;
mod tasks;
mod traces;
mod values;
mod workflows;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use towline_protocol::{Role, Secret};
use url::Url;

pub(crate) use self::{
    agent::AgentArgs,
    caches::CacheCommand,
    config_file::tidy_variable,
    database::DbCommand,
    repos::{AccessArgs, DeliveriesArgs, ReplayArgs, RepoCommand, SchedulesArgs, WebhookCommand, WorkflowArgs},
    runs::{CancelArgs, DashboardArgs, DownloadArgs, LogsArgs, OneRunArgs, RequeueArgs, RunsArgs, ShowArgs},
    server::{LogFormat, OrchestratorArgs, UpArgs, default_cache, default_data, existing_profiles},
    tasks::{OverrideArgs, PlaceArgs, TaskArgs, WorktreeArgs},
    workflows::{CheckArgs, CompileArgs, EvalArgs, LaunchArgs, ReportArgs, RerunArgs, RunArgs, SubmitArgs},
};
use crate::failure::Failure;

pub(crate) const TOKEN_ADVICE: &str = "Set TOWLINE_TOKEN, as in the `export` line that the orchestrator printed at its \
                                       first start. If that is lost, restart it with a new TOWLINE_ADMIN_TOKEN.";

/// Runs CI workflows and coding agents on your own machines. Whatever restarts, a job runs once and its log is whole.
#[derive(Parser)]
#[command(name = "towline", version, max_term_width = 110)]
pub(crate) enum Command {
    /// Write a first workflow that fits this repository
    Init {
        /// Also beside workflows of GitHub's, or over an earlier file
        #[arg(long)]
        force: bool,
    },
    /// Start an orchestrator and one agent in one process
    Up(Box<UpArgs>),
    /// Run a workflow now, on a copy of the working tree
    Run(Box<RunArgs>),
    /// Find the faults in workflows, and what Towline cannot run
    Check(CheckArgs),
    /// Write the lock file for the workflows in TypeScript
    Compile(CompileArgs),
    /// Print an expression's value as JSON
    Eval(EvalArgs),
    /// Print the JSON Schema of workflows, for editors
    Schema,
    /// Start the server
    Orchestrator(Box<OrchestratorArgs>),
    /// Start a worker
    Agent(Box<AgentArgs>),
    /// Queue a workflow on an orchestrator
    Submit(SubmitArgs),
    /// Have a coding agent work on a prompt, or resume or fork its session
    Task(Box<TaskArgs>),
    /// List the profiles of coding agents
    Profiles(ListArgs),
    /// Check a repository out on an agent, for a task that is to come
    Worktree(WorktreeArgs),
    /// Serve the API as tools of the Model Context Protocol, on standard input and output
    Mcp(Connection),
    /// List runs, newest first
    Runs(RunsArgs),
    /// Show a run's jobs and steps
    Show(ShowArgs),
    /// Print or follow the log of a run or a job
    Logs(LogsArgs),
    /// Cancel a run
    Cancel(CancelArgs),
    /// Take a job from its agent and queue it again, whatever it has done so far
    Requeue(RequeueArgs),
    /// Run a finished run again, as a new one
    Rerun(RerunArgs),
    /// Let the runs of a fork's commit start
    Approve(OneRunArgs),
    /// Delete a finished run with its logs
    Delete(OneRunArgs),
    /// Add, change and remove repositories
    #[command(subcommand)]
    Repo(RepoCommand),
    /// List webhooks, schedules' slots and events, and what came of each
    Deliveries(DeliveriesArgs),
    /// Deliver a delivery again, which starts its runs again
    Replay(ReplayArgs),
    /// List schedules and their next times
    Schedules(SchedulesArgs),
    /// Add, list and remove outgoing webhooks
    #[command(subcommand)]
    Webhook(WebhookCommand),
    /// List a run's artifacts
    Artifacts(ShowArgs),
    /// Download and unpack a run's artifacts
    Download(DownloadArgs),
    /// List and delete cache entries
    #[command(subcommand)]
    Cache(CacheCommand),
    /// List agents
    Agents(ListArgs),
    /// Give an agent no more jobs; it finishes those in hand and stays connected
    Drain(DrainArgs),
    /// Print a link that signs a browser in to the dashboard, once
    Dashboard(DashboardArgs),
    /// Back the database up, or copy it to PostgreSQL
    #[command(subcommand)]
    Db(DbCommand),
    /// Create, list and revoke tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Set, import, list and delete secrets
    #[command(subcommand)]
    Secret(SettingCommand),
    /// Set, import, list and delete the variables of the `vars` context
    #[command(subcommand)]
    Variable(SettingCommand),
    /// Check git, Docker, Node and the connection, and say what to do
    Doctor(Connection),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The orchestrator's address
    #[arg(long, env = "TOWLINE_URL", default_value = "http://127.0.0.1:7420", value_parser = values::http_url)]
    pub(crate) url: Url,
    /// A token; other users of the machine can see a flag, so prefer the variable
    #[arg(long, env = "TOWLINE_TOKEN", hide_env_values = true, hide_default_value = true)]
    token: Option<Secret>,
    /// Certificates to trust beside the system's, in PEM
    #[arg(long, env = "TOWLINE_CA_FILE", value_name = "FILE", value_parser = values::path)]
    pub(crate) ca_file: Option<std::path::PathBuf>,
}

#[derive(Args)]
pub(crate) struct ListArgs {
    /// Print the list as JSON
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct DrainArgs {
    #[arg(value_name = "NAME|ID")]
    pub(crate) agent: String,
    /// Give it jobs again
    #[arg(long)]
    pub(crate) undo: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Subcommand)]
pub(crate) enum TokenCommand {
    /// Make a token and print it; it cannot be shown again
    Create {
        /// What it is for, as listings show it
        name: String,
        /// admin, operator, viewer or agent
        #[arg(long)]
        role: Role,
        /// Print its id and value as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// List tokens
    List(ListArgs),
    /// Revoke a token, which closes its connections
    Revoke {
        #[arg(value_name = "NAME|ID")]
        reference: String,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Subcommand)]
pub(crate) enum SettingCommand {
    /// Set one, for all repositories or for one
    Set {
        name: String,
        /// By default, or with -, it is read from standard input, which keeps it out of the shell's history
        value: Option<Secret>,
        #[command(flatten)]
        scope: ScopeArgs,
    },
    /// Set all that a .env file has
    Import {
        /// Lines of NAME=VALUE, or - for standard input
        file: std::path::PathBuf,
        #[command(flatten)]
        scope: ScopeArgs,
    },
    /// List them; a secret's value is never shown
    List {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        scope: ScopeArgs,
    },
    /// Delete one
    Delete {
        name: String,
        #[command(flatten)]
        scope: ScopeArgs,
    },
}

#[derive(Args)]
pub(crate) struct ScopeArgs {
    /// The repository, instead of all
    #[arg(long)]
    pub(crate) repo: Option<String>,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

pub(crate) fn command_line() -> Result<clap::Command, Failure> {
    config_file::apply(examples::apply(Command::command()))
}

/// Exits by itself on `--help` and on a bad flag.
pub(crate) fn parse() -> Result<Command, Failure> {
    let matches = command_line()?.get_matches();
    Ok(Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

impl Connection {
    pub(crate) fn token(&self) -> Result<Secret, Failure> {
        // Trimmed, since a token read from a file often brings its line end along.
        let token = self.token.as_ref().map(|token| token.expose().trim()).filter(|token| !token.is_empty());
        token.map(Secret::new).ok_or_else(|| Failure::Usage(format!("there is no token. {TOKEN_ADVICE}")))
    }
}
