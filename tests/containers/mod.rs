//! Jobs in containers, on the machine's Docker engine.

mod needs_docker;

use crate::kit::*;

#[tokio::test]
async fn without_an_engine_a_container_job_says_so_and_others_still_run() {
    let fleet = Fleet::without_agent(&[]).await;
    let socket = format!("unix://{}", fleet.path("no.sock").display());
    let _agent = Fleet::connected(fleet.agent_command("first").env("DOCKER_HOST", socket)).await;
    let (run, _) = fleet.run(&job_with(json!({"container": BUSYBOX}), &["true"])).await;
    assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::SetupFailed)));
    assert_contains(error_of(&run), "cannot reach the Docker engine");
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);
}

#[tokio::test]
async fn a_timeout_ends_a_job_whose_engine_hangs_while_it_makes_the_container() {
    let fleet = Fleet::without_agent(&[]).await;
    let answer = async |uri: axum::http::Uri| {
        if uri.path().ends_with("/containers/create") {
            std::future::pending::<()>().await;
        }
        axum::Json(json!({"ApiVersion": "1.41"}))
    };
    let listener = tokio::net::UnixListener::bind(fleet.path("engine.sock")).unwrap();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    let socket = format!("unix://{}", fleet.path("engine.sock").display());
    let _agent = Fleet::connected(fleet.agent_command("first").env("DOCKER_HOST", socket)).await;
    let (run, _) = fleet.run(&job_with(json!({"container": BUSYBOX, "timeout-minutes": 0.05}), &["true"])).await;
    assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::Timeout)));
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn a_workflow_can_give_its_container_no_mount_and_no_privilege() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = Fleet::connected(
        fleet.agent_command("first").env("DOCKER_HOST", format!("unix://{}", fleet.path("no.sock").display())),
    )
    .await;
    let mount = format!("{}:/out", fleet.path("out").display());
    for (key, value, named) in [
        ("volumes", json!([mount]), "volumes"),
        ("options", json!(format!("-v {mount}")), "`-v`"),
        ("options", json!("--privileged"), "`--privileged`"),
        ("options", json!("--pid=host"), "`--pid`"),
        ("options", json!("--cap-add SYS_PTRACE"), "`--cap-add`"),
    ] {
        let (run, _) = fleet.run(&job_with(json!({"container": {"image": BUSYBOX, key: value}}), &["true"])).await;
        assert_eq!(run.status, Status::Failed);
        assert_contains(error_of(&run), named);
    }
}
