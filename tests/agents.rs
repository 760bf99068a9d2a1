//! Which agent gets which job, and how an agent joins, drains and leaves.

use towline_protocol::{AgentStatus, SandboxKind};

use crate::kit::*;

const HELD: &str = "echo ready; until [ -e $OUT/go ]; do sleep 0.02; done";

async fn waiting_reason(fleet: &Fleet, run: &Run) -> String {
    fleet.now(run).await.jobs[0].waiting_reason.clone().unwrap()
}

#[tokio::test]
async fn a_job_waits_for_its_labels_says_so_and_holds_up_no_other() {
    let (fleet, _plain) = Fleet::start().await;
    let special = fleet.submit(&job_with(json!({"runs-on": ["self-hosted", "GPU"]}), &["true"])).await;
    assert_eq!(fleet.run(&steps(&["true"])).await.0.jobs[0].agent.as_deref(), Some("first"));
    assert_eq!(waiting_reason(&fleet, &special).await, "no online agent has the label gpu");

    let _special = fleet.agent("second", &["--label", "gpu"]).await;
    assert_eq!(fleet.finish(&special).await.jobs[0].agent.as_deref(), Some("second"));
    let labels = fleet.wait_for_agent("second", AgentStatus::Online).await.labels;
    assert!(
        ["gpu", "linux", "self-hosted", std::env::consts::ARCH].iter().all(|label| labels.contains(&label.to_string()))
    );
}

#[tokio::test]
async fn an_agent_runs_as_many_jobs_at_once_as_it_has_slots() {
    for (flags, slots) in [(&[][..], 1), (&["--slots", "3"], 3)] {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = fleet.agent("first", flags).await;
        for _ in 0..slots {
            fleet.wait_for_log(&fleet.submit(&steps(&[HELD])).await, "ready").await;
        }
        let extra = fleet.submit(&steps(&["test -e $OUT/go"])).await;
        assert_eq!(waiting_reason(&fleet, &extra).await, "every agent that can run it is busy");
        assert_eq!(fleet.wait_for_agent("first", AgentStatus::Online).await.active_jobs, slots);
        fleet.open_gate("go");
        let extra = fleet.finish(&extra).await;
        assert_eq!((extra.status, extra.jobs[0].attempt), (Status::Success, 1));
    }
}

#[tokio::test]
async fn many_jobs_on_several_agents_each_run_once() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agents = (fleet.agent("first", &["--slots=3"]).await, fleet.agent("second", &["--slots=2"]).await);
    let workflows: Vec<_> = (1..=60).map(|n| steps(&[&format!("echo {n} | tee -a $OUT/ran")])).collect();
    let finished = futures_util::future::join_all(workflows.iter().map(|workflow| fleet.run(workflow))).await;
    assert_eq!(finished.into_iter().map(|(_, log)| log).collect::<String>(), numbered_output(60));
    assert_eq!(fleet.read_out("ran").lines().count(), 60);
}

#[tokio::test]
async fn a_job_starts_after_what_it_needs_and_is_skipped_after_a_failure() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=4"]).await;
    let job = |needs: &[&str], run: &str| json!({"needs": needs, "runs-on": "linux", "steps": [{"run": run}]});
    let jobs = json!({"a": job(&[], HELD), "b": job(&["a"], "test -e $OUT/go"), "c": job(&["b"], "false"), "d": job(&["a", "c"], "true")});
    let run = fleet.submit(&json!({"jobs": jobs})).await;
    assert_eq!(run.jobs[3].waiting_reason.as_deref(), Some("it needs a, c"));
    fleet.wait_for_log(&run, "ready").await;
    fleet.open_gate("go");
    let run = fleet.finish(&run).await;
    let statuses: Vec<_> = run.jobs.iter().map(|job| job.status).collect();
    assert_eq!(
        (run.status, statuses),
        (Status::Failed, vec![Status::Success, Status::Success, Status::Failed, Status::Skipped])
    );
}

#[tokio::test]
async fn sigusr1_and_sigterm_let_the_job_finish_and_take_no_other() {
    for signal in [Signal::SIGUSR1, Signal::SIGTERM] {
        let (fleet, mut agent) = Fleet::start().await;
        let (held, next) = (fleet.submit(&steps(&[HELD])).await, fleet.submit(&steps(&["true"])).await);
        fleet.wait_for_log(&held, "ready").await;
        agent.signal(signal);
        fleet.wait_for_agent("first", AgentStatus::Draining).await;
        assert_eq!(waiting_reason(&fleet, &next).await, "every agent that can run it is draining");
        fleet.open_gate("go");
        assert_eq!(agent.exit_code().await, Some(0));
        assert_eq!((fleet.now(&held).await.status, fleet.now(&next).await.status), (Status::Success, Status::Queued));
        fleet.wait_for_agent("first", AgentStatus::Offline).await;
    }
}

#[tokio::test]
async fn a_second_sigterm_cancels_the_job() {
    let (fleet, mut agent) = Fleet::start().await;
    let run =
        fleet.submit(&steps(&["trap 'echo CLEAN; exit' TERM; echo ready; while :; do sleep 0.05 & wait; done"])).await;
    fleet.wait_for_log(&run, "ready").await;
    agent.signal(Signal::SIGTERM);
    agent.wait_for("Draining").await;
    agent.signal(Signal::SIGTERM);
    assert_eq!(agent.exit_code().await, Some(0));
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, error_of(&run)), (Status::Cancelled, "the agent `first` was shut down"));
    assert_eq!(fleet.log(&run).await, "ready\nCLEAN\n");
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn an_ephemeral_or_firecracker_agent_takes_one_job_and_exits() {
    let settings = [
        ("TOWLINE_EPHEMERAL", "1", SandboxKind::BareMetal),
        ("TOWLINE_EXECUTION_MODE", "firecracker", SandboxKind::Firecracker),
    ];
    for (variable, value, sandbox) in settings {
        let fleet = Fleet::without_agent(&[]).await;
        let (taken, left) = (fleet.submit(&steps(&["true"])).await, fleet.submit(&steps(&["true"])).await);
        Process::finished(fleet.agent_command("first").arg("--slots=2").env(variable, value), 0).await;
        let taken = fleet.now(&taken).await;
        assert_eq!((taken.status, taken.jobs[0].context.as_ref().unwrap().sandbox), (Status::Success, sandbox));
        assert_eq!(fleet.now(&left).await.status, Status::Queued);
    }
}

#[tokio::test]
async fn the_health_port_tells_how_the_agent_is() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let health = own_address();
    let _agent = fleet.agent("first", &["--health-listen", &health.to_string()]).await;
    fleet.wait_for_log(&fleet.submit(&steps(&[HELD])).await, "ready").await;
    let http = fleet.http.clone();
    let status = async |route| http.get(format!("http://{health}/{route}")).send().await.unwrap().status().as_u16();
    assert_eq!((status("readyz").await, fleet.agent_metric(health, "active_jobs").await), (200, 1));
    fleet.orchestrator.kill();
    until("it is not ready", async || status("readyz").await == 503).await;
    assert_eq!((status("healthz").await, fleet.agent_metric(health, "connected").await), (200, 0));
}

#[tokio::test]
async fn agent_and_client_speak_tls_and_only_to_a_server_that_they_trust() {
    let fleet = Fleet::without_agent(&[]).await;
    let ((relay, certificate), (_, another)) =
        (Relay::with_tls(fleet.address).await, Relay::with_tls(fleet.address).await);
    let trusting = |mut command: std::process::Command, certificate: &str| {
        let file = fleet.path(&format!("{}.pem", uuid::Uuid::now_v7()));
        std::fs::write(&file, certificate).unwrap();
        Process::start(command.env("TOWLINE_URL", &relay.url).env("SSL_CERT_FILE", file))
    };
    trusting(fleet.agent_command("wary"), &another).wait_for("invalid peer certificate").await;

    let _agent = trusting(fleet.agent_command("first"), &certificate);
    fleet.submit(&steps(&["seq 100000"])).await;
    let mut viewer = trusting(fleet.cli(&["logs", "-f"]), &certificate);
    assert_eq!(viewer.exit_code().await, Some(0));
    assert_same_log(&viewer.stdout(), &numbered_output(100_000));
}

#[tokio::test]
async fn a_mistake_at_the_start_ends_the_agent_with_its_cause() {
    let (fleet, _agent) = Fleet::start().await;
    let viewer = fleet.token("viewer").await;
    for (name, token, cause) in [
        ("second", "wrong", "it refused the token"),
        ("second", viewer.token.expose(), "it refused the token"),
        ("first", &fleet.agent_token, "another agent is using the data folder"),
    ] {
        assert_contains(
            &Process::finished(fleet.agent_command(name).env("TOWLINE_TOKEN", token), 3).await.stderr(),
            cause,
        );
    }
}
