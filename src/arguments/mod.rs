//! The command line.

mod database;
mod repos;
mod server;
mod settings;
mod tasks;
mod traces;
mod workflows;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use towline_protocol::{Role, Secret, Status, Timestamp, Trigger, parse_duration};
use url::Url;

pub(crate) use self::{
    database::DbCommand,
    repos::{AccessArgs, DeliveriesArgs, ReplayArgs, RepoCommand, SchedulesArgs, WebhookCommand, WorkflowArgs},
    server::{AgentArgs, LogFormat, OrchestratorArgs, UpArgs, default_data, existing_profiles},
    tasks::{OverrideArgs, PlaceArgs, TaskArgs, WorktreeArgs},
    workflows::{CheckArgs, CompileArgs, EvalArgs, LaunchArgs, ReportArgs, RerunArgs, RunArgs, SubmitArgs},
};
use crate::failure::Failure;

/// Runs CI workflows and coding agents on your own machines. Whatever restarts, a job runs once and its log is whole.
#[derive(Parser)]
#[command(name = "towline", version, max_term_width = 110)]
pub(crate) enum Command {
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
    /// Set, list and delete secrets
    #[command(subcommand)]
    Secret(SettingCommand),
    /// Set, list and delete the variables of the `vars` context
    #[command(subcommand)]
    Variable(SettingCommand),
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The orchestrator's address
    #[arg(long, env = "TOWLINE_URL", default_value = "http://127.0.0.1:7420", value_parser = http_url)]
    pub(crate) url: Url,
    /// A token; other users of the machine can see a flag, so prefer the variable
    #[arg(long, env = "TOWLINE_TOKEN", hide_env_values = true, hide_default_value = true)]
    token: Option<Secret>,
    /// Certificates to trust beside the system's, in PEM
    #[arg(long, env = "TOWLINE_CA_FILE", value_name = "FILE")]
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
pub(crate) struct RunsArgs {
    /// Only runs with this status
    #[arg(long)]
    pub(crate) status: Option<Status>,
    /// Only runs of this repository
    #[arg(long)]
    pub(crate) repo: Option<String>,
    /// Only runs that began this way: manual, web, webhook, schedule, event, fork, chat, slack or discord
    #[arg(long)]
    pub(crate) trigger: Option<Trigger>,
    /// Only runs of which this agent has had a job
    #[arg(long, value_name = "NAME")]
    pub(crate) agent: Option<String>,
    /// Only runs from this time on: a date, an RFC 3339 time, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub(crate) since: Option<Timestamp>,
    /// Only runs from before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub(crate) until: Option<Timestamp>,
    /// How many at most
    #[arg(long, default_value_t = 20, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) limit: u32,
    #[command(flatten)]
    pub(crate) list: ListArgs,
}

#[derive(Args)]
pub(crate) struct ShowArgs {
    /// A run's number, id or the beginning of its id; by default the newest run
    pub(crate) run: Option<String>,
    /// Print it as JSON
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct DownloadArgs {
    /// A run's number, id or the beginning of its id; by default the newest run
    pub(crate) run: Option<String>,
    /// Only this one, and into the folder itself; otherwise each gets a folder of its name
    #[arg(long)]
    pub(crate) name: Option<String>,
    #[arg(long, default_value = ".", value_name = "DIR")]
    pub(crate) to: std::path::PathBuf,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct LogsArgs {
    /// A run's number, or the id of a run or a job; by default the newest run
    #[arg(value_name = "RUN|JOB")]
    pub(crate) reference: Option<String>,
    /// Only this job of the run
    #[arg(long, value_name = "ID")]
    pub(crate) job: Option<String>,
    /// Only this step, counted from 0; -1 is the set-up
    #[arg(long, value_name = "INDEX", allow_negative_numbers = true)]
    pub(crate) step: Option<i32>,
    /// Follow to the end. Ctrl-C cancels the run, and a second one forces
    #[arg(short, long)]
    pub(crate) follow: bool,
    /// Print a coding agent's messages as JSON lines, instead of the log. Ctrl-C only stops following
    #[arg(long)]
    pub(crate) jsonl: bool,
    /// Let Ctrl-C only stop following
    #[arg(long, requires = "follow")]
    pub(crate) no_cancel: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct CancelArgs {
    /// A run's number, id or the beginning of its id
    pub(crate) run: String,
    /// Kill the steps at once, without their grace period
    #[arg(long)]
    pub(crate) force: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct RequeueArgs {
    /// A job's id, or a run that has one job at work
    #[arg(value_name = "JOB|RUN")]
    pub(crate) reference: String,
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

#[derive(Args)]
pub(crate) struct DashboardArgs {
    /// The run to open; by default the list
    pub(crate) run: Option<String>,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct OneRunArgs {
    /// A run's number, id or the beginning of its id
    pub(crate) run: String,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Subcommand)]
pub(crate) enum TokenCommand {
    /// Make a token and print it; it cannot be shown again
    Create {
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
        /// By default it is read from standard input, which keeps it out of the shell's history
        value: Option<Secret>,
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

/// Exits by itself on `--help` and on a bad flag.
pub(crate) fn parse() -> Result<Command, Failure> {
    let matches = settings::apply(Command::command())?.get_matches();
    Ok(Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

impl Connection {
    pub(crate) fn token(&self) -> Result<Secret, Failure> {
        // Trimmed, since a token read from a file often brings its line end along.
        let token = self.token.as_ref().map(|token| token.expose().trim()).filter(|token| !token.is_empty());
        let advice = "there is no token: set TOWLINE_TOKEN to the admin token that the orchestrator showed at its \
                      first start, or to one from `towline token create`";
        token.map(Secret::new).ok_or_else(|| Failure::Usage(advice.to_owned()))
    }
}

fn time(text: &str) -> Result<Timestamp, String> {
    parse_duration(text).map(|age| Timestamp::from(std::time::SystemTime::now()) - age).or_else(|_| text.parse())
}

fn http_url(text: &str) -> Result<Url, String> {
    let text = text.strip_prefix("ws").map_or_else(|| text.to_owned(), |rest| format!("http{rest}"));
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| "an address looks like http://127.0.0.1:7420 or https://ci.example.com".to_owned())
}
