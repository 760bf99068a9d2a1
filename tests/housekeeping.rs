//! Finding runs, deleting them, and the queue's fairness and time to live.

use reqwest::Method;

use crate::kit::*;

async fn numbers(fleet: &Fleet, query: &str) -> Vec<u64> {
    fleet.list::<Run>(&format!("runs?{query}")).await.iter().map(|run| run.number).collect()
}

async fn submit_for(fleet: &Fleet, repo: &str, workflow: &Value) -> Run {
    Fleet::answer(fleet.post("runs").json(&json!({"repo": repo, "workflow": workflow.to_string()})), 201).await
}

#[tokio::test]
async fn runs_are_listed_by_repository_status_trigger_agent_and_time_in_pages() {
    let (fleet, _agent) = Fleet::start().await;
    let _other = fleet.agent("other", &["--label=other"]).await;
    let (_forge, project) =
        Project::added(&fleet, "on: push\njobs: {a: {runs-on: other, steps: [run: 'false']}}").await;
    fleet.run(&steps(&["true"])).await;
    let (second, _) = fleet.outcome(&fleet.deliver("push", &project.push("true")).await).await;
    fleet.finish(&submit_for(&fleet, "app", &steps(&["true"])).await).await;
    for (query, expected) in [
        ("repo=app", &[3, 2][..]),
        ("trigger=webhook", &[2]),
        ("trigger=manual&status=success&repo=app", &[3]),
        ("agent=other", &[2]),
        ("agent=first&limit=1", &[3]),
        ("agent=first&limit=1&cursor=3", &[1]),
        (&format!("since={}", second.created_at), &[3, 2]),
        (&format!("until={}", second.created_at), &[1]),
        ("until=2020-01-01", &[]),
    ] {
        assert_eq!(numbers(&fleet, query).await, expected, "{query}");
    }
    Fleet::answer::<Value>(fleet.get("runs?since=yesterday"), 400).await;
    assert_contains(&fleet.say("runs --since 1h --trigger webhook --agent other").await, "app trunk");
}

#[tokio::test]
async fn a_run_is_deleted_with_its_logs_by_hand_by_count_and_by_age() {
    let (mut fleet, _agent) = Fleet::start().await;
    let waiting = fleet.submit(&job_with(json!({"runs-on": "nobody"}), &["true"])).await;
    let (large, _) = fleet.run(&steps(&["head -c 200000 /dev/urandom | base64"])).await;
    let blobs = |fleet: &Fleet| run_in(&fleet.path("orchestrator/blobs"), "find . -name '*.zst'");
    until("its log is a blob", async || !blobs(&fleet).is_empty()).await;
    Fleet::answer::<Value>(fleet.request_as(ADMIN_TOKEN, Method::DELETE, "runs/1"), 409).await;
    fleet.say("delete 2").await;
    Fleet::answer::<Value>(fleet.get(&format!("jobs/{}/log", large.jobs[0].id)), 404).await;
    until("its blob is gone", async || blobs(&fleet).is_empty()).await;

    for repo in ["rare", "busy", "busy", "busy"] {
        fleet.finish(&submit_for(&fleet, repo, &steps(&["true"])).await).await;
    }
    for (flag, kept) in [("--keep-runs=2", &[6, 5, 3, 1][..]), ("--keep-runs-for=1d", &[6, 3, 1])] {
        let two_days_ago = "UPDATE runs SET finished_at = finished_at - 172800000 WHERE number = 5";
        sqlx::query(two_days_ago).execute(&mut fleet.database().await).await.unwrap();
        fleet.add_flag(flag);
        fleet.restart_orchestrator().await;
        until(flag, async || numbers(&fleet, "").await == kept).await;
    }
    assert_eq!(fleet.now(&waiting).await.status, Status::Queued);
}

#[tokio::test]
async fn a_job_that_nobody_takes_expires_and_counts_as_a_failure() {
    let fleet = Fleet::without_agent(&["--queue-ttl=1s"]).await;
    let workflow = "jobs: {a: {runs-on: nobody, steps: [run: x]}, b: {runs-on: nobody, needs: a, steps: [run: x]}}";
    let run = fleet.finish(&fleet.submit_yaml(workflow).await).await;
    assert_eq!(
        (run.status, statuses(&run).as_str(), error_of(&run)),
        (Status::Expired, "expired skipped", "no agent took it within 1s")
    );
}

#[tokio::test]
async fn a_noisy_repository_does_not_starve_the_others() {
    let fleet = Fleet::without_agent(&[]).await;
    let legs = |count: usize| {
        job_with(
            json!({"strategy": {"matrix": {"n": (0..count).collect::<Vec<_>>()}}}),
            &["printf %s $GITHUB_REPOSITORY >>$OUT/order"],
        )
    };
    let noisy = submit_for(&fleet, "N", &legs(8)).await;
    submit_for(&fleet, "a", &legs(2)).await;
    submit_for(&fleet, "b", &legs(1)).await;
    let _agent = fleet.agent("first", &[]).await;
    fleet.finish(&noisy).await;
    assert_eq!(fleet.read_out("order"), "NabNaNNNNNN");
}

#[tokio::test]
async fn jobs_that_go_out_together_take_turns_and_fill_only_the_free_slots() {
    let fleet = Fleet::without_agent(&[]).await;
    for repo in ["N", "N", "N", "N", "N", "a", "a", "a", "b"] {
        submit_for(&fleet, repo, &steps(&["x"])).await;
    }
    let mut agent = Peer::connect(&fleet).await;
    agent
        .send(json!({"type": "agent.register", "protocolVersion": 1, "name": "x", "labels": ["linux"], "slots": 6}))
        .await;
    let mut dispatches = Vec::new();
    for _ in 0..6 {
        dispatches.push(agent.expect("job.dispatch").await);
    }
    assert_eq!(json!(dispatches.iter().map(|it| &it["runNumber"]).collect::<Vec<_>>()), json!([1, 6, 9, 2, 7, 3]));
    assert_eq!(fleet.wait_for_agent("x", towline_protocol::AgentStatus::Online).await.active_jobs, 6);

    agent.report(&dispatches[0], 1, json!({"type": "job.status", "status": "success"})).await;
    assert_eq!(agent.expect("job.dispatch").await["runNumber"], 8);
}
