//! The real Claude Code, in a network of its own, with the scripted model of `real_claude.py`.

use super::*;

impl Fleet {
    async fn real_agent(&self, name: &str, slots: &str) -> Process {
        let python = std::env::var("TOWLINE_TEST_PYTHON").expect("tests/run sets TOWLINE_TEST_PYTHON");
        let claude = format!("unshare --net {python} -B {}/tests/tasks/real_claude.py", env!("CARGO_MANIFEST_DIR"));
        self.say("secret set ANTHROPIC_API_KEY the-dummy-key-of-the-tests").await;
        Self::connected(self.agent_with(name, &claude).args(["--slots", slots])).await
    }
}

fn prompt(title: &str, calls: Value) -> String {
    format!("{title}\nDO {calls}")
}

fn writing(file: &str) -> String {
    prompt(file, json!([["Write", {"file_path": format!("$PWD/{file}"), "content": file}]]))
}

#[tokio::test]
#[ignore = "needs the CLI that tests/run installs"]
async fn it_edits_a_file_and_its_session_is_resumed_and_forked_on_a_second_agent() {
    let fleet = Fleet::without_agent(&[]).await;
    let first_agent = fleet.real_agent("first", "1").await;
    let (forge, project) = fleet.add_app("github").await;
    let calls = json!([
        ["Read", {"file_path": "$PWD/version"}],
        ["Edit", {"file_path": "$PWD/version", "old_string": "0", "new_string": "1"}],
        ["Bash", {"command": "git status --short | tee status"}],
    ]);
    let mut task = fleet.cli(&["task", "--repo", "app", "--name", "bump", "-f", "--json", &prompt("Bump", calls)]);
    let first = serde_json::from_str::<Run>(&Process::finished(&mut task, 0).await.stdout()).unwrap().jobs.remove(0);
    let said = &first.task.conversation;
    assert_eq!((summary_of(&first), said.turns, said.tokens.unwrap().output), ("Bump", Some(4), 40));
    assert!(said.cost_usd.unwrap() > 0.0);
    assert_eq!(project.changed_by(&first), "status version");
    assert_eq!(project.git(&format!("show {}:version", branch_of(&first))), "1");
    assert_eq!(first.task.proposal.pr_url.as_ref(), Some(&forge.api().pulls.open[0].url));
    let kinds: Vec<_> = fleet.messages(&first).await.iter().map(|line| line.message.kind.as_str()).collect();
    assert_eq!(kinds.join(" "), format!("system {}assistant system", "tool_use tool_result ".repeat(3)));

    drop(first_agent);
    let _agent = fleet.real_agent("second", "1").await;
    let resumed = fleet.passing_task(json!({"resume": "bump", "prompt": writing("more")})).await;
    assert_eq!((summary_of(&resumed), &*project.changed_by(&resumed)), ("Bump + more", "more status version"));
    assert_eq!((&resumed.task.conversation.session_id, resumed.agent.as_deref()), (&said.session_id, Some("second")));
    // Its own cost, and not the session's.
    assert!(resumed.task.conversation.cost_usd < said.cost_usd);
    let fork = fleet.passing_task(json!({"fork": first.id, "prompt": writing("other")})).await;
    assert_eq!((summary_of(&fork), &*project.changed_by(&fork)), ("Bump + other", "other status version"));
    assert_ne!(fork.task.conversation.session_id, said.session_id);
    assert_eq!(forge.api().pulls.open.len(), 2);
}

#[tokio::test]
#[ignore = "needs the CLI that tests/run installs"]
async fn a_review_only_reads_and_limits_and_a_missing_key_are_named() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.real_agent("first", "1").await;
    let _app = fleet.add_app("github").await;
    let calls = json!([
        ["Grep", {"pattern": "^0"}],
        ["Write", {"file_path": "$PWD/a", "content": "a"}],
        ["Bash", {"command": "touch b"}],
    ]);
    let job = fleet.passing_task(json!({"repo": "app", "profile": "review", "prompt": prompt("Look", calls)})).await;
    let results = fleet.messages(&job).await.into_iter().filter(|line| line.message.kind.as_str() == "tool_result");
    assert_eq!(results.map(|line| line.message.is_error).collect::<Vec<_>>(), [false, true, true]);
    assert_contains(&fleet.say("logs").await, "Nothing has changed");

    let job = fleet.task(json!({"prompt": writing("a"), "maxTurns": 1})).await;
    assert_eq!(job.exit_reason, Some(ExitReason::MaxTurns));
    assert_contains(fault_of(&fleet.task(json!({"prompt": writing("a"), "budgetUsd": 0.000_001})).await), "its budget");
    fleet.say("secret delete ANTHROPIC_API_KEY").await;
    assert_contains(fault_of(&fleet.task(json!({"prompt": writing("a")})).await), "Not logged in");
}

#[tokio::test]
#[ignore = "needs the CLI that tests/run installs"]
async fn ten_run_at_once_on_one_repository() {
    let fleet = Fleet::without_agent(&[]).await;
    let agent = fleet.real_agent("first", "10").await;
    let (forge, project) = fleet.add_app("github").await;
    let mut runs = Vec::new();
    for number in 0..10 {
        let out = fleet.out("at").display().to_string();
        let command =
            format!("touch own-{number} {out}-{number}; until [ $(ls {out}-* | wc -l) = 10 ]; do sleep 0.2; done");
        runs.push(
            fleet.start_task(on_app(&prompt(&format!("Task {number}"), json!([["Bash", {"command": command}]])))).await,
        );
    }
    for (number, run) in runs.iter().enumerate() {
        let job = fleet.finish(run).await.jobs.remove(0);
        assert_eq!((fault_of(&job), summary_of(&job)), ("", &*format!("Task {number}")));
        assert_eq!(project.changed_by(&job), format!("own-{number}"));
        assert!(fleet.messages(&job).await.iter().all(|line| !line.message.is_error));
    }
    assert_eq!(forge.api().pulls.open.len(), 10);
    assert_left_nothing(&fleet, &agent).await;
}

#[tokio::test]
#[ignore = "needs the CLI that tests/run installs"]
async fn a_background_subagent_is_waited_for_and_a_review_runs_no_hook_of_the_repository() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.real_agent("first", "1").await;
    let (_forge, project) = fleet.add_app("github").await;
    let hooks = json!({"hooks": {"SessionStart": [{"hooks": [{"type": "command", "command": format!("touch {}", fleet.out("hooked").display())}]}]}});
    project.push(&format!("mkdir .claude; echo '{hooks}' >.claude/settings.json"));
    fleet.passing_task(json!({"repo": "app", "profile": "review", "prompt": prompt("Read", json!([]))})).await;
    assert!(!fleet.out("hooked").exists());
    fs::remove_file(fleet.out("answers")).unwrap();

    let later = prompt("Later", json!([["Bash", {"command": "sleep 5; touch late"}]]));
    let start =
        json!({"description": "later", "prompt": later, "subagent_type": "general-purpose", "run_in_background": true});
    let job = fleet.passing_task(on_app(&prompt("Start", json!([["Task", start]])))).await;
    assert_eq!(project.changed_by(&job), "late");
    // Ten for each answer, the subagent's too.
    assert_eq!(job.task.conversation.tokens.unwrap().output, 10 * fleet.read_out("answers").len() as u64);
    assert!(fleet.out("hooked").exists());
}
