//! The ordinary agent over the routes for pulling.

use towline_protocol::AgentStatus;

use super::*;

const POLL: &str = "--transport=poll";

#[tokio::test]
async fn it_runs_jobs_with_their_checkouts_artifacts_and_events_and_drains() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut agent = fleet.agent("first", &[POLL, "--slots=2"]).await;
    let _app = Project::added(&fleet, "").await;
    let steps =
        "[{uses: actions/upload-artifact@v4, with: {path: version}}, {emit: {event: done}}, {run: cat version}]";
    assert_eq!(fleet.passes(steps).await, "0\n");

    let run = fleet.submit(&crate::kit::steps(&[&format!("echo ready; {WAIT_FOR_GO}")])).await;
    fleet.wait_for_log(&run, "ready").await;
    agent.signal(Signal::SIGTERM);
    assert_eq!(fleet.wait_for_agent("first", AgentStatus::Draining).await.transport.as_str(), "poll");
    fleet.open_gate("go");
    assert_eq!((fleet.finish(&run).await.status, agent.exit_code().await), (Status::Success, Some(0)));
}

#[tokio::test]
async fn its_log_is_whole_after_kills_of_the_orchestrator_and_a_cancel_reaches_it() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &[POLL]).await;
    let script = "echo ran >>$OUT/count; n=0
        until [ -e $OUT/go ]; do seq $((n + 1)) $((n += 2000)); sleep 0.02; done; echo $n >$OUT/lines";
    let run = fleet.submit(&steps(&[script])).await;
    for _ in 0..3 {
        let length = fleet.log(&run).await.len();
        until("the log grows", async || fleet.log(&run).await.len() > length).await;
        fleet.restart_orchestrator().await;
    }
    fleet.open_gate("go");
    let log = fleet.log(&fleet.finish(&run).await).await;
    assert_same_log(&log, &numbered_output(fleet.read_out("lines").trim().parse().unwrap()));
    assert_eq!(fleet.read_out("count"), "ran\n");

    let run = fleet.submit(&steps(&["echo $$ >$OUT/pids; exec sleep 600"])).await;
    fleet.wait_for_out("pids").await;
    assert_eq!(fleet.finish(&fleet.cancel(&run, false).await).await.status, Status::Cancelled);
    assert!(alive(&fleet.out("pids")).is_empty());
}

#[tokio::test]
async fn on_either_transport_a_requeued_job_is_stopped_keeps_its_log_and_runs_again() {
    for transport in [POLL, "--transport=websocket"] {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = fleet.agent("first", &[transport]).await;
        let script =
            "[ ! -e $OUT/began ] || exit 0; trap 'echo stopped; exit' TERM; echo 1 >$OUT/began; sleep 600 & wait";
        let run = fleet.submit(&steps(&[script])).await;
        fleet.wait_for_out("began").await;
        fleet.say(&format!("requeue {}", run.jobs[0].id)).await;
        let run = fleet.finish(&run).await;
        assert_eq!((run.status, run.jobs[0].attempt), (Status::Success, 2));
        until("its last words are there", async || fleet.log_part(&run, "attempt=1").await.contains("stopped")).await;
    }
}
