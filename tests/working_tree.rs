//! `towline submit --working-tree`.

use std::fs;

use crate::kit::*;

const SHOW: &str = "on: push
jobs: {test: {runs-on: linux, steps: [{run: 'git rev-parse HEAD; git status --porcelain -uall; cat changed turned; ./new/tool'}]}}";

#[tokio::test]
async fn what_is_not_pushed_lies_on_top_of_the_checkout_and_gets_no_status() {
    let (fleet, _agent) = Fleet::start().await;
    let (forge, project) =
        Project::added(&fleet, "on: push\njobs: {test: {runs-on: linux, steps: [{run: 'true'}]}}").await;
    let pushed = project.push("mkdir turned; touch changed gone turned/a private; echo ignored >.gitignore");
    let base = pushed["after"].as_str().unwrap();
    project.commit("git checkout -qb unpushed; echo committed >changed");
    project.sh("rm -r gone turned; echo a file now >turned; mkdir new; echo 'echo a tool' >new/tool; chmod +x new/tool; touch ignored");
    project.sh("git rm -q --cached private; echo private >>.git/info/exclude; echo secret >private");
    fs::write(fleet.path("show.yml"), SHOW).unwrap();

    let mut submit = fleet.cli(&["submit", "--repo", "app", "--working-tree", "-f"]);
    let log =
        Process::finished(submit.arg(fleet.path("show.yml")).current_dir(project.work.join("new")), 0).await.stdout();
    assert_eq!(
        log,
        format!(
            "{base}\n M changed\n D gone\n D private\n D turned/a\n?? new/tool\n?? turned\ncommitted\na file now\na tool\n"
        )
    );
    assert_eq!(fleet.say("rerun -f").await, log);
    let run: Run = Fleet::answer(fleet.get("runs/2"), 200).await;
    assert!(run.working_tree);
    let stored = fs::read(&fleet.archives()[0]).unwrap();
    assert!(!stored.windows(8).any(|part| part == b"turned/a"), "the deleted names come first, and are not compressed");

    // The outbox is worked off in order, so these would come after any of the two runs.
    fleet.outcome(&fleet.deliver("push", &pushed).await).await;
    assert_eq!(forge.states(base, 2).await, ["pending", "success"]);

    let mut unknown = fleet.cli(&["submit", "--repo", "other", "--working-tree"]);
    assert_contains(
        &Process::finished(unknown.current_dir(&project.work), 2).await.stderr(),
        "a `repo` that has been added",
    );
}

#[tokio::test]
async fn it_stands_in_for_its_own_branch_and_for_no_other() {
    let (fleet, _agent) = Fleet::start().await;
    let steps = "[{uses: actions/checkout@v4, with: {ref: '${{ github.ref_name }}', path: own}},
                  {uses: actions/checkout@v4, with: {ref: trunk, path: other}}, {run: 'echo $GITHUB_REF own/* other/*'}]";
    let (_forge, project) =
        Project::added(&fleet, &format!("jobs: {{test: {{runs-on: linux, steps: {steps}}}}}")).await;
    project.sh("git checkout -qb topic");
    project.push("touch ahead");
    project.sh("git reset -q --hard HEAD^; touch mine");
    let mut submit = fleet.cli(&["submit", "--repo", "app", "--working-tree", "-f"]);
    let log = Process::finished(submit.current_dir(&project.work), 0).await.stdout();
    assert_contains(&log, "refs/heads/topic own/mine own/version other/version\n");
}
