//! What the tests are made of.

mod api;
mod fleet;
mod forge;
mod forge_api;
mod forge_pulls;
mod gitea;
mod process;
mod project;
mod registry;
mod relay;
mod scripted;
mod session;

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::atomic::{AtomicU16, Ordering},
    time::{Duration, Instant},
};

pub(crate) use nix::sys::signal::Signal;
pub(crate) use serde_json::{Value, json};
pub(crate) use towline_protocol::{
    DeliveryStatus, ExitReason, Status,
    api::{Delivery, Page, Run},
};

pub(crate) use self::{
    fleet::{ADMIN_TOKEN, Fleet, new_postgres_database},
    forge::{FORGE_TOKEN, Forge, GitMode},
    forge_api::Posted,
    gitea::Gitea,
    process::{Process, binary, docker, towline, towline_at},
    project::{Project, WEBHOOK_SECRET, hmac, run_in},
    registry::Registry,
    relay::{Mode, Relay},
    scripted::Peer,
    session::{client_builder, follow_link, plain_client},
};

pub(crate) const BUSYBOX: &str = "towline-test/busybox";
/// A script that ends at `open_gate("go")`.
pub(crate) const WAIT_FOR_GO: &str = "until [ -e $OUT/go ]; do sleep 0.02; done";
/// From a workspace on bare metal, the pipe on which the runner reports. Only the agent's own user can open it.
pub(crate) const RUNNERS_PIPE: &str = "../../events";
/// Only a test that fails waits this long.
pub(crate) const DEADLINE: Duration = Duration::from_secs(120);

/// Asks until there is an answer.
pub(crate) async fn eventually<T>(what: &str, mut ask: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(answer) = ask().await {
            return answer;
        }
        assert!(began.elapsed() < DEADLINE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// A loopback address that nothing else uses, so a server can come back on it after a restart.
pub(crate) fn own_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(10_000);
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    (Ipv4Addr::new(127, 64 + high, middle, low), NEXT_PORT.fetch_add(1, Ordering::Relaxed)).into()
}

/// A folder of the public test data.
pub(crate) fn data(folder: &str) -> std::path::PathBuf {
    Path::new(&std::env::var("TOWLINE_TEST_DATA").expect("tests/run sets TOWLINE_TEST_DATA")).join(folder)
}

/// The folder of the programs in `tests/conda.txt`.
pub(crate) fn conda_programs() -> std::path::PathBuf {
    std::env::var("TOWLINE_TEST_CONDA").expect("tests/run sets TOWLINE_TEST_CONDA").into()
}

/// A workflow of one job with these scripts. JSON is YAML.
pub(crate) fn steps(scripts: &[&str]) -> Value {
    job_with(json!({}), scripts)
}

pub(crate) fn job_with(keys: Value, scripts: &[&str]) -> Value {
    let steps: Vec<_> = scripts.iter().map(|script| json!({"run": script})).collect();
    let mut job = json!({"runs-on": "linux", "steps": steps});
    job.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    json!({"jobs": {"test": job}})
}

/// A job of steps that are scripts or whole mappings.
pub(crate) fn job_of(steps: Value) -> Value {
    let step = |step: &Value| if step.is_string() { json!({"run": step}) } else { step.clone() };
    json!({"runs-on": "linux", "steps": steps.as_array().unwrap().iter().map(step).collect::<Vec<_>>()})
}

/// A step of `actions/NAME`, whose id is NAME with `-` for `/`.
pub(crate) fn action(name: &str, inputs: Value) -> Value {
    json!({"id": name.replace('/', "-"), "uses": format!("actions/{name}@v4"), "with": inputs})
}

/// How the run's first job ended.
pub(crate) fn ending(run: &Run) -> (Status, Option<ExitReason>) {
    (run.jobs[0].status, run.jobs[0].exit_reason)
}

/// Of all its jobs, with spaces between.
pub(crate) fn statuses(run: &Run) -> String {
    run.jobs.iter().map(|job| job.status.as_str()).collect::<Vec<_>>().join(" ")
}

pub(crate) fn error_of(run: &Run) -> &str {
    run.jobs[0].error.as_deref().unwrap_or_default()
}

pub(crate) fn numbered_output(lines: usize) -> String {
    (1..=lines).map(|line| format!("{line}\n")).collect()
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub(crate) fn assert_same_log(found: &str, expected: &str) {
    let mismatch = found.split('\n').zip(expected.split('\n')).position(|(found, expected)| found != expected);
    assert!(found == expected, "{} bytes instead of {}; first wrong line: {mismatch:?}", found.len(), expected.len());
}

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

/// The processes, of those whose ids are in `file`, that still run.
pub(crate) fn alive(file: &Path) -> Vec<i32> {
    let pids: Vec<i32> = fs::read_to_string(file).unwrap().split_whitespace().map(|pid| pid.parse().unwrap()).collect();
    assert!(!pids.is_empty());
    let is_alive =
        |&pid: &i32| procfs::process::Process::new(pid).and_then(|it| it.stat()).is_ok_and(|it| it.state != 'Z');
    pids.into_iter().filter(is_alive).collect()
}

pub(crate) fn names_in(folder: &Path) -> Vec<String> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}
