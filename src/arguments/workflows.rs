//! The flags of the commands that read a workflow or start a run.

use std::{env, path::PathBuf};

use clap::Args;

use super::{
    Connection,
    agent::SandboxArgs,
    server::ActionArgs,
    values::{pair, path, slots},
};

#[derive(Args, Default)]
pub(crate) struct LaunchArgs {
    /// Run only this job and what it needs
    #[arg(long, value_name = "ID")]
    pub(crate) job: Option<String>,
    /// The run's `github.event_name` [default: workflow_dispatch]
    #[arg(long, value_name = "NAME")]
    pub(crate) event: Option<String>,
    /// A JSON file with the run's `github.event`
    #[arg(long, value_name = "FILE")]
    pub(crate) payload: Option<PathBuf>,
    /// One of the workflow's `workflow_dispatch` inputs
    #[arg(long = "input", value_name = "NAME=VALUE", value_parser = pair)]
    pub(crate) inputs: Vec<(String, String)>,
    /// The run's `github.ref`; of a repository, the branch, tag or commit to check out
    #[arg(long = "ref", value_name = "REF")]
    pub(crate) git_ref: Option<String>,
}

#[derive(Args)]
pub(crate) struct RunArgs {
    /// By default the only file in .towline/workflows, or else in .github/workflows
    pub(crate) file: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) launch: LaunchArgs,
    /// Only the legs of a matrix that have this value; repeat it for more values or keys
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    pub(crate) matrix: Vec<(String, String)>,
    /// A secret; without a value, that of the variable NAME
    #[arg(long = "secret", value_name = "NAME[=VALUE]", value_parser = pair_or_variable)]
    pub(crate) secrets: Vec<(String, String)>,
    /// A variable of the `vars` context, likewise
    #[arg(long = "var", value_name = "NAME[=VALUE]", value_parser = pair_or_variable)]
    pub(crate) variables: Vec<(String, String)>,
    /// Print only the finished run on standard output, and the log on standard error
    #[arg(long)]
    pub(crate) json: bool,
    /// The folder of the coding agents' profiles, beside the built-in ones
    #[arg(long, env = "TOWLINE_PROFILES", value_name = "DIR", value_parser = path)]
    pub(crate) profiles: Option<PathBuf>,
    /// How many jobs run at once
    #[arg(long, default_value_t = 4, value_parser = slots(), value_name = "N")]
    pub(crate) slots: u32,
    #[command(flatten)]
    pub(crate) sandbox: SandboxArgs,
    #[command(flatten)]
    pub(crate) actions: ActionArgs,
}

#[derive(Args)]
pub(crate) struct SubmitArgs {
    /// The workflow, or - for standard input; without it, one of the repository's own
    pub(crate) file: Option<PathBuf>,
    /// Which of the repository's own, such as ci.yml, where it has several
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    pub(crate) path: Option<String>,
    #[command(flatten)]
    pub(crate) launch: LaunchArgs,
    /// The repository to check out, and whose secrets, variables and concurrency groups the run has
    #[arg(long)]
    pub(crate) repo: Option<String>,
    /// Run on this working tree, with what is not committed or pushed, and by default its only workflow
    #[arg(long, conflicts_with = "path")]
    pub(crate) working_tree: bool,
    /// How long each job may wait for an agent, such as 10m [default: the orchestrator's]
    #[arg(long, value_name = "DURATION", value_parser = super::values::whole_seconds)]
    pub(crate) queue_ttl: Option<u32>,
    #[command(flatten)]
    pub(crate) report: ReportArgs,
}

#[derive(Args)]
pub(crate) struct RerunArgs {
    /// A run's number, id or the beginning of its id; by default the newest run
    pub(crate) run: Option<String>,
    /// Only the jobs that failed or were cancelled, and those that need them
    #[arg(long)]
    pub(crate) failed: bool,
    #[command(flatten)]
    pub(crate) report: ReportArgs,
}

/// What is shown of a run that has been started.
#[derive(Args)]
pub(crate) struct ReportArgs {
    /// Follow the new run to its end, as `logs -f` does
    #[arg(short, long)]
    pub(crate) follow: bool,
    /// Print the new run as JSON
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Args)]
pub(crate) struct CheckArgs {
    /// By default all in .towline/workflows, or else in .github/workflows
    pub(crate) files: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct CompileArgs {
    /// Write nothing, and fail if the lock file is out of date
    #[arg(long)]
    pub(crate) check: bool,
}

#[derive(Args)]
pub(crate) struct EvalArgs {
    /// A JSON object whose keys are the contexts
    #[arg(long, value_name = "FILE")]
    pub(crate) context: Option<PathBuf>,
    /// With or without ${{ }} around it
    pub(crate) expression: String,
}

fn pair_or_variable(text: &str) -> Result<(String, String), &'static str> {
    if text.contains('=') {
        return pair(text);
    }
    env::var(text)
        .map(|value| (text.to_owned(), value))
        .map_err(|_| "there is no variable of that name to take its value from")
}
