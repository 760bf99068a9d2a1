//! Pushes that no webhook has told of.

use crate::kit::*;

const WORKFLOW: &str =
    "on: push\njobs: {test: {runs-on: linux, steps: [run: 'echo ${{ github.event.head_commit.message }}']}}";

#[tokio::test]
async fn a_missed_push_is_built_once_also_when_its_webhook_comes_after_all() {
    let (mut fleet, _agent) = Fleet::start().await;
    let (_forge, project) = Project::added(&fleet, WORKFLOW).await;
    project.push("git checkout -qb before-the-webhook");
    project.sh("git checkout -q trunk");
    let (first, second) = (project.push("true"), project.push("true"));
    // Out of order, which must not make the newer commit look missed.
    for payload in [second, first] {
        fleet.deliver("push", &payload).await;
    }
    fleet.poll_anew().await;
    assert_eq!(fleet.ended_runs(2).await.len(), 2);

    let missed = project.push("true");
    fleet.poll_anew().await;
    let run = fleet.ended_runs(3).await.pop().unwrap();
    assert_eq!((run.sha.as_deref(), &*fleet.log(&run).await), (missed["after"].as_str(), "change\n"));
    assert_contains(&fleet.deliver("push", &missed).await.outcome[0], "a poll has found this change first");

    project.sh("for number in 1 2 3 4; do git tag v$number; done; git push -q --tags");
    fleet.poll_anew().await;
    let held = fleet.list::<Delivery>("deliveries").await.remove(0);
    assert_contains(&held.outcome[0], "more than three tags at once");
    fleet.say(&format!("replay {}", held.id)).await;
    assert_eq!(fleet.ended_runs(4).await.len(), 4);
}

#[tokio::test]
async fn a_repository_without_a_webhook_is_polled_only_when_asked() {
    let (mut fleet, _agent) = Fleet::start().await;
    let (_forge, project) = Project::added(&fleet, WORKFLOW).await;
    project.push("true");
    fleet.poll_anew().await;
    fleet.say("repo set app --poll 1s").await;
    let pushed = project.push("true");
    let [run] = &fleet.ended_runs(1).await[..] else { panic!("an earlier push was built") };
    assert_eq!(run.sha.as_deref(), pushed["after"].as_str());
    let refusal = Process::finished(&mut fleet.cli(&["repo", "set", "app", "--poll", "often"]), 2).await;
    assert_contains(&refusal.stderr(), "`poll` is `off` or a duration");
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_poll_builds_once_and_a_removed_repository_leaves_a_stranger_nothing() {
        let mut fleet = Fleet::on_postgres().await;
        let _agent = fleet.agent("first", &[]).await;
        let (forge, project) = Project::added(&fleet, WORKFLOW).await;
        fleet.say("repo set app --poll 1s --forge github").await;
        let missed = project.push("true");
        let run = fleet.ended_runs(1).await.remove(0);
        assert_eq!(forge.states(run.sha.as_ref().unwrap(), 2).await, ["pending", "success"]);
        fleet.restart_orchestrator().await;
        assert_contains(&fleet.deliver("push", &missed).await.outcome[0], "a poll has found this change first");

        fleet.say("secret set KEY the-value --repo app").await;
        for (url, count) in [(Project::at(&forge, "other/app").url, 0), (project.url, 1)] {
            fleet.say("repo remove app").await;
            fleet.add_repo(json!({"url": url})).await;
            assert_eq!(fleet.list::<Value>("secrets?repo=app").await.len(), count);
        }
    }
}
