//! The routes for agents that pull, as a worker in any language would use them.

use std::process::Command;

use sqlx::Executor;
use towline_protocol::AgentStatus;

use super::*;

struct Claim<'a>(&'a Fleet, Value);

impl Fleet {
    async fn claim(&self, agent: &str, run: &Run) -> Claim<'_> {
        Claim(self, Self::answer(self.claiming(agent, run), 200).await)
    }
}

impl Claim<'_> {
    async fn say(&self, route: &str, mut body: Value, status: u16) -> Value {
        body["claimId"] = self.1["claimId"].clone();
        let method = if route == "status" { Method::PUT } else { Method::POST };
        let route = format!("jobs/{}/{route}", self.1["job"]["jobId"].as_str().unwrap());
        Fleet::answer(self.0.pull(method, &route).json(&body), status).await
    }

    async fn assert_stale(&self) {
        self.say("heartbeat", json!({}), 409).await;
        self.say("messages", json!({"messages": []}), 409).await;
        for status in ["running", "success", "queued"] {
            self.say("status", json!({"status": status}), 409).await;
        }
    }
}

fn line(seq: u64, text: &str) -> Value {
    json!({"type": "log.chunk", "seq": seq, "stepIndex": 0, "lines": [text]})
}

#[tokio::test]
async fn a_worker_lists_claims_and_reports_and_its_token_is_changed_meanwhile() {
    let fleet = Fleet::without_agent(&[]).await;
    fleet.say("secret set KEY the-secret-value").await;
    let agent = fleet.puller("worker", json!({})).await;
    let waiting =
        tokio::spawn(Fleet::answer::<Value>(fleet.pull(Method::GET, &format!("agents/{agent}/jobs?wait=50")), 200));
    let other = fleet.submit(&job_with(json!({"runs-on": "gpu"}), &["true"])).await;
    let run = fleet.submit(&steps(&["echo ${{ secrets.KEY }}"])).await;
    let list = waiting.await.unwrap();
    assert_eq!((list["items"].as_array().unwrap().len(), &list["items"][0]["id"]), (1, &json!(run.jobs[0].id)));
    assert!(!list.to_string().contains("secret") && fleet.now(&run).await.revision == run.revision);
    Fleet::answer::<Value>(fleet.claiming(&agent, &other), 403).await;

    let claim = fleet.claim(&agent, &run).await;
    assert_eq!(
        (&claim.1["leaseSeconds"], &claim.1["job"]["secrets"]["KEY"]),
        (&json!(120), &json!("the-secret-value"))
    );
    assert_eq!(claim.say("status", json!({"status": "running"}), 200).await["cancel"], false);
    assert_eq!(claim.say("messages", json!({"messages": [line(1, "one"), line(2, "two")]}), 200).await["seq"], 2);
    assert_eq!(claim.say("messages", json!({"messages": [line(2, "two"), line(4, "gap")]}), 422).await["seq"], 2);
    claim.say("messages", json!({"messages": [{"type": "log.chunk"}]}), 422).await;
    claim.say("status", json!({"status": "queued"}), 409).await;

    let (claim, mut fleet) = (claim.1, fleet);
    fleet.say("token revoke agent").await;
    fleet.agent_token = fleet.token("agent").await.token.expose().to_owned();
    let claim = Claim(&fleet, claim);
    claim
        .say("messages", json!({"messages": [line(3, &"x".repeat(1_500_000)), line(4, &"y".repeat(1_500_000))]}), 200)
        .await;
    claim.say("status", json!({"status": "success", "outputs": {"a": "b"}}), 200).await;
    let run = fleet.now(&run).await;
    assert_eq!(
        (run.status, json!(run.jobs[0].outputs), run.jobs[0].agent.as_deref()),
        (Status::Success, json!({"a": "b"}), Some("worker"))
    );
    assert!(fleet.log(&run).await.starts_with("one\ntwo\nxxx"));
    claim.assert_stale().await;
}

#[tokio::test]
async fn a_claim_is_a_secret_of_one_job() {
    let fleet = Fleet::without_agent(&[]).await;
    let agent = fleet.puller("worker", json!({})).await;
    let (one, other) = (fleet.submit(&steps(&["true"])).await, fleet.submit(&steps(&["true"])).await);
    let (one, other) = (fleet.claim(&agent, &one).await.1, fleet.claim(&agent, &other).await.1);
    for id in [&other["claimId"], &one["job"]["attemptId"], &json!("")] {
        Claim(&fleet, json!({"claimId": id, "job": one["job"]})).assert_stale().await;
    }
    let mut foreign = line(1, "a");
    foreign["attemptId"] = other["job"]["attemptId"].clone();
    Claim(&fleet, one).say("messages", json!({"messages": [foreign]}), 422).await;
}

#[tokio::test]
async fn an_agent_that_takes_anothers_name_and_attempt_gets_nothing_of_its_job() {
    let (fleet, _agent) = Fleet::start().await;
    fleet.say("secret set KEY the-secret-value").await;
    let script = format!(": ${{{{ secrets.KEY }}}}; echo $TOWLINE_ATTEMPT_ID >$OUT/attempt; {WAIT_FOR_GO}");
    let run = fleet.submit(&steps(&[&script])).await;
    fleet.wait_for_out("attempt").await;
    let attempt = fleet.read_out("attempt").trim().to_owned();
    let mut own = json!({"name": "first", "labels": ["linux"], "slots": 1, "attempts": [attempt]});

    let puller: Value = Fleet::answer(fleet.pull(Method::POST, "agents").json(&own), 201).await;
    Fleet::answer::<Value>(fleet.claiming(puller["id"].as_str().unwrap(), &run), 409).await;
    let claim = json!({"claimId": puller["claims"][0]["claimId"].as_str().unwrap(), "job": {"jobId": run.jobs[0].id}});
    Claim(&fleet, claim).assert_stale().await;

    let mut peer = Peer::connect(&fleet).await;
    (own["type"], own["protocolVersion"]) = ("agent.register".into(), 1.into());
    peer.send(own).await;
    assert_eq!(peer.expect("register.ack").await["cursors"][0]["stop"], "disowned");
    fleet.open_gate("go");
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, run.jobs[0].attempt), (Status::Success, 1));
}

#[tokio::test]
async fn a_lapsed_claim_is_requeued_and_a_job_that_ran_follows_the_default_retry() {
    let fleet = Fleet::without_agent(&["--default-retry=2", "--min-lease-seconds=3"]).await;
    let agent = fleet.puller("worker", json!({"leaseSeconds": 1})).await;
    let run = fleet.submit(&steps(&["true"])).await;
    for (begins, then) in [(false, Status::Queued), (true, Status::Queued), (true, Status::Failed)] {
        let claim = fleet.claim(&agent, &run).await;
        assert_eq!(claim.1["leaseSeconds"], 3);
        if begins {
            claim.say("status", json!({"status": "running"}), 200).await;
        }
        fleet.wait_for_job(&run, then).await;
        claim.assert_stale().await;
    }
    assert_eq!(ending(&fleet.now(&run).await), (Status::Failed, Some(ExitReason::AgentLost)));
    fleet.wait_for_agent("worker", AgentStatus::Offline).await;
    Fleet::answer::<Value>(fleet.pull(Method::GET, &format!("agents/{agent}/jobs")), 200).await;
    fleet.wait_for_agent("worker", AgentStatus::Online).await;
}

#[tokio::test]
async fn a_draining_worker_that_was_away_comes_back_draining() {
    let fleet = Fleet::without_agent(&["--min-lease-seconds=3"]).await;
    let agent = fleet.puller("worker", json!({"leaseSeconds": 1, "draining": true})).await;
    fleet.submit(&steps(&["true"])).await;
    fleet.wait_for_agent("worker", AgentStatus::Offline).await;
    let jobs: Value = Fleet::answer(fleet.pull(Method::GET, &format!("agents/{agent}/jobs")), 200).await;
    assert_eq!(jobs["items"], json!([]));
    fleet.wait_for_agent("worker", AgentStatus::Draining).await;
}

#[tokio::test]
async fn a_heartbeat_writes_no_job_and_tells_of_a_cancel_and_of_a_requeue() {
    let fleet = Fleet::without_agent(&[]).await;
    let (agent, run) = (fleet.puller("worker", json!({})).await, fleet.submit(&steps(&["true"])).await);
    let claim = fleet.claim(&agent, &run).await;
    claim.say("status", json!({"status": "running"}), 200).await;
    let mut database = fleet.database().await;
    database
        .execute("CREATE TRIGGER guard BEFORE UPDATE ON jobs BEGIN SELECT RAISE(ABORT, 'written'); END")
        .await
        .unwrap();
    assert_eq!(claim.say("heartbeat", json!({}), 200).await["cancel"], false);
    database.execute("DROP TRIGGER guard").await.unwrap();

    tokio::join!(claim.say("heartbeat", json!({"wait": 50}), 409), fleet.say("requeue 1"));
    claim.assert_stale().await;
    let claim = fleet.claim(&agent, &run).await;
    fleet.cancel(&run, false).await;
    assert_eq!(claim.say("heartbeat", json!({}), 200).await["cancel"], true);
    claim.say("status", json!({"status": "success"}), 200).await;
    assert_eq!(fleet.now(&run).await.status, Status::Cancelled);
    Process::finished(&mut fleet.cli(&["requeue", "1"]), 2).await;
}

#[tokio::test]
async fn held_requests_have_a_limit_and_a_drained_agent_gets_nothing() {
    let fleet = Fleet::without_agent(&["--max-held-requests=1"]).await;
    let agent = fleet.puller("worker", json!({})).await;
    let list = |wait: u32| fleet.pull(Method::GET, &format!("agents/{agent}/jobs?wait={wait}"));
    let (refused, _, held) = futures_util::future::select_all([list(50), list(50)].map(|it| Box::pin(it.send()))).await;
    assert_eq!(refused.unwrap().status(), 429);
    Fleet::answer::<Value>(list(0), 200).await;
    let run = fleet.submit(&steps(&["true"])).await;
    assert_eq!(held.into_iter().next().unwrap().await.unwrap().status(), 200);
    fleet.say("drain worker").await;
    assert_eq!(Fleet::answer::<Value>(list(0), 200).await["items"], json!([]));
    Fleet::answer::<Value>(fleet.claiming(&agent, &run), 409).await;
}

#[tokio::test]
async fn of_sixty_four_claimants_one_wins_each_job() {
    sixty_four_race_for_each_of_two_hundred_jobs(&[&Fleet::without_agent(&[]).await]).await;
}

#[tokio::test]
async fn the_worker_of_shell_and_curl_runs_fails_and_cancels_jobs() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut worker: Command = towline_at(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/worker.sh").as_ref());
    let _worker = Process::start(
        worker.env("TOWLINE_URL", fleet.url()).env("TOWLINE_TOKEN", &fleet.agent_token).env("OUT", fleet.out("")),
    );
    let job = |scripts| job_with(json!({"runs-on": "shell"}), scripts);
    let (run, log) = fleet.run(&job(&["echo \"one $TOWLINE_TOKEN\"", "echo two"])).await;
    assert_eq!((run.status, &*log), (Status::Success, "one \ntwo\n"));
    assert_eq!(fleet.run(&job(&["false", "true"])).await.0.status, Status::Failed);
    let run = fleet.submit(&job(&["echo $$ >$OUT/pids; sleep 600"])).await;
    fleet.wait_for_out("pids").await;
    assert_eq!(fleet.finish(&fleet.cancel(&run, false).await).await.status, Status::Cancelled);
    assert!(alive(&fleet.out("pids")).is_empty());
}
