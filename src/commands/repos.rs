//! `repo`.

use std::path::Path;

use reqwest::Method;
use towline_protocol::{
    Secret,
    api::{NewRepo, Repo, RepoFields},
};

use super::settings::given_or_read;
use crate::{
    arguments::{AccessArgs, ListArgs, RepoCommand, WorkflowArgs},
    client::{ALL, Client},
    failure::Failure,
    terminal, workflow_file,
};

const MAX_KEY_BYTES: usize = 16 * 1024;
const DELIVERIES_SHOWN: usize = 5;

pub(super) async fn execute(command: RepoCommand) -> Result<(), Failure> {
    match command {
        RepoCommand::Add { name, address, access } => {
            let (client, json, url) = (Client::connect(&access.connection)?, access.json, absolute(address));
            let new = NewRepo { name: name.unwrap_or_else(|| name_of(&url)), fields: fields(Some(url), access)? };
            report(&client.call(Method::POST, &["repos"], Some(&new)).await?, json, "added")
        }
        RepoCommand::Set { name, address, access } => {
            let (client, json) = (Client::connect(&access.connection)?, access.json);
            let fields = fields(address.map(absolute), access)?;
            report(&client.call(Method::PATCH, &["repos", &name], Some(&fields)).await?, json, "changed")
        }
        RepoCommand::List(ListArgs { json, connection }) => {
            let repos = Client::connect(&connection)?.list("repos", &(), ALL).await?;
            terminal::listing(
                &repos,
                json,
                terminal::repos,
                "there are no repositories yet; add one with `towline repo add ADDRESS`",
            )
        }
        RepoCommand::Show { name, list } => show(&Client::connect(&list.connection)?, &name, list.json).await,
        RepoCommand::Remove { name, connection } => {
            Client::connect(&connection)?.act(Method::DELETE, &["repos", &name]).await?;
            terminal::print(format!("The repository {name} is removed; delete its webhook at the forge"))
        }
        RepoCommand::Disable(workflow) => switch(workflow, Method::PUT, "disabled").await,
        RepoCommand::Enable(workflow) => switch(workflow, Method::DELETE, "enabled").await,
    }
}

async fn show(client: &Client, name: &str, json: bool) -> Result<(), Failure> {
    let repo: Repo = client.call(Method::GET, &["repos", name], None::<&()>).await?;
    if json {
        return terminal::print_json(&repo);
    }
    let schedules = client.list("schedules", &[("repo", name)], ALL).await?.items;
    let deliveries = client.list("deliveries", &[("repo", name)], DELIVERIES_SHOWN).await?.items;
    let parts = [
        Some(terminal::repo(&repo)),
        (!schedules.is_empty()).then(|| terminal::schedules(&schedules)),
        (!deliveries.is_empty()).then(|| terminal::deliveries(&deliveries)),
    ];
    terminal::print(parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n"))
}

async fn switch(
    WorkflowArgs { name, file, connection }: WorkflowArgs,
    method: Method,
    word: &str,
) -> Result<(), Failure> {
    Client::connect(&connection)?.act(method, &["repos", &name, "disabled", &file]).await?;
    terminal::print(format!("The workflow {file} of {name} is {word}"))
}

fn report(repo: &Repo, json: bool, done: &str) -> Result<(), Failure> {
    if json {
        terminal::print_json(repo)?;
    } else {
        let branch =
            repo.default_branch.as_ref().map(|name| format!("; its default branch is {name}")).unwrap_or_default();
        terminal::print(format!("The repository {} is {done}{branch}.", repo.name))?;
        if done == "added" || repo.webhook_secret.is_some() {
            terminal::print(terminal::webhook_form(repo))?;
        }
    }
    terminal::warn_of_repo(repo, done == "added");
    Ok(())
}

fn fields(url: Option<String>, access: AccessArgs) -> Result<RepoFields, Failure> {
    let key = access.app_key.map(|file| workflow_file::read(&file, MAX_KEY_BYTES)).transpose()?.map(|key| key.text);
    // Clearing an App takes its key along.
    let key = key.or_else(|| access.app_id.clone().filter(String::is_empty));
    Ok(RepoFields {
        url,
        token: given_or_read("the token", access.forge_token)?,
        webhook_secret: given_or_read("the webhook's secret", access.webhook_secret)?,
        forge: access.forge,
        api_url: access.api_url,
        project: access.project,
        public_badge: access.public_badge,
        skip_labels: access.skip_labels,
        shared_with: access.shared_with,
        pull_requests: access.pull_requests,
        poll: access.poll,
        dependabot_secrets: access.dependabot_secrets,
        task_workflows: access.task_workflows,
        app_id: access.app_id,
        app_key: key.map(Secret::new),
    })
}

/// The orchestrator has another current folder.
fn absolute(address: String) -> String {
    Path::new(&address).canonicalize().ok().and_then(|path| path.into_os_string().into_string().ok()).unwrap_or(address)
}

fn name_of(address: &str) -> String {
    let address = address.trim_end_matches('/').trim_end_matches(".git").trim_end_matches('/');
    let last = address.rsplit(['/', ':', '@']).next().unwrap_or_default();
    last.replace(|it: char| !it.is_ascii_alphanumeric() && !"._".contains(it), "-")
}
