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
