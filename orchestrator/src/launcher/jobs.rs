//! The routes of a launcher's clients. What a task has no field for is kept among its run's inputs.

use std::collections::HashMap;

use axum::{Extension, Json, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use towline_protocol::{Status, Trigger, api::NewTask};

use super::{LABEL, MAX_PATH_BYTES};
use crate::{
    Shared,
    api::{
        App, Caller,
        input::{Body, Reference, check_text},
        jobs,
        problem::{Problem, Result},
        runs,
        submit::start,
    },
    now,
    store::{Detail, pin},
    task,
};

#[derive(Deserialize, Serialize)]
pub(super) struct NewJob {
    #[serde(rename = "type")]
    kind: Kind,
    session_name: String,
    prompt: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    agent_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    project_dir: Option<String>,
}

#[derive(Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Kind {
    StartSession,
    ResumeSession,
}

pub(super) async fn create(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Body(new): Body<NewJob>,
) -> Result<Json<Value>> {
    check_text("session_name", Some(&new.session_name))?;
    check_text("agent_name", new.agent_name.as_deref().filter(|name| !name.is_empty()))?;
    if new.project_dir.as_ref().is_some_and(|path| path.len() > MAX_PATH_BYTES) {
        return Err(Problem::invalid(format!("`project_dir` is longer than {MAX_PATH_BYTES} bytes")));
    }
    let keeper = shared.store.launcher_of_session(&new.session_name).await?.filter(|_| new.kind == Kind::ResumeSession);
    let runs_on = [LABEL.to_owned()].into_iter().chain(keeper.map(pin)).collect();
    let task = NewTask { prompt: Some(new.prompt.clone()), runs_on, ..NewTask::default() };
    let mut submission = task::plan(&shared, task, caller.name).await?;
    submission.contexts.insert("inputs".to_owned(), json!(new));
    for job in &mut submission.jobs {
        job.spec.starts_empty = true;
    }
    submission.origin.lineage.iter_mut().for_each(|lineage| LABEL.clone_into(&mut lineage.profile));
    let (_, Json(run)) = start(&shared, submission, Trigger::Manual, None).await?;
    Ok(Json(json!({"job_id": run.jobs.first().map(|job| job.id), "status": "pending"})))
}

pub(super) async fn get(State(shared): App, Reference((_, job)): Reference<(String, String)>) -> Result<Json<Value>> {
    view(&shared, &job).await.map(Json)
}

pub(super) async fn stop(State(shared): App, Reference((_, job)): Reference<(String, String)>) -> Result<Json<Value>> {
    view(&shared, &job).await?;
    shared.store.cancel(jobs::find(&shared, &job).await?.run_id, None, false, now()).await?;
    let job = view(&shared, &job).await?;
    Ok(Json(json!({"ok": true, "job_id": job["job_id"], "status": job["status"]})))
}

/// Any task with the label is one, also that of `towline task --runs-on launcher`.
pub(super) async fn view(shared: &Shared, reference: &str) -> Result<Value> {
    let job = jobs::find(shared, reference).await?;
    if !job.labels.iter().any(|label| label == LABEL) {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("job {} is not for a launcher", job.id)));
    }
    let run = runs::view_with(shared, job.run_id, Detail::Bare).await?;
    let inputs: HashMap<_, _> = shared.store.inputs(run.id).await?.into_iter().collect();
    let claim = shared.store.last_claim(job.id).await?.filter(|_| job.agent.is_some());
    Ok(json!({
        "job_id": job.id,
        "type": inputs.get("type").map_or(json!(Kind::StartSession), |kind| json!(kind)),
        "session_name": inputs.get("session_name").cloned().or(job.task.session_name).unwrap_or_else(|| job.id.branch()),
        "prompt": inputs.get("prompt"),
        "agent_name": inputs.get("agent_name"),
        "project_dir": inputs.get("project_dir"),
        "status": match job.status {
            Status::Pending | Status::Queued => "pending",
            Status::Claimed => "claimed",
            Status::Running | Status::Recovering => "running",
            Status::Cancelling => "stopping",
            Status::Cancelled => "stopped",
            Status::Success | Status::Skipped => "completed",
            Status::Failed | Status::Expired => "failed",
        },
        "launcher_id": claim.map(|(launcher, _)| launcher),
        "error": job.error,
        "created_at": run.created_at,
        "claimed_at": claim.map(|(_, time)| time),
        "started_at": job.started_at,
        "completed_at": job.finished_at,
    }))
}
