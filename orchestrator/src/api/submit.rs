//! The routes that start a run.

use std::time::Duration;

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::Serialize;
use serde_json::json;
use towline_git::Tip;
use towline_protocol::{
    Trigger,
    api::{NewRun, Rerun, Run},
    journal::check_payload,
    source::is_sha,
    spec::check_name,
    typescript::Compiled,
};
use towline_workflow::{Launch, Workflow, check_compiled};

use super::{
    App, Caller,
    input::{Reference, Written, check_text},
    problem::{Problem, Result},
    reference,
    runs::view,
    warnings,
};
use crate::{
    Shared, credentials, now,
    repo::launch_at,
    store::{Idempotency, Origin, Submission, Submitted},
    trigger::{Code, WorkflowFile},
};

/// Start a run
#[utoipa::path(
    post, path = "/api/v1/runs", params(("Idempotency-Key" = Option<String>, Header)), request_body = NewRun,
    responses((status = 201, body = Run))
)]
pub(super) async fn submit(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    Written(request): Written<NewRun>,
) -> Result<(StatusCode, Json<Run>)> {
    let idempotency = idempotency(&headers, &request)?;
    let trigger = trigger_of(&caller, request.trigger)?;
    start(&shared, plan(&shared, request, caller.name).await?, trigger, idempotency).await
}

/// Run a finished run again, as a new one
#[utoipa::path(
    post, path = "/api/v1/runs/{id}/rerun", params(("Idempotency-Key" = Option<String>, Header)), request_body = Rerun,
    responses((status = 201, body = Run))
)]
pub(super) async fn rerun(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Reference(run): Reference,
    headers: HeaderMap,
    Written(request): Written<Rerun>,
) -> Result<(StatusCode, Json<Run>)> {
    let earlier = view(&shared, reference::run(&shared.store, &run).await?).await?;
    if !earlier.status.is_final() {
        return Err(Problem::new(StatusCode::CONFLICT, format!("run {} has not ended yet", earlier.number)));
    }
    if request.failed && earlier.jobs.iter().all(|job| job.status.is_clean()) {
        return Err(Problem::new(StatusCode::CONFLICT, format!("run {} has no failed job", earlier.number)));
    }
    let idempotency = idempotency(&headers, &(earlier.id, &request))?;
    let submission = shared.store.resubmission(&earlier, request.failed, &caller.name).await?;
    start(&shared, submission, trigger_of(&caller, None)?, idempotency).await
}

/// A caller may say who it is, but not that it is a webhook or a schedule.
pub(super) fn trigger_of(caller: &Caller, label: Option<Trigger>) -> Result<Trigger> {
    match label {
        None => Ok(if caller.session.is_some() { Trigger::Web } else { Trigger::Manual }),
        Some(label @ (Trigger::Manual | Trigger::Web | Trigger::Chat | Trigger::Slack | Trigger::Discord)) => Ok(label),
        Some(_) => Err(Problem::invalid("`trigger` is one of manual, web, chat, slack and discord")),
    }
}

pub(crate) async fn start(
    shared: &Shared,
    mut submission: Submission,
    trigger: Trigger,
    idempotency: Option<Idempotency>,
) -> Result<(StatusCode, Json<Run>)> {
    (submission.origin.trigger, submission.idempotency) = (trigger, idempotency);
    match shared.store.submit(&submission, now()).await? {
        Submitted::Conflict(conflict) => Err(Problem::new(StatusCode::CONFLICT, conflict)),
        Submitted::Run(id, _) => Ok((StatusCode::CREATED, Json(view(shared, id).await?))),
        Submitted::KeyReused => Err(Problem::invalid("this Idempotency-Key was used for another request")),
        Submitted::Invalid(fault) => Err(Problem::invalid(fault)),
    }
}

async fn plan(shared: &Shared, request: NewRun, actor: String) -> Result<Submission> {
    let NewRun {
        workflow: text,
        compiled,
        path,
        repo: name,
        git_ref,
        sha,
        event,
        payload,
        inputs,
        job,
        matrix,
        origin: address,
        max_log_size_bytes,
        overlay,
        queue_ttl_seconds,
        trigger: _,
    } = request;
    for (field, value) in [("path", &path), ("repo", &name), ("ref", &git_ref), ("sha", &sha), ("event", &event)] {
        check_text(field, value.as_deref())?;
    }
    let (name, payload, mut origin) = (name.unwrap_or_default(), payload.unwrap_or_default(), Origin::default());
    for (field, map) in [("payload", Some(&payload)), ("inputs", inputs.as_ref())] {
        check_payload(&json!(map), usize::MAX)
            .map_err(|fault| Problem::invalid(fault.replace("the payload", &format!("`{field}`"))))?;
    }
    let mut file = path.clone().unwrap_or_else(|| "workflow".to_owned());
    let given = read_given(text, compiled, &file).await?;
    let is_whole = given.is_some() && sha.is_some();
    let (mut workflow, launch) = match (shared.store.repo_named(&name).await?, given) {
        (None, None) if !name.is_empty() => return Err(Problem::not_found("repository", name)),
        (None, None) => return Err(Problem::invalid("a run needs a `workflow`, or a `repo` to read one from")),
        (None, Some(workflow)) => {
            warnings::check_repo(shared, Some(&name)).await?;
            let repo = Some(name.clone()).filter(|name| !name.is_empty());
            let place = address.filter(|_| !payload.contains_key("repository")).map(launch_at).unwrap_or_default();
            (workflow, Launch { payload, repo: repo.or(place.repo), git_ref, sha, ..place })
        }
        (Some(repo), given) => {
            let code = Code::of(shared, &repo).await?;
            let (tip, is_newest) = find_commit(&code, git_ref.as_deref(), sha).await?;
            origin = code.origin(&tip, &code.message(&tip.sha).await?);
            if origin.status_ref.is_none() || !is_newest {
                // At the tip of no branch or tag, it may be a fork's. To start it by hand is not yet to have read it.
                let is_of_pull = origin.status_ref.is_none() && !tip.git_ref.is_empty();
                origin.is_fork = shared.store.is_strangers(repo.id, &tip.sha, is_of_pull).await?;
            }
            let workflow = if let Some(workflow) = given {
                workflow
            } else {
                let files = code.workflows(&tip.sha).await?;
                let (paths, workflow): (Vec<_>, _);
                paths = files.iter().map(|file| file.path.clone()).collect();
                (file, workflow) = choose_file(files, &tip, path.as_deref())?;
                // Whatever event it plays, its check is not the one that a push or a pull request has to pass.
                origin.status_context = repo.status_context(&file, &paths, "workflow_dispatch");
                origin.path = Some(file.clone());
                workflow
            };
            (workflow, code.launch(&tip, payload))
        }
    };
    if let Some(overlay) = overlay {
        if !is_whole || origin.repo_id.is_none() {
            return Err(Problem::invalid(
                "a working tree needs its `workflow`, its `sha`, and a `repo` that has been added",
            ));
        }
        origin.overlay =
            Some(shared.store.seal_overlay(&overlay).await?.ok_or_else(|| Problem::not_found("overlay", overlay.id))?);
    }
    if let Some(job) = job {
        workflow.keep_only(&job).map_err(Problem::invalid)?;
    }
    let matrix = matrix.unwrap_or_default();
    // Every leg would run, also those that it was meant to leave out.
    if let Some(key) = matrix.keys().find(|key| !workflow.may_have_matrix_key(key)) {
        return Err(Problem::invalid(format!("no matrix has the key `{key}`")));
    }
    workflow.choose_legs(&matrix);
    origin.queue_ttl = queue_ttl(queue_ttl_seconds)?;
    let launch = Launch { workflow_name: file, event, inputs: inputs.unwrap_or_default(), actor, ..launch };
    Ok(Submission { max_log_size_bytes, ..Submission::new(workflow, launch, name, origin).map_err(Problem::invalid)? })
}

pub(crate) fn queue_ttl(seconds: Option<u32>) -> Result<Option<Duration>> {
    match seconds {
        Some(0) => Err(Problem::invalid("`queueTtlSeconds` must be above 0")),
        seconds => Ok(seconds.map(|seconds| Duration::from_secs(seconds.into()))),
    }
}

/// And whether its ref points to it.
async fn find_commit(code: &Code<'_>, git_ref: Option<&str>, sha: Option<String>) -> Result<(Tip, bool)> {
    if sha.as_deref().is_some_and(|sha| !is_sha(sha)) {
        return Err(Problem::invalid("`sha` must be the whole name of a commit"));
    }
    let newest = code.resolve(git_ref.or(sha.as_deref())).await?;
    let sha = sha.map_or_else(|| newest.sha.clone(), |sha| sha.to_ascii_lowercase());
    let is_newest = sha == newest.sha;
    Ok((code.fetch(Tip { sha, ..newest }).await?, is_newest))
}

/// `None` where the request has no workflow of its own.
async fn read_given(text: String, compiled: Option<Compiled>, file: &str) -> Result<Option<Workflow>> {
    match (text.is_empty(), &compiled) {
        (true, None) => return Ok(None),
        (false, Some(_)) => return Err(Problem::invalid("`workflow` and `compiled` do not go together")),
        _ => {}
    }
    let check = move || compiled.as_ref().map_or_else(|| towline_workflow::check(&text), check_compiled).workflow;
    tokio::task::spawn_blocking(check)
        .await
        .map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "reading the workflow failed"))?
        .map(Some)
        .map_err(|errors| Problem::invalid_workflow(file, errors))
}

/// `path` may leave the folder out, and is not needed where there is only one.
fn choose_file(mut files: Vec<WorkflowFile>, tip: &Tip, path: Option<&str>) -> Result<(String, Workflow)> {
    let names = files.iter().map(|file| file.name()).collect::<Vec<_>>().join(", ");
    files.retain(|file| path.is_none_or(|path| file.is_called(path.trim_start_matches("./"))));
    // A file's own name also means its default export.
    if let Some(default) = files.iter().position(|file| path.is_some() && !file.path.contains(".ts#")) {
        files = vec![files.swap_remove(default)];
    }
    match (<[_; 1]>::try_from(files), path) {
        (Ok([file]), _) => {
            let workflow = file.workflow.map_err(|errors| Problem::invalid_workflow(&file.path, errors))?;
            Ok((file.path, workflow))
        }
        _ if names.is_empty() => Err(Problem::invalid(format!(
            "the commit {} has no workflow; commit one in {}",
            tip.sha,
            towline_workflow::FOLDERS[0]
        ))),
        (Err(exports), Some(path)) if exports.is_empty() => {
            Err(Problem::invalid(format!("the commit {} has no workflow {path}; it has {names}", tip.sha)))
        }
        _ => Err(Problem::invalid(format!("there are several workflows; name one of {names}"))),
    }
}

pub(super) fn idempotency(headers: &HeaderMap, request: &impl Serialize) -> Result<Option<Idempotency>> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    let key = String::from_utf8_lossy(key.as_bytes()).into_owned();
    check_name(&key).map_err(|fault| Problem::new(StatusCode::BAD_REQUEST, format!("the Idempotency-Key {fault}")))?;
    let request = serde_json::to_vec(request).map_err(|error| Problem::invalid(error.to_string()))?;
    Ok(Some(Idempotency { key, request_hash: credentials::hash(request) }))
}
