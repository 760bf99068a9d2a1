//! Profiles: what they make of the command, and their faults.

use super::*;

#[tokio::test]
async fn a_profile_merges_with_what_it_extends_and_none_of_it_is_committed() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    fleet.say("secret set DEPLOY_KEY one --repo app").await;
    fleet.say("secret set OTHER_KEY two").await;
    let servers = |names: &str, from: &str| {
        names.split(' ').map(|name| (name.to_owned(), json!({"command": from}))).collect::<Value>()
    };
    fleet.profile_file(".mcp.json", &json!({"mcpServers": servers("a b c", "default")}).to_string());
    fleet.profile_file("code/profile.yml", "extends: code\nmodel: one\nmax_turns: 7\nenv: {A: a, B: b}");
    fleet.profile_file("code/.claude/agents/helper.md", "inherited");
    fleet.profile_file("own/.mcp.json", &json!({"mcpServers": servers("b c", "profile")}).to_string());
    fleet.profile_file(
        "own/profile.yml",
        "extends: code\nbudget: 1.5\nallowed_tools: [Read, 'Bash(git *)']\nsecrets: [deploy_key]\nenv: {B: own}\n\
         prompt: |\n  echo {{REPO_URL}} {{BASE_REF}} {{JOB_ID}} ${PROFILE} >$OUT/filled\n  {{TASK}}",
    );
    let script = r#"printf '%s\n' "$@" >$OUT/arguments; cp $MCP_CONFIG $OUT/mcp; touch made
        echo $A $B $DEPLOY_KEY $OTHER_KEY $(cat $CLAUDE_CONFIG_DIR/agents/helper.md) >$OUT/env; finish Done"#;
    let request =
        json!({"repo": "app", "prompt": script, "profile": "own", "model": "two", "mcpServers": servers("c", "task")});
    let job = fleet.passing_task(request).await;

    assert_eq!(fleet.read_out("filled"), format!("{} trunk {} own\n", project.url, job.id));
    assert_eq!(fleet.read_out("env"), "a own one inherited\n");
    let expected = json!({"a": {"command": "default"}, "b": {"command": "profile"}, "c": {"command": "task"}});
    assert_eq!(serde_json::from_str::<Value>(&fleet.read_out("mcp")).unwrap()["mcpServers"], expected);
    assert_contains(&fleet.read_out("arguments"), "-p\n--output-format\nstream-json\n--verbose\n");
    assert_contains(
        &fleet.read_out("arguments"),
        "--model=two\n--max-turns=7\n--max-budget-usd=1.5\n--permission-mode=acceptEdits\n--tools=Bash,Read\n\
         --allowedTools=Read,Bash(git *),mcp__a,mcp__b,mcp__c\n",
    );
    assert_eq!(project.changed_by(&job), "made");
}

#[tokio::test]
async fn a_faulty_profile_is_named_when_listed_submitted_or_claimed() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let faults = [
        ("a", "extends: b", "a → b → a"),
        ("b", "extends: a", "b → a → b"),
        ("self", "extends: self", "self → self"),
        ("orphan", "extends: gone", "no profile `gone`, which `orphan` extends"),
        ("typo", "model: a\nmaxturns: 1", "typo/profile.yml:2: `maxturns`: there is no such key"),
        ("servers", "", "servers/.mcp.json: it needs an object `mcpServers`"),
    ];
    faults.iter().for_each(|(name, text, _)| fleet.profile_file(&format!("{name}/profile.yml"), text));
    fleet.profile_file("servers/.mcp.json", "[]");
    let list = fleet.say("profiles").await;
    assert_contains(&list, "Changes the code, and opens a pull request");
    for (name, _, fault) in faults {
        assert_contains(&list, fault);
        assert_contains(&fleet.refused_task(json!({"prompt": "a", "profile": name}), 422).await, fault);
        let (run, _) = fleet.run(&json!({"jobs": {"a": job_of(json!([{"prompt": "a", "profile": name}]))}})).await;
        assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::SetupFailed)));
        assert_contains(error_of(&run), fault);
    }
}

#[tokio::test]
async fn without_a_worktree_a_task_of_a_repository_starts_empty() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    fleet.profile_file("bare/profile.yml", "extends: code\nworktree: false");
    let job = fleet.passing_task(json!({"repo": "app", "profile": "bare", "prompt": "touch a; finish $(ls -A)"})).await;
    assert_eq!((summary_of(&job), job.steps.len()), ("a", 1));
}
