//! Makes a run of one job from a request for a task or a worktree.

mod footing;
mod session;

use serde_json::{Map, json};
use towline_protocol::{
    api::{NewTask, NewWorktree},
    one_line,
    spec::{JobSpec, MAX_NAME_BYTES, StepSpec},
    task::{DEFAULT_PROFILE, MAX_PROMPT_BYTES, Overrides, Profile, STEP_NAME, TASK_JOB},
};
use towline_workflow::{Launch, Workflow};

use self::footing::Footing;
use crate::{
    Shared,
    api::{
        input::check_text,
        problem::{Problem, Result},
        submit::queue_ttl,
    },
    launcher,
    store::{Lineage, Origin, Submission},
};

/// Every agent has it.
const ANY_AGENT: &str = "self-hosted";
const MAX_LABELS: usize = 32;

pub(crate) async fn plan(shared: &Shared, request: NewTask, actor: String) -> Result<Submission> {
    check(&request)?;
    let mut footing = match (&request.resume, &request.fork, request.worktree) {
        (None, None, None) => Footing::fresh(shared, request.repo.as_deref(), request.base_ref.as_deref()).await?,
        _ if request.base_ref.is_some() => {
            return Err(Problem::invalid("an earlier session or a worktree has its own commit; leave `baseRef` out"));
        }
        (Some(session), None, None) => session::resume(shared, session).await?,
        (None, Some(session), None) => session::fork(shared, session).await?,
        (None, None, Some(id)) => Footing::of_worktree(shared, id).await?,
        _ => return Err(Problem::invalid("a task has at most one of `resume`, `fork` and `worktree`")),
    };
    if let Some(repo) = request.repo.filter(|repo| *repo != footing.repo) {
        return Err(Problem::invalid(format!("what this task goes on from is not of the repository {repo}")));
    }
    let prompt = request.prompt.or(footing.prompt.take()).filter(|prompt| !prompt.trim().is_empty());
    let prompt = prompt.ok_or_else(|| Problem::invalid("a task needs a `prompt`"))?;
    let name = request.profile.or(footing.profile.take()).unwrap_or_else(|| DEFAULT_PROFILE.to_owned());
    let profile = shared.store.profiles.get(&name).await.map_err(Problem::invalid)?;
    let session_name = request.session_name.or(footing.lineage.session_name.take());
    footing.task.overrides = request.overrides.over(footing.task.overrides);

    if !request.runs_on.is_empty() {
        footing.task.runs_on = request.runs_on;
    }

    // As an input it stays text, whatever it contains.
    let step = StepSpec {
        name: Some(STEP_NAME.to_owned()),
        prompt: Some("${{ inputs.prompt }}".to_owned()),
        profile: Some(name.clone()),
        ..StepSpec::default()
    };
    let spec = JobSpec {
        key: TASK_JOB.to_owned(),
        starts_empty: !profile.worktree,
        steps: vec![step],
        task: Some(footing.task.clone().into()),
        ..JobSpec::default()
    };
    footing.origin = Origin {
        title: Some(one_line(prompt.trim().lines().next().unwrap_or_default(), MAX_NAME_BYTES)),
        queue_ttl: queue_ttl(request.queue_ttl_seconds)?,
        lineage: Some(Lineage { profile: name, session_name, ..footing.lineage.clone() }),
        ..footing.origin
    };
    let inputs = Map::from_iter([("prompt".to_owned(), json!(prompt))]);
    footing.launch = Launch { inputs, actor, ..footing.launch };
    submission("Task", spec, footing.task.runs_on.clone(), &profile, footing)
}

/// Its job has no steps. It goes where a task of its profile would, so that task's image is pulled as well.
pub(crate) async fn plan_worktree(shared: &Shared, request: NewWorktree, actor: String) -> Result<Submission> {
    let NewWorktree { repo, base_ref, profile, runs_on } = request;
    check_names(&[("repo", Some(&repo)), ("baseRef", base_ref.as_ref()), ("profile", profile.as_ref())], &runs_on)?;
    let profile = shared.store.profiles.get(profile.as_deref().unwrap_or(DEFAULT_PROFILE)).await;
    let mut footing = Footing::fresh(shared, Some(&repo), base_ref.as_deref()).await?;
    footing.launch.actor = actor;
    let life = u64::try_from(shared.housekeeping.keep_worktrees_for.as_millis()).unwrap_or(u64::MAX);
    let spec = JobSpec { key: "worktree".to_owned(), keeps_worktree_ms: Some(life), ..JobSpec::default() };
    submission("Worktree", spec, runs_on, &profile.map_err(Problem::invalid)?, footing)
}

fn submission(
    name: &str,
    spec: JobSpec,
    runs_on: Vec<String>,
    profile: &Profile,
    footing: Footing,
) -> Result<Submission> {
    let choices = [footing.pin.into_iter().collect(), runs_on, profile.runs_on.clone()];
    let labels = choices.into_iter().find(|labels| !labels.is_empty()).unwrap_or_else(|| vec![ANY_AGENT.to_owned()]);
    if footing.origin.repo_id.is_some() && labels.iter().any(|label| label.eq_ignore_ascii_case(launcher::LABEL)) {
        return Err(Problem::invalid(
            "a launcher works in a folder of its own: it checks no repository out, and hands no changes in; \
             leave the repository out, or choose another label",
        ));
    }
    let workflow = Workflow::of_one_job(name, &labels, profile.container.as_deref(), spec);
    Submission::new(workflow, footing.launch, footing.repo, footing.origin).map_err(Problem::invalid)
}

fn check(request: &NewTask) -> Result<()> {
    let NewTask { prompt, repo, base_ref, profile, runs_on, session_name, resume, fork, overrides, .. } = request;
    let Overrides { model, max_turns, budget_usd, timeout_seconds, mcp_servers, .. } = overrides;
    let names = [
        ("repo", repo),
        ("baseRef", base_ref),
        ("profile", profile),
        ("sessionName", session_name),
        ("resume", resume),
        ("fork", fork),
        ("model", model),
    ];
    check_names(&names.map(|(field, value)| (field, value.as_ref())), runs_on)?;
    let is_like_an_id = |name: &String| name.bytes().all(|byte| byte.is_ascii_hexdigit() || b"#-".contains(&byte));
    let fault = if prompt.as_ref().is_some_and(|prompt| prompt.len() > MAX_PROMPT_BYTES) {
        format!("`prompt` is longer than {MAX_PROMPT_BYTES} bytes")
    } else if session_name.as_ref().is_some_and(|name| is_like_an_id(name) && !name.starts_with(char::is_alphabetic)) {
        "`sessionName` could be taken for the number or the id of a run".to_owned()
    } else if [max_turns, timeout_seconds].contains(&&Some(0)) || budget_usd.is_some_and(|budget| budget <= 0.0) {
        "`maxTurns`, `budgetUsd` and `timeoutSeconds` must be above 0".to_owned()
    } else if let Some((name, _)) = mcp_servers.iter().find(|(_, server)| !server.is_object()) {
        format!("the MCP server `{name}` must be an object")
    } else {
        return towline_protocol::journal::check_payload(&json!(mcp_servers), MAX_PROMPT_BYTES)
            .map_err(|fault| Problem::invalid(format!("`mcpServers`: {fault}")));
    };
    Err(Problem::invalid(fault))
}

fn check_names(fields: &[(&str, Option<&String>)], runs_on: &[String]) -> Result<()> {
    if runs_on.len() > MAX_LABELS {
        return Err(Problem::invalid(format!("`runsOn` has at most {MAX_LABELS} labels")));
    }
    let labels = runs_on.iter().map(|label| ("runsOn", Some(label)));
    fields.iter().copied().chain(labels).try_for_each(|(field, value)| check_text(field, value.map(String::as_str)))
}
