//! The workspace of a repository's job.

use std::fs;

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::kit::*;

const CI: &str = "on: push\njobs: {a: {runs-on: linux, steps: [run: cat version]}}";

/// Runs these steps, which must fail, and returns the job's error.
async fn fails(fleet: &Fleet, steps: &str) -> String {
    let run =
        fleet.finish(&fleet.submit_at("HEAD", &format!("jobs: {{a: {{runs-on: linux, steps: {steps}}}}}")).await).await;
    assert_eq!(run.status, Status::Failed);
    error_of(&run).to_owned()
}

#[tokio::test]
async fn a_job_starts_in_a_fresh_shallow_clone_and_the_token_is_nowhere() {
    let fleet = Fleet::without_agent(&[]).await;
    // A git that notes its arguments.
    let (bin, git) = (fleet.path("bin"), run_in(&fleet.path(""), "command -v git"));
    run_in(
        &fleet.path(""),
        &format!(
            "mkdir bin; printf '#!/bin/sh\necho \"$@\" >>{}\nexec {git} \"$@\"' >bin/git; chmod +x bin/git",
            fleet.out("arguments").display()
        ),
    );
    let path = format!("{}:{}", bin.display(), std::env::var("PATH").unwrap());
    let agent = Fleet::connected(fleet.agent_command("first").env("PATH", path)).await;
    let (_forge, project) = Project::added(&fleet, CI).await;
    project.push("echo 'echo ran' >tool; chmod +x tool; ln -s version link");

    let script = "git status -sb; git rev-list --count HEAD; git rev-parse HEAD; git remote get-url origin; ./tool; cat link; env >$OUT/env; cp -r .. $OUT/root-$GITHUB_RUN_NUMBER; touch left; rm version";
    let expected = format!("## trunk...origin/trunk\n1\n{}\n{}\nran\n0\n", project.head(), project.url);
    assert_eq!(fleet.passes(&format!("[run: '{script}']")).await, expected);
    assert_eq!(fleet.passes(&format!("[uses: actions/checkout@v4, run: '{script}']")).await, expected);
    fleet.assert_no_work_folder("first");

    assert_contains(&fleet.read_out("arguments"), "fetch");
    let basic = BASE64_STANDARD.encode(format!("x-access-token:{FORGE_TOKEN}"));
    let search = format!("grep -rlaF -e {FORGE_TOKEN} -e {basic} -e '{WEBHOOK_SECRET}' . || true");
    assert_eq!(run_in(&fleet.path(""), &search), "");
    for output in [agent.stderr(), fleet.orchestrator.stderr(), fleet.say("repo show app --json").await] {
        assert!(!output.contains(FORGE_TOKEN) && !output.contains(&basic));
    }
    let empty = fleet.submit_at("HEAD", "jobs: {a: {runs-on: linux, checkout: false, steps: [run: ls -A]}}").await;
    assert_eq!((fleet.finish(&empty).await.status, fleet.log(&empty).await), (Status::Success, String::new()));
}

#[tokio::test]
async fn the_action_applies_its_inputs() {
    let (fleet, _agent) = Fleet::start().await;
    let (_forge, project) = Project::added(&fleet, CI).await;
    project.sh("git tag -a v1 -m one; git push -q origin v1; git checkout -qb other");
    project.push("echo other >version; touch only-other");
    project.sh("git checkout -q trunk");
    project.push("echo 1 >version; mkdir dir; touch dir/only-trunk");
    project.push("echo 2 >version");
    let with = |inputs: &str| format!("{{uses: actions/checkout@v4, id: co, with: {{{inputs}}}}}");
    let shows = async |inputs: &str, script: &str| fleet.passes(&format!("[{}, run: '{script}']", with(inputs))).await;

    assert_eq!(shows("fetch-depth: 2", "git rev-list --count HEAD; git tag").await, "2\n");
    assert_eq!(
        shows("fetch-depth: 0", "git rev-list --count HEAD; git describe --abbrev=0; git show origin/other:version")
            .await,
        "3\nv1\nother\n"
    );
    assert_eq!(shows("fetch-tags: true", "git tag").await, "v1\n");
    assert_eq!(shows("ref: other", "cat version; git branch --show-current").await, "other\nother\n");
    assert_eq!(shows("ref: v1", "git describe; echo ${{ steps.co.outputs.ref }}").await, "v1\nrefs/tags/v1\n");
    assert_eq!(shows(&format!("ref: {}", project.sh("git rev-parse HEAD~")), "cat version").await, "1\n");
    assert_eq!(shows("path: a/b", "ls -A; cat a/b/version").await, "a\n2\n");

    // In the middle of a job, from a step's output, and without harm to what the job has made.
    let first = "{id: pick, run: 'echo name=other >>$GITHUB_OUTPUT; touch made'}";
    let other = with("ref: '${{ steps.pick.outputs.name }}'");
    assert_eq!(
        fleet.passes(&format!("[{first}, {other}, run: 'ls; git status -s']")).await,
        "made\nonly-other\nversion\n?? made\n"
    );
    assert_eq!(
        fleet.passes(&format!("[{first}, {other}, uses: actions/checkout@v4, run: 'cat version']")).await,
        "2\n"
    );
    assert_eq!(fleet.passes(&format!("[{first}, {}, run: ls]", with("clean: true"))).await, "dir\nversion\n");
    let (plain, spoil) = ("uses: actions/checkout@v4", "run: 'touch made; echo changed >version'");
    for (second, left) in [(plain.to_owned(), ""), (with("clean: false"), "?? made\n")] {
        assert_eq!(fleet.passes(&format!("[{plain}, {spoil}, {second}, run: git status -s]")).await, left);
    }

    for (inputs, cause) in [
        ("path: ../out", "`path` must lie in the workspace"),
        ("fetch-depth: -1", "`fetch-depth` is a whole number"),
        ("repository: acme/other", "cannot check out acme/other"),
        ("ref: '--upload-pack=touch x'", "has no branch or tag"),
    ] {
        assert_contains(&fails(&fleet, &format!("[{}]", with(inputs))).await, cause);
    }
}

#[tokio::test]
async fn an_annotated_tag_and_a_pull_request_are_built_from_a_host_that_gives_out_only_tips() {
    let (fleet, _agent) = Fleet::start().await;
    let workflow = "on: [push, pull_request]\njobs: {a: {runs-on: linux, steps: [run: cat version; git describe --always --abbrev=40]}}";
    let (forge, project) = Project::added(&fleet, workflow).await;
    forge.set_git(GitMode::Old);
    let (commit, tag) = (
        project.commit("echo 1 >version"),
        project.sh("git tag -a v1 -m one; git push -q origin v1; git rev-parse v1"),
    );
    let (run, log) = fleet.outcome(&fleet.deliver("push", &json!({"ref": "refs/tags/v1", "after": tag})).await).await;
    assert_eq!((run.sha, log.as_str()), (Some(commit), "1\nv1\n"));

    let (pull, sha) = (project.pull_request("echo 2 >version", "opened", "acme/app"), project.head());
    project.pull_request("echo 3 >version", "synchronize", "acme/app");
    assert_eq!(fleet.outcome(&fleet.deliver("pull_request", &pull).await).await.1, format!("2\n{sha}\n"));
}

#[tokio::test]
async fn a_commit_that_a_force_push_has_removed_is_said_to_be_gone() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_forge, project) = Project::added(&fleet, CI).await;
    let (first, gone) = (fleet.deliver("push", &project.push("echo A >version")).await, project.head());
    project.sh("git reset -q --hard HEAD~");
    let second = fleet.deliver("push", &project.push("echo B >version")).await;
    run_in(&project.bare, "git gc -q --prune=now");
    let _agent = fleet.agent("first", &["--slots=2"]).await;
    assert_eq!(fleet.outcome(&second).await.1, "B\n");
    let (run, log) = fleet.outcome(&first).await;
    assert_eq!((ending(&run), log.as_str()), ((Status::Failed, Some(ExitReason::SetupFailed)), ""));
    assert_contains(error_of(&run), &format!("has no commit {gone}; a force-push may have removed it"));
}

#[tokio::test]
async fn a_checkout_that_hangs_is_cancelled_or_timed_out_and_leaves_a_mirror_that_works() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=8"]).await;
    let (forge, project) = Project::added(&fleet, CI).await;
    fleet.passes("[run: 'true']").await;
    let job = |keys: &str| format!("jobs: {{a: {{runs-on: linux, {keys}}}}}");
    for (keys, status) in [
        ("steps: [run: 'true']", Status::Cancelled),
        ("steps: [{uses: actions/checkout@v4, with: {fetch-depth: 0}}]", Status::Cancelled),
        ("timeout-minutes: 0.02, steps: [run: 'true']", Status::Failed),
        ("steps: [{uses: actions/checkout@v4, with: {fetch-depth: 0}, timeout-minutes: 0.02}]", Status::Failed),
    ] {
        // The orchestrator gets the commit before the host hangs.
        forge.set_git(GitMode::Serve);
        fleet.deliver("pull_request", &project.pull_request("true", "opened", "acme/app")).await;
        forge.set_git(GitMode::Hang);
        let requests = forge.git_requests().len();
        let run = fleet.submit_at(&project.head(), &job(keys)).await;
        if status == Status::Cancelled {
            until("the agent is fetching", async || forge.git_requests().len() > requests).await;
            fleet.cancel(&run, false).await;
        }
        let reason = if status == Status::Cancelled { ExitReason::Cancelled } else { ExitReason::Timeout };
        assert_eq!(ending(&fleet.finish(&run).await), (status, Some(reason)), "{keys}");
    }
    fleet.assert_no_work_folder("first");
    let is_fetching =
        |process: &procfs::process::Process| process.cwd().is_ok_and(|it| it.starts_with(fleet.path("first")));
    assert!(!procfs::process::all_processes().unwrap().flatten().any(|process| is_fetching(&process)));

    // Whatever a killed git or a crash may have left.
    forge.set_git(GitMode::Serve);
    let eight = job(
        "strategy: {matrix: {n: [1, 2, 3, 4, 5, 6, 7, 8]}}, steps: [run: test $(git rev-parse HEAD) = $GITHUB_SHA]",
    );
    for harm in [
        "mkdir -p refs/towline; touch packed-refs.lock shallow.lock; for i in $(seq 0 255); do touch refs/towline/$(printf %02x $i).lock; done",
        "find objects -type f -exec truncate -s 0 {} +",
        "rm HEAD",
    ] {
        run_in(
            &fleet.path(""),
            &format!(
                "for mirror in first/mirrors/*.git orchestrator/mirrors/*.git; do (cd $mirror; chmod -R u+w .; {harm}); done"
            ),
        );
        project.push("true");
        let run = fleet.finish(&fleet.submit_at("trunk", &eight).await).await;
        assert_eq!(run.status, Status::Success, "{harm}: {run:#?}");
    }
}

#[tokio::test]
async fn submodules_are_at_their_pins_and_reach_nothing_that_the_repository_could_not() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = Fleet::connected(fleet.agent_command("first").env("HOME", fleet.path("out"))).await;
    let workflow =
        "on: pull_request\njobs: {a: {runs-on: linux, steps: [{uses: actions/checkout@v4, with: {submodules: true}}]}}";
    let (forge, project) = Project::added(&fleet, workflow).await;
    let elsewhere = Forge::start().await;
    let (library, inner) = (Project::at(&forge, "acme/library"), Project::at(&elsewhere, "public/inner"));
    let pin = |name: &str, url: &str, sha: &str| {
        format!(
            "git config -f .gitmodules submodule.{name}.path {name}; git config -f .gitmodules submodule.{name}.url {url}; mkdir -p {name}; git update-index --add --cacheinfo 160000,{sha},{name}"
        )
    };
    inner.push("echo inner >version");
    library.push(&format!("echo pinned >version; {}", pin("inner", &inner.url, &inner.head())));
    let pinned = library.head();
    library.push("for i in $(seq 20); do echo $i >version; git commit -qam $i; done");
    project.push(&pin("library", "../library.git", &pinned));

    let with =
        |inputs: &str, script: &str| format!("[{{uses: actions/checkout@v4, with: {{{inputs}}}}}, run: '{script}']");
    assert_eq!(fleet.passes("[run: ls library]").await, "");
    assert_eq!(
        fleet.passes(&with("submodules: true", "cat library/version; ls library/inner; git status -s")).await,
        "pinned\n"
    );
    let status = fleet
        .passes(&with(
            "submodules: recursive",
            "cat library/inner/version; git submodule status --recursive | cut -c1-41",
        ))
        .await;
    assert_eq!(status, format!("inner\n {pinned}\n {}\n", inner.head()));
    assert!(elsewhere.git_requests().iter().all(|(_, had_token)| !had_token), "the token is for its own host");

    // The agent's mirror has the library by now, and its user has a login, and still a fork does not get it.
    fs::write(fleet.out(".netrc"), format!("machine 127.0.0.1 login agent password {FORGE_TOKEN}")).unwrap();
    let delivery = fleet.deliver("pull_request", &project.pull_request("true", "opened", "stranger/app")).await;
    fleet.say(&format!("approve {}", delivery.runs[0])).await;
    assert_contains(error_of(&fleet.outcome(&delivery).await.0), "it wants a token");

    for (url, cause) in [(library.bare.to_str().unwrap(), "a path on the agent"), ("ext::false", "no git address")] {
        project.push(&pin("library", url, &pinned));
        assert_contains(&fails(&fleet, &with("submodules: true", "true")).await, cause);
    }
}

mod needs_lfs {
    use super::*;

    #[tokio::test]
    #[ignore = "needs git-lfs, which tests/run installs"]
    async fn large_files_have_their_content_also_in_a_submodule() {
        let (fleet, _agent) = Fleet::start().await;
        let (forge, project) = Project::added(&fleet, CI).await;
        let library = Project::at(&forge, "acme/library");
        let track = |text| format!("git lfs install --local; git lfs track '*.bin'; echo {text} >large.bin");
        library.sh(&track("pinned"));
        library.push("true");
        project.sh(&format!("{}; git -c protocol.file.allow=always submodule add -q ../library.git", track("own")));
        project.push("true");
        library.push("for i in $(seq 20); do echo $i >large.bin; git commit -qam $i; done");

        let with = |inputs: &str| {
            format!(
                "[{{uses: actions/checkout@v4, with: {{{inputs}}}}}, run: 'cat large.bin library/large.bin; touch large.bin; git status -s']"
            )
        };
        assert_eq!(fleet.passes(&with("lfs: true, submodules: true")).await, "own\npinned\n");
        assert_contains(&fleet.passes("[run: cat large.bin]").await, "oid sha256:");
        let other = format!(
            "git config lfs.url file://{}; git config -f .lfsconfig lfs.url {}/acme/other.git/info/lfs",
            project.bare.display(),
            forge.url()
        );
        project.pull_request(&other, "opened", "stranger/app");
        let steps = "[{uses: actions/checkout@v4, with: {lfs: true}}, run: grep own large.bin]";
        let fork =
            fleet.submit_at("refs/pull/1/head", &format!("jobs: {{a: {{runs-on: linux, steps: {steps}}}}}")).await;
        fleet.say(&format!("approve {}", fork.number)).await;
        assert_eq!(fleet.finish(&fork).await.status, Status::Success);
        assert!(
            forge.git_requests().iter().all(|(path, _)| !path.contains("other")),
            "a fork does not steer the token"
        );

        fs::remove_dir_all(library.bare.join("lfs")).unwrap();
        assert_contains(&fails(&fleet, &with("lfs: true, submodules: true")).await, "the submodule `library`");
    }
}

mod needs_root {
    use super::*;

    #[tokio::test]
    #[ignore = "needs root"]
    async fn another_user_owns_its_checkout_whatever_the_agents_umask() {
        let fleet = Fleet::without_agent(&[]).await;
        let mut command = fleet.agent_command("first");
        let mut strict = towline_at("sh".as_ref());
        strict
            .args(["-c", "umask 077; exec \"$@\"", "-"])
            .arg(command.get_program())
            .args(command.args(["--run-as=nobody"]).get_args());
        let _agent =
            Fleet::connected(strict.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))))).await;
        let (_forge, _project) = Project::added(&fleet, CI).await;
        let script = "git diff-index --quiet HEAD; find . ! -user nobody; git -c user.name=n -c user.email=e commit -qm x --allow-empty; git rev-list --count HEAD";
        assert_eq!(fleet.passes(&format!("[run: '{script}']")).await, "2\n");
    }
}

mod needs_docker {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Docker"]
    async fn git_works_in_a_container_under_any_user() {
        let (fleet, _agent) = Fleet::start().await;
        let (_forge, project) = Project::added(&fleet, CI).await;
        project.push("mkdir dir; echo 'echo ran' >dir/tool; chmod +x dir/tool; ln -s dir/tool link");
        let script = "git diff-index --quiet HEAD; find . ! -user $(id -u); ./link; git rev-parse HEAD; echo 1 >version; git -c user.name=n -c user.email=e commit -qam x; git status -s";
        for (user, first) in
            [("0", ""), ("1234", ""), ("1234", "run: 'true', {uses: actions/checkout@v4, with: {fetch-depth: 0}},")]
        {
            let container = format!("{{image: towline-test/git, options: --user {user}}}");
            let run = fleet
                .submit_at(
                    "trunk",
                    &format!(
                        "jobs: {{a: {{runs-on: linux, container: {container}, steps: [{first} run: '{script}']}}}}"
                    ),
                )
                .await;
            let run = fleet.finish(&run).await;
            assert!(
                fleet.log(&run).await.ends_with(&format!("ran\n{}\n", project.head())),
                "{}",
                fleet.log(&run).await
            );
            assert_eq!((run.status, fleet.log(&run).await.contains("./")), (Status::Success, false));
        }
        fleet.assert_no_work_folder("first");
    }
}
