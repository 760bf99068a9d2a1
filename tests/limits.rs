//! What is too large or too many is refused, in bounded memory, and harms nothing else.

use reqwest::Method;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::kit::*;

/// Sends `start`, and then `again` until it is answered or hung up on. Returns the answer, which a reset may have cost.
async fn send_without_end(fleet: &Fleet, start: &str, again: &str) -> String {
    let (mut reader, mut writer) = TcpStream::connect(fleet.address).await.unwrap().into_split();
    let write = async {
        writer.write_all(start.as_bytes()).await.unwrap();
        while writer.write_all(again.as_bytes()).await.is_ok() {}
        std::future::pending().await
    };
    let mut answer = [0; 12];
    let length = timeout(DEADLINE, async {
        tokio::select! {
            length = reader.read(&mut answer) => length.unwrap_or(0),
            never = write => never,
        }
    });
    let length = length.await.expect("it is read for ever");
    String::from_utf8_lossy(&answer[..length]).into_owned()
}

#[tokio::test]
async fn a_head_or_a_body_without_end_is_refused_in_bounded_memory() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_forge, _project) = Project::added(&fleet, "").await;
    let before = fleet.orchestrator.peak_memory_kib();
    let filler = "x".repeat(0x10000);
    let answer = send_without_end(&fleet, "GET /healthz HTTP/1.1\r\nx-long: ", &filler).await;
    assert!(["HTTP/1.1 431", ""].contains(&&*answer), "{answer}");
    for route in ["api/v1/runs", "api/v1/pull/jobs/01900000-0000-7000-8000-000000000000/messages", "webhooks/app"] {
        let start = format!(
            "POST /{route} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {ADMIN_TOKEN}\r\nx-gitlab-token: x\r\n\
             x-gitlab-event: x\r\ntransfer-encoding: chunked\r\n\r\n"
        );
        let answer = send_without_end(&fleet, &start, &format!("10000\r\n{filler}\r\n")).await;
        assert!(["HTTP/1.1 413", ""].contains(&&*answer), "{route}: {answer}");
    }
    let after = fleet.orchestrator.peak_memory_kib();
    assert!(after < before + 100_000, "{before}, {after}");
    Fleet::answer::<Value>(fleet.get("runs").header("x-long", &filler[..60_000]), 200).await;
}

#[tokio::test]
async fn the_oldest_of_too_many_strangers_is_closed_and_nobody_is_shut_out() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let (fleet, agent) = Fleet::start().await;
    let mut strangers = Vec::new();
    for _ in 0..1_100 {
        let mut stranger = TcpStream::connect(fleet.address).await.unwrap();
        stranger.write_all(b"GET / HTTP/1.1\r\n").await.unwrap();
        strangers.push(stranger);
    }
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);
    // The hundredth is closed while a later one is served, so it is not the wait for their heads that has ended.
    assert_eq!(timeout(DEADLINE, strangers[99].read(&mut [0])).await.unwrap().unwrap_or(0), 0);
    strangers[200].write_all(b"host: x\r\n\r\n").await.unwrap();
    assert_eq!(strangers[200].read(&mut [0]).await.unwrap(), 1);
    assert_eq!(agent.stderr().matches("connected to").count(), 1, "one that has signed in stays");
}

#[tokio::test]
async fn a_runners_line_without_end_fails_its_job_in_bounded_memory() {
    let (fleet, agent) = Fleet::start().await;
    fleet.run(&steps(&["true"])).await;
    let before = agent.peak_memory_kib();
    let (run, _) = fleet.run(&steps(&[&format!("cat /dev/zero >{RUNNERS_PIPE}")])).await;
    assert_contains(error_of(&run), "the runner's report is broken");
    assert!(agent.peak_memory_kib() < before + 30_000);
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);
}

#[tokio::test]
async fn a_jobs_outputs_pass_up_to_their_limit() {
    let (fleet, _agent) = Fleet::start().await;
    let step = json!({"id": "s", "run": "printf 'a=%01000000d\\n' 7 >>$GITHUB_OUTPUT"});
    let (value, with) =
        ("${{ steps.s.outputs.a }}", |outputs| job_with(json!({"outputs": outputs, "steps": [step]}), &[]));
    assert_eq!(fleet.run(&with(json!({"a": value}))).await.0.jobs[0].outputs["a"].len(), 1_000_000);
    let (run, _) = fleet.run(&with(json!({"a": value, "b": value}))).await;
    assert_eq!(run.status, Status::Failed);
    assert_contains(error_of(&run), "larger than 1048576 bytes");
}

#[tokio::test]
async fn labels_and_slots_pass_up_to_their_limits() {
    let fleet = Fleet::without_agent(&[]).await;
    let labels = |count: usize, bytes: usize| (0..count).map(|n| format!("{n:a>bytes$}")).collect::<Vec<_>>();
    for (labels, slots, status, words) in [
        (labels(64, 256), 1_024, 201, "leaseSeconds"),
        (labels(65, 2), 1, 422, "at most 64 labels"),
        (labels(1, 257), 1, 422, "longer than 256 bytes"),
        (labels(1, 1), 1_025, 422, "1 to 1024 slots"),
    ] {
        let agent = json!({"name": "a", "labels": labels, "slots": slots});
        let request = fleet.request_as(&fleet.agent_token, Method::POST, "pull/agents").json(&agent);
        assert_contains(&Fleet::answer::<Value>(request, status).await.to_string(), words);
    }
    for (labels, words) in [(labels(65, 2), "a job has 1 to 64"), (labels(1, 257), "longer than 256 bytes")] {
        let workflow = job_with(json!({"runs-on": labels}), &["true"]).to_string();
        let answer = fleet.post("runs").json(&json!({"workflow": workflow})).send().await.unwrap();
        assert_contains(&answer.text().await.unwrap(), words);
    }
}
