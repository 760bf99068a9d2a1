//! Commit statuses: each reaches a final state, whatever ends its run and whatever the forge does.

use std::time::{Duration, SystemTime};

use towline_protocol::api::Repo;

use crate::kit::*;

fn job(keys: &str) -> String {
    format!("on: push\njobs: {{a: {{runs-on: linux, {keys}}}}}")
}

async fn every_ending(forge_name: &str, expected: [&str; 5]) {
    let fleet = Fleet::without_agent(&["--queue-ttl=4s"]).await;
    let _agent = fleet.agent("first", &[]).await;
    let (forge, project) = Project::added(&fleet, "").await;
    fleet.say(&format!("repo set app --forge {forge_name}")).await;
    let long_name = format!("name: '🚀 {}', steps: [run: 'false']", "x".repeat(200));
    let workflows = [
        job(&long_name),
        job("if: false, steps: [run: 'true']"),
        job("steps: [run: sleep 600]"),
        "on: push\njobs: 1".to_owned(),
        job("steps: []").replace("linux", "nobody"),
    ];
    for (workflow, expected) in workflows.into_iter().zip(expected) {
        project.workflow("ci.yml", &workflow);
        forge.api().failures.push_back(500);
        let run = fleet.run_of(&fleet.deliver("push", &project.push("true")).await).await;
        if workflow.contains("sleep") {
            fleet.cancel(&fleet.wait_for_job(&run, Status::Running).await, true).await;
        }
        assert_eq!(forge.states(&project.head(), expected.split(' ').count()).await.join(" "), expected, "{workflow}");
    }
}

#[tokio::test]
async fn every_ending_reaches_github_in_order_although_it_fails_once() {
    every_ending("github", ["pending failure", "success", "pending error", "failure", "pending error"]).await;
}

#[tokio::test]
async fn every_ending_reaches_gitlab_in_order_although_it_fails_once() {
    every_ending(
        "gitlab",
        ["pending running failed", "success", "pending running canceled", "failed", "pending failed"],
    )
    .await;
}

#[tokio::test]
async fn every_ending_reaches_forgejo_in_order_although_it_fails_once() {
    every_ending("forgejo", ["pending failure", "success", "pending error", "failure", "pending error"]).await;
}

#[tokio::test]
async fn a_forks_run_that_is_declined_ends_its_check() {
    let fleet = Fleet::without_agent(&[]).await;
    let (forge, project) = Project::added(&fleet, &job("steps: [run: 'true']").replace("push", "pull_request")).await;
    let pull = project.pull_request("true", "opened", "stranger/app");
    let run = fleet.run_of(&fleet.deliver("pull_request", &pull).await).await;
    assert!(run.awaits_approval);
    forge.states(&project.head(), 1).await;
    forge.api().failures.push_back(500);
    fleet.cancel(&run, false).await;
    assert_eq!(forge.states(&project.head(), 2).await, ["pending", "error"]);
}

#[tokio::test]
async fn the_outbox_waits_out_a_rate_limit_and_a_restart_and_drops_only_what_is_refused_for_good() {
    let (mut fleet, _agent) = Fleet::start().await;
    let (forge, project) = Project::added(&fleet, &job("steps: [run: 'true']")).await;
    let repo = async |fleet: &Fleet| Fleet::answer::<Repo>(fleet.get("repos/app"), 200).await;
    forge.api().limited_until = Some(SystemTime::now() + Duration::from_secs(6));
    let mut commits = Vec::new();
    for _ in 0..3 {
        fleet.outcome(&fleet.deliver("push", &project.push("true")).await).await;
        commits.push(project.head());
        until("the limit is known", async || {
            repo(&fleet).await.status_error.is_some() || !forge.api().statuses.is_empty()
        })
        .await;
    }
    fleet.restart_orchestrator().await;
    for sha in &commits {
        let mut states = eventually("it is green", async || {
            Some(forge.states(sha, 2).await).filter(|it| it.contains(&"success".into()))
        })
        .await;
        states.dedup();
        assert_eq!(states, ["pending", "success"]);
    }
    assert!(forge.api().requests_over_limit <= 2, "one status, and the poll that follows a first webhook");

    until("all is sent", async || repo(&fleet).await.status_error.is_none()).await;
    sqlx::query("DELETE FROM statuses").execute(&mut fleet.database().await).await.unwrap();
    forge.api().failures.push_back(422);
    fleet.deliver("push", &project.push("true")).await;
    assert_eq!(forge.states(&project.head(), 1).await, ["success"]);
}

#[tokio::test]
async fn a_removed_repository_fails_its_queued_job_and_still_ends_its_check() {
    let fleet = Fleet::without_agent(&[]).await;
    let (forge, project) = Project::added(&fleet, &job("steps: [run: 'true']")).await;
    let orphan = fleet.run_of(&fleet.deliver("push", &project.push("true")).await).await;
    let other = fleet.submit(&steps(&["true"])).await;
    fleet.say("repo remove app").await;
    let _agent = fleet.agent("first", &[]).await;
    assert_eq!(error_of(&fleet.finish(&orphan).await), "its repository app was removed");
    assert_eq!(fleet.finish(&other).await.status, Status::Success);
    assert_eq!(forge.states(&project.head(), 2).await, ["pending", "failure"]);
}

#[tokio::test]
async fn a_github_app_clones_and_reports_with_a_token_made_for_each() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let forge = Forge::start().await;
    let project = Project::at(&forge, "acme/app");
    project.workflow("ci.yml", job("steps: [run: cat version]"));
    let push = project.push("echo 1 >version");
    run_in(
        &fleet.path(""),
        "openssl genrsa -traditional -out app.pem 2048; openssl rsa -in app.pem -RSAPublicKey_out -outform DER -out app.der",
    );
    forge.api().app_key = Some(std::fs::read(fleet.path("app.der")).unwrap());
    let add = ["repo", "add", &project.url, "--app-id=41", "--app-key=app.pem", "--webhook-secret", WEBHOOK_SECRET];
    assert_contains(
        &Process::finished(&mut fleet.cli(&add), 0).await.stderr(),
        "cannot get a token of the GitHub App: the answer was 401",
    );
    assert_contains(&fleet.say("repo set app --app-id 42").await, "its default branch is trunk");

    let delivery = fleet.deliver("push", &push).await;
    forge.states(&project.head(), 1).await;
    // So that the dispatch has to wait for a new token, and for the forge to make one.
    fleet.restart_orchestrator().await;
    forge.api().failures.push_back(502);
    let _agent = fleet.agent("first", &[]).await;
    assert_eq!(fleet.outcome(&delivery).await.1, "1\n");
    until("it is green", async || forge.states(&project.head(), 2).await.contains(&"success".into())).await;
    let made = forge.api().app_tokens.clone();
    assert!(made.iter().all(|token| token.matches('=').count() == 1), "{made:?}");
    fleet.outcome(&fleet.deliver("push", &project.push("true")).await).await;
    forge.states(&project.head(), 2).await;
    assert_eq!(forge.api().app_tokens, made, "a token is used again");
}
