//! One job, one pull request.

use super::*;

#[tokio::test]
async fn each_forge_gets_one_pull_request_although_its_answer_is_lost() {
    for kind in ["github", "gitlab", "gitea"] {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = fleet.coding_agent("first", &[]).await;
        let (forge, project) = fleet.add_app(kind).await;
        fleet.passing_task(on_app("touch other; finish Other")).await;
        forge.api().pulls.loses_an_answer = true;
        let script = "# Fix it\necho 1 >version; mkdir d; touch d/new ignored; rm -f gone; git add version
            git -c user.name=a -c user.email=a@a.test commit -qm own; finish '/merge'";
        let job = fleet.passing_task(on_app(script)).await;

        let [_, pull] = &forge.api().pulls.open.clone()[..] else { panic!("{kind}") };
        let branch = format!("towline-{}", &job.id.to_string()[28..]);
        assert_eq!((&*pull.head, &*pull.base, &*pull.title), (&*branch, "trunk", "# Fix it"));
        assert!(pull.body.starts_with(if kind == "gitlab" { "\\/merge" } else { "/merge" }), "{}", pull.body);
        assert_eq!(job.task.proposal.pr_url.as_ref(), Some(&pull.url));
        assert_eq!(project.changed_by(&job), "d/new version");
        assert_eq!(job.task.proposal.commit, Some(project.git(&format!("rev-parse {branch}"))));
    }
}

#[tokio::test]
async fn nothing_is_pushed_without_success_changes_and_auto_pr() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    fleet.passing_task(on_app("touch ignored; finish Nothing")).await;
    let failed = fleet.task(on_app("echo 1 >version; exit 1")).await;
    assert_contains(&fleet.patch_of(&failed).await, "-0\n+1\n");
    let kept = fleet.passing_task(json!({"repo": "app", "prompt": "echo 2 >version; finish a", "autoPr": false})).await;
    assert_contains(&fleet.patch_of(&kept).await, "-0\n+2\n");
    fleet.passing_task(json!({"repo": "app", "prompt": "touch a; finish a", "profile": "review"})).await;

    fleet.say("secret set ANTHROPIC_API_KEY sk-the-key-of-the-tests").await;
    let leaky = fleet.task(on_app("echo $ANTHROPIC_API_KEY >key; finish a")).await;
    assert_contains(fault_of(&leaky), "contain the secret ANTHROPIC_API_KEY");
    assert_contains(&fleet.patch_of(&leaky).await, "+***\n");
    assert_eq!(project.git("branch --format='%(refname:short)'"), "trunk");
}

#[tokio::test]
async fn a_secret_is_found_also_around_one_that_the_repository_has() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    project.push("echo db.example.internal >host");
    fleet.say("secret set ANTHROPIC_API_KEY user:password@db.example.internal/app").await;
    fleet.say("secret set CLAUDE_CODE_OAUTH_TOKEN db.example.internal").await;
    let leaky = fleet.task(on_app("echo $ANTHROPIC_API_KEY $CLAUDE_CODE_OAUTH_TOKEN >key; finish a")).await;
    assert_contains(fault_of(&leaky), "contain the secret ANTHROPIC_API_KEY");
    assert_contains(&fleet.patch_of(&leaky).await, "+*** db.example.internal\n");
}

#[tokio::test]
async fn the_push_runs_nothing_of_the_workspace_and_its_token_never_gets_there() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    let script = r#"(env; cat .git/config) >$OUT/seen
        for hook in pre-commit pre-push post-commit reference-transaction; do
            mkdir -p .git/hooks; printf '#!/bin/sh\necho %s >>%s\n' $hook $OUT/ran >.git/hooks/$hook; chmod +x .git/hooks/$hook
        done
        git init -q inner; touch inner/file
        for repo in . inner; do
            for key in core.fsmonitor filter.own.clean credential.helper; do git -C $repo config $key "echo $key >>$OUT/ran"; done
        done
        git config remote.origin.pushurl $OUT/elsewhere; echo '* filter=own' >.gitattributes; ln -s /etc/passwd link; finish a"#;
    let job = fleet.passing_task(on_app(script)).await;
    assert_eq!((&*project.changed_by(&job), &*fleet.read_out("ran")), (".gitattributes inner/file link", ""));
    assert_eq!(project.git(&format!("show {}:link", branch_of(&job))), "/etc/passwd");
    assert!(fleet.read_out("seen").contains("[core]") && !fleet.read_out("seen").contains(FORGE_TOKEN));
}

#[tokio::test]
async fn a_plain_remote_is_only_pushed_to_and_off_the_base_ref() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    project.sh("git switch -qc topic");
    project.push("touch topic");
    fleet.add_repo(json!({"name": "plain", "url": project.bare, "token": ""})).await;
    let request =
        json!({"repo": "plain", "baseRef": "topic", "prompt": "touch a; finish $(git branch --show-current)"});
    let job = fleet.passing_task(request).await;
    assert_eq!((summary_of(&job), &*project.changed_by(&job)), (branch_of(&job), "a topic"));
    assert!(job.task.proposal.pr_url.is_none() && forge.api().pulls.open.is_empty());
    fleet.passing_task(json!({"repo": "app", "baseRef": "topic", "prompt": "touch a; finish a"})).await;
    assert_eq!(forge.api().pulls.open[0].base, "topic");
}

#[tokio::test]
async fn a_refused_push_or_pull_request_fails_the_job_and_keeps_the_patch() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    forge.api().pulls.are_forbidden = true;
    let job = fleet.task(on_app("echo 1 >version; finish a")).await;
    assert_contains(fault_of(&job), "cannot open the pull request: the answer was 403");
    assert_eq!((job.status, &*project.changed_by(&job)), (Status::Failed, "version"));
    assert_contains(&fleet.patch_of(&job).await, "+1");

    run_in(&project.bare, "printf '#!/bin/sh\necho protected; false' >hooks/pre-receive; chmod +x hooks/pre-receive");
    let job = fleet.task(on_app(r"printf '\0\1' >binary; finish a")).await;
    assert_contains(fault_of(&job), "protected");
    fs::write(project.work.join("patch"), fleet.patch_of(&job).await).unwrap();
    assert_eq!(project.sh("git apply patch; od -An -tx1 binary"), "00 01");
}

#[tokio::test]
async fn a_retried_job_updates_its_pull_request() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    let job = json!({
        "runs-on": "linux",
        "retry": 2,
        "steps": [{"prompt": "echo try >>$OUT/tries; cp $OUT/tries .; finish a"}],
        "hooks": {"on-success": [{"run": "[ $(wc -l <tries) = 2 ] || kill -9 $PPID"}]},
    });
    let run = fleet.finish(&fleet.submit_at("trunk", &json!({"jobs": {"a": job}}).to_string()).await).await;
    assert_eq!((run.status, run.jobs[0].attempt, forge.api().pulls.open.len()), (Status::Success, 2, 1));
    assert_contains(&fleet.log_part(&run, "attempt=1").await, "The pull request is");
    assert_eq!(project.git(&format!("show {}:tries", branch_of(&run.jobs[0]))), "try\ntry");
}

#[tokio::test]
async fn a_run_of_a_coding_agents_branch_opens_no_further_pull_request() {
    let (fleet, _agent, forge, _project) = Fleet::for_tasks().await;
    let job = fleet.passing_task(on_app("touch a; finish a")).await;
    let workflow = json!({"jobs": {"a": job_of(json!([{"prompt": "touch b; finish b"}]))}});
    let run = fleet.finish(&fleet.submit_at(branch_of(&job), &workflow.to_string()).await).await;
    assert_eq!((run.status, forge.api().pulls.open.len()), (Status::Success, 1));
}

#[tokio::test]
async fn ten_tasks_at_once_on_one_repository_keep_apart_and_leave_nothing() {
    let fleet = Fleet::without_agent(&[]).await;
    let agent = fleet.coding_agent("first", &["--slots", "10"]).await;
    let (forge, project) = fleet.add_app("github").await;
    let mut runs = Vec::new();
    for number in 0..10 {
        let script = format!(
            "echo v{number} >version; touch file-{number} $OUT/at-{number}; sleep 600 & echo $! $$ >>$OUT/pids
             until [ $(ls $OUT/at-* | wc -l) = 10 ]; do sleep 0.05; done; finish $(cut -c2 version)"
        );
        runs.push(fleet.start_task(on_app(&script)).await);
    }
    for (number, run) in runs.iter().enumerate() {
        let job = fleet.finish(run).await.jobs.remove(0);
        assert_eq!((summary_of(&job), fault_of(&job)), (&*number.to_string(), ""));
        assert_eq!(project.changed_by(&job), format!("file-{number} version"));
        assert_eq!(fleet.messages(&job).await[1].message.text, number.to_string());
    }
    assert_eq!(forge.api().pulls.open.len(), 10);
    assert_left_nothing(&fleet, &agent).await;
    assert!(fleet.read_out("pids").split_whitespace().all(|pid| !fs::exists(format!("/proc/{pid}")).unwrap()));
}

#[tokio::test]
async fn only_what_has_changed_since_the_checkout_is_committed() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    project.push(
        r"printf 'a\r\n' >crlf.txt; mkdir folder; touch folder/a file 'g*ne' gone; echo 0 >ignored; git add -f ignored",
    );
    project.sh(
        r#"echo '*.txt text' >.gitattributes; echo '*.{js,map}' >>.gitignore; printf '[submodule "l"]\npath = lib\n' >.gitmodules
        git add .git?*; git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),lib; git commit -qm more; git push -q origin HEAD"#,
    );
    let script = r"touch new.js lib/.git lib/inside; mkdir .GIT; touch .GIT/a; echo 1 >ignored; chmod +x version; rm -r folder file 'g*ne'
        touch folder; mkdir file; printf 'b\r\n' >file/b.txt; finish a";
    let job = fleet.passing_task(on_app(script)).await;
    assert_eq!(
        project.git(&format!("diff --name-status --no-renames trunk {}", branch_of(&job))).replace(['\t', '\n'], " "),
        "D file A file/b.txt A folder D folder/a D g*ne M ignored A new.js M version"
    );
    assert_eq!(project.git(&format!("cat-file -s {}:file/b.txt", branch_of(&job))), "2");
    assert_contains(&fleet.say("logs").await, "No file is handed in of the submodule lib");
}

#[tokio::test]
async fn a_secret_is_found_in_a_binary_file_and_is_no_news_where_the_repository_has_it() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    project.push("echo https://api.example.test >old");
    fleet.say("secret set ANTHROPIC_BASE_URL https://api.example.test").await;
    fleet.say("secret set ANTHROPIC_API_KEY sk-the-key-of-the-tests").await;
    fleet.passing_task(on_app("mv old new; finish a")).await;
    let job = fleet.task(on_app(r"printf '\0\351%s' $ANTHROPIC_API_KEY >cache; mv old new; finish a")).await;
    assert_contains(fault_of(&job), "contain the secret ANTHROPIC_API_KEY");
    let job = fleet.passing_task(json!({"resume": job.id, "prompt": "finish $(od -An -tx1 cache | tr -d ' ')"})).await;
    assert_eq!((summary_of(&job), &*project.changed_by(&job)), ("00e92a2a2a", "cache new"));
}

#[tokio::test]
async fn a_workflow_hands_in_from_the_runs_own_commit_and_says_so_before_any_other_is_worked_on() {
    let (fleet, _agent, _forge, _project) = Fleet::for_tasks().await;
    for (inputs, fault) in
        [(json!({"ref": "trunk"}), ""), (json!({"path": "below"}), "does not hold the run's own commit")]
    {
        let job = job_of(json!([action("checkout", inputs), {"prompt": "touch a; echo ran >>$OUT/count; finish a"}]));
        let run = fleet.finish(&fleet.submit_at("trunk", &json!({"jobs": {"a": job}}).to_string()).await).await;
        assert_contains(error_of(&run), fault);
        assert_eq!(
            (run.jobs[0].task.proposal.pr_url.is_some(), &*fleet.read_out("count")),
            (fault.is_empty(), "ran\n")
        );
    }
}

#[tokio::test]
async fn an_agent_that_is_killed_after_its_push_makes_no_second_branch() {
    let (fleet, mut agent, _forge, project) = Fleet::for_tasks().await;
    let first = fleet.passing_task(on_app("echo 1 >version; finish done")).await;
    agent.kill();
    let (relay, claude) = (Relay::to(fleet.address).await, format!("sh {STAND_IN}"));
    let mut agent = Fleet::connected(fleet.agent_with("first", &claude).env("TOWLINE_URL", &relay.url)).await;
    let prompt = "echo 2 >version; echo >$OUT/ready; until [ -e $OUT/go ]; do sleep 0.02; done; finish done";
    let run = fleet.start_task(json!({"resume": first.id, "prompt": prompt})).await;
    fleet.wait_for_out("ready").await;
    relay.set(Mode::CutAt("prUrl"));
    fleet.open_gate("go");
    relay.wait_until_cut().await;
    agent.kill();
    let pushed = project.git(&format!("rev-parse {}", branch_of(&first)));
    // A commit that had the time of its making would now be another.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;

    let _agent = fleet.coding_agent("first", &[]).await;
    let job = fleet.finish(&run).await.jobs.remove(0);
    assert_eq!((job.status, branch_of(&job)), (Status::Success, branch_of(&first)), "{:?}", job.error);
    assert_eq!(job.task.proposal.commit, Some(pushed));
}
