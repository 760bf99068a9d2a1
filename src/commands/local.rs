//! `run`: a workflow on this machine, through an orchestrator and an agent that live as long as the command.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, Permissions},
    net::Ipv4Addr,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, anyhow};
use tokio::signal::unix::SignalKind;
use towline_agent::Agent;
use towline_orchestrator::{Database, Leases, Options, Orchestrator};
use towline_protocol::{
    Secret,
    api::{Job, NewRun, NewSetting, Run},
};
use towline_workflow::matrix_value;

use super::{
    logs::follow_to_end,
    servers::local_url,
    settings::{SECRETS, VARIABLES},
};
use crate::{
    arguments::{RunArgs, default_cache, existing_profiles},
    client::Client,
    failure::Failure,
    signals::{self, Termination},
    terminal::{Destination, LiveView},
    workflow_file,
    working_tree::{Facts, History, WorkingTree},
};

/// The agent cannot be away without the orchestrator, so a lease has nothing to catch here.
const LEASE: Duration = Duration::from_secs(24 * 60 * 60);
const SCRATCH_PREFIX: &str = "towline-run-";
/// Marks a scratch folder that stays on purpose.
const KEPT: &str = "kept";

pub(super) async fn run(arguments: RunArgs) -> Result<ExitCode, Failure> {
    let tree = WorkingTree::here().map_err(Failure::Internal)?;
    let file = arguments.file.clone().map_or_else(|| workflow_file::find_only(&tree.root), Ok)?;
    let request = NewRun { matrix: chosen_legs(arguments.matrix), ..workflow_file::request(&file, arguments.launch)? };
    let history = History::needed_by(&request);

    // From here on there is something to remove, so no signal may end the process by itself.
    let mut termination = Termination::listen()?;
    let mut scratch = tempfile::Builder::new()
        .prefix(SCRATCH_PREFIX)
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .context("cannot make a temporary folder")
        .map_err(Failure::Internal)?;
    let data = scratch.path().canonicalize().map_err(Failure::internal)?;
    let packing = tokio::task::spawn_blocking({
        let data = data.clone();
        move || tree.pack(&data, history).context("cannot copy the working tree")
    });
    let (cache, mut options, mut agent_options) = (
        default_cache().unwrap_or_else(|| data.join("cache")),
        arguments.actions.options(),
        arguments.sandbox.options(),
    );
    (options.action_folder, agent_options.tools_folder) = (Some(cache.join("actions")), Some(cache.join("tools")));
    let orchestrator = start_orchestrator(&data, existing_profiles(arguments.profiles)?, options).await?;
    let (seed, Facts { git_ref, sha, origin }) = tokio::select! {
        packed = packing => packed.map_err(Failure::internal)?.map_err(Failure::Internal)?,
        () = termination.next() => return Ok(ExitCode::FAILURE),
    };

    let keeps_failed = arguments.sandbox.docker_keep_failed;
    let (url, token) = (local_url(&orchestrator)?, orchestrator.own_token());
    let mut config = arguments.sandbox.config(url.clone(), token.clone(), data.join("agent"));
    (config.any_label, config.slots, config.sandbox.seed) = (true, arguments.slots, Some(seed));
    config.sandbox.end_with_agent = true;
    remove_leftovers(&data).await;
    let agent = Agent::open_with(config, agent_options).await.map_err(Failure::Internal)?;
    agent.expect_job();
    let client = Client::new(url, token.clone())?;
    // A payload has its own branch and commit.
    let request = match request.payload {
        Some(_) => NewRun { origin, ..request },
        None => NewRun { git_ref: request.git_ref.or(git_ref), sha, origin, ..request },
    };
    let secrets = arguments.secrets.into_iter().map(|secret| (SECRETS, secret));
    for (kind, (name, value)) in secrets.chain(arguments.variables.into_iter().map(|variable| (VARIABLES, variable))) {
        client.set(kind.route, &name, &NewSetting { value: Secret::new(value), repo: None }).await?;
    }
    let result = work_while(&agent, submit_and_follow(&client, &request, arguments.json, termination)).await;

    orchestrator.shut_down().await;
    // A container that is kept needs its workspace.
    let has_workspaces = || data.join("agent/work").read_dir().is_ok_and(|mut folders| folders.next().is_some());
    scratch.disable_cleanup(keeps_failed && has_workspaces() && fs::write(data.join(KEPT), "").is_ok());
    result
}

/// Of this user's earlier runs that were killed before they could clean up.
async fn remove_leftovers(scratch: &Path) {
    let (Some(parent), Ok(own)) = (scratch.parent(), scratch.metadata()) else { return };
    for entry in parent.read_dir().into_iter().flatten().flatten() {
        let folder = entry.path();
        if entry.file_name().to_string_lossy().starts_with(SCRATCH_PREFIX)
            && entry.metadata().is_ok_and(|other| other.is_dir() && other.uid() == own.uid())
            && !folder.join(KEPT).exists()
            && towline_agent::sweep_if_abandoned(&folder.join("agent")).await
        {
            let _ = towline_agent::empty_folder(&folder).and_then(|()| fs::remove_dir(&folder));
        }
    }
}

async fn start_orchestrator(data: &Path, profiles: Option<PathBuf>, options: Options) -> Result<Orchestrator, Failure> {
    let config = towline_orchestrator::Config {
        listen: (Ipv4Addr::LOCALHOST, 0).into(),
        data: data.to_owned(),
        database: Database::Throwaway,
        blob_url: None,
        certificate: None,
        leases: Leases { default: LEASE, bounds: LEASE..=LEASE },
        default_retry: None,
        max_held_requests: 0,
        max_request_rate: None,
        admin_token: None,
        secrets_key: None,
        public_url: None,
        housekeeping: Default::default(),
        profiles,
        collector: None,
    };
    Orchestrator::start_with(config, options).await.map_err(Failure::internal)
}

/// However `task` ends, the agent's sandboxes are gone when this returns.
async fn work_while(agent: &Agent, task: impl Future<Output = Result<ExitCode, Failure>>) -> Result<ExitCode, Failure> {
    let mut hangup = signals::listen(SignalKind::hangup())?;
    // On a task of its own: a terminal that takes no output must not hold the agent up.
    let mut working = tokio::spawn({
        let agent = agent.clone();
        async move { agent.run().await }
    });
    let result = tokio::select! {
        result = task => result,
        _ = hangup.recv() => Ok(ExitCode::FAILURE),
        ended = &mut working => {
            let cause = ended.map_err(Failure::internal)?.err();
            return Err(Failure::Internal(cause.unwrap_or_else(|| anyhow!("the agent ended before the run"))));
        }
    };
    agent.kill();
    working.await.map_err(Failure::internal)?.map_err(Failure::Internal)?;
    result
}

async fn submit_and_follow(
    client: &Client,
    request: &NewRun,
    json: bool,
    mut termination: Termination,
) -> Result<ExitCode, Failure> {
    let run: Run = client.start_run(&["runs"], request).await?;
    let view = LiveView::new(if json { Destination::Stderr } else { Destination::Stdout });
    let id = run.id.to_string();
    let code = follow_to_end(client, run, view, async || termination.next().await).await?;
    if let Some(chosen) = request.matrix.as_ref().filter(|_| code == ExitCode::SUCCESS) {
        check_legs(chosen, &client.run(&id).await?.jobs)?;
    }
    Ok(code)
}

fn chosen_legs(pairs: Vec<(String, String)>) -> Option<BTreeMap<String, Vec<String>>> {
    let mut chosen = BTreeMap::<String, Vec<String>>::new();
    pairs.into_iter().for_each(|(key, value)| chosen.entry(key).or_default().push(value));
    Some(chosen).filter(|chosen| !chosen.is_empty())
}

/// With a misspelt value every leg is skipped, which must not pass. A matrix may be known only as the run goes.
fn check_legs(chosen: &BTreeMap<String, Vec<String>>, jobs: &[Job]) -> Result<(), Failure> {
    let legs: Vec<_> = jobs.iter().filter_map(|job| job.matrix.as_ref()).collect();
    for (key, values) in chosen {
        let known: BTreeSet<_> = legs.iter().filter_map(|leg| matrix_value(leg, key)).collect();
        if let Some(value) = values.iter().find(|value| !known.contains(*value)) {
            let known = known.into_iter().collect::<Vec<_>>().join(", ");
            let hint =
                if known.is_empty() { "no matrix has that key".to_owned() } else { format!("there are {known}") };
            return Err(Failure::Usage(format!("--matrix: no leg has {key}={value}; {hint}")));
        }
    }
    let fits = |leg: &&serde_json::Value| {
        let own: Vec<_> =
            chosen.iter().filter_map(|(key, values)| Some(values.contains(&matrix_value(leg, key)?))).collect();
        !own.is_empty() && !own.contains(&false)
    };
    let none = || Failure::Usage("--matrix: no leg has all of these values".to_owned());
    legs.iter().any(fits).then_some(()).ok_or_else(none)
}
