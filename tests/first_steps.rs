//! What a newcomer meets first: `init`, `doctor`, the help and completions.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::kit::*;

const WORKFLOW: &str = ".towline/workflows/ci.yml";

fn repository(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    run_in(folder.path(), "git init --initial-branch trunk");
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

async fn within(folder: &TempDir, arguments: &[&str], code: i32) -> Process {
    Process::finished(towline().args(arguments).current_dir(folder.path()), code).await
}

#[tokio::test]
async fn init_writes_a_workflow_that_fits_and_passes_the_check() {
    let scripts = r#"{"scripts": {"build": "tsc", "test": "echo Error: no test specified && exit 1"}}"#;
    for (files, expected) in [
        (&[("Cargo.toml", ""), ("Cargo.lock", ""), ("Makefile", "")][..], "cargo test --workspace --locked"),
        (&[("package.json", scripts), ("pnpm-lock.yaml", "")], "pnpm install --frozen-lockfile; pnpm run build"),
        (&[("package.json", "\u{feff}{}"), ("go.mod", "")], "npm install; go vet ./...; go test ./..."),
        (&[("pyproject.toml", ""), ("uv.lock", "")], "uv run --locked --with pytest pytest"),
        (&[("pom.xml", "")], "mvn --batch-mode verify"),
        (&[("Makefile", "all:\ncheck: all\n")], "make check"),
    ] {
        let folder = repository(files);
        within(&folder, &["init"], 0).await;
        let text = fs::read_to_string(folder.path().join(WORKFLOW)).unwrap();
        let steps: Vec<_> = text.lines().filter_map(|line| line.trim().strip_prefix("- run: ")).collect();
        assert_eq!(steps.join("; "), expected);
        assert_contains(&text, r#"branches: ["trunk"]"#);
        assert!(!within(&folder, &["check"], 0).await.stderr().contains("warning"));
    }
}

#[tokio::test]
async fn what_init_writes_in_an_empty_folder_runs_and_is_not_written_over() {
    let folder = tempfile::tempdir().unwrap();
    within(&folder, &["init"], 0).await;
    assert_contains(&within(&folder, &["run"], 0).await.stdout(), "Put the commands");
    fs::write(folder.path().join(WORKFLOW), "mine").unwrap();
    assert_contains(&within(&folder, &["init"], 2).await.stderr(), "exists already");
    assert_eq!(fs::read_to_string(folder.path().join(WORKFLOW)).unwrap(), "mine");

    assert_contains(&within(&repository(&[("package.json", "{,}")]), &["init"], 2).await.stderr(), "is no JSON object");

    let folder = repository(&[(".github/workflows/test.yml", "")]);
    assert_contains(&within(&folder, &["init"], 2).await.stderr(), "Towline runs the workflows in .github/workflows");
    assert!(!folder.path().join(".towline").exists());
    within(&folder, &["init", "--force"], 0).await;
}

#[tokio::test]
async fn doctor_names_what_is_wrong_and_what_to_do() {
    let fleet = Fleet::without_agent(&[]).await;
    let doctor = async |variables: &[(&str, &str)], code| {
        let no_engine = format!("unix://{}", fleet.path("no.sock").display());
        let mut command = fleet.cli(&["doctor"]);
        Process::finished(command.env("DOCKER_HOST", no_engine).envs(variables.to_vec()), code).await.stdout()
    };
    let said = doctor(&[], 0).await;
    for part in ["✓ git: 2.", "- Docker: cannot reach", "Only jobs in containers", "no agent online"] {
        assert_contains(&said, part);
    }
    let _agent = fleet.agent("first", &[]).await;
    assert_contains(&doctor(&[], 0).await, "agents online: 1");
    assert_contains(&doctor(&[("TOWLINE_TOKEN", &fleet.agent_token)], 0).await, "takes the agent's token");
    assert_contains(&doctor(&[("TOWLINE_TOKEN", "wrong")], 3).await, "refuses the token");
    assert_contains(&doctor(&[("TOWLINE_TOKEN", "")], 3).await, "needs a token");
    let nowhere = format!("http://{}", own_address());
    assert_contains(&doctor(&[("TOWLINE_URL", &nowhere)], 3).await, "Start one with `towline up`");
    assert_contains(&doctor(&[("TOWLINE_URL", &nowhere), ("TOWLINE_TOKEN", "")], 0).await, "`towline run` needs none");

    // By a shell: a file that this process had open for writing could be too busy to execute.
    run_in(&fleet.path("out"), r"printf '#!/bin/sh\necho git version 2.9.5\n' >git; chmod +x git");
    let said = doctor(&[("PATH", fleet.path("out").to_str().unwrap())], 3).await;
    assert_contains(&said, "✗ git: 2.9.5 is too old\n  Install git 2.31");
    assert_contains(&said, "- Node: it is not in PATH");
    assert_contains(&said, "- Claude Code: it is not in PATH");
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let script = Process::finished(towline().args(["completions", "bash"]), 0).await;
    let folder = repository(&[("completions", &script.stdout())]);
    let complete = r#". ./completions; COMP_WORDS=(towline agent --lab); COMP_CWORD=2; _towline towline --lab agent
                      echo "${COMPREPLY[@]}""#;
    let words = Process::finished(Command::new("bash").args(["-c", complete]).current_dir(folder.path()), 0).await;
    assert_eq!(words.stdout(), "--label --label-image\n");
}

#[tokio::test]
async fn every_flag_in_an_example_exists() {
    let help = async |words: &[&str]| {
        Process::finished(towline().args(words).arg("--help").env("API_KEY", "x"), 0).await.stdout()
    };
    let overview = help(&[]).await;
    let commands = overview.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let mut count = 0;
    for command in commands.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()) {
        let text = if ["", "help"].contains(&command) { continue } else { help(&[command]).await };
        for example in text.lines().filter_map(|line| line.strip_prefix("  towline ")?.split("  #").next()) {
            // clap refuses an unknown flag before it comes to `--help`.
            help(
                &example
                    .split(['\'', '"'])
                    .next()
                    .unwrap()
                    .split(' ')
                    .filter(|it| !["", "--"].contains(it))
                    .collect::<Vec<_>>(),
            )
            .await;
            count += 1;
        }
    }
    assert!(count > 20, "{count}");
}

#[tokio::test]
async fn the_manual_names_every_setting() {
    let manual = include_str!("../docs/configuration.md");
    for command in ["orchestrator", "agent", "up"] {
        let help = Process::finished(towline().args([command, "--help"]), 0).await.stdout();
        for flag in help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next()) {
            assert_contains(manual, &format!("`--{flag}`"));
        }
    }
}

#[tokio::test]
async fn a_newcomers_slips_are_met_with_the_next_step() {
    let (fleet, _agent) = Fleet::start().await;
    let folder = repository(&[]);
    let says = async |words: &str, code, advice| {
        let mut command = fleet.cli(&words.split(' ').collect::<Vec<_>>());
        assert_contains(&Process::finished(command.current_dir(folder.path()), code).await.stderr(), advice);
    };
    says("run", 2, "`towline init`").await;
    says("runs --token=", 2, "restart it with a new TOWLINE_ADMIN_TOKEN").await;
    says("submit", 2, "or a repository with --repo").await;
    says("submit --working-tree", 2, "--working-tree needs --repo").await;
    within(&folder, &["init"], 0).await;
    says(&format!("submit {WORKFLOW}"), 0, "start in an empty folder").await;
    run_in(folder.path(), "git commit --allow-empty --message empty");
    says(&format!("repo add app {}", folder.path().display()), 0, "no workflow yet; `towline init` writes one").await;
    says("submit --repo app", 2, "commit one in .towline/workflows").await;
}
