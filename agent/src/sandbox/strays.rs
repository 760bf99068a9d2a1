//! Kills the processes of an attempt whose runner cannot.

use std::{collections::HashSet, fs, time::Duration};

use nix::{
    sys::signal::{Signal, kill as send},
    unistd::Pid,
};
use towline_protocol::{AttemptId, runner::ATTEMPT_VARIABLE};

use super::pipes::COMMANDS;

/// Again and again, since a process may fork between the search and the kill.
const ROUNDS: usize = 100;
const PAUSE: Duration = Duration::from_millis(20);

pub(super) async fn kill(attempt: AttemptId, runner: Option<u32>) {
    for _ in 0..ROUNDS {
        let found = tokio::task::spawn_blocking(move || find(attempt, runner)).await.unwrap_or_default();
        if found.is_empty() {
            return;
        }
        for pid in found {
            let _ = send(Pid::from_raw(pid), Signal::SIGKILL);
        }
        tokio::time::sleep(PAUSE).await;
    }
    tracing::warn!("some processes of attempt {attempt} survived SIGKILL");
}

/// The runner and its session, whatever carries the attempt's variable, and all that descends from those.
fn find(attempt: AttemptId, runner: Option<u32>) -> HashSet<i32> {
    let marker = format!("{ATTEMPT_VARIABLE}={attempt}");
    let is_marked = |pid: i32| {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|variable| variable == marker.as_bytes())
    };
    // A runner may be older than its attempt, and so is known by its pipe.
    let pipe = format!("{attempt}/{COMMANDS}");
    let reads_pipe =
        |pid: i32| fs::read_link(format!("/proc/{pid}/fd/0")).is_ok_and(|it| it.to_string_lossy().ends_with(&pipe));
    let is_runner = |pid: i32| runner.is_some_and(|runner| runner.cast_signed() == pid);

    let all = procfs::process::all_processes().into_iter().flatten().flatten().flat_map(|process| process.stat());
    let (ours, mut others): (Vec<_>, Vec<_>) =
        all.filter(|stat| stat.state != 'Z' && stat.pid != std::process::id().cast_signed()).partition(|stat| {
            is_runner(stat.pid) || is_runner(stat.session) || is_marked(stat.pid) || reads_pipe(stat.pid)
        });
    let mut found: HashSet<_> = ours.iter().map(|stat| stat.pid).collect();
    loop {
        let children: Vec<_> = others.extract_if(.., |stat| found.contains(&stat.ppid)).map(|stat| stat.pid).collect();
        if children.is_empty() {
            return found;
        }
        found.extend(children);
    }
}
