//! What a coding agent does in git, and what its words do at the forge.

use super::*;

const GIT: &str = "git -c user.name=model -c user.email=model@example.com";

#[tokio::test]
async fn a_merge_arrives_as_a_merge_whether_or_not_it_is_committed() {
    for commit in ["true", &format!("{GIT} commit -qam resolved")] {
        let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
        let first = fleet.passing_task(on_app("echo 1 >version; finish one")).await;
        let pin = "1".repeat(40);
        project.push(&format!("echo 2 >version; touch ignored; git add -f ignored; mkdir sub; git update-index --add --cacheinfo 160000,{pin},sub"));
        let prompt = format!("{GIT} merge origin/trunk >&2; echo 3 >version; {commit}; finish merged");
        let second = fleet.passing_task(json!({"resume": first.id, "prompt": prompt})).await;
        let branch = branch_of(&second);
        assert_eq!(
            project.git(&format!("rev-parse {branch}^@")),
            format!("{}\n{}", first.task.proposal.commit.unwrap(), project.head())
        );
        assert_eq!(project.git(&format!("diff --name-only trunk {branch}")), "version");
    }
}

#[tokio::test]
async fn its_commits_are_listed_and_those_that_are_left_behind_are_named() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    let commit = |name: &str| format!("touch {name}; git add -f {name}; {GIT} commit -qm 'Add {name}'");
    let prompt = format!(
        "git checkout -qb aside; {}; git checkout -q -; {}; {}; finish done",
        commit("lost"),
        commit("a"),
        commit("ignored")
    );
    let run = fleet.finish(&fleet.start_task(on_app(&prompt)).await).await;
    assert_eq!(project.changed_by(&run.jobs[0]), "a ignored");
    assert_contains(&project.git(&format!("log -1 --format=%B {}", branch_of(&run.jobs[0]))), "* Add a\n* Add ignored");
    assert_contains(&fleet.log(&run).await, "The commit `Add lost` is not handed in");
}

#[tokio::test]
async fn its_words_switch_no_check_off_and_close_no_issue() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    let job = fleet.passing_task(on_app("# [ci skip]\ntouch a; finish 'Fixes #7 for @all [skip ci]'")).await;
    let pull = forge.api().pulls.open[0].clone();
    for text in
        [project.git(&format!("log -1 --format=%B {}", branch_of(&job))), format!("{}\n\n{}", pull.title, pull.body)]
    {
        assert!(text.starts_with("# (ci skip)\n\nFixes `#7` for `@all` (skip ci)") && !text.contains('['), "{text}");
    }
}

#[tokio::test]
async fn after_a_squash_merge_a_session_goes_on_from_the_base() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    let first = fleet.passing_task(on_app("touch a; finish one")).await;
    project.push(&format!("git fetch -q; git merge -q --squash origin/{}; touch later", branch_of(&first)));
    project.push("echo changed since >a");
    let second = fleet.passing_task(json!({"resume": first.id, "prompt": "touch b; finish two"})).await;
    assert_ne!(branch_of(&second), branch_of(&first));
    assert_eq!(project.git(&format!("rev-parse {}^", branch_of(&second))), project.head());
}

#[tokio::test]
async fn a_branch_that_gitlab_has_not_seen_yet_is_waited_for() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_agent, (forge, _project)) = (fleet.coding_agent("first", &[]).await, fleet.add_app("gitlab").await);
    forge.api().pulls.branch_lag = 2;
    assert!(fleet.passing_task(on_app("touch a; finish one")).await.task.proposal.pr_url.is_some());
}

#[tokio::test]
async fn a_change_of_workflows_that_the_app_may_not_push_says_how_to_allow_it() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    let refusal = "refusing to allow a GitHub App to create or update workflow `.github/workflows/a.yml` without `workflows` permission";
    run_in(
        &project.bare,
        &format!(
            "cat >hooks/pre-receive <<'END'\n#!/bin/sh\necho '{refusal}'; exit 1\nEND\nchmod +x hooks/pre-receive"
        ),
    );
    assert_contains(
        fault_of(&fleet.task(on_app("touch a; finish one")).await),
        "towline repo set NAME --task-workflows",
    );

    run_in(&project.bare, "rm hooks/pre-receive");
    let key = "openssl genrsa -traditional -out app.pem 2048; openssl rsa -in app.pem -RSAPublicKey_out -outform DER -out app.der";
    run_in(&fleet.path(""), key);
    forge.api().app_key = Some(fs::read(fleet.path("app.der")).unwrap());
    fleet.say("repo set app --app-id=42 --app-key=app.pem --task-workflows").await;
    fleet.passing_task(on_app("touch a; finish one")).await;
    assert!(forge.api().app_tokens.iter().any(|token| token.contains("workflows=write")));
}

#[tokio::test]
async fn a_launcher_is_given_no_repository() {
    let (fleet, _agent, _forge, _project) = Fleet::for_tasks().await;
    let refusal = fleet.refused_task(json!({"repo": "app", "prompt": "x", "runsOn": ["launcher"]}), 422).await;
    assert_contains(&refusal, "it checks no repository out");
}

#[tokio::test]
async fn a_profile_is_the_same_however_it_was_saved() {
    let (fleet, _agent, _forge, _project) = Fleet::for_tasks().await;
    fleet.profile_file("own/.claude/CLAUDE.md", "\u{feff}rule\r\n");
    fleet.profile_file("own/.mcp.json", "\u{feff}{\"mcpServers\": {}}");
    let folder = fleet.path("orchestrator/profiles/own");
    fs::write(folder.join(".claude/.DS_Store"), b"\0\0\0\x01Bud1\xff").unwrap();
    fs::write(
        folder.join("profile.yml"),
        "\u{feff}env: {WORD: é}\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let job = fleet
        .passing_task(json!({"profile": "own", "prompt": "finish $WORD-$(cat $CLAUDE_CONFIG_DIR/CLAUDE.md)"}))
        .await;
    assert_eq!(summary_of(&job), "é-rule");
}

#[tokio::test]
async fn what_only_the_index_knows_arrives_too() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    project.push("touch a b c");
    for (script, expected) in [
        ("git rm -q --cached b; git commit -qm untrack", "D b"),
        ("git update-index --chmod=+x a; git commit -qm mode", "M a"),
        ("git sparse-checkout set --no-cone /a; echo 1 >a", "M a"),
        ("git worktree add -q .claude/worktrees/x -b x; touch d", "A d"),
        ("mkdir -p .git/info; echo scratch >>.git/info/exclude; touch scratch d", "A d"),
    ] {
        let job = fleet.passing_task(on_app(&format!("{script}; finish done"))).await;
        let changes = project.git(&format!("diff --name-status trunk {}", branch_of(&job)));
        assert_eq!(changes.replace('\t', " "), expected, "{script}");
    }
}

#[tokio::test]
async fn a_conflict_is_not_pushed_and_a_lost_commit_is_a_warning() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    project.push("touch a");
    let two_sides =
        "git checkout -qb aside; echo 1 >a; git commit -qam one; git checkout -q -; echo 2 >a; git commit -qam two";
    for (script, fault) in [
        ("git merge aside", "has left a conflict in a unresolved"),
        ("git rebase aside; echo 3 >a", "has left a rebase unfinished"),
    ] {
        let job = fleet.task(on_app(&format!("{two_sides}; {{ {script}; }} >&2 || true; finish done"))).await;
        assert_contains(fault_of(&job), fault);
    }
    assert!(forge.api().pulls.open.is_empty());
    for (script, warning) in [
        ("git checkout -q --detach; echo 1 >a; git commit -qam lost; git checkout -q -", "`lost` is not handed in"),
        ("git checkout -q HEAD^", "which the task began with, so the changes may undo it"),
    ] {
        let job = fleet.passing_task(on_app(&format!("{script}; finish done"))).await;
        assert_contains(&job.steps.last().unwrap().annotations[0].message, warning);
    }
}
