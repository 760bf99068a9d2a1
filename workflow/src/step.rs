//! Reads one step.

use towline_protocol::{clip, spec::StepSpec};

use crate::{reader::Reader, yaml::Node};

const KEYS: &[&str] = &["id", "name", "run", "shell", "working-directory", "env", "timeout-minutes"];
const UNSUPPORTED: &[&str] = &["if", "uses", "with", "continue-on-error", "keep-going", "retry", "prompt", "emit"];
const MAX_DEFAULT_NAME_BYTES: usize = 80;

/// The shells that have a name, with the command lines that GitHub documents for them.
const SHELLS: &[(&str, &[&str])] = &[
    ("bash", &["bash", "--noprofile", "--norc", "-eo", "pipefail", "{0}"]),
    ("sh", &["sh", "-e", "{0}"]),
    ("python", &["python", "{0}"]),
    ("pwsh", &["pwsh", "-command", ". '{0}'"]),
];

pub(crate) fn read(reader: &mut Reader, node: &Node, in_container: bool) -> StepSpec {
    let fields = reader.fields(node, "a step", KEYS, UNSUPPORTED);
    let is_another_kind = ["uses", "prompt", "emit"].iter().any(|key| fields.get(key).is_some());
    let run = if is_another_kind { None } else { reader.required(&fields, "run") };
    let run = run.and_then(|node| reader.text(node, "`run`")).unwrap_or_default();
    let shell = match fields.get("shell") {
        Some(node) => reader.text(node, "`shell`").and_then(|shell| reader.check(node, shell_command(shell))),
        // As on GitHub, a job's container has `sh` for its default.
        None if in_container => shell_command("sh").ok(),
        None => None,
    };
    StepSpec {
        name: fields.get("name").and_then(|node| reader.name(node, "`name`")).unwrap_or_else(|| default_name(run)),
        run: run.to_owned(),
        shell,
        working_directory: fields
            .get("working-directory")
            .and_then(|node| reader.text(node, "`working-directory`"))
            .map(str::to_owned),
        env: fields.get("env").map(|node| reader.env(node)).unwrap_or_default(),
        timeout_ms: fields.get("timeout-minutes").and_then(|node| reader.timeout(node)),
    }
}

fn shell_command(shell: &str) -> Result<Vec<String>, String> {
    if let Some((_, command)) = SHELLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(shell)) {
        return Ok(command.iter().map(|&word| word.to_owned()).collect());
    }
    let words = shlex::split(shell).ok_or_else(|| format!("the shell `{shell}` has a quote that is never closed"))?;
    if !words.iter().any(|word| word.contains("{0}")) {
        return Err(format!(
            "unknown shell `{shell}`; use bash, sh, python, pwsh, or a command with {{0}} for the script: `{shell} {{0}}`"
        ));
    }
    Ok(words)
}

fn default_name(script: &str) -> String {
    let first_line = script.trim_start().lines().next().unwrap_or_default().replace(char::is_control, " ");
    format!("Run {}", clip(first_line.trim_end(), MAX_DEFAULT_NAME_BYTES))
}
