//! The examples at the end of `--help`.

use clap::Command;

/// A command line, and what it is for.
type Example = (&'static str, &'static str);

const OVERVIEW: &[Example] = &[
    ("towline init", "write a first workflow"),
    ("towline run", "run it here, with no server"),
    ("towline up", "start an orchestrator, its dashboard and an agent"),
    ("towline doctor", "find out what is missing"),
];

const EXAMPLES: &[Example] = &[
    ("towline up", "on 127.0.0.1:7420"),
    ("towline up --listen 0.0.0.0:7420 --slots 4", "for other machines too, with four jobs at a time"),
    ("towline run", "the repository's one workflow"),
    ("towline run ci.yml --job test --secret API_KEY", "one job, with a secret from the environment"),
    ("towline run --matrix os=ubuntu-latest --matrix node=24", "only some legs"),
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
    ("towline repo add https://github.com/acme/app.git --forge-token -", "asks for the token"),
    ("towline download 12 --name dist --to dist", "one artifact"),
    ("towline cache delete --repo app --all", "so that the next run starts afresh"),
    ("towline db backup towline-backup.db", "also while the orchestrator runs"),
    ("towline token create workers --role agent", "for agents"),
    ("towline secret set API_KEY --repo app", "with the value on standard input"),
    ("towline completions bash", "save it as ~/.local/share/bash-completion/completions/towline"),
    ("towline completions zsh", "save it as _towline in a folder of $fpath"),
    ("towline completions fish", "save it as ~/.config/fish/completions/towline.fish"),
];

pub(super) fn apply(towline: Command) -> Command {
    with_examples(towline, &EXAMPLES.iter().collect::<Vec<_>>(), 1)
        .after_help(section(&OVERVIEW.iter().collect::<Vec<_>>()))
}

/// Gives each subcommand those of `examples` that have its name as their word at `place`.
fn with_examples(command: Command, examples: &[&Example], place: usize) -> Command {
    command.mut_subcommands(|inner| {
        let is_own = |(line, _): &&Example| line.split(' ').nth(place) == Some(inner.get_name());
        let own: Vec<_> = examples.iter().copied().filter(is_own).collect();
        if own.is_empty() { inner } else { with_examples(inner, &own, place + 1).after_help(section(&own)) }
    })
}

fn section(examples: &[&Example]) -> String {
    let width = examples.iter().map(|(line, _)| line.len()).max().unwrap_or_default();
    let lines: String = examples.iter().map(|(line, purpose)| format!("\n  {line:width$}  # {purpose}")).collect();
    format!("Examples:{lines}")
}
