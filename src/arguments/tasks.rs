//! The flags of the commands for coding-agent tasks.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use towline_protocol::{JobId, Trigger, parse_duration};

use super::{Connection, ReportArgs};

#[derive(Args)]
pub(crate) struct TaskArgs {
    /// What the coding agent is to do, or - for standard input
    #[arg(required_unless_present_any = ["resume", "fork"])]
    pub(crate) prompt: Option<String>,
    /// The repository to work on; without one the task starts in an empty folder
    #[arg(long)]
    pub(crate) repo: Option<String>,
    #[command(flatten)]
    pub(crate) place: PlaceArgs,
    /// A name for the session, to resume or fork it by
    #[arg(long)]
    pub(crate) name: Option<String>,
    /// Go on with a session: its name or id, or a run or a job of it
    #[arg(long, value_name = "SESSION", group = "origin")]
    pub(crate) resume: Option<String>,
    /// Branch off a session into a new one, by default with the same prompt
    #[arg(long, value_name = "SESSION", group = "origin")]
    pub(crate) fork: Option<String>,
    /// Run in a worktree from `towline worktree`
    #[arg(long, value_name = "ID", group = "origin")]
    pub(crate) worktree: Option<JobId>,
    /// Who is asking, for the history: manual, web, chat, slack or discord
    #[arg(long)]
    pub(crate) trigger: Option<Trigger>,
    /// How long it may wait for an agent, such as 10m [default: the orchestrator's]
    #[arg(long, value_name = "DURATION", value_parser = super::values::whole_seconds)]
    pub(crate) queue_ttl: Option<u32>,
    #[command(flatten)]
    pub(crate) overrides: OverrideArgs,
    #[command(flatten, next_help_heading = "Output")]
    pub(crate) report: ReportArgs,
}

#[derive(Args)]
pub(crate) struct PlaceArgs {
    /// The branch, tag or commit to start from [default: the default branch]
    #[arg(long, visible_alias = "ref", value_name = "REF")]
    pub(crate) base_ref: Option<String>,
    /// One of `towline profiles` [default: code]
    #[arg(long)]
    pub(crate) profile: Option<String>,
    /// A label that the agent must have; repeat it or use commas
    #[arg(long, value_name = "LABEL", value_delimiter = ',')]
    pub(crate) runs_on: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Instead of the profile's")]
pub(crate) struct OverrideArgs {
    /// The model's name or alias
    #[arg(long)]
    pub(crate) model: Option<String>,
    /// Stop after this many turns
    #[arg(long, value_name = "N")]
    pub(crate) max_turns: Option<u32>,
    /// Stop when this much has been spent
    #[arg(long, value_name = "USD", value_parser = dollars)]
    pub(crate) budget: Option<f64>,
    /// Stop after this long, such as 30m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) timeout: Option<Duration>,
    /// Push nothing, and keep the changes as a patch
    #[arg(long)]
    pub(crate) no_pr: bool,
    /// Push the changes, also where an earlier task of the session did not
    #[arg(long, conflicts_with = "no_pr")]
    pub(crate) pr: bool,
    /// A file like .mcp.json, with more MCP servers
    #[arg(long, value_name = "FILE")]
    pub(crate) mcp_config: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct WorktreeArgs {
    /// The repository to check out
    #[arg(long)]
    pub(crate) repo: String,
    #[command(flatten)]
    pub(crate) place: PlaceArgs,
    /// Print its id, commit and expiry as JSON
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

/// JSON would turn `inf` and `NaN` into no limit.
fn dollars(text: &str) -> Result<f64, &'static str> {
    text.trim_start_matches('$').parse().ok().filter(|it: &f64| it.is_finite()).ok_or("it is a number, such as 2.50")
}
