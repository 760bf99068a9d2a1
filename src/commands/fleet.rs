//! `agents`, `drain`, `dashboard` and `token`.

use reqwest::Method;
use towline_protocol::api::{Agent, NewToken, Token};

use crate::{
    arguments::{DashboardArgs, DrainArgs, ListArgs, TokenCommand},
    client::{ALL, Client},
    failure::Failure,
    terminal,
};

pub(super) async fn agents(arguments: ListArgs) -> Result<(), Failure> {
    let agents = Client::connect(&arguments.connection)?.list("agents", &(), ALL).await?;
    terminal::listing(
        &agents,
        arguments.json,
        terminal::agents,
        "no agent has connected yet; start one with `towline agent`",
    )
}

pub(super) async fn drain(DrainArgs { agent: reference, undo, connection }: DrainArgs) -> Result<(), Failure> {
    let client = Client::connect(&connection)?;
    let mut agents = client.list::<Agent>("agents", &(), ALL).await?.items;
    agents.retain(|agent| agent.id.to_string() == reference || agent.name == reference);
    let agent = match &agents[..] {
        [agent] => agent,
        [] => return Err(Failure::Usage(format!("no agent has the name or id `{reference}`"))),
        _ => {
            return Err(Failure::Usage(format!(
                "several agents are named `{reference}`; give an id from `towline agents`"
            )));
        }
    };
    client.act(if undo { Method::DELETE } else { Method::PUT }, &["agents", &agent.id.to_string(), "drain"]).await?;
    terminal::print(format!("The agent {} gets {}", agent.name, if undo { "jobs again" } else { "no more jobs" }))
}

pub(super) async fn dashboard(DashboardArgs { run, connection }: DashboardArgs) -> Result<(), Failure> {
    let client = Client::connect(&connection)?;
    let next = match run {
        Some(run) => Some(format!("/runs/{}", client.run(&run).await?.id)),
        None => None,
    };
    terminal::print(client.sign_in_link(next).await?.expose())
}

pub(super) async fn token(command: TokenCommand) -> Result<(), Failure> {
    match command {
        TokenCommand::Create { name, role, json, connection } => {
            let created = Client::connect(&connection)?.create_token(&NewToken { name, role }).await?;
            if json { terminal::print_json(&created) } else { terminal::print(created.token.expose()) }
        }
        TokenCommand::List(ListArgs { json, connection }) => {
            let tokens = Client::connect(&connection)?.list("tokens", &(), ALL).await?;
            if json { terminal::print_json(&tokens) } else { terminal::print(terminal::tokens(&tokens.items)) }
        }
        TokenCommand::Revoke { reference, connection } => revoke(&Client::connect(&connection)?, &reference).await,
    }
}

async fn revoke(client: &Client, reference: &str) -> Result<(), Failure> {
    let mut tokens = client.list::<Token>("tokens", &(), ALL).await?.items;
    tokens.retain(|token| token.id.to_string() == reference || (token.name == reference && token.revoked_at.is_none()));
    match &tokens[..] {
        [token] => {
            client.act(Method::DELETE, &["tokens", &token.id.to_string()]).await?;
            terminal::print(format!("The token {} is revoked", token.name))
        }
        [] => Err(Failure::Usage(format!("no token in force has the name or id `{reference}`"))),
        _ => {
            Err(Failure::Usage(format!("several tokens are named `{reference}`; give an id from `towline token list`")))
        }
    }
}
