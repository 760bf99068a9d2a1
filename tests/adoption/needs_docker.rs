use tokio::{
    net::{UnixListener, UnixStream},
    task::{JoinHandle, JoinSet},
};

use super::*;

fn open_gate_in_container(_: &Fleet, run: &Run) {
    let container = docker(&["ps", "--quiet", "--filter", &format!("label=towline.run={}", run.id)]);
    docker(&["exec", &container, "touch", "/towline/workspace/go"]);
}

/// Passes connections on to the engine. They all end with the task.
fn engine_relay(path: &std::path::Path) -> JoinHandle<()> {
    let engine = std::env::var("DOCKER_HOST").unwrap_or_else(|_| "/var/run/docker.sock".to_owned());
    let _ = fs::remove_file(path);
    let listener = UnixListener::bind(path).unwrap();
    tokio::spawn(async move {
        let mut links = JoinSet::new();
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = UnixStream::connect(engine.trim_start_matches("unix://")).await.unwrap();
            links.spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    })
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_log_is_whole_after_five_kills_of_the_agent() {
    kills_lose_and_double_no_line(json!({"container": BUSYBOX}), open_gate_in_container).await;
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_log_is_whole_after_the_connection_to_the_engine_has_broken() {
    let fleet = Fleet::without_agent(&[]).await;
    let socket = fleet.path("engine.sock");
    let (mut relay, host) = (engine_relay(&socket), format!("unix://{}", socket.display()));
    let _agent = Fleet::connected(fleet.agent_command("first").env("DOCKER_HOST", host)).await;
    let script = "n=0; until [ -e go ]; do seq $((n + 1)) $((n + 3000)); n=$((n + 3000)); sleep 0.01; done; echo $n >n";
    let run = fleet.submit(&job_with(json!({"container": BUSYBOX}), &[script, "cat n"])).await;
    for _ in 0..3 {
        let length = fleet.log(&run).await.len();
        until("the log grows", async || fleet.log(&run).await.len() > length).await;
        relay.abort();
        relay.await.unwrap_err();
        relay = engine_relay(&socket);
    }
    open_gate_in_container(&fleet, &run);
    let run = fleet.finish(&run).await;
    assert_eq!(run.status, Status::Success, "{}", error_of(&run));
    let lines = fleet.log_part(&run, "step=1").await.trim().parse().unwrap();
    assert_same_log(&fleet.log_part(&run, "step=0").await, &numbered_output(lines));
}
