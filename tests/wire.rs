//! The WebSocket's messages, with one end real and the other played by the test.

use futures_util::SinkExt;
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;
use towline_protocol::AgentStatus;

use crate::kit::*;

fn status(status: &str) -> Value {
    json!({"type": "job.status", "status": status})
}

fn dispatch(script: &str) -> Value {
    let [run, job, attempt] = [(); 3].map(|()| uuid::Uuid::now_v7());
    json!({
        "type": "job.dispatch", "runId": run, "jobId": job, "attemptId": attempt, "runNumber": 1,
        "job": {"key": "test", "steps": [{"name": "step", "run": script}]},
    })
}

fn acknowledgement(dispatch: &Value, seq: u64, stop: Option<&str>) -> Value {
    json!({"type": "journal.ack", "attemptId": dispatch["attemptId"], "seq": seq, "complete": false, "stop": stop})
}

/// A real agent, and the test as its orchestrator.
async fn real_agent(fleet: &Fleet) -> (Process, Peer) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let agent = Process::start(
        fleet.agent_command("first").env("TOWLINE_URL", format!("ws://{}", listener.local_addr().unwrap())),
    );
    let (peer, registration) = Peer::orchestrator(&listener).await;
    assert_eq!((&registration["protocolVersion"], &registration["slots"]), (&json!(1), &json!(1)));
    (agent, peer)
}

#[tokio::test]
async fn an_agent_rejects_a_job_that_it_cannot_read_and_stays_connected() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_agent, mut orchestrator) = real_agent(&fleet).await;
    for job in [json!(7), (0..200).fold(json!(1), |inner, _| json!({"a": inner}))] {
        let id = uuid::Uuid::now_v7().to_string();
        orchestrator.send(json!({"type": "job.dispatch", "attemptId": id, "job": job})).await;
        let rejection = orchestrator.expect("job.reject").await;
        assert_eq!(rejection["attemptId"], id);
        assert_contains(rejection["reason"].as_str().unwrap(), "it cannot read the job");
    }
}

#[tokio::test]
async fn malformed_frames_are_answered_and_harm_nothing() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut agent = Peer::agent(&fleet, "scripted").await;
    for (frame, cause) in [
        (Message::text("{not json"), "key must be a string at line 1 column 2"),
        (Message::text("{}"), "missing field `type`"),
        (Message::text(r#"{"type":"job.ack"}"#), "missing field `attemptId`"),
        (Message::text(r#"{"type":"log.chunk","lines":7}"#), "expected an array of lines"),
        (Message::binary(vec![0xff]), "this one is binary"),
    ] {
        agent.0.send(frame).await.unwrap();
        agent.expect_error(cause).await;
    }

    let run = fleet.submit(&steps(&["x"])).await;
    let dispatch = agent.expect("job.dispatch").await;
    agent.send(json!({"type": "agent.from.the.future"})).await;
    agent.report(&dispatch, 1, status("running")).await;
    agent.report(&dispatch, 2, json!({"type": "job.from.the.future"})).await;
    agent
        .report(
            &dispatch,
            3,
            json!({"type": "log.chunk", "stepIndex": 0, "lines": ["a", "b"], "partial": true, "new": 1}),
        )
        .await;
    agent.report(&dispatch, 4, status("success")).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, fleet.log(&run).await.as_str()), (Status::Success, "a\nb"));
}

#[tokio::test]
async fn a_bad_registration_or_an_oversized_frame_ends_only_its_own_connection() {
    let (fleet, _agent) = Fleet::start().await;
    let register = |name: &str, version: u32, slots: u32| json!({"type": "agent.register", "protocolVersion": version, "name": name, "labels": [], "slots": slots});
    for (first, cause) in [
        (json!({"type": "heartbeat"}), "the first message must be `agent.register`"),
        (register("a", 0, 1), "protocol version 0 is older than 1"),
        (register("a\0", 1, 1), "name contains a control character"),
        (register("a", 1, 0), "an agent has 1 to 1024 slots"),
    ] {
        let mut peer = Peer::connect(&fleet).await;
        peer.send(first).await;
        peer.expect_error(cause).await;
        assert_eq!(peer.next().await, None);
    }

    // The write may fail, since the orchestrator hangs up as soon as it has read the length.
    let _ = Peer::agent(&fleet, "greedy").await.0.send(Message::text("x".repeat(3 << 20))).await;
    fleet.orchestrator.wait_for("Message too long").await;
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);
}

#[tokio::test]
async fn a_rejected_job_goes_to_another_agent() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut busy = Peer::agent(&fleet, "busy").await;
    let run = fleet.submit(&steps(&["true"])).await;
    let dispatch = busy.expect("job.dispatch").await;
    let _agent = fleet.agent("first", &[]).await;
    busy.send(json!({"type": "job.reject", "attemptId": dispatch["attemptId"], "reason": "busy"})).await;
    let job = &fleet.finish(&run).await.jobs[0];
    assert_eq!((job.status, job.attempt, job.agent.as_deref()), (Status::Success, 2, Some("first")));
}

#[tokio::test]
async fn a_dispatch_that_is_not_acknowledged_is_requeued() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut deaf = Peer::agent(&fleet, "deaf").await;
    let run = fleet.submit(&steps(&["true"])).await;
    deaf.expect("job.dispatch").await;
    let _agent = fleet.agent("first", &[]).await;
    deaf.expect_error("a dispatch was not acknowledged within 10s").await;
    let job = &fleet.finish(&run).await.jobs[0];
    assert_eq!((job.status, job.attempt, job.agent.as_deref()), (Status::Success, 2, Some("first")));
}

#[tokio::test]
async fn an_agent_can_report_only_on_its_own_attempts() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut owner = Peer::agent(&fleet, "owner").await;
    let run = fleet.submit(&steps(&["x"])).await;
    let dispatch = owner.expect("job.dispatch").await;
    owner.report(&dispatch, 1, status("running")).await;
    owner.expect("journal.ack").await;

    let mut other = Peer::agent(&fleet, "other").await;
    other.report(&dispatch, 2, status("success")).await;
    assert_eq!(other.expect("journal.ack").await["stop"], "disowned");
    assert_eq!(fleet.now(&run).await.status, Status::Running);
}

#[tokio::test]
async fn a_new_session_replaces_one_that_lingers() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut old = Peer::agent(&fleet, "twice").await;
    let mut new = Peer::agent(&fleet, "twice").await;
    old.expect_error("a newer connection of this agent has taken its place").await;
    assert_eq!(old.next().await, None);
    fleet.submit(&steps(&["x"])).await;
    new.expect("job.dispatch").await;
    assert_eq!(fleet.wait_for_agent("twice", AgentStatus::Online).await.active_jobs, 1);
}

#[tokio::test]
async fn an_agent_rejects_while_busy_or_draining_and_takes_a_repeat_once() {
    let fleet = Fleet::without_agent(&[]).await;
    let (agent, mut orchestrator) = real_agent(&fleet).await;
    let first = dispatch("true");
    for _ in 0..2 {
        orchestrator.send(first.clone()).await;
        assert_eq!(orchestrator.expect("job.ack").await["attemptId"], first["attemptId"]);
    }
    orchestrator.send(dispatch("true")).await;
    assert_eq!(orchestrator.expect("job.reject").await["reason"], "busy");

    agent.signal(Signal::SIGUSR1);
    while orchestrator.expect("agent.status").await["draining"] != true {}
    orchestrator.send(dispatch("true")).await;
    assert_eq!(orchestrator.expect("job.reject").await["reason"], "draining");
    assert_eq!(names_in(&fleet.path("first/journals")).len(), 1);
}

#[tokio::test]
async fn no_step_starts_before_running_is_acknowledged_without_a_stop() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_agent, mut orchestrator) = real_agent(&fleet).await;
    orchestrator.0.send(Message::text("{not json")).await.unwrap();
    let stale = dispatch("touch $OUT/stale");
    orchestrator.send(stale.clone()).await;
    assert_eq!(orchestrator.expect("job.status").await["status"], "running");
    orchestrator.send(acknowledgement(&stale, 1, Some("superseded"))).await;
    let end = orchestrator.expect("job.status").await;
    assert_eq!((&end["status"], &end["seq"]), (&json!("cancelled"), &json!(2)), "nothing came between");

    let current = dispatch("seq 50");
    orchestrator.send(current.clone()).await;
    orchestrator.expect("job.status").await;
    orchestrator.send(acknowledgement(&current, 1, None)).await;
    let chunk = orchestrator.expect("log.chunk").await;
    assert_eq!((&chunk["seq"], &chunk["stepIndex"], &chunk["lines"][49]), (&json!(4), &json!(0), &json!("50")));
    assert!(["runId", "jobId", "attemptId"].iter().all(|id| chunk[id] == current[id]));
    assert!(!fleet.out("stale").exists());
}

#[tokio::test]
async fn a_concurrency_report_is_answered_with_whether_to_proceed() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut agents = Vec::new();
    for (name, proceed) in [("holder", true), ("waiter", false)] {
        let mut agent = Peer::agent(&fleet, name).await;
        fleet.submit(&job_with(json!({"concurrency": "${{ hashFiles('*') }}"}), &["x"])).await;
        let dispatch = agent.expect("job.dispatch").await;
        agent.report(&dispatch, 1, status("running")).await;
        agent.report(&dispatch, 2, json!({"type": "job.concurrency.report", "group": "g"})).await;
        assert_eq!(agent.expect("job.concurrency.ack").await["proceed"], proceed);
        agents.push(agent);
    }
}
