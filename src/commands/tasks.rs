//! `task`, `profiles`, `worktree` and `mcp`.

use std::{io, path::Path, process::ExitCode};

use futures_util::future::BoxFuture;
use serde_json::{Map, Value as Json};
use towline_orchestrator::mcp::{Api, Call, serve_stdio};
use towline_protocol::{
    api::{NewTask, NewWorktree, Worktree},
    input,
    task::{MAX_PROMPT_BYTES, Overrides},
};

use super::runs::announce;
use crate::{
    arguments::{Connection, ListArgs, OverrideArgs, PlaceArgs, TaskArgs, WorktreeArgs},
    client::{ALL, Client},
    failure::Failure,
    terminal,
};

pub(super) async fn task(arguments: TaskArgs) -> Result<ExitCode, Failure> {
    let TaskArgs { prompt, repo, place, name, resume, fork, worktree, trigger, queue_ttl, overrides, report } =
        arguments;
    let PlaceArgs { base_ref, profile, runs_on } = place;
    let client = Client::connect(&report.connection)?;
    let prompt = prompt.map(|prompt| if prompt == "-" { read_prompt() } else { Ok(prompt) }).transpose()?;
    let (session_name, overrides) = (name, read_overrides(overrides)?);
    let request = NewTask {
        prompt,
        repo,
        base_ref,
        profile,
        runs_on,
        session_name,
        resume,
        fork,
        worktree,
        trigger,
        queue_ttl_seconds: queue_ttl,
        overrides,
    };
    announce(&client, client.start_run(&["tasks"], &request).await?, &report).await
}

pub(super) async fn profiles(ListArgs { json, connection }: ListArgs) -> Result<(), Failure> {
    let profiles = Client::connect(&connection)?.list("profiles", &(), ALL).await?;
    terminal::listing(&profiles, json, terminal::profiles, "there are no profiles")
}

pub(super) async fn worktree(WorktreeArgs { repo, place, json, connection }: WorktreeArgs) -> Result<(), Failure> {
    let PlaceArgs { base_ref, profile, runs_on } = place;
    let request = NewWorktree { repo, base_ref, profile, runs_on };
    let worktree: Worktree = Client::connect(&connection)?.start_run(&["worktrees"], &request).await?;
    if json { terminal::print_json(&worktree) } else { terminal::print(worktree.id) }
}

pub(super) async fn mcp(connection: &Connection) -> Result<(), Failure> {
    serve_stdio(Client::connect(connection)?).await.map_err(Failure::internal)
}

impl Api for Client {
    fn call(&self, Call { method, route, query, body, .. }: Call) -> BoxFuture<'_, Result<Vec<u8>, String>> {
        Box::pin(async move {
            let route: Vec<_> = route.iter().map(String::as_str).collect();
            self.relay(method, &route, &query, body.as_ref()).await.map_err(|error| error.to_string())
        })
    }
}

fn read_prompt() -> Result<String, Failure> {
    input::read(io::stdin(), MAX_PROMPT_BYTES)
        .map_err(|error| Failure::Usage(format!("cannot read the prompt: {error}")))
}

fn read_overrides(arguments: OverrideArgs) -> Result<Overrides, Failure> {
    let OverrideArgs { model, max_turns, budget, timeout, no_pr, pr, mcp_config } = arguments;
    let read = |path: &Path| mcp_servers(path).map_err(|fault| Failure::Usage(format!("{}: {fault}", path.display())));
    Ok(Overrides {
        model,
        max_turns,
        budget_usd: budget,
        timeout_seconds: timeout.map(|limit| limit.as_millis().div_ceil(1_000).try_into().unwrap_or(u32::MAX)),
        auto_pr: (pr || no_pr).then_some(pr),
        mcp_servers: mcp_config.as_deref().map(read).transpose()?.unwrap_or_default(),
    })
}

fn mcp_servers(path: &Path) -> Result<Map<String, Json>, String> {
    towline_protocol::task::mcp_servers_in(
        &input::read_file(path, MAX_PROMPT_BYTES).map_err(|error| error.to_string())?,
    )
}
