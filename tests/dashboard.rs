//! What of the dashboard needs no browser: sessions, badges, draining and JSON logs. The rest is in `browser/`.

use reqwest::{Method, RequestBuilder, Response};
use sqlx::Executor;
use towline_protocol::AgentStatus;

use crate::kit::*;

const CI: &str = "on: push\njobs: {test: {runs-on: linux, steps: [{run: test ! -e broken}]}}";

async fn send(request: RequestBuilder) -> Response {
    request.send().await.unwrap()
}

fn with_cookie(fleet: &Fleet, cookie: &str, method: Method, path: &str) -> RequestBuilder {
    plain_client().request(method, format!("{}{path}", fleet.url())).header("cookie", cookie)
}

#[tokio::test]
async fn a_session_outlasts_a_restart_and_changes_nothing_without_its_pages_token() {
    let mut fleet = Fleet::without_agent(&[]).await;
    fleet.submit(&steps(&["true"])).await;
    let cookie = follow_link(&fleet.say("dashboard").await).await.unwrap();
    fleet.restart_orchestrator().await;
    let request = |method, path| with_cookie(&fleet, &cookie, method, path);
    let page = send(request(Method::GET, "/")).await;
    assert_contains(page.headers()["content-security-policy"].to_str().unwrap(), "default-src 'none'");
    let page = page.text().await.unwrap();
    let csrf = page.split("data-csrf=\"").nth(1).unwrap().split('"').next().unwrap();

    let cancel = || request(Method::POST, "/api/v1/runs/1/cancel");
    for (request, status) in [
        (cancel(), 403),
        (cancel().header("x-csrf-token", "wrong"), 403),
        (request(Method::POST, "/sign-out"), 403),
        (request(Method::GET, "/api/v1/agents/connect"), 401),
        (request(Method::POST, "/api/v1/sign-in-links").header("x-csrf-token", csrf), 403),
        (cancel().header("x-csrf-token", csrf), 202),
    ] {
        Fleet::answer::<Value>(request, status).await;
    }

    let link = fleet.say("dashboard 1").await;
    let code_as_cookie = format!("{}={}", cookie.split('=').next().unwrap(), link.trim().rsplit('=').next().unwrap());
    Fleet::answer::<Value>(with_cookie(&fleet, &code_as_cookie, Method::GET, "/api/v1/runs"), 401).await;
    fleet.database().await.execute("UPDATE sessions SET expires_at = 1").await.unwrap();
    assert_eq!(follow_link(&link).await, None);
    Fleet::answer::<Value>(request(Method::GET, "/api/v1/runs"), 401).await;
}

#[tokio::test]
async fn signing_in_leads_to_no_other_site_and_comes_from_none() {
    let fleet = Fleet::without_agent(&[]).await;
    let sign_in = |next: &str| {
        plain_client().post(format!("{}/sign-in", fleet.url())).body(format!("token={ADMIN_TOKEN}&next={next}"))
    };
    for next in ["//other.test", "https://other.test", "/%5Cother.test", "/a%0D%0Ab", "/../other", "/.%252E/other"] {
        assert_eq!(send(sign_in(next)).await.headers()["location"], "./", "{next}");
    }
    Fleet::answer::<Value>(sign_in("/").header("origin", "http://other.test"), 403).await;
    let secure = send(sign_in("/").header("x-forwarded-proto", "https")).await;
    assert_contains(secure.headers()["set-cookie"].to_str().unwrap(), "; Secure");
}

#[tokio::test]
async fn a_badge_is_public_only_where_its_repository_opts_in() {
    let (fleet, _agent) = Fleet::start().await;
    let (_forge, project) = Project::added(&fleet, CI).await;
    let badge = async |name: &str| send(fleet.http.get(format!("{}/badges/{name}", fleet.url()))).await;
    assert_eq!([badge("app.svg").await.status(), badge("none.svg").await.status()], [404, 404]);
    fleet.say("repo set app --public-badge").await;
    assert_contains(&badge("app.svg").await.text().await.unwrap(), "build: no runs");

    for script in ["true", "git checkout -qb topic; touch broken"] {
        project.sh(script);
        fleet.outcome(&fleet.deliver("push", &project.push("true")).await).await;
    }
    for (query, words) in [
        ("", "build: passing"),
        ("branch=topic&workflow=ci.yml", "ci: failing"),
        ("workflow=<a>", "&lt;a&gt;: no runs"),
    ] {
        assert_contains(&badge(&format!("app.svg?{query}")).await.text().await.unwrap(), words);
    }
    fleet.say("repo set app --public-badge=false").await;
    assert_eq!(badge("app.svg").await.status(), 404);
}

#[tokio::test]
async fn a_drained_agent_stays_so_across_restarts() {
    let (mut fleet, mut agent) = Fleet::start().await;
    fleet.say("drain first").await;
    agent.kill();
    fleet.restart_orchestrator().await;
    let _agent = fleet.agent("first", &[]).await;
    let run = fleet.submit(&steps(&["true"])).await;
    let _other = fleet.agent("other", &[]).await;
    assert_eq!(fleet.finish(&run).await.jobs[0].agent.as_deref(), Some("other"));
    fleet.wait_for_agent("first", AgentStatus::Draining).await;

    fleet.say("drain other").await;
    let run = fleet.submit(&steps(&["true"])).await;
    assert_contains(run.jobs[0].waiting_reason.as_deref().unwrap(), "draining");
    fleet.say("drain first --undo").await;
    assert_eq!(fleet.finish(&run).await.jobs[0].agent.as_deref(), Some("first"));
    Process::finished(&mut fleet.cli(&["drain", "none"]), 2).await;
}

#[tokio::test]
async fn both_servers_log_json_lines_on_request() {
    let fleet = Fleet::without_agent(&["--log-format", "json"]).await;
    let agent = fleet.agent("first", &["--log-format", "json"]).await;
    fleet.run(&steps(&["true"])).await;
    for log in [fleet.orchestrator.stderr(), agent.stderr()] {
        let lines: Vec<Value> =
            log[..log.rfind('\n').unwrap()].lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(lines.iter().all(|line| ["timestamp", "level", "message"].iter().all(|key| line[key].is_string())));
    }
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn every_page_is_rendered() {
        let fleet = Fleet::on_postgres().await;
        let _agent = fleet.agent("first", &[]).await;
        let (_forge, project) = Project::added(&fleet, CI).await;
        let (run, _) = fleet.outcome(&fleet.deliver("push", &project.push("true")).await).await;
        fleet.say("drain first").await;
        fleet.submit(&steps(&["true"])).await;
        let cookie = follow_link(&fleet.say("dashboard").await).await.unwrap();
        for (path, part) in [
            ("/?ref=trunk&path=ci.yml&agent=first", "run-1"),
            ("/runs/1", "worked"),
            (&format!("/jobs/{}?tab=summary", run.jobs[0].id), "Attempt 1 on first"),
            ("/agents", "1 waiting"),
            ("/repos", "Success"),
            ("/repos/app", "Median wait"),
            ("/start", "It has no inputs"),
            ("/secrets", "No secrets yet"),
            ("/tokens", "Revoke"),
            ("/badges/app.svg", "passing"),
            ("/metrics", "towline_queue_depth{label=\"linux\"} 1"),
        ] {
            assert_contains(&send(with_cookie(&fleet, &cookie, Method::GET, path)).await.text().await.unwrap(), part);
        }
    }
}
