//! Makes each flag of the long-running commands also a variable and a key in a TOML file.
//!
//! A flag wins over its variable, and the variable over the file.

use std::{
    env,
    ffi::OsStr,
    path::{Path, PathBuf},
};

use clap::{Arg, ArgAction, Command, builder::BoolishValueParser, value_parser};
use toml::{Table, Value};
use towline_protocol::input;

use crate::failure::Failure;

const CONFIGURABLE: [&str; 3] = ["up", "orchestrator", "agent"];
const MAX_FILE_BYTES: usize = 1 << 20;
const CONFIG: &str = "config";

pub(super) fn apply(mut towline: Command) -> Result<Command, Failure> {
    for name in CONFIGURABLE {
        let config = Arg::new(CONFIG).long(CONFIG).value_name("FILE").value_parser(value_parser!(PathBuf));
        let config = config.help("A TOML file whose keys are these flags").help_heading(None);
        towline = towline.mut_subcommand(name, |command| command.arg(config).mut_args(with_variable));
    }
    // `run` has an agent inside, which obeys the same variables about sandboxes, and likewise an orchestrator.
    towline = towline.mut_subcommand("run", |command| {
        command.mut_args(|flag| match flag.get_help_heading() {
            Some("Sandboxes" | "Actions") => with_variable(flag),
            _ => flag,
        })
    });

    // To go through all flags takes time, and an idle agent's memory.
    if env::vars_os().any(|(name, value)| is_untidy(&name, &value)) {
        towline = with_tidy_variables(towline);
    }

    let Some((name, path)) = config_file(&towline) else { return Ok(towline) };
    let settings = read(&path).and_then(|table| settings_of(&towline, table));
    let settings = settings.map_err(|fault| Failure::Usage(format!("{}: {fault}", path.display())))?;
    Ok(towline.mut_subcommand(name, |command| {
        command.mut_args(|flag| match settings.iter().find(|(long, _)| flag.get_long() == Some(long)) {
            Some((long, values)) if tidy_variable(&variable_of(long)).is_none() => flag.default_values(values),
            _ => flag,
        })
    }))
}

fn with_variable(flag: Arg) -> Arg {
    let Some(long) = flag.get_long() else { return flag };
    let variable = variable_of(long);
    match flag.get_action() {
        ArgAction::SetTrue => flag.env(variable).value_parser(BoolishValueParser::new()),
        _ => flag.env(variable),
    }
}

/// Its value, as from a file that Windows has saved. An empty one is not set.
pub(crate) fn tidy_variable(name: &str) -> Option<String> {
    let value = env::var(name).or_else(|_| env::var(format!("\u{feff}{name}"))).ok()?;
    Some(input::without_mark(&value).trim().to_owned()).filter(|value| !value.is_empty())
}

fn is_untidy(name: &OsStr, value: &OsStr) -> bool {
    let Some((name, value)) = name.to_str().zip(value.to_str()) else { return false };
    let own = input::without_mark(name);
    ["TOWLINE_", "OTEL_"].iter().any(|prefix| own.starts_with(prefix))
        && (own != name || tidy_variable(own).as_deref() != Some(value))
}

/// The parser would read them as they are, so it is given each as a default instead.
fn with_tidy_variables(command: Command) -> Command {
    let tidy = |flag: Arg| {
        let Some(name) = flag.get_env().and_then(OsStr::to_str).map(str::to_owned) else { return flag };
        match (tidy_variable(&name), env::var_os(&name)) {
            (Some(value), given) if given.as_ref().is_none_or(|given| *given != *value) => {
                flag.env(None).default_value(value)
            }
            (None, Some(given)) if given.to_str().is_some() => flag.env(None),
            _ => flag,
        }
    };
    command.mut_args(tidy).mut_subcommands(with_tidy_variables)
}

fn variable_of(flag: &str) -> String {
    format!("TOWLINE_{}", flag.to_uppercase().replace('-', "_"))
}

/// A first, forgiving pass over the command line, only to learn the subcommand and its file.
fn config_file(towline: &Command) -> Option<(String, PathBuf)> {
    env::args_os().nth(1).filter(|name| CONFIGURABLE.iter().any(|it| name == it))?;
    // The copy would stay in an idle agent's heap.
    let has_flag = env::args_os().any(|word| word.to_string_lossy().starts_with(&format!("--{CONFIG}")));
    (has_flag || tidy_variable(&variable_of(CONFIG)).is_some()).then_some(())?;
    let matches = towline.clone().ignore_errors(true).try_get_matches().ok()?;
    let (name, flags) = matches.subcommand()?;
    Some((name.to_owned(), flags.try_get_one::<PathBuf>(CONFIG).ok()??.clone()))
}

fn read(path: &Path) -> Result<Table, String> {
    let text = input::read_file(path, MAX_FILE_BYTES).map_err(|error| error.to_string())?;
    // The parser's own rendering would quote the line, which may hold a token.
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })
}

/// Each key as a flag's name and its values. One file may serve all three commands.
fn settings_of(towline: &Command, table: Table) -> Result<Vec<(String, Vec<String>)>, String> {
    let commands = towline.get_subcommands().filter(|command| CONFIGURABLE.contains(&command.get_name()));
    let flags: Vec<_> = commands.flat_map(Command::get_arguments).filter(|flag| flag.get_id() != CONFIG).collect();
    let setting = |(key, value): (String, Value)| {
        let long = key.replace('_', "-");
        let flag = flags.iter().find(|flag| flag.get_long() == Some(&long));
        let flag =
            flag.ok_or_else(|| format!("unknown key `{key}`; the keys are the flags' names, such as `slots`"))?;
        let values = match value {
            Value::Array(values) if matches!(flag.get_action(), ArgAction::Append) => values,
            value => vec![value],
        };
        let values = values.into_iter().map(|value| checked_text(flag, value)).collect::<Result<_, _>>();
        Ok((long, values.map_err(|fault| format!("`{key}`: {fault}"))?))
    };
    table.into_iter().map(setting).collect()
}

/// Checked here, where the error can name the file.
fn checked_text(flag: &Arg, value: Value) -> Result<String, String> {
    let text = match value {
        Value::String(text) => text,
        Value::Integer(number) => number.to_string(),
        Value::Boolean(switch) => switch.to_string(),
        other => return Err(format!("it does not take this {}", other.type_str())),
    };
    let alone = Command::new("").arg(Arg::new("value").value_parser(flag.get_value_parser().clone()));
    match alone.try_get_matches_from(["", "--", &text]) {
        Ok(_) => Ok(text),
        Err(error) => {
            Err(std::error::Error::source(&error).map_or_else(|| format!("`{text}` is not valid"), ToString::to_string))
        }
    }
}
