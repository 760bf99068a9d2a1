//! The line holds: whatever restarts, a job runs once and its log is whole.

use sqlx::Executor;
use towline_protocol::AgentStatus;

use crate::kit::*;

async fn agent_behind(relay: &Relay, fleet: &Fleet, flags: &[&str]) -> Process {
    Fleet::connected(fleet.agent_command("first").args(flags).env("TOWLINE_URL", &relay.url)).await
}

/// Waits until the agent has journalled the final status of its one job.
async fn wait_for_end_on_agent(fleet: &Fleet) {
    let journals = fleet.path("first/journals");
    let has_ended = |name: &String| {
        let journal = std::fs::read(journals.join(name)).unwrap();
        let end = String::from_utf8_lossy(&journal[journal.len().saturating_sub(600)..]).into_owned();
        end.contains("\"exitReason\":\"") && end.ends_with('\n')
    };
    until("the job has ended on its agent", async || names_in(&journals).iter().any(has_ended)).await;
}

async fn a_million_lines_survive_a_killed_orchestrator(mut fleet: Fleet) {
    let _agent = fleet.agent("first", &[]).await;
    // It prints slowly until the gate opens, so that the kill falls in the middle of the output on any machine.
    let script = "echo ran >>$OUT/count; seq 100000; n=100000
                  until [ -e $OUT/go ]; do seq $((n + 1)) $((n += 60)); sleep 0.01; done; seq $((n + 1)) 1000000";
    let run = fleet.submit(&steps(&[script])).await;
    let mut viewer = Process::start(&mut fleet.cli(&["logs", "-f", "1"]));
    viewer.wait_for("\n100\n").await;
    fleet.orchestrator.kill();
    fleet.open_gate("go");
    wait_for_end_on_agent(&fleet).await;
    fleet.restart_orchestrator().await;

    let run = fleet.finish(&run).await;
    assert_eq!((run.status, run.jobs[0].attempt, fleet.read_out("count").as_str()), (Status::Success, 1, "ran\n"));
    assert_same_log(&fleet.log(&run).await, &numbered_output(1_000_000));
    assert_eq!(viewer.exit_code().await, Some(0));
    assert_same_log(&viewer.stdout(), &numbered_output(1_000_000));
}

#[tokio::test]
async fn log_is_whole_after_the_orchestrator_is_killed() {
    a_million_lines_survive_a_killed_orchestrator(Fleet::without_agent(&[]).await).await;
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL, which tests/run starts"]
    async fn log_is_whole_after_the_orchestrator_is_killed() {
        a_million_lines_survive_a_killed_orchestrator(Fleet::on_postgres().await).await;
    }
}

#[tokio::test]
async fn log_is_whole_after_kills_in_the_middle_of_commits() {
    let (mut fleet, _agent) = Fleet::start().await;
    let script = "n=0; until [ -e $OUT/go ]; do seq $((n + 1)) $((n += 2000)); sleep 0.01; done; echo $n >$OUT/lines";
    let run = fleet.submit(&steps(&[script])).await;
    for _ in 0..5 {
        let length = fleet.log(&run).await.len();
        until("the log grows", async || fleet.log(&run).await.len() > length).await;
        fleet.restart_orchestrator().await;
    }
    fleet.open_gate("go");
    let log = fleet.log(&fleet.finish(&run).await).await;
    assert_same_log(&log, &numbered_output(fleet.read_out("lines").trim().parse().unwrap()));
}

#[tokio::test]
async fn a_result_waits_on_disk_while_both_ends_are_down() {
    let (mut fleet, mut agent) = Fleet::start().await;
    let run = fleet.submit(&steps(&[&format!("echo ran >>$OUT/count; {WAIT_FOR_GO}; echo last; exit 3")])).await;
    fleet.wait_for_out("count").await;
    fleet.orchestrator.kill();
    fleet.open_gate("go");
    wait_for_end_on_agent(&fleet).await;
    agent.kill();

    let _agent = Process::start(&mut fleet.agent_command("first"));
    fleet.restart_orchestrator().await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.jobs[0].steps[0].exit_code, fleet.read_out("count").as_str()), (Some(3), "ran\n"));
    assert_eq!(fleet.log(&run).await, "last\n");
}

#[tokio::test]
async fn nothing_is_acknowledged_while_the_store_fails() {
    let (fleet, agent) = Fleet::start().await;
    let run = fleet.submit(&steps(&[&format!("echo ready; {WAIT_FOR_GO}; seq 200000; echo LAST; exit 2")])).await;
    fleet.wait_for_log(&run, "ready").await;
    let mut database = fleet.database().await;
    database
        .execute("CREATE TRIGGER full BEFORE INSERT ON log_batches BEGIN SELECT RAISE(ABORT, 'disk full'); END")
        .await
        .unwrap();
    fleet.open_gate("go");
    agent.wait_for("the orchestrator's store failed").await;
    wait_for_end_on_agent(&fleet).await;
    assert!(!fleet.now(&run).await.status.is_final());

    database.execute("DROP TRIGGER full").await.unwrap();
    let run = fleet.finish(&run).await;
    assert_eq!(run.jobs[0].steps[0].exit_code, Some(2));
    assert_same_log(&fleet.log(&run).await, &format!("ready\n{}LAST\n", numbered_output(200_000)));
}

#[tokio::test]
async fn a_full_backlog_blocks_the_step_and_drops_nothing() {
    let fleet = Fleet::without_agent(&[]).await;
    let (relay, health) = (Relay::to(fleet.address).await, own_address());
    let _agent =
        agent_behind(&relay, &fleet, &["--max-backlog-bytes=100000", &format!("--health-listen={health}")]).await;
    let run = fleet.submit(&steps(&[&format!("echo ready; {WAIT_FOR_GO}; seq 1000000; echo done >$OUT/done")])).await;
    fleet.wait_for_log(&run, "ready").await;
    relay.set(Mode::BadGateway);
    fleet.open_gate("go");
    until("the backlog is full", async || fleet.agent_metric(health, "backlog_bytes").await >= 100_000).await;
    fleet.wait_for_job(&run, Status::Recovering).await;
    assert!(fleet.agent_metric(health, "backlog_bytes").await < 1_000_000 && !fleet.out("done").exists());

    relay.set(Mode::Forward);
    assert_same_log(&fleet.log(&fleet.finish(&run).await).await, &format!("ready\n{}", numbered_output(1_000_000)));
}

#[tokio::test]
async fn an_agent_may_start_first_and_outlasts_a_proxy_that_answers_502() {
    let fleet = Fleet::without_agent(&[]).await;
    let relay = Relay::to(fleet.address).await;
    relay.set(Mode::BadGateway);
    let agent = Process::start(fleet.agent_command("first").env("TOWLINE_URL", &relay.url));
    agent.wait_for("502 Bad Gateway").await;
    for _ in 0..2 {
        let run = fleet.submit(&steps(&["true"])).await;
        relay.set(Mode::Forward);
        assert_eq!(fleet.finish(&run).await.status, Status::Success);
        relay.set(Mode::BadGateway);
        fleet.wait_for_agent("first", AgentStatus::Offline).await;
    }
}

#[tokio::test]
async fn a_link_cut_at_any_message_runs_the_job_once() {
    let on_socket = ["job.dispatch", "journal.ack", "\"seq\":1,", "\"complete\":true"].map(|it| ("websocket", it));
    let polling = ["\"attemptKey\"", "\"cancel\":false", "\"complete\":true"].map(|it| ("poll", it));
    for (transport, lost_message) in on_socket.into_iter().chain(polling) {
        let fleet = Fleet::without_agent(&[]).await;
        let relay = Relay::to(fleet.address).await;
        let _first = agent_behind(&relay, &fleet, &["--transport", transport]).await;
        relay.set(Mode::CutAt(lost_message));
        let run = fleet.submit(&steps(&["echo ran >>$OUT/count; echo once"])).await;
        relay.wait_until_cut().await;
        let _second = fleet.agent("second", &[]).await;
        relay.set(Mode::Forward);

        let run = fleet.finish(&run).await;
        until("the first agent has let go", async || names_in(&fleet.path("first/journals")).is_empty()).await;
        let found = (run.status, fleet.read_out("count"), fleet.log(&run).await);
        assert_eq!(found, (Status::Success, "ran\n".into(), "once\n".into()), "cut at {lost_message}");
    }
}

#[tokio::test]
async fn a_job_whose_agent_dies_just_before_its_first_step_is_queued_again() {
    let fleet = Fleet::without_agent(&[]).await;
    let relay = Relay::to(fleet.address).await;
    let mut agent = agent_behind(&relay, &fleet, &[]).await;
    relay.set(Mode::CutAt("\"seq\":1,"));
    let run = fleet.submit(&steps(&["echo ran >>$OUT/count"])).await;
    fleet.wait_for_job(&run, Status::Recovering).await;
    agent.kill();
    let _agent = fleet.agent("first", &[]).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, run.jobs[0].attempt, fleet.read_out("count").as_str()), (Status::Success, 2, "ran\n"));
}

#[tokio::test]
async fn both_ends_notice_a_dead_link_and_the_lost_attempt_is_stopped() {
    let fleet = Fleet::without_agent(&["--lease-seconds", "6"]).await;
    let relay = Relay::to(fleet.address).await;
    let agent = agent_behind(&relay, &fleet, &[]).await;
    let script =
        "trap 'echo stopped; exit 0' TERM; echo $$ >>$OUT/pids; echo ready; while :; do sleep 0.05 & wait; done";
    let run = fleet.submit(&steps(&[script])).await;
    fleet.wait_for_log(&run, "ready").await;
    let _idle = fleet.agent("second", &[]).await;
    relay.set(Mode::Freeze);
    agent.wait_for("it was silent for").await;
    fleet.wait_for_agent("first", AgentStatus::Offline).await;
    let lost = fleet.finish(&run).await;
    assert_eq!(ending(&lost), (Status::Failed, Some(ExitReason::AgentLost)));
    assert_contains(error_of(&lost), "the agent `first` was away for longer than the lease");

    relay.set(Mode::Forward);
    fleet.wait_for_log(&run, "stopped").await;
    until("the attempt is over", async || names_in(&fleet.path("first/journals")).is_empty()).await;
    assert_eq!(ending(&fleet.now(&run).await), ending(&lost));
    assert_eq!((fleet.read_out("pids").lines().count(), alive(&fleet.out("pids"))), (1, vec![]));
}

#[tokio::test]
async fn an_agent_that_was_frozen_past_its_lease_changes_no_result_and_nothing_runs_twice() {
    let fleet = Fleet::without_agent(&[]).await;
    let agent = fleet.agent("first", &["--own-lease-seconds=6"]).await;
    let run = fleet.submit(&steps(&[&format!("echo $$ >>$OUT/pids; echo ready; {WAIT_FOR_GO}")])).await;
    fleet.wait_for_log(&run, "ready").await;
    let _idle = fleet.agent("second", &[]).await;
    agent.signal(Signal::SIGSTOP);
    let lost = fleet.finish(&run).await;
    assert_eq!(ending(&lost), (Status::Failed, Some(ExitReason::AgentLost)));
    assert_contains(error_of(&lost), "the agent `first` was away for longer than the lease");

    fleet.open_gate("go");
    agent.signal(Signal::SIGCONT);
    until("the attempt is over", async || names_in(&fleet.path("first/journals")).is_empty()).await;
    let now = fleet.now(&run).await;
    assert_eq!((ending(&now), error_of(&now), now.jobs[0].attempt), (ending(&lost), error_of(&lost), 1));
    assert_eq!((fleet.read_out("pids").lines().count(), alive(&fleet.out("pids"))), (1, vec![]));
}

#[tokio::test]
async fn a_cancel_outlives_a_restart_and_reaches_an_agent_that_was_away() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let relay = Relay::to(fleet.address).await;
    let _agent = agent_behind(&relay, &fleet, &[]).await;
    let run = fleet.submit(&steps(&["echo $$ >$OUT/pids; exec sleep 600", "touch $OUT/ran"])).await;
    fleet.wait_for_out("pids").await;
    relay.set(Mode::BadGateway);
    let away = fleet.wait_for_job(&run, Status::Recovering).await;
    assert_eq!(away.jobs[0].waiting_reason.as_deref(), Some("its agent first is away"));
    fleet.cancel(&run, false).await;
    fleet.restart_orchestrator().await;
    relay.set(Mode::Forward);
    assert_eq!(fleet.finish(&run).await.status, Status::Cancelled);
    assert_eq!((alive(&fleet.out("pids")), fleet.out("ran").exists()), (vec![], false));
}

#[tokio::test]
async fn an_orchestrator_that_stood_still_holds_that_against_no_agent() {
    let fleet = Fleet::without_agent(&["--lease-seconds", "6"]).await;
    let relay = Relay::to(fleet.address).await;
    let _agent = agent_behind(&relay, &fleet, &[]).await;
    let run = fleet.submit(&steps(&[&format!("echo ready; {WAIT_FOR_GO}")])).await;
    fleet.wait_for_log(&run, "ready").await;
    // The link is cut too, so that no heartbeat waits in the socket to save the job.
    relay.set(Mode::BadGateway);
    fleet.orchestrator.signal(Signal::SIGSTOP);
    // Not a wait for something to happen: the stop must outlast the lease.
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    fleet.orchestrator.signal(Signal::SIGCONT);
    fleet.wait_for_agent("first", AgentStatus::Offline).await;
    relay.set(Mode::Forward);
    fleet.open_gate("go");
    assert_eq!(fleet.finish(&run).await.status, Status::Success);
}

#[tokio::test]
async fn a_store_that_takes_no_writes_holds_that_against_no_agent() {
    let fleet = Fleet::without_agent(&["--lease-seconds", "6"]).await;
    let _agent = fleet.agent("first", &[]).await;
    let run = fleet.submit(&steps(&[&format!("echo ready; {WAIT_FOR_GO}")])).await;
    fleet.wait_for_log(&run, "ready").await;
    let mut database = fleet.database().await;
    database.execute("BEGIN IMMEDIATE").await.unwrap();
    // Not a wait for something to happen: the lock must outlast the lease.
    tokio::time::sleep(std::time::Duration::from_secs(8)).await;
    database.execute("ROLLBACK").await.unwrap();
    fleet.open_gate("go");
    assert_eq!(fleet.finish(&run).await.status, Status::Success);
}

#[tokio::test]
async fn after_a_power_cut_an_agent_reports_its_job_as_lost_and_leaves_nothing() {
    let (fleet, mut agent) = Fleet::start().await;
    let run = fleet.submit(&steps(&["trap '' TERM; echo $$ $PPID >>$OUT/pids; echo before; sleep 600"])).await;
    fleet.wait_for_log(&run, "before").await;
    fleet.kill_with_runners("first", &mut agent);
    // The orchestrator has entries that the disk has not, and the last one is torn.
    let journals = fleet.path("first/journals");
    let journal = journals.join(&names_in(&journals)[0]);
    let text = std::fs::read_to_string(&journal).unwrap();
    std::fs::write(&journal, &text[..text.find('\n').unwrap() + 20]).unwrap();

    let _agent = fleet.agent("first", &[]).await;
    let run = fleet.finish(&run).await;
    assert_eq!(
        (ending(&run), fleet.log(&run).await.as_str()),
        ((Status::Failed, Some(ExitReason::AgentLost)), "before\n")
    );
    assert_contains(error_of(&run), "the agent was restarted while the job ran");
    until("its processes are gone", async || alive(&fleet.out("pids")).is_empty()).await;
    assert_eq!(fleet.read_out("pids").lines().count(), 1);
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn a_queued_job_whose_run_was_deleted_blocks_nobody() {
    let fleet = Fleet::without_agent(&[]).await;
    let (orphan, next) = (fleet.submit(&steps(&["true"])).await, fleet.submit(&steps(&["true"])).await);
    fleet.database().await.execute("PRAGMA foreign_keys = OFF; DELETE FROM runs WHERE number = 1").await.unwrap();
    let _agent = fleet.agent("first", &[]).await;
    assert_eq!(fleet.finish(&next).await.status, Status::Success);
    let job: Value = Fleet::answer(fleet.get(&format!("jobs/{}", orphan.jobs[0].id)), 200).await;
    assert_eq!((&job["status"], &job["error"]), (&json!("failed"), &json!("its run was deleted")));
}
