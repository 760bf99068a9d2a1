//! A job outlives its agent's process.

mod needs_docker;

use std::fs;

use crate::kit::*;

/// Kills the agent again and again in the middle of a log, which `stop` then brings to its end.
async fn kills_lose_and_double_no_line(keys: Value, stop: impl Fn(&Fleet, &Run)) {
    let (fleet, mut agent) = Fleet::start().await;
    let script = "n=0; until [ -e ${OUT:-.}/go ]; do seq $((n + 1)) $((n + 3000)); n=$((n + 3000)); sleep 0.01; done";
    let run = fleet.submit(&job_with(keys, &[&format!("{script}; echo lines=$n >>$GITHUB_ENV"), "echo $lines"])).await;
    for _ in 0..5 {
        let length = fleet.log(&run).await.len();
        until("the log grows", async || fleet.log(&run).await.len() > length).await;
        agent.kill();
        agent = fleet.agent("first", &[]).await;
        agent.wait_for("is taken over").await;
    }
    stop(&fleet, &run);
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, run.jobs[0].attempt), (Status::Success, 1), "{}", error_of(&run));
    let lines = fleet.log_part(&run, "step=1").await.trim().parse().unwrap();
    assert_same_log(&fleet.log_part(&run, "step=0").await, &numbered_output(lines));
    fleet.assert_no_work_folder("first");
    until("nothing is in custody", async || names_in(&fleet.path("first/custody")).is_empty()).await;
}

#[tokio::test]
async fn a_log_is_whole_after_five_kills_of_the_agent() {
    kills_lose_and_double_no_line(json!({}), |fleet, _| fleet.open_gate("go")).await;
}

#[tokio::test]
async fn a_job_that_ends_while_its_agent_is_away_keeps_its_result_and_no_secret_is_on_disk() {
    let (fleet, mut agent) = Fleet::start().await;
    fleet.say("secret set KEY very-secret").await;
    let keys = json!({"env": {"KEY": "${{ secrets.KEY }}"}, "hooks": {"cleanup": {"run": "echo >$OUT/ended"}}});
    let run = fleet.submit(&job_with(keys, &[&format!("echo ready; {WAIT_FOR_GO}"), "echo $KEY; exit 3"])).await;
    fleet.wait_for_log(&run, "ready").await;
    agent.kill();
    let custody = fleet.path("first/custody");
    let kept = fs::read_to_string(custody.join(&names_in(&custody)[0])).unwrap();
    assert!(!kept.contains("very-secret") && !kept.contains(&hex::encode("very-secret")));
    fleet.open_gate("go");
    fleet.wait_for_out("ended").await;

    let _agent = fleet.agent("first", &["--transport=poll"]).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.jobs[0].steps[1].exit_code, fleet.log(&run).await.as_str()), (Some(3), "ready\n***\n"));
}

#[tokio::test]
async fn a_job_that_was_taken_over_has_its_slot_and_can_be_cancelled() {
    let (fleet, mut agent) = Fleet::start().await;
    let keys = json!({"hooks": {"on-cancel": {"run": "echo hook"}}});
    let run = fleet.submit(&job_with(keys, &["echo $$ $PPID >$OUT/pids; echo ready; sleep 600"])).await;
    fleet.wait_for_log(&run, "ready").await;
    agent.kill();
    let next = fleet.submit(&steps(&["true"])).await;
    let _agent = fleet.agent("first", &[]).await;
    fleet.wait_for_job(&run, Status::Running).await;
    assert_eq!(fleet.now(&next).await.status, Status::Queued);

    fleet.cancel(&run, false).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, fleet.log(&run).await.as_str()), (Status::Cancelled, "ready\nhook\n"));
    assert_eq!((alive(&fleet.out("pids")), fleet.finish(&next).await.status), (vec![], Status::Success));
}

#[tokio::test]
async fn a_runner_stops_its_steps_when_the_lease_is_over_and_keeps_the_rest_of_the_log() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut agent = fleet.agent("first", &["--own-lease-seconds=4"]).await;
    let script = "trap 'echo stopped; exit 1' TERM; echo $$ >$OUT/pids; echo ready; sleep 600 & wait";
    let run = fleet
        .submit(&json!({"jobs": {"a": job_of(json!([script, {"run": "echo >$OUT/deployed", "if": "always()"}]))}}))
        .await;
    fleet.wait_for_log(&run, "ready").await;
    agent.kill();
    assert_eq!(ending(&fleet.finish(&run).await), (Status::Failed, Some(ExitReason::AgentLost)));
    until("its step is gone", async || alive(&fleet.out("pids")).is_empty()).await;

    let agent = fleet.agent("first", &[]).await;
    fleet.wait_for_log(&run, "ready\nstopped\n").await;
    agent.wait_for("ends: failed").await;
    assert!(!fleet.out("deployed").exists());
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn an_errand_that_was_under_way_is_done_once_by_the_next_process() {
    let fleet = Fleet::without_agent(&[]).await;
    let relay = Relay::to(fleet.address).await;
    let mut agent = Fleet::connected(fleet.agent_command("first").env("TOWLINE_URL", &relay.url)).await;
    relay.set(Mode::CutAt("event.emit.response"));
    let job = job_of(json!([
        {"id": "e", "emit": {"event": "built"}},
        "printf %s ${{ steps.e.outputs.delivery-id }} | tee a",
        action("upload-artifact", json!({"path": "a"}))
    ]));
    let run = fleet.submit(&json!({"jobs": {"a": job}})).await;
    relay.wait_until_cut().await;
    agent.kill();

    let _agent = fleet.agent("first", &[]).await;
    let run = fleet.finish(&run).await;
    assert_eq!(run.status, Status::Success, "{}", error_of(&run));
    let deliveries: Vec<_> = fleet.list::<Delivery>("deliveries").await.iter().map(|it| it.id.to_string()).collect();
    assert_eq!(deliveries, [fleet.log_part(&run, "step=1").await]);
}
