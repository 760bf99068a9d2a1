//! `logs`, and the following that `run` and `submit` share with it.

use std::{process::ExitCode, time::Duration};

use tokio::signal::unix::SignalKind;
use towline_protocol::{
    JobId, Status,
    api::{Job, Run},
};

use super::runs::find_run;
use crate::{
    arguments::LogsArgs,
    client::Client,
    failure::{Failure, exit_code_of},
    follow::{cancel_on_interrupt, follow},
    signals,
    terminal::{self, Choice, Destination, LiveView},
};

pub(super) async fn logs(arguments: LogsArgs) -> Result<ExitCode, Failure> {
    let client = Client::connect(&arguments.connection)?;
    let (run, named_job) = find_run_or_job(&client, arguments.reference.as_deref()).await?;
    let choice = Choice { id: named_job, key: arguments.job, step: arguments.step };
    check_choice(&run, &choice)?;
    if arguments.jsonl {
        return super::messages::print(&client, &run, &choice, arguments.follow).await;
    }
    let mut view = LiveView::new(Destination::Stdout).choosing(choice);
    if !arguments.follow {
        view.learn(&run);
        for job in run.jobs.iter().filter(|job| view.shows(job.id)).collect::<Vec<_>>() {
            print_so_far(&client, job, &mut view).await?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    if arguments.no_cancel {
        let mut ctrl_c = signals::listen(SignalKind::interrupt())?;
        return tokio::select! {
            code = follow_to_end(&client, run, view, std::future::pending) => code,
            _ = ctrl_c.recv() => Ok(ExitCode::FAILURE),
        };
    }
    follow_with_ctrl_c(&client, run, view).await
}

/// Only Ctrl-C cancels. A SIGTERM to a mere viewer, as from `timeout`, leaves the run alone.
pub(super) async fn follow_with_ctrl_c(client: &Client, run: Run, mut view: LiveView) -> Result<ExitCode, Failure> {
    let mut ctrl_c = signals::listen(SignalKind::interrupt())?;
    if terminal::is_interactive() && !run.status.is_final() {
        view.note(None, &format!("Run {}: {}. Ctrl-C cancels it.", run.number, run.name))?;
    }
    follow_to_end(client, run, view, async || ctrl_c.recv().await.unwrap_or_default()).await
}

/// With the log on standard error, the finished run is printed as JSON.
pub(super) async fn follow_to_end(
    client: &Client,
    run: Run,
    mut view: LiveView,
    interrupt: impl AsyncFnMut(),
) -> Result<ExitCode, Failure> {
    let id = run.id;
    // On a task of its own, so that Ctrl-C is heard while a write to the terminal blocks.
    let mut following = tokio::spawn({
        let client = client.clone();
        async move {
            let run = follow(&client, run, &mut view).await?;
            let shown: Vec<_> = run.jobs.iter().filter(|job| view.shows(job.id)).map(|job| job.status).collect();
            let status = if shown.len() == run.jobs.len() {
                view.run_ended(&run).map(|()| run.status)?
            } else {
                shown.into_iter().find(|status| !status.is_clean()).unwrap_or(Status::Success)
            };
            if view.destination() == Destination::Stderr {
                terminal::print_json(&run)?;
            }
            Ok::<Status, Failure>(status)
        }
    });
    tokio::select! {
        status = &mut following => Ok(exit_code_of(status.map_err(Failure::internal)??)),
        () = cancel_on_interrupt(client, id, interrupt) => {
            following.abort();
            Ok(ExitCode::FAILURE)
        }
    }
}

pub(super) async fn find_run_or_job(client: &Client, reference: Option<&str>) -> Result<(Run, Option<JobId>), Failure> {
    let Some(reference) = reference else { return Ok((find_run(client, None).await?, None)) };
    match client.run(reference).await {
        Err(error) if error.is_not_found() => match client.job(reference).await {
            Err(error) if error.is_not_found() => Err(Failure::Usage(format!("there is no run or job {reference}"))),
            job => {
                let job = job?;
                Ok((client.run(&job.run_id.to_string()).await?, Some(job.id)))
            }
        },
        run => Ok((run?, None)),
    }
}

fn check_choice(run: &Run, choice: &Choice) -> Result<(), Failure> {
    let jobs: Vec<_> = run.jobs.iter().filter(|job| choice.takes(job)).collect();
    if let (Some(key), []) = (&choice.key, &jobs[..]) {
        let mut keys: Vec<_> = run.jobs.iter().map(|job| job.key.as_str()).collect();
        keys.dedup();
        return Err(Failure::Usage(format!("run {} has no job `{key}`; it has {}", run.number, keys.join(", "))));
    }
    let exists = |index| jobs.iter().any(|job| job.has_step(index));
    match choice.step {
        Some(index) if !exists(index) => Err(Failure::Usage(format!("there is no step {index}; steps count from 0"))),
        _ => Ok(()),
    }
}

async fn print_so_far(client: &Client, job: &Job, view: &mut LiveView) -> Result<(), Failure> {
    let mut cursor = None;
    loop {
        let page = client.log(job.id, cursor.as_deref(), Duration::ZERO).await?;
        if page.items.is_empty() {
            break;
        }
        view.records(job.id, &page.items)?;
        cursor = Some(page.next);
    }
    if job.status.is_final() {
        return view.job_ended(job);
    }
    view.end_line(job.id)?;
    job.waiting_reason.as_ref().map_or(Ok(()), |reason| view.note(Some(job.id), &format!("waiting: {reason}")))
}
