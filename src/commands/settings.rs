//! `secret` and `variable`.

use std::io::{self, IsTerminal, Read};

use console::Term;
use towline_protocol::{Secret, api::NewSetting};

use crate::{
    arguments::SettingCommand,
    client::{ALL, Client},
    failure::Failure,
    terminal,
};

/// Well above what the orchestrator takes, so that it is the one to say so.
const MAX_READ_BYTES: u64 = 256 * 1024;

#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub(super) route: &'static str,
    noun: &'static str,
}

pub(super) const SECRETS: Kind = Kind { route: "secrets", noun: "secret" };
pub(super) const VARIABLES: Kind = Kind { route: "variables", noun: "variable" };

pub(super) async fn execute(Kind { route, noun }: Kind, command: SettingCommand) -> Result<(), Failure> {
    match command {
        SettingCommand::Set { name, value, scope } => {
            let client = Client::connect(&scope.connection)?;
            let value = value
                .filter(|value| value.expose() != "-")
                .map_or_else(|| read_value(&name), Ok)
                .map_err(|error| Failure::Usage(format!("cannot read the value: {error}")))?;
            client.set(route, &name, &NewSetting { value, repo: scope.repo }).await?;
            terminal::print(format!("The {noun} {} is set", name.to_uppercase()))
        }
        SettingCommand::Delete { name, scope } => {
            Client::connect(&scope.connection)?.unset(route, &name, scope.repo.as_deref()).await?;
            terminal::print(format!("The {noun} {} is deleted", name.to_uppercase()))
        }
        SettingCommand::List { json, scope } => {
            let list = Client::connect(&scope.connection)?.list(route, &[("repo", scope.repo)], ALL).await?;
            let advice = format!("there are no {route} yet; add one with `towline {noun} set NAME`");
            terminal::listing(&list, json, terminal::settings, &advice)
        }
    }
}

/// A flag's secret, which `-` has read from standard input.
pub(super) fn given_or_read(name: &str, given: Option<Secret>) -> Result<Option<Secret>, Failure> {
    match given {
        Some(value) if value.expose() == "-" => {
            read_value(name).map(Some).map_err(|error| Failure::Usage(format!("cannot read {name}: {error}")))
        }
        other => Ok(other),
    }
}

/// A value of one line loses the line end that `echo` gave it. A key file keeps its own, which some tools insist on.
fn read_value(name: &str) -> io::Result<Secret> {
    if io::stdin().is_terminal() {
        let terminal = Term::stderr();
        terminal.write_str(&format!("The value of {name}: "))?;
        return terminal.read_secure_line().map(Secret::new);
    }
    let text = io::read_to_string(io::stdin().take(MAX_READ_BYTES))?;
    let line = text.trim_end_matches(['\r', '\n']);
    Ok(Secret::new(if line.contains('\n') { &text } else { line }))
}
