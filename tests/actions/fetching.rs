//! How actions come through the orchestrator.

use super::*;

const USE: &str = "steps: [uses: public/a@v1]";

#[tokio::test]
async fn a_tag_a_branch_and_a_commit_each_name_their_commit_in_the_log() {
    let site = Site::new().await;
    let action = site.publish("public/a", &[("action.yml", &saying("tagged"))]);
    let tagged = action.head();
    write_files(&action.work, &[("action.yml", &saying("newest"))]);
    let newest = action.commit("true");
    action.sh("git push -q origin HEAD:refs/heads/release/next HEAD:refs/heads/v1");
    let run =
        site.submit(&format!("steps: [uses: public/a@v1, uses: public/a@release/next, uses: public/a@{newest}]")).await;
    let log = site.fleet.log(&site.fleet.finish(&run).await).await;
    let line = |git_ref: &str, sha: &str| format!("The action public/a@{git_ref} is the commit {sha}\n");
    let named = [line("v1", &tagged), line("release/next", &newest), line(&newest, &newest)].concat();
    assert_eq!(log, named + "tagged\nnewest\nnewest\n");
    assert!(site.forge.git_requests().iter().all(|(path, has_login)| !path.starts_with("/public/") || !has_login));
}

async fn a_run_keeps_its_commit_and_the_next_hears_that_the_tag_has_moved(site: Site) {
    let action = site.publish("public/a", &[("action.yml", &saying("old"))]);
    let job = |keys: &str| format!("{{runs-on: linux, {keys}}}");
    let first = job(&format!("steps: [uses: public/a@v1, run: '{WAIT_FOR_GO}']"));
    let run =
        site.fleet.submit_at("trunk", &format!("jobs: {{a: {first}, b: {}}}", job(&format!("needs: a, {USE}")))).await;
    site.fleet.wait_for_log(&run, "old\n").await;
    let (old, new) = (action.head(), release(&action, &[("action.yml", &saying("new"))]));
    site.fleet.open_gate("go");
    site.fleet.finish(&run).await;
    assert!(site.fleet.say("logs --job b").await.ends_with("old\n"));
    assert_eq!(site.fleet.say("rerun -f").await.matches("old\n").count(), 2);

    let (run, log) = site.run(USE).await;
    assert!(log.ends_with("\nnew\n"), "{log}");
    assert_eq!(annotations(&run), [format!("The tag public/a@v1 has moved since its last use, from {old} to {new}")]);
    assert_eq!(site.passes(USE).await, "new\n");
}

#[tokio::test]
async fn all_jobs_and_reruns_use_one_commit_and_a_moved_tag_is_told() {
    a_run_keeps_its_commit_and_the_next_hears_that_the_tag_has_moved(Site::new().await).await;
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn actions_are_pinned_and_caches_listed_on_postgres_too() {
        let database = vec![("TOWLINE_DATABASE_URL".to_owned(), new_postgres_database().await)];
        let site = Site::on(&[], database, &[]).await;
        super::super::built_in::caches_are_listed_and_deleted(&site).await;
        super::super::built_in::artifacts_come_from_another_run(&site).await;
        a_run_keeps_its_commit_and_the_next_hears_that_the_tag_has_moved(site).await;
    }
}

#[tokio::test]
async fn what_has_run_before_runs_while_its_host_is_gone_and_no_job_changes_anothers_copy() {
    let site = Site::new().await;
    let spoils = composite("{shell: sh, run: 'cd $GITHUB_ACTION_PATH; cat word; echo spoilt >word'}");
    let action = site.publish("public/a", &[("action.yml", &spoils), ("word", "whole\n")]);
    assert_eq!(site.passes(USE).await, "whole\n");
    // Neither the agent's copy nor the orchestrator's is taken on trust.
    let copies = fs::read_dir(site.fleet.path("first/archives")).unwrap().map(|file| file.unwrap().path());
    for file in copies.chain(site.fleet.archives()) {
        fs::write(&file, vec![0; fs::read(&file).unwrap().len()]).unwrap();
    }
    assert_eq!(site.passes(USE).await, "whole\n");

    fs::rename(&action.bare, site.forge.path("gone")).unwrap();
    let (run, log) = site.run(USE).await;
    assert!(run.status == Status::Success && log.ends_with("\nwhole\n"), "{log}");
    assert_contains(annotations(&run)[0], "public/a@v1 is the commit of its last use, and may be out of date");
    assert_eq!(site.passes(&format!("steps: [uses: public/a@{}]", action.head())).await, "whole\n");
}

#[tokio::test]
async fn a_host_that_gives_out_only_its_refs_serves_a_tag() {
    let site = Site::new().await;
    site.publish("public/a", &[("action.yml", &saying("tagged"))]).push("touch later");
    site.forge.set_git(GitMode::Old);
    assert_eq!(site.passes(USE).await, "tagged\n");
}

#[tokio::test]
async fn one_that_is_too_large_is_refused() {
    let site = Site::new().await;
    let action = site.publish("public/a", &[("action.yml", &saying("large"))]);
    let add = "blob=$(head -c 9000000 /dev/zero | git hash-object -w --stdin)
               for n in $(seq 60); do git update-index --add --cacheinfo 100644,$blob,$n; done";
    action.sh(&format!("{add}; git commit -qm large; git push -q origin HEAD"));
    let error = site.fails("steps: [uses: public/a@trunk]").await;
    assert_contains(&error, "the action `public/a@trunk`: its files are larger than 512");
}

#[tokio::test]
async fn an_operator_allows_only_some_also_inside_others() {
    let site = Site::with(&["--allow-action=public/a,public/b@v1"], &[]).await;
    site.publish("public/a", &[("action.yml", &composite("uses: public/b@trunk")), ("ok/action.yml", &saying("a"))]);
    site.publish("public/b", &[("action.yml", &saying("b"))]);
    assert_eq!(site.passes("steps: [uses: public/a/ok@trunk, uses: public/b@v1]").await, "a\nb\n");
    assert_contains(&site.fails(USE).await, "`public/b@trunk`: it is not allowed by the orchestrator's --allow-action");
}

#[tokio::test]
async fn a_private_action_is_only_for_the_repositories_that_it_is_shared_with() {
    let site = Site::new().await;
    let private = site.publish("acme/private", &[("action.yml", &saying("private"))]);
    let (by_tag, by_commit) =
        ("steps: [uses: acme/private@v1]", format!("steps: [uses: acme/private@{}]", private.head()));
    assert_contains(&site.fails(by_tag).await, "it wants a token, or does not exist");
    site.fleet.add_repo(json!({"name": "private", "url": private.url})).await;
    assert_contains(&site.fails(by_tag).await, "`towline repo set private --shared-with app`");

    site.fleet.say("repo set private --shared-with other ap*").await;
    assert_eq!(site.passes(by_tag).await, "private\n");
    assert_eq!(site.passes(&by_commit).await, "private\n");
    site.fleet.say("repo set private --shared-with other").await;
    let rerun = site.fleet.finish(&Fleet::answer(site.fleet.post("runs/3/rerun"), 201).await).await;
    for error in [error_of(&rerun), &site.fails(by_tag).await, &site.fails(&by_commit).await] {
        assert_contains(error, "it wants a token, or does not exist");
    }
}

#[tokio::test]
async fn a_restart_of_either_end_in_the_middle_of_a_download_runs_the_action_once() {
    let mut site = Site::new().await;
    site.publish("public/a", &[("action.yml", &saying("once >>$OUT/ran"))]);
    let requests =
        |site: &Site| site.forge.git_requests().iter().filter(|(path, _)| path.starts_with("/public/")).count();
    site.forge.set_git(GitMode::Hang);
    let run = site.fleet.submit_yaml(&workflow(USE)).await;
    until("the host is asked", async || requests(&site) > 0).await;
    site.agent.kill();
    site.agent = site.fleet.agent("first", &[]).await;
    let before = requests(&site);
    site.fleet.restart_orchestrator().await;
    until("the host is asked again", async || requests(&site) > before).await;
    site.forge.set_git(GitMode::Serve);
    let run = site.fleet.finish(&run).await;
    assert_eq!(
        (run.status, run.jobs[0].attempt, site.fleet.read_out("ran")),
        (Status::Success, 1, "once\n".to_owned())
    );
    assert_eq!(site.fleet.log(&run).await.matches("is the commit").count(), 1);
}

#[tokio::test]
async fn a_job_has_the_same_workspace_path_each_time_and_never_the_same_files() {
    let mut site = Site::with(&[], &["--slots=3"]).await;
    site.publish("public/a", &[("action.yml", &saying("$PWD $(ls)"))]);
    let alone = site.passes("steps: [uses: public/a@v1, run: touch left]").await;
    let waits = format!("steps: [uses: public/a@v1, run: 'echo ready; {WAIT_FOR_GO}; ls']");
    let first = site.submit(&waits).await;
    site.fleet.wait_for_log(&first, "ready").await;
    site.agent.kill();
    site.agent = site.fleet.agent("first", &["--slots=3"]).await;
    assert_eq!(site.passes(USE).await, alone.replace("-0/root", "-1/root"));
    site.fleet.open_gate("go");
    assert_eq!(site.finish(&first).await.1, format!("{alone}ready\nversion\n"));
    site.fleet.assert_no_work_folder("first");
}
