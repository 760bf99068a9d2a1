//! Limits on the rate of requests.

use reqwest::{Method, RequestBuilder};

use crate::kit::*;

/// Asks until it is refused, and returns how often that was and what the refusal says.
async fn use_up(request: impl Fn() -> RequestBuilder) -> (usize, String) {
    for passed in 0..2_000 {
        let response = request().send().await.unwrap();
        if response.status() == 429 {
            assert_eq!(response.headers()["retry-after"], "1");
            return (passed, response.text().await.unwrap());
        }
    }
    panic!("no request was refused");
}

#[tokio::test]
async fn a_flood_is_refused_and_holds_up_nobody_else() {
    let mut fleet = Fleet::without_agent(&["--max-request-rate=2"]).await;
    let _agent = fleet.agent("first", &[]).await;
    let viewer = fleet.token("viewer").await.token;
    let (passed, refusal) = use_up(|| fleet.request_as(viewer.expose(), Method::GET, "runs")).await;
    assert!(passed >= 20, "{passed}");
    assert_contains(&refusal, "a token may make 2 requests a second");

    let (passed, refusal) = use_up(|| fleet.request_as("a guess", Method::GET, "runs")).await;
    assert!(passed >= 10, "{passed}");
    assert_contains(&refusal, "an address that shows no good token");
    let as_launcher = || fleet.http.get(format!("{}/launcher-api/{ADMIN_TOKEN}/nothing", fleet.url()));
    for _ in 0..3 {
        assert_ne!(as_launcher().send().await.unwrap().status(), 429);
    }
    let (passed, _) = use_up(|| fleet.http.post(format!("{}/webhooks/app", fleet.url()))).await;
    assert!(passed >= 10, "{passed}");

    assert_eq!(fleet.http.get(format!("{}/readyz", fleet.url())).send().await.unwrap().status(), 200);
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);

    fleet.restart_orchestrator().await;
    use_up(|| fleet.request_as("a guess", Method::GET, "runs")).await;
    assert_eq!(fleet.request_as(viewer.expose(), Method::GET, "runs").send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_token_loses_its_allowance_when_it_is_revoked_and_gets_no_new_one_by_a_refusal() {
    let fleet = Fleet::without_agent(&["--max-request-rate=1"]).await;
    fleet.add_repo(json!({"name": "app", "url": fleet.path("out")})).await;
    let viewer = fleet.token("viewer").await;
    let ask = || fleet.request_as(viewer.token.expose(), Method::GET, "runs");
    assert_eq!(ask().send().await.unwrap().status(), 200);
    let unsigned = || fleet.http.post(format!("{}/webhooks/app", fleet.url())).bearer_auth(viewer.token.expose());
    assert_eq!(unsigned().send().await.unwrap().status(), 401);
    let link: Value = Fleet::answer(fleet.post("sign-in-links"), 201).await;
    let cookie = follow_link(link["url"].as_str().unwrap()).await.unwrap();
    let as_cookie = format!("{}={}", cookie.split('=').next().unwrap(), viewer.token.expose());
    let refused = fleet.http.get(format!("{}/api/v1/runs", fleet.url())).header("cookie", as_cookie).send().await;
    assert_eq!(refused.unwrap().status(), 401);
    assert_contains(&use_up(unsigned).await.1, "a token may make");

    fleet.say(&format!("token revoke {}", viewer.id)).await;
    let is_strangers = async || unsigned().send().await.unwrap().text().await.unwrap().contains("shows no good token");
    until("it counts as a stranger's", is_strangers).await;
}
