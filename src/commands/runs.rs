//! `submit`, `rerun`, `runs`, `show`, `cancel`, `requeue`, `approve` and `delete`.

use std::process::ExitCode;

use reqwest::Method;
use towline_protocol::{
    CancelOutcome,
    api::{Cancellation, Job, NewRun, Rerun, Run},
};
use towline_workflow::FOLDERS;

use super::logs::{find_run_or_job, follow_with_ctrl_c};
use crate::{
    arguments::{CancelArgs, OneRunArgs, ReportArgs, RequeueArgs, RerunArgs, RunsArgs, ShowArgs, SubmitArgs},
    client::Client,
    failure::Failure,
    overlay,
    terminal::{self, Destination, LiveView},
    typescript, workflow_file,
    working_tree::WorkingTree,
};

const NO_RUNS: &str = "there are no runs yet; start one with `towline submit FILE`";

pub(super) async fn submit(arguments: SubmitArgs) -> Result<ExitCode, Failure> {
    if arguments.repo.is_none() {
        match &arguments.file {
            _ if arguments.working_tree => return Err(Failure::Usage("--working-tree needs --repo".to_owned())),
            None => return Err(Failure::Usage("name a workflow file, or a repository with --repo".to_owned())),
            Some(file) if FOLDERS.iter().any(|folder| file.with_file_name("").ends_with(folder)) => {
                terminal::aside("without --repo, its jobs start in an empty folder");
            }
            Some(_) => {}
        }
    }
    let tree = arguments.working_tree.then(WorkingTree::here).transpose().map_err(Failure::Internal)?;
    let only_one = || tree.as_ref().map(|tree| workflow_file::find_only(&tree.root));
    let request = match &arguments.file.map(Ok).or_else(only_one).transpose()? {
        Some(file) => workflow_file::request(file, arguments.launch)?,
        None => NewRun { path: arguments.path, ..arguments.launch.request()? },
    };
    if request.compiled.is_some() && arguments.repo.is_none() {
        return Err(typescript::needs_repository());
    }
    let mut request = NewRun { repo: arguments.repo, queue_ttl_seconds: arguments.queue_ttl, ..request };
    let client = Client::connect(&arguments.report.connection)?;
    if let Some(tree) = &tree {
        request = overlay::add_to(request, tree, &client).await?;
    }
    let run = client.start_run(&["runs"], &request).await?;
    announce(&client, run, &arguments.report).await
}

pub(super) async fn rerun(arguments: RerunArgs) -> Result<ExitCode, Failure> {
    let client = Client::connect(&arguments.report.connection)?;
    let earlier = find_run(&client, arguments.run.as_deref()).await?.id.to_string();
    let run = client.start_run(&["runs", &earlier, "rerun"], &Rerun { failed: arguments.failed }).await?;
    announce(&client, run, &arguments.report).await
}

pub(super) async fn announce(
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
        let commit = run.sha.as_ref().and_then(|sha| sha.get(..12)).map(|sha| format!(" at {sha}"));
        let (number, commit) = (run.number, commit.unwrap_or_default());
        terminal::print(format!("Run {number} is submitted{commit}; follow it with `towline logs -f {number}`"))?;
    } else {
        terminal::print(run.id)?;
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn list(arguments: RunsArgs) -> Result<(), Failure> {
    let client = Client::connect(&arguments.list.connection)?;
    let filter = [
        ("status", arguments.status.map(|status| status.to_string())),
        ("repo", arguments.repo),
        ("trigger", arguments.trigger.map(|trigger| trigger.to_string())),
        ("agent", arguments.agent),
        ("profile", arguments.profile),
        ("since", arguments.since.map(|time| time.to_string())),
        ("until", arguments.until.map(|time| time.to_string())),
    ];
    let runs = client.list("runs", &filter, arguments.limit as usize).await?;
    let is_filtered = filter.iter().any(|(_, value)| value.is_some());
    terminal::listing(&runs, arguments.list.json, terminal::runs, if is_filtered { "no run matches" } else { NO_RUNS })
}

pub(super) async fn show(arguments: ShowArgs) -> Result<(), Failure> {
    let run = find_run(&Client::connect(&arguments.connection)?, arguments.run.as_deref()).await?;
    if arguments.json { terminal::print_json(&run) } else { terminal::print(terminal::run(&run)) }
}

pub(super) async fn cancel(arguments: CancelArgs) -> Result<(), Failure> {
    let client = Client::connect(&arguments.connection)?;
    let Cancellation { outcome, subject: run } =
        client.cancel(client.run(&arguments.run).await?.id, arguments.force).await?;
    terminal::print(match outcome {
        CancelOutcome::Cancelling => format!("Run {} is being cancelled", run.number),
        CancelOutcome::Cancelled => format!("Run {} is cancelled", run.number),
        CancelOutcome::AlreadyStopped => format!("Run {} had already ended as {}", run.number, run.status),
    })
}

pub(super) async fn requeue(RequeueArgs { reference, connection }: RequeueArgs) -> Result<(), Failure> {
    let client = Client::connect(&connection)?;
    let (run, named) = find_run_or_job(&client, Some(&reference)).await?;
    let at_work = run.jobs.iter().filter(|job| run.jobs.len() == 1 || (job.agent.is_some() && !job.status.is_final()));
    let [id] = named.map_or_else(|| at_work.map(|job| job.id).collect(), |id| vec![id])[..] else {
        return Err(Failure::Usage(format!("name one job of run {} that is at work; see `towline show`", run.number)));
    };
    let job: Job = client.call(Method::POST, &["jobs", &id.to_string(), "requeue"], None::<&()>).await?;
    terminal::print(format!("Job {} of run {} is queued again", job.key, run.number))
}

pub(super) async fn approve(arguments: OneRunArgs) -> Result<(), Failure> {
    let route = ["runs", arguments.run.trim_start_matches('#'), "approve"];
    let run: Run = Client::connect(&arguments.connection)?.call(Method::POST, &route, None::<&()>).await?;
    terminal::print(format!("The commit {} of run {} is approved", run.sha.unwrap_or_default(), run.number))
}

pub(super) async fn delete(arguments: OneRunArgs) -> Result<(), Failure> {
    let client = Client::connect(&arguments.connection)?;
    let run = client.run(&arguments.run).await?;
    client.act(Method::DELETE, &["runs", &run.id.to_string()]).await?;
    terminal::print(format!("Run {} is deleted", run.number))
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
