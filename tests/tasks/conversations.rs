//! What a coding agent is given, and what is kept of what it says.

use super::*;

#[tokio::test]
async fn its_events_become_messages_and_its_result_is_recorded() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    fleet.say("secret set ANTHROPIC_API_KEY sk-the-key-of-the-tests").await;
    let script = r#"say "::error::Looking"; call a "echo $ANTHROPIC_API_KEY" "$ANTHROPIC_API_KEY"; echo plain
        event '"type":"error","error":{"message":"overloaded"}'; finish Done"#;
    let job = fleet.passing_task(json!({"prompt": script, "trigger": "slack"})).await;
    let said = &job.task.conversation;
    assert_eq!((summary_of(&job), said.turns, said.cost_usd), ("Done", Some(2), Some(0.25)));
    assert_eq!(said.tokens.map(|tokens| (tokens.input, tokens.output)), Some((10, 5)));
    assert_eq!(said.output.as_deref(), Some("::error::Looking\nplain\nDone"));
    assert!(job.steps[0].annotations.is_empty());

    let lines = fleet.messages(&job).await;
    assert_eq!(
        lines.iter().map(|line| format!("{}: {}", line.message.kind, line.message.text)).collect::<Vec<_>>(),
        [
            &format!("system: Session {} with stand-in", said.session_id.as_ref().unwrap()),
            "assistant: ::error::Looking",
            "tool_use: echo ***",
            "tool_result: ***",
            "system: plain",
            "error: overloaded",
            "assistant: Done",
            "system: Finished after 2 turns and $0.2500"
        ]
    );
    assert_eq!(lines[2].message.input, Some(json!({"command": "echo ***"})));
    assert!(lines.is_sorted_by_key(|line| line.message.timestamp));
    assert_contains(&fleet.say("logs").await, "→ Bash echo ***\n  ← ***\n");
    assert_contains(&fleet.say("show").await, "2 turns · 10 tokens in, 5 out · $0.2500");
    assert_eq!(fleet.list::<Run>("runs?trigger=slack").await[0].jobs[0].task.conversation.output, None);
    assert!(fleet.list::<Run>("runs?trigger=manual").await.is_empty());
}

#[tokio::test]
async fn the_prompt_arrives_byte_for_byte_and_through_no_shell() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    fleet.profile_file("save/profile.yml", "command: [sh, -c, 'cat >$OUT/prompt', '-']");
    let text = "--costs $1234, see \"$HOME\" `id` ${{ secrets.X }} {{PROFILE}} é\r\n".repeat(3_000);
    fs::write(fleet.out("given"), &text).unwrap();
    let mut task = fleet.cli(&["task", "--profile", "save", "-f", "-"]);
    Process::finished(task.stdin(fs::File::open(fleet.out("given")).unwrap()), 1).await;
    assert_same_log(&fleet.read_out("prompt"), &text);
}

#[tokio::test]
async fn a_followed_conversation_is_whole_across_a_restart_of_the_orchestrator() {
    let (mut fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let script = "for n in $(seq 120); do say $n; [ $n != 60 ] || until [ -e $OUT/go ]; do sleep 0.02; done; done
        finish 121";
    let id = Process::finished(&mut fleet.cli(&["task", script]), 0).await.stdout();
    let mut follower = Process::start(&mut fleet.cli(&["logs", "--jsonl", "-f", id.trim()]));
    follower.wait_for(r#""text":"60""#).await;
    fleet.orchestrator.kill();
    fleet.open_gate("go");
    fleet.restart_orchestrator().await;
    assert_eq!(follower.exit_code().await, Some(0));
    let lines = follower.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    let said =
        lines.iter().filter(|it| it["type"] == "assistant").map(|it| format!("{}\n", it["text"].as_str().unwrap()));
    assert_eq!(said.collect::<String>(), numbered_output(121));
    assert_eq!(fleet.say("logs --jsonl").await, follower.stdout());
}

#[tokio::test]
async fn its_output_and_its_error_are_cut_to_their_limits() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let script =
        r#"long=$(head -c 200000 /dev/zero | tr '\0' x); say "${long}end\\u0000"; echo "${long}why" >&2; exit 3"#;
    let job = fleet.task(json!({"prompt": script})).await;
    let output = job.task.conversation.output.as_deref().unwrap();
    assert!((49_990..=50_003).contains(&output.len()) && output.contains("xend"), "{}", output.len());
    assert!(fault_of(&job).len() <= 10_000 && fault_of(&job).ends_with("xwhy"));
}

#[tokio::test]
async fn a_prompt_step_works_in_a_workflow_and_gets_the_agents_telemetry_variables() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut agent = fleet.agent_with("first", &format!("sh {STAND_IN}"));
    let _agent = Fleet::connected(agent.env("OTEL_LOGS_EXPORTER", "otlp").env("OTEL_OTHER", "no")).await;
    let steps = json!([
        "echo a${OTEL_LOGS_EXPORTER}; false",
        {"id": "why", "prompt": "finish ${{ github.job }}-$OTEL_LOGS_EXPORTER$OTEL_OTHER", "profile": "review", "if": "failure()"},
        {"run": "echo ${{ steps.why.outputs.summary }}", "if": "always()"},
    ]);
    let (run, _) = fleet.run(&json!({"jobs": {"test": job_of(steps)}})).await;
    assert_eq!((run.status, summary_of(&run.jobs[0])), (Status::Failed, "test-otlp"));
    assert_eq!(fleet.log_part(&run, "step=0").await + &fleet.log_part(&run, "step=2").await, "a\ntest-otlp\n");
}

#[tokio::test]
async fn a_bad_request_says_what_is_wrong() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    for (request, status, detail) in [
        (json!({"prompt": " "}), 422, "needs a `prompt`"),
        (json!({"prompt": "x".repeat(300_000)}), 422, "longer than"),
        (json!({"prompt": "a", "repo": "other"}), 404, "no repository other"),
        (json!({"prompt": "a", "repo": "app", "baseRef": "gone"}), 422, "no branch or tag `gone`"),
        (json!({"prompt": "a", "baseRef": "trunk"}), 422, "needs a `repo`"),
        (json!({"prompt": "a", "profile": "../x"}), 422, "there are code, review"),
        (json!({"prompt": "a", "trigger": "webhook"}), 422, "`trigger` is one of"),
        (json!({"prompt": "a", "maxTurns": 0}), 422, "above 0"),
        (json!({"prompt": "a", "sessionName": "12"}), 422, "could be taken for"),
        (json!({"prompt": "a", "runsOn": ["\0"]}), 422, "control character"),
        (json!({"prompt": "a", "mcpServers": {"a": 1}}), 422, "must be an object"),
        (json!({"resume": "nobody"}), 404, "no session, run or job nobody"),
        (json!({"resume": "a", "fork": "a"}), 422, "at most one of"),
    ] {
        assert_contains(&fleet.refused_task(request, status).await, detail);
    }
    assert!(fleet.list::<Run>("runs").await.is_empty());
}
