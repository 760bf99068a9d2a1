//! `secret` and `variable`.

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal},
    path::Path,
};

use towline_protocol::{
    Secret,
    api::{MAX_SETTING_BYTES, MAX_SETTING_NAME_BYTES, NewSetting},
    input,
};

use crate::{
    arguments::SettingCommand,
    client::{ALL, Client},
    failure::Failure,
    terminal,
};

/// Well above what the orchestrator takes, so that it is the one to say so.
const MAX_READ_BYTES: usize = 256 * 1024;
const MAX_FILE_BYTES: usize = 4 << 20;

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
                // From a script with Windows line ends.
                .map(|value| Secret::new(value.expose().trim_end_matches('\r')))
                .map_or_else(|| read_value(&name), Ok)
                .map_err(|error| Failure::Usage(format!("cannot read the value: {error}")))?;
            client.set(route, &name, &NewSetting { value, repo: scope.repo }).await?;
            terminal::print(format!("The {noun} {} is set", name.to_uppercase()))
        }
        SettingCommand::Import { file, scope } => {
            let (client, pairs) = (Client::connect(&scope.connection)?, read_pairs(&file)?);
            for (name, value) in &pairs {
                let setting = NewSetting { value: Secret::new(value), repo: scope.repo.clone() };
                client
                    .set(route, name, &setting)
                    .await
                    .inspect_err(|_| terminal::aside(&format!("{name} and those after it are not set")))?;
                terminal::print(format!("The {noun} {name} is set"))?;
            }
            Ok(())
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

fn read_value(name: &str) -> io::Result<Secret> {
    let text = if io::stdin().is_terminal() {
        terminal::read_hidden(&format!("The value of {name}: "), MAX_READ_BYTES)?
    } else {
        input::read(io::stdin(), MAX_READ_BYTES)?
    };
    Ok(Secret::new(input::value_of(&text)))
}

/// All are checked before the first is set. Of two with one name, the later counts.
fn read_pairs(path: &Path) -> Result<BTreeMap<String, String>, Failure> {
    let text = if path == Path::new("-") {
        input::read(io::stdin(), MAX_FILE_BYTES)
    } else {
        input::read_file(path, MAX_FILE_BYTES)
    };
    let fault = |cause: String| Failure::Usage(format!("{}: {cause}; nothing is set", path.display()));
    let pairs = text.map_err(|error| error.to_string()).and_then(|text| input::parse_env(&text)).map_err(fault)?;
    let pairs: BTreeMap<_, _> = pairs.into_iter().map(|(name, value)| (name.to_uppercase(), value)).collect();
    if pairs.keys().any(|name| name.len() > MAX_SETTING_NAME_BYTES) {
        return Err(fault(format!("a name has more than {MAX_SETTING_NAME_BYTES} characters")));
    }
    match pairs.iter().find(|(_, value)| value.len() > MAX_SETTING_BYTES || value.contains('\0')) {
        Some((name, _)) => {
            Err(fault(format!("the value of {name} has a NUL character, or more than {MAX_SETTING_BYTES} bytes")))
        }
        None if pairs.is_empty() => Err(fault("it has no line NAME=VALUE".to_owned())),
        None => Ok(pairs),
    }
}
