//! The examples at the end of `--help`.

use clap::Command;

const OVERVIEW: &[(&str, &str)] = &[
    ("towline init", "write a first workflow"),
    ("towline run", "run it here, with no server"),
    ("towline up", "start an orchestrator, its dashboard and an agent"),
    ("towline doctor", "find out what is missing"),
];

/// Each is shown for the command that is its second word.
const EXAMPLES: &[(&str, &str)] = &[
    ("towline up", "on 127.0.0.1:7420"),
    ("towline up --listen 0.0.0.0:7420 --slots 4", "for other machines too, with four jobs at a time"),
    ("towline run", "the repository's one workflow"),
    ("towline run ci.yml --job test --secret API_KEY", "one job, with a secret from the environment"),
    ("towline check", "all of the repository's workflows"),
    ("towline compile --check", "fail if the lock file is out of date"),
    ("towline eval -- \"contains('towline', 'line')\"", "prints true"),
    ("towline orchestrator --listen 0.0.0.0:7420", "on SQLite"),
    ("towline orchestrator --config towline.toml", "with its flags in a file"),
    ("towline agent --url https://ci.example.com --label gpu", "with an agent's token in TOWLINE_TOKEN"),
    ("towline agent --name second --data ./second", "beside another agent on this machine"),
    ("towline submit -f ci.yml", "and follow its log"),
    ("towline submit --repo app --ref main --path ci.yml", "a repository's workflow, on its checkout"),
    ("towline task --repo app -f 'Fix the flaky test'", "and follow it"),
    ("towline runs --status failed --since 2h", "what has failed lately"),
    ("towline show 12 --json", "run 12, for a script"),
    ("towline logs -f", "follow the newest run"),
    ("towline logs 12 --job test --step 0", "one step"),
    ("towline cancel 12", "with a grace period"),
    ("towline rerun 12 --failed", "only the jobs that failed"),
    ("towline repo add https://github.com/acme/app.git --forge-token -", "prints the webhook for the forge"),
    ("towline download 12 --name dist --to dist", "one artifact"),
    ("towline db backup towline-backup.db", "also while the orchestrator runs"),
    ("towline token create workers --role agent", "for agents"),
    ("towline secret set API_KEY --repo app", "with the value on standard input"),
    ("towline completions bash", "save it as ~/.local/share/bash-completion/completions/towline"),
    ("towline completions zsh", "save it as _towline in a folder of $fpath"),
    ("towline completions fish", "save it as ~/.config/fish/completions/towline.fish"),
];

pub(super) fn apply(towline: Command) -> Command {
    towline.after_help(section(OVERVIEW.iter())).mut_subcommands(|command| {
        let own: Vec<_> =
            EXAMPLES.iter().filter(|(line, _)| line.split(' ').nth(1) == Some(command.get_name())).collect();
        if own.is_empty() { command } else { command.after_help(section(own.into_iter())) }
    })
}

fn section<'a>(examples: impl Iterator<Item = &'a (&'a str, &'a str)> + Clone) -> String {
    let width = examples.clone().map(|(line, _)| line.len()).max().unwrap_or_default();
    let lines: String = examples.map(|(line, purpose)| format!("\n  {line:width$}  # {purpose}")).collect();
    format!("Examples:{lines}")
}
