//! What a launcher says of a job, as the entries that an agent would have journalled.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use serde_json::Value;
use towline_protocol::{
    ExitReason, Status, StepKind,
    journal::{JobReport, Report, StepReport},
    task::STEP_NAME,
};

use super::{LEASE, ok, polling};
use crate::{
    Shared,
    api::{
        App,
        input::{Body, Reference},
        jobs,
        problem::{Problem, Result},
    },
    now,
    store::LauncherWork,
};

#[derive(Deserialize)]
pub(super) struct Said {
    launcher_id: String,
    error: Option<String>,
}

pub(super) async fn report(
    State(shared): App,
    Reference((_, job, what)): Reference<(String, String, String)>,
    Body(Said { launcher_id, error }): Body<Said>,
) -> Result<Json<Value>> {
    let outcome = match what.as_str() {
        "started" => None,
        "completed" => Some(JobReport::SUCCESS),
        "failed" => Some(failure(error.as_deref().unwrap_or("its launcher says that it has failed"))),
        "stopped" => Some(JobReport::CANCELLED),
        _ => return Err(Problem::new(StatusCode::NOT_FOUND, "there is no such route")),
    };
    let (launcher, job) = (polling::find(&shared, &launcher_id).await?, jobs::find(&shared, &job).await?);
    match (shared.store.work_of_launcher(launcher.id).await?.into_iter().find(|work| work.job == job.id), outcome) {
        (Some(work), None) => append(&shared, &work, Vec::new()).await?,
        (Some(work), Some(outcome)) => finish(&shared, &work, outcome).await?,
        // `completed` can overtake `started`.
        (None, _)
            if job.status.is_final()
                && shared.store.last_claim(job.id).await?.is_some_and(|it| it.0 == launcher.id) => {}
        (None, _) => {
            return Err(Problem::new(StatusCode::CONFLICT, format!("this launcher does not have job {}", job.id)));
        }
    }
    Ok(ok())
}

pub(super) fn failure(error: &str) -> JobReport {
    JobReport::failed(ExitReason::Error, error)
}

pub(super) async fn finish(shared: &Shared, work: &LauncherWork, outcome: JobReport) -> Result<()> {
    append(shared, work, vec![step(outcome.status), Report::Job(outcome)]).await
}

/// Whatever is heard of a job shows that it has started.
pub(super) async fn append(shared: &Shared, work: &LauncherWork, reports: Vec<Report>) -> Result<()> {
    let start = (work.status == Status::Claimed).then(|| [Report::Job(JobReport::RUNNING), step(Status::Running)]);
    shared.store.append(work.attempt, start.into_iter().flatten().chain(reports).collect(), LEASE, now()).await?;
    Ok(())
}

fn step(status: Status) -> Report {
    Report::Step(StepReport::new(0, StepKind::Step, STEP_NAME.to_owned(), status))
}
