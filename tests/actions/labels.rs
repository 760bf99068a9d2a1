//! Which agent gets a job of a workflow that was written for GitHub's runners.

use super::*;

fn on(label: &str) -> Value {
    job_with(json!({"runs-on": label}), &["echo $RUNNER_NAME"])
}

async fn reason(fleet: &Fleet, run: &Run) -> String {
    fleet.now(run).await.jobs[0].waiting_reason.clone().unwrap_or_default()
}

#[tokio::test]
async fn a_label_matches_by_pattern() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--label=ubuntu-*"]).await;
    assert_eq!(fleet.run(&on("Ubuntu-24.04")).await.1, "first\n");
    assert_eq!(reason(&fleet, &fleet.submit(&on("ubuntu")).await).await, "no online agent has the label ubuntu");
}

#[tokio::test]
async fn up_takes_an_ubuntu_job_unless_a_known_agent_has_its_label() {
    let mut fleet = Fleet::without_agent(&[]).await;
    fleet.agent("meant", &["--label=ubuntu-24.04"]).await.kill();
    fleet.orchestrator.kill();
    let mut up = towline();
    up.args(["up", "--name=own", "--listen", &fleet.address.to_string(), "--data"]).arg(fleet.path("orchestrator"));
    fleet.orchestrator = Process::start(&mut up);
    fleet.orchestrator.wait_for("listening on").await;

    let waiting = fleet.submit(&on("ubuntu-24.04")).await;
    let log = fleet.run(&on("ubuntu-latest")).await.1;
    assert!(log.starts_with("No agent has the label ubuntu-latest, so own runs") && log.ends_with("\nown\n"), "{log}");
    assert_eq!(reason(&fleet, &waiting).await, "no online agent has the label ubuntu-24.04");
    let _agent = fleet.agent("meant", &["--label=ubuntu-24.04"]).await;
    assert_eq!(fleet.log(&fleet.finish(&waiting).await).await, "meant\n");
}

#[tokio::test]
async fn skip_labels_skips_legs_visibly_and_what_needs_them_goes_on() {
    let site = Site::new().await;
    site.fleet.say("repo set app --skip-labels macos-* windows-*").await;
    assert_contains(&site.fleet.say("repo show app").await, "macos-*, windows-*");
    let jobs = "jobs:
      test: {runs-on: '${{ matrix.os }}', strategy: {matrix: {os: [macOS-14, linux, windows-latest]}}, steps: [run: 'true']}
      after: {runs-on: linux, needs: test, steps: [run: 'true']}";
    let run = site.fleet.finish(&site.fleet.submit_at("trunk", jobs).await).await;
    assert_eq!(statuses(&run), "skipped success skipped success");
    assert_eq!(error_of(&run), "its label `macos-14` is among the repository's `skipLabels`");
}

#[tokio::test]
async fn an_agent_without_the_capability_gets_all_jobs_but_those_that_need_it() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut released = Peer::agent(&fleet, "released").await;
    let waiting =
        fleet.submit_yaml(&workflow("checkout: false, steps: [run: 'mkdir a; cp $OUT/action.yml a', uses: ./a]")).await;
    let plain = fleet.submit(&steps(&["true"])).await;
    let dispatch = released.expect("job.dispatch").await;
    assert_eq!(dispatch["contexts"]["github"]["run_id"], json!(plain.id), "its `TOWLINE_RUN_ID` comes from that");
    assert_eq!(
        reason(&fleet, &waiting).await,
        "no online agent with its labels has the capability actions; upgrade one"
    );

    fs::write(fleet.out("action.yml"), saying("ran")).unwrap();
    let _agent = fleet.agent("polling", &["--transport=poll"]).await;
    assert_eq!(fleet.log(&fleet.finish(&waiting).await).await, "ran\n");
}
