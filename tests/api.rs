//! The HTTP API: its shapes, its tokens and its answers to bad input.

use reqwest::Method;
use towline_protocol::AgentStatus;

use crate::kit::*;

fn has_keys(object: &Value, keys: &str) -> bool {
    keys.split(' ').all(|key| object.get(key).is_some())
}

#[tokio::test]
async fn runs_jobs_steps_and_agents_have_their_documented_fields() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, _) = fleet.run(&steps(&["true"])).await;
    let shown: Value = Fleet::answer(fleet.get(&format!("runs/{}", run.id)), 200).await;
    assert!(has_keys(&shown, "id number status trigger ref sha createdAt startedAt finishedAt jobs"), "{shown}");
    let job = &shown["jobs"][0];
    assert!(has_keys(job, "id name status exitReason error attempt agent outputs steps"), "{job}");
    assert!(has_keys(&job["steps"][0], "index name status exitCode durationMs"), "{job}");
    assert_eq!([&shown["trigger"], &job["exitReason"], &job["agent"]], ["manual", "success", "first"]);
    assert_eq!(run.id.to_string().parse::<uuid::Uuid>().unwrap().get_version_num(), 7);

    let agents: Value = Fleet::answer(fleet.get("agents"), 200).await;
    assert!(has_keys(&agents, "items next") && has_keys(&agents["items"][0], "id name labels slots activeJobs status"));
    let log = fleet.get(&format!("jobs/{}/log", run.jobs[0].id)).send().await.unwrap();
    assert_eq!(log.headers()["content-type"], "text/plain; charset=utf-8");
}

#[tokio::test]
async fn lists_come_newest_first_in_pages_and_a_run_answers_to_its_number_or_prefix() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut runs = Vec::new();
    for _ in 0..5 {
        runs.push(fleet.submit(&steps(&["true"])).await);
    }
    assert_eq!(fleet.cancel(&runs[1], false).await.status, Status::Cancelled);
    let page = async |query: &str| {
        let page: Value = Fleet::answer(fleet.get(&format!("runs?{query}")), 200).await;
        json!([page["items"].as_array().unwrap().iter().map(|run| &run["number"]).collect::<Vec<_>>(), page["next"]])
    };
    assert_eq!(page("limit=3&repo=&status=").await, json!([[5, 4, 3], "3"]));
    assert_eq!(page("limit=2&cursor=3").await, json!([[2, 1], null]));
    assert_eq!(page("status=cancelled").await, json!([[2], null]));

    for reference in ["3", &runs[2].id.to_string()[..32]] {
        let run: Run = Fleet::answer(fleet.get(&format!("runs/{reference}?wait=0.05")), 200).await;
        assert_eq!((run.id, run.status), (runs[2].id, Status::Queued));
    }
    Fleet::answer::<Value>(fleet.get("runs/0"), 409).await;
}

#[tokio::test]
async fn a_repeated_idempotency_key_gives_the_same_run() {
    let fleet = Fleet::without_agent(&[]).await;
    let submit = |script| {
        fleet.post("runs").header("Idempotency-Key", "k").json(&json!({"workflow": steps(&[script]).to_string()}))
    };
    let (first, again): (Run, Run) = (Fleet::answer(submit("a"), 201).await, Fleet::answer(submit("a"), 201).await);
    assert_eq!(first.id, again.id);
    Fleet::answer::<Value>(submit("b"), 422).await;
}

#[tokio::test]
async fn each_route_needs_its_role() {
    let fleet = Fleet::without_agent(&[]).await;
    let run = fleet.submit(&steps(&["true"])).await;
    let job = run.jobs[0].id;
    let routes = [
        (Method::GET, "runs".to_owned(), "viewer operator admin"),
        (Method::GET, "runs/1".to_owned(), "viewer operator admin"),
        (Method::GET, format!("jobs/{job}"), "viewer operator admin"),
        (Method::GET, format!("jobs/{job}/log"), "viewer operator admin"),
        (Method::GET, format!("jobs/{job}/log/records"), "viewer operator admin"),
        (Method::GET, format!("jobs/{job}/log/lines"), "viewer operator admin"),
        (Method::GET, format!("jobs/{job}/log/search"), "viewer operator admin"),
        (Method::GET, "../../metrics".to_owned(), "viewer operator admin"),
        (Method::POST, "sign-in-links".to_owned(), "viewer operator admin"),
        (Method::GET, "agents".to_owned(), "viewer operator admin"),
        (Method::PUT, "agents/none/drain".to_owned(), "operator admin"),
        (Method::POST, "runs".to_owned(), "operator admin"),
        (Method::POST, "runs/1/cancel".to_owned(), "operator admin"),
        (Method::POST, "runs/1/rerun".to_owned(), "operator admin"),
        (Method::GET, "secrets".to_owned(), "operator admin"),
        (Method::GET, "variables".to_owned(), "operator admin"),
        (Method::PUT, "secrets/A".to_owned(), "admin"),
        (Method::DELETE, "variables/A".to_owned(), "admin"),
        (Method::GET, "tokens".to_owned(), "admin"),
        (Method::POST, "tokens".to_owned(), "admin"),
        (Method::DELETE, "tokens/none".to_owned(), "admin"),
        (Method::GET, "repos".to_owned(), "viewer operator admin"),
        (Method::GET, "schedules".to_owned(), "viewer operator admin"),
        (Method::GET, "deliveries".to_owned(), "viewer operator admin"),
        (Method::GET, "events?after=x".to_owned(), "viewer operator admin"),
        (Method::POST, "runs/1/approve".to_owned(), "operator admin"),
        (Method::DELETE, "runs/99".to_owned(), "operator admin"),
        (Method::POST, "deliveries/none/replay".to_owned(), "operator admin"),
        (Method::PUT, "repos/none/disabled/ci.yml".to_owned(), "operator admin"),
        (Method::POST, "repos".to_owned(), "admin"),
        (Method::PATCH, "repos/none".to_owned(), "admin"),
        (Method::DELETE, "repos/none".to_owned(), "admin"),
        (Method::GET, "webhooks".to_owned(), "admin"),
        (Method::POST, "webhooks".to_owned(), "admin"),
        (Method::GET, "runs/1/artifacts".to_owned(), "viewer operator admin"),
        (Method::GET, "artifacts/none".to_owned(), "viewer operator admin"),
        (Method::POST, "overlays".to_owned(), "operator admin"),
        (Method::GET, "agents/connect".to_owned(), "agent admin"),
    ];
    for role in ["admin", "operator", "viewer", "agent"] {
        let token = fleet.token(role).await.token;
        for (method, route, allowed) in &routes {
            let status =
                fleet.request_as(token.expose(), method.clone(), route).send().await.unwrap().status().as_u16();
            assert_eq!((status != 403, status != 401), (allowed.contains(role), true), "{role}: {method} {route}");
        }
    }
    for (method, route, _) in routes {
        Fleet::answer::<Value>(fleet.request_as("unknown", method.clone(), &route), 401).await;
        Fleet::answer::<Value>(fleet.http.request(method, format!("{}/api/v1/{route}", fleet.url())), 401).await;
    }
    assert_eq!(fleet.http.get(format!("{}/healthz", fleet.url())).send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn no_token_is_stored_or_logged_in_the_clear() {
    let (mut fleet, agent) = Fleet::start().await;
    fleet.run(&steps(&["true"])).await;
    let listed: Value = Fleet::answer(fleet.get("tokens"), 200).await;
    fleet.orchestrator.kill();
    let data = fleet.path("orchestrator");
    let files = names_in(&data).into_iter().filter_map(|name| std::fs::read(data.join(name)).ok());
    let stored: String = files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect();
    assert!(stored.contains("first"), "the database was read");
    for text in [stored, listed.to_string(), fleet.orchestrator.stdout(), fleet.orchestrator.stderr(), agent.stderr()] {
        assert!(!text.contains(ADMIN_TOKEN) && !text.contains(&fleet.agent_token));
    }
}

#[tokio::test]
async fn revoking_a_token_closes_its_connections() {
    let (fleet, mut agent) = Fleet::start().await;
    Process::finished(&mut fleet.cli(&["token", "revoke", "agent"]), 0).await;
    agent.wait_for("the agent's token was revoked").await;
    agent.wait_for("it refused the token").await;
    fleet.wait_for_agent("first", AgentStatus::Offline).await;
    assert!(agent.is_running(), "it keeps trying");

    let (viewer, run) = (fleet.token("viewer").await, fleet.submit(&steps(&["true"])).await);
    let waiting = fleet.request_as(viewer.token.expose(), Method::GET, &format!("runs/{}?wait=3600", run.id));
    let revoke = async { Process::finished(&mut fleet.cli(&["token", "revoke", &viewer.id.to_string()]), 0).await };
    tokio::join!(Fleet::answer::<Value>(waiting, 401), revoke);
}

#[tokio::test]
async fn bad_input_gets_a_problem_that_names_the_cause_and_harms_nothing() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, _) = fleet.run(&steps(&["true"])).await;
    let job = run.jobs[0].id;
    let workflow = |text: &str| fleet.post("runs").json(&json!({"workflow": text, "path": "ci.yml"}));
    let needing =
        |needs: &str| workflow(&format!("jobs:\n  a:\n    needs: {needs}\n    runs-on: x\n    steps: [{{run: x}}]"));
    for (request, status, cause) in [
        (workflow("jobs:\n  a: b: c"), 422, "ci.yml:2:7: invalid YAML"),
        (needing("b"), 422, "ci.yml:3:12: the job `a` needs `b`, but there is no such job"),
        (needing("a"), 422, "ci.yml:2:3: no job can start: these jobs need each other in a cycle: a → a"),
        (workflow(&"#".repeat(600_000)), 422, "larger than 524288 bytes"),
        (fleet.post("runs").body(vec![b' '; (2 << 20) + 1]), 413, "for most is 2097152 bytes"),
        (fleet.post("runs").body("{"), 400, "EOF while parsing"),
        (fleet.post("runs").body(b"{\"workflow\": \"\xff\"}".to_vec()), 400, "invalid unicode"),
        (fleet.post("runs"), 422, "a run needs a `workflow`"),
        (fleet.post("runs").json(&json!({"workflow": 7})), 422, "workflow: invalid type"),
        (fleet.post("runs").json(&json!({"workflow": "", "ref": "a\0"})), 422, "`ref` contains a control character"),
        (fleet.post("tokens").json(&json!({"name": "a", "role": "root"})), 422, "unknown variant `root`"),
        (fleet.post("tokens").json(&json!({"name": " ", "role": "agent"})), 422, "`name` is empty"),
        (fleet.get("runs?status=green"), 400, "`green` is not one of pending, queued"),
        (fleet.get("runs?limit=many"), 400, "limit"),
        (fleet.get("runs/99"), 404, "there is no run 99"),
        (fleet.get("runs/%00'%20OR%201=1"), 404, "there is no run"),
        (fleet.get(&format!("jobs/{job}/log?step=1")), 404, "there is no step 1"),
        (fleet.get(&format!("jobs/{job}/log?attempt=2")), 404, "there is no attempt 2"),
        (fleet.get(&format!("jobs/{job}/log/records?cursor=x")), 400, "`cursor`"),
        (fleet.get("nothing"), 404, "there is no route /api/v1/nothing"),
        (fleet.post("agents"), 405, "does not take POST"),
    ] {
        let response = request.send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "application/problem+json");
        let problem: Value = response.json().await.unwrap();
        assert_eq!(problem["status"], status, "{problem}");
        assert_contains(problem["detail"].as_str().unwrap(), cause);
    }
    for wait in ["NaN", "-1", "inf"] {
        Fleet::answer::<Run>(fleet.get(&format!("runs/1?wait={wait}")), 200).await;
    }
    let (next, _) = fleet.run(&steps(&["true"])).await;
    assert_eq!((next.number, next.status), (2, Status::Success));
}
