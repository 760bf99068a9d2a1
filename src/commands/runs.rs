//! `submit`, `rerun`, `runs`, `show` and `cancel`.

use std::process::ExitCode;

use towline_protocol::{
    Status,
    api::{NewRun, Rerun, Run},
};

use super::logs::follow_with_ctrl_c;
use crate::{
    arguments::{CancelArgs, ReportArgs, RerunArgs, RunsArgs, ShowArgs, SubmitArgs},
    client::Client,
    failure::Failure,
    terminal::{self, Destination, LiveView},
    workflow_file,
};

const NO_RUNS: &str = "there are no runs yet; start one with `towline submit FILE`";

pub(super) async fn submit(arguments: SubmitArgs) -> Result<ExitCode, Failure> {
    let request = NewRun { repo: arguments.repo, ..workflow_file::request(&arguments.file, arguments.launch)? };
    let client = Client::connect(&arguments.report.connection)?;
    let run = client.start_run(&["runs"], &request).await?;
    announce(&client, run, &arguments.report).await
}

pub(super) async fn rerun(arguments: RerunArgs) -> Result<ExitCode, Failure> {
    let client = Client::connect(&arguments.report.connection)?;
    let earlier = find_run(&client, arguments.run.as_deref()).await?.id.to_string();
    let run = client.start_run(&["runs", &earlier, "rerun"], &Rerun { failed: arguments.failed }).await?;
    announce(&client, run, &arguments.report).await
}

async fn announce(
    client: &Client,
    run: Run,
    &ReportArgs { follow, json, .. }: &ReportArgs,
) -> Result<ExitCode, Failure> {
    if follow {
        return follow_with_ctrl_c(
            client,
            run,
            LiveView::new(if json { Destination::Stderr } else { Destination::Stdout }),
        )
        .await;
    }
    if json {
        terminal::print_json(&run)?;
    } else if terminal::is_interactive() {
        terminal::print(format!("Run {0} is submitted; follow it with `towline logs -f {0}`", run.number))?;
    } else {
        terminal::print(run.id)?;
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn list(arguments: RunsArgs) -> Result<(), Failure> {
    let client = Client::connect(&arguments.list.connection)?;
    let filter = [("status", arguments.status.map(Status::as_str)), ("repo", arguments.repo.as_deref())];
    let runs = client.list("runs", &filter, arguments.limit as usize).await?;
    match arguments.status {
        _ if arguments.list.json => return terminal::print_json(&runs),
        _ if !runs.items.is_empty() => return terminal::print(terminal::runs(&runs.items)),
        Some(status) => terminal::aside(&format!("no run has the status {status}")),
        None => terminal::aside(NO_RUNS),
    }
    Ok(())
}

pub(super) async fn show(arguments: ShowArgs) -> Result<(), Failure> {
    let run = find_run(&Client::connect(&arguments.connection)?, arguments.run.as_deref()).await?;
    if arguments.json { terminal::print_json(&run) } else { terminal::print(terminal::run(&run)) }
}

pub(super) async fn cancel(arguments: CancelArgs) -> Result<(), Failure> {
    let client = Client::connect(&arguments.connection)?;
    let run = client.cancel(client.run(&arguments.run).await?.id, arguments.force).await?;
    terminal::print(match run.status {
        Status::Cancelling => format!("Run {} is being cancelled", run.number),
        Status::Cancelled => format!("Run {} is cancelled", run.number),
        status => format!("Run {} had already ended as {status}", run.number),
    })
}

/// The newest where none is named.
pub(super) async fn find_run(client: &Client, reference: Option<&str>) -> Result<Run, Failure> {
    match reference {
        Some(reference) => Ok(client.run(reference).await?),
        None => {
            let newest: Run =
                client.list("runs", &(), 1).await?.items.pop().ok_or_else(|| Failure::Usage(NO_RUNS.to_owned()))?;
            // A list leaves the steps' summaries out.
            Ok(client.run(&newest.id.to_string()).await?)
        }
    }
}
