//! The flags of the commands that look at runs, or stop them.

use clap::Args;
use towline_protocol::{Status, Timestamp, Trigger, parse_duration};

use super::{Connection, ListArgs};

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
    /// Only runs that have had a coding agent with this profile
    #[arg(long)]
    pub(crate) profile: Option<String>,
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
    /// Only this step and those inside it, counted from 0; -1 is the set-up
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

fn time(text: &str) -> Result<Timestamp, String> {
    parse_duration(text).map(|age| Timestamp::from(std::time::SystemTime::now()) - age).or_else(|_| text.parse())
}
