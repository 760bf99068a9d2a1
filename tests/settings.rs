//! Flags, variables and the TOML file.

use std::fs;

use towline_protocol::AgentStatus;

use crate::kit::*;

#[tokio::test]
async fn a_flag_wins_over_its_variable_and_that_over_the_file() {
    let fleet = Fleet::without_agent(&[]).await;
    let settings = format!(
        "url = '{}'\ntoken = '{}'\ndata = '~/data'\nname = 'file'\nslots = 2\nlabel = ['a', 'b']\nlease_seconds = 9\nephemeral = false",
        fleet.url(),
        fleet.agent_token,
    );
    fs::write(fleet.path("towline.toml"), settings).unwrap();
    let mut command = towline();
    command
        .args(["agent", "--name", "flag"])
        .env("HOME", fleet.path(""))
        .env("TOWLINE_CONFIG", fleet.path("towline.toml"));
    let _agent = Process::start(command.env("TOWLINE_NAME", "variable").env("TOWLINE_SLOTS", "3"));
    let agent = fleet.wait_for_agent("flag", AgentStatus::Online).await;
    assert_eq!((agent.slots, agent.labels.iter().filter(|label| label.len() == 1).count()), (3, 2));

    assert!(fleet.path("data/agent.key").exists());

    let help = Process::finished(command.arg("--help"), 0).await.stdout();
    assert!(!help.contains(&fleet.agent_token));
}

#[tokio::test]
async fn a_fault_in_the_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for (settings, cause) in [
        ("slot = 2", "towline.toml: unknown key `slot`"),
        ("slots = 0", "towline.toml: `slots`: 0 is not in 1..=1024"),
        ("name = ['a']", "towline.toml: `name`: it does not take this array"),
        ("\nname = unquoted", "towline.toml: line 2:"),
    ] {
        fs::write(folder.path().join("towline.toml"), settings).unwrap();
        let agent =
            Process::finished(towline().args(["agent", "--config", "towline.toml"]).current_dir(folder.path()), 2)
                .await;
        assert_contains(&agent.stderr(), cause);
    }
}

#[tokio::test]
async fn the_orchestrator_binds_to_loopback_by_default() {
    let help = Process::finished(towline().args(["orchestrator", "--help"]), 0).await.stdout();
    assert_contains(&help, "127.0.0.1:7420]");
}

#[tokio::test]
async fn a_start_that_cannot_work_says_why() {
    let fleet = Fleet::without_agent(&[]).await;
    let (taken, free) = (fleet.address.to_string(), own_address().to_string());
    for (flags, cause) in [
        (["--data", "orchestrator", "--listen", &free], "another orchestrator is using the data folder"),
        (["--data", "other", "--listen", &taken], "Address already in use"),
        (["--data=other", "--database-url=mysql://x", "--listen", &free], "must begin with postgres:// or sqlite:"),
        (["--data=other", "--database-url=postgres://127.0.0.1:x/db", "--listen", &free], "check its port"),
    ] {
        assert_contains(&Process::finished(fleet.cli(&["orchestrator"]).args(flags), 3).await.stderr(), cause);
    }
}
