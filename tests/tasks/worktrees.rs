//! Worktrees that are prepared before their task.

use super::*;

#[tokio::test]
async fn a_task_runs_in_its_worktree_on_that_agent_without_asking_the_forge_for_code() {
    let (fleet, _first, forge, project) = Fleet::for_tasks().await;
    let _second = fleet.coding_agent("second", &[]).await;
    let id = fleet.say("worktree --repo app --runs-on second").await.trim().to_owned();
    fleet.say("logs -f").await;
    project.push("echo later >version");
    forge.set_git(GitMode::Down);
    fs::remove_dir_all(fleet.path("second/mirrors")).unwrap();
    let request = json!({"worktree": id, "prompt": "echo $(cat version) >$OUT/seen; until [ -e $OUT/go ]; do sleep 0.02; done; touch a; finish a"});
    let run = fleet.start_task(request.clone()).await;
    fleet.wait_for_out("seen").await;
    forge.set_git(GitMode::Serve);
    fleet.open_gate("go");
    let job = fleet.finish(&run).await.jobs.remove(0);
    assert_eq!((job.agent.as_deref(), &*fleet.read_out("seen"), fault_of(&job)), (Some("second"), "0\n", ""));
    assert_eq!(project.changed_by(&job), "a");
    assert_contains(&fleet.refused_task(request, 409).await, "has been used by run 2");
    fleet.assert_no_work_folder("second");
}

#[tokio::test]
async fn a_task_may_follow_at_once_and_goes_elsewhere_if_the_agent_has_gone() {
    let (fleet, first, _forge, _project) = Fleet::for_tasks().await;
    let prepare = async || fleet.say("worktree --repo app").await.trim().to_owned();
    fleet.passing_task(json!({"worktree": prepare().await, "prompt": "finish a"})).await;
    let id = prepare().await;
    fleet.say("logs -f").await;
    drop(first);
    fleet.wait_for_agent("first", towline_protocol::AgentStatus::Offline).await;
    let _second = fleet.coding_agent("second", &[]).await;
    assert_eq!(summary_of(&fleet.passing_task(json!({"worktree": id, "prompt": "finish $(cat version)"})).await), "0");
}

#[tokio::test]
async fn an_unused_worktree_expires() {
    let fleet = Fleet::without_agent(&["--keep-worktrees-for=2s"]).await;
    let _agent = fleet.coding_agent("first", &[]).await;
    let _app = fleet.add_app("github").await;
    let id = fleet.say("worktree --repo app").await.trim().to_owned();
    fleet.say("logs -f").await;
    until("it is gone", async || names_in(&fleet.path("first/work")).is_empty()).await;
    assert_contains(&fleet.refused_task(json!({"worktree": id, "prompt": "a"}), 410).await, "has expired");
}
