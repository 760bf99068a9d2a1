//! Steps on bare metal: how they start, end and are stopped, and that nothing of them is left.

use std::fs;

use crate::kit::*;

#[tokio::test]
async fn steps_run_in_order_and_the_first_failure_ends_the_job() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, log) = fleet.run(&steps(&["echo kept >file", "cat file; exit 3", "echo never"])).await;
    assert_eq!((ending(&run), log.as_str()), ((Status::Failed, Some(ExitReason::Error)), "kept\n"));
    assert_eq!(error_of(&run), "step `Run cat file; exit 3` exited with code 3");
    let found: Vec<_> =
        run.jobs[0].steps.iter().map(|step| (step.status, step.exit_code, step.duration_ms.is_some())).collect();
    assert_eq!(
        found,
        [(Status::Success, Some(0), true), (Status::Failed, Some(3), true), (Status::Skipped, None, false)]
    );
}

#[tokio::test]
async fn a_signal_that_ends_a_step_is_named() {
    let (fleet, _agent) = Fleet::start().await;
    for (script, signal) in [("kill -KILL $$", "SIGKILL"), ("kill 0", "SIGTERM"), ("kill -40 $$", "signal 40")] {
        let (run, _) = fleet.run(&steps(&[script])).await;
        let step = &run.jobs[0].steps[0];
        assert_eq!((step.status, step.exit_code, step.signal.as_deref()), (Status::Failed, None, Some(signal)));
    }
}

#[tokio::test]
async fn shells_folders_and_variables_are_as_on_github() {
    let (fleet, _agent) = Fleet::start().await;
    let mut workflow = job_with(
        json!({"env": {"B": "job", "C": "job"}, "steps": [
            {"run": "false | true; echo ${BASH_VERSION:+bash}; mkdir 'sub dir'; cat"},
            {"run": "echo $A $B \"$C\" $CI ${PWD#$GITHUB_WORKSPACE}", "env": {"C": "it's: \"$HOME\""}, "working-directory": "sub dir"},
            {"run": "as text", "shell": "cat {0}", "env": {"PATH": "/nowhere"}},
            {"run": "false | true; echo never", "shell": "bash"},
        ]}),
        &[],
    );
    workflow["env"] = json!({"A": "workflow", "B": "workflow"});
    let (run, log) = fleet.run(&workflow).await;
    assert_eq!(log, "bash\nworkflow job it's: \"$HOME\" true /sub dir\nas text");
    assert_eq!(run.jobs[0].steps[3].exit_code, Some(1));
}

#[tokio::test]
async fn a_step_that_cannot_start_says_why() {
    let (fleet, _agent) = Fleet::start().await;
    for (step, cause) in [
        (json!({"run": "x", "shell": "no-such-shell {0}"}), "the shell `no-such-shell` is not in the sandbox's PATH"),
        (json!({"run": "x", "working-directory": "nowhere"}), "/nowhere` does not exist"),
        (json!({"run": "x", "env": {"HUGE": "x".repeat(200_000)}}), "Argument list too long"),
    ] {
        let (run, _) = fleet.run(&job_with(json!({"steps": [step]}), &[])).await;
        assert_eq!(run.status, Status::Failed);
        assert_contains(error_of(&run), cause);
    }
}

#[tokio::test]
async fn a_job_inherits_only_allowed_variables_and_its_context_names_them() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = Fleet::connected(fleet.agent_command("first").env("CLOUD_KEY", "hidden").env("LC_TIME", "C")).await;
    let request = json!({"workflow": job_with(json!({"env": {"OWN": "value"}}), &["pwd; env"]).to_string(), "ref": "refs/heads/x"});
    let run = fleet.finish(&Fleet::answer(fleet.post("runs").json(&request), 201).await).await;
    let log = fleet.log(&run).await;
    assert!(!log.contains("hidden") && !log.contains(&fleet.agent_token) && !log.contains("TOWLINE_URL"), "{log}");
    assert_contains(&log, "\nLC_TIME=C\n");

    let context = &Fleet::answer::<Value>(fleet.get(&format!("jobs/{}", run.jobs[0].id)), 200).await["context"];
    let found = ["os", "arch", "sandbox", "ref", "workingDirectory"].map(|key| context[key].as_str().unwrap());
    assert_eq!(found, ["linux", std::env::consts::ARCH, "bare-metal", "refs/heads/x", log.lines().next().unwrap()]);
    assert_contains(&context["envNames"].to_string(), "\"OWN\",\"PATH\"");
    assert!(!context.to_string().contains("value"));
}

#[tokio::test]
async fn background_processes_outlive_their_step_but_not_their_job() {
    let (fleet, _agent) = Fleet::start().await;
    let start = "sleep 600 & echo $! >>$OUT/pids; setsid env -i sleep 600 & echo $! >>$OUT/pids
                 (trap '' TERM; exec sleep 600) & echo $! >>$OUT/pids";
    let (run, log) =
        fleet.run(&steps(&[start, "for pid in $(cat $OUT/pids); do kill -0 $pid; done; echo alive"])).await;
    assert_eq!((run.status, log.as_str()), (Status::Success, "alive\n"));
    assert_eq!(alive(&fleet.out("pids")), [0; 0]);
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn a_cancel_sends_sigterm_to_the_whole_tree_and_starts_no_later_step() {
    let (fleet, _agent) = Fleet::start().await;
    // The wrapper shell dies at once, and its children take their time.
    let script = r#"cat >child <<'END'
trap "sleep 0.2; echo CLEAN $1; exit" TERM
echo $$ >>$OUT/pids; echo ready $1; while :; do sleep 0.05 & wait; done
END
setsid sh child daemon & sh child plain; true"#;
    let run = fleet.submit(&steps(&[script, "touch $OUT/ran"])).await;
    fleet.wait_for_log(&run, "ready daemon").await;
    fleet.wait_for_log(&run, "ready plain").await;
    assert_eq!(fleet.cancel(&run, false).await.number, run.number);

    let run = fleet.finish(&run).await;
    assert_eq!(ending(&run), (Status::Cancelled, Some(ExitReason::Cancelled)));
    let log = fleet.log_part(&run, "step=0").await;
    assert!(log.contains("CLEAN daemon\n") && log.contains("CLEAN plain\n"), "{log}");
    assert_eq!((alive(&fleet.out("pids")), fleet.out("ran").exists()), (vec![], false));
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success, "the slot is free");
}

const IGNORES_SIGTERM: &str =
    "trap 'echo TERM' TERM; echo $$ >$OUT/pids; echo ready; while :; do sleep 0.05 || true; done";

#[tokio::test]
async fn sigkill_follows_after_thirty_seconds() {
    let (fleet, _agent) = Fleet::start().await;
    let run = fleet.submit(&steps(&[IGNORES_SIGTERM])).await;
    fleet.wait_for_log(&run, "ready").await;
    fleet.cancel(&run, false).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, run.jobs[0].steps[0].signal.as_deref()), (Status::Cancelled, Some("SIGKILL")));
    assert!(run.jobs[0].steps[0].duration_ms >= Some(30_000), "it had its grace period");
    assert_contains(&fleet.log(&run).await, "TERM\n");
    assert_eq!(alive(&fleet.out("pids")), [0; 0]);
}

#[tokio::test]
async fn a_forced_cancel_does_not_wait_for_the_grace_period() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--grace-seconds", "3600"]).await;
    let run = fleet.submit(&steps(&[IGNORES_SIGTERM])).await;
    fleet.wait_for_log(&run, "ready").await;
    fleet.cancel(&run, false).await;
    fleet.wait_for_log(&run, "TERM").await;
    assert_eq!(fleet.now(&run).await.status, Status::Cancelling);
    fleet.cancel(&run, true).await;
    assert_eq!(fleet.finish(&run).await.status, Status::Cancelled);
}

#[tokio::test]
async fn a_job_cancelled_at_any_moment_ends_cancelled() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--grace-seconds", "1"]).await;
    // The gaps walk the cancel through the queue, the claim, the start and the step.
    for gap_ms in 0..100 {
        let run =
            fleet.submit(&steps(&["trap 'exit 0' TERM; while :; do sleep 0.05 & wait; done", "touch $OUT/ran"])).await;
        tokio::time::sleep(std::time::Duration::from_millis(gap_ms)).await;
        fleet.cancel(&run, false).await;
        assert_eq!(ending(&fleet.finish(&run).await), (Status::Cancelled, Some(ExitReason::Cancelled)));
    }
    assert!(!fleet.out("ran").exists());
    fleet.assert_no_work_folder("first");
    until("the journals are deleted", async || names_in(&fleet.path("first/journals")).is_empty()).await;
}

#[tokio::test]
async fn a_step_or_a_job_that_runs_out_of_time_fails_as_timeout() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--grace-seconds", "1"]).await;
    let script = "trap 'exit 0' TERM; sleep 600 & wait";
    for (keys, error) in [
        (
            json!({"steps": [{"name": "slow", "run": script, "timeout-minutes": 0.005}]}),
            "step `slow` timed out after 300ms",
        ),
        (json!({"timeout-minutes": 0.01}), "the job timed out after 600ms"),
    ] {
        let (run, _) = fleet.run(&job_with(keys, &[script])).await;
        assert_eq!((ending(&run), error_of(&run)), ((Status::Failed, Some(ExitReason::Timeout)), error));
    }
}

#[tokio::test]
async fn a_step_that_kills_its_runner_leaves_nothing_behind() {
    let (fleet, _agent) = Fleet::start().await;
    let script =
        "setsid sleep 600 & echo $! $$ >$OUT/pids; env -i sleep 600 & echo $! >>$OUT/pids; kill -KILL $PPID; sleep 600";
    let (run, _) = fleet.run(&steps(&[script])).await;
    assert_eq!(run.status, Status::Failed);
    assert_contains(error_of(&run), "the runner ended early: signal: 9");
    assert_eq!(alive(&fleet.out("pids")), [0; 0]);
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn a_step_that_freezes_its_runner_still_times_out() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--grace-seconds", "0"]).await;
    let script = "echo $$ $PPID >$OUT/pids; until [ -e $OUT/go ]; do sleep 0.02; done; kill -STOP $PPID; sleep 600";
    let run = fleet.submit(&job_with(json!({"steps": [{"run": script, "timeout-minutes": 0.05}]}), &[])).await;
    until("the step has begun", async || fleet.now(&run).await.jobs[0].steps[0].status != Status::Pending).await;
    fleet.open_gate("go");
    assert_eq!(ending(&fleet.finish(&run).await), (Status::Failed, Some(ExitReason::Timeout)));
    assert_eq!(alive(&fleet.out("pids")), [0; 0]);
}

#[tokio::test]
async fn cleaning_up_follows_no_link_out_of_the_workspace() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, _) =
        fleet.run(&steps(&["echo mine >$OUT/file; ln -s $OUT link; mkdir -p a/b; touch a/b/c; chmod 0 a/b a"])).await;
    assert_eq!((run.status, fs::read_to_string(fleet.out("file")).unwrap().as_str()), (Status::Success, "mine\n"));
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
async fn a_folder_tree_of_any_depth_is_removed() {
    let (fleet, _agent) = Fleet::start().await;
    let script = "deep=$(printf 'd/%.0s' $(seq 1000)); mkdir tree; for _ in $(seq 20); do mkdir -p new/$deep; mv tree new/$deep; mv new tree; done";
    assert_eq!(fleet.run(&steps(&[script])).await.0.status, Status::Success);
    fleet.assert_no_work_folder("first");
}

mod needs_root {
    use super::*;

    #[tokio::test]
    #[ignore = "needs root"]
    async fn cleaning_up_does_not_empty_what_a_job_left_mounted() {
        let fleet = Fleet::without_agent(&[]).await;
        let agent = Fleet::connected(&mut fleet.agent_command_with_mounts("first", "true")).await;
        let (run, _) = fleet.run(&steps(&["echo mine >$OUT/file; mkdir cache; mount --bind $OUT cache"])).await;
        assert_eq!((run.status, fleet.read_out("file").as_str()), (Status::Success, "mine\n"));
        assert_contains(&agent.stderr(), "something is still mounted in it");
    }

    #[tokio::test]
    #[ignore = "needs root"]
    async fn a_job_that_fills_the_disk_fails_says_so_and_frees_it() {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent =
            Fleet::connected(&mut fleet.agent_command_with_mounts("first", "mount -t tmpfs -o size=8m small first"))
                .await;
        let (run, _) = fleet.run(&steps(&["cat /dev/zero >big || true; seq 100000; sleep 600"])).await;
        assert_contains(error_of(&run), "No space left on device (os error 28); the end of the log is missing");
        assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);
    }

    #[tokio::test]
    #[ignore = "needs root"]
    async fn run_as_gives_a_job_another_user_who_cannot_read_the_agent() {
        let fleet = Fleet::without_agent(&[]).await;
        let agent = fleet.agent("first", &["--run-as", "nobody"]).await;
        let secrets = format!("{} /proc/{}/environ", fleet.path("first/agent.key").display(), agent.pid());
        let script = format!(
            "echo $(id -un) $USER; touch file $HOME/file; pwd >$OUT/folder; cat {secrets} 2>/dev/null || echo shut"
        );
        let (run, log) = fleet.run(&steps(&[&script])).await;
        assert_eq!((run.status, log.as_str()), (Status::Success, "nobody nobody\nshut\n"));
        assert!(!fs::exists(fleet.read_out("folder").trim()).unwrap());

        let shut = fleet.path("first/work").display().to_string();
        let refused =
            Process::finished(fleet.agent_command("second").args(["--run-as=nobody", "--work-dir", &shut]), 3).await;
        assert_contains(&refused.stderr(), "the user `nobody` cannot enter");
    }

    #[tokio::test]
    #[ignore = "needs root"]
    async fn under_run_as_a_step_cannot_report_in_its_runners_place() {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = fleet.agent("first", &["--run-as", "nobody"]).await;
        let script =
            format!("for way in {RUNNERS_PIPE} /proc/$PPID/fd/1 /proc/$PPID/mem; do (: >>$way) 2>&1 || true; done");
        let (_, log) = fleet.run(&steps(&[&script])).await;
        assert_eq!(log.matches("Permission denied").count(), 3, "{log}");
    }

    #[tokio::test]
    #[ignore = "needs root"]
    async fn an_agent_that_is_not_root_removes_folders_that_a_job_has_locked() {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = Fleet::connected(&mut fleet.unprivileged_agent_command("first", 65_534)).await;
        let (run, _) = fleet.run(&steps(&["mkdir -p a/b; touch a/b/c; chmod 0 a/b a"])).await;
        assert_eq!(run.status, Status::Success);
        fleet.assert_no_work_folder("first");
    }
}

#[tokio::test]
async fn a_runner_serves_another_job_only_after_one_that_has_passed_without_a_secret() {
    let (fleet, mut agent) = Fleet::start().await;
    fleet.say("secret set KEY the-secret-value").await;
    let runner_of = async |script: &str| {
        let log = fleet.run(&steps(&[&format!("echo $PPID; {script}")])).await.1;
        log.lines().next().unwrap().parse::<i32>().unwrap()
    };
    let has_ended = |pid| !procfs::process::Process::new(pid).and_then(|it| it.stat()).is_ok_and(|it| it.state != 'Z');
    let signal = |pid, signal| nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), signal).unwrap();

    let first = runner_of("touch left; echo LEFT=1 >>$GITHUB_ENV; sleep 600 &").await;
    signal(first, Signal::SIGTERM);
    let (run, log) = fleet.run(&steps(&["echo $PPID $LEFT $(ls)"])).await;
    assert_eq!((run.status, log), (Status::Success, format!("{first}\n")));
    let at_the_end = "(trap 'echo ::add-mask::hush-hush; exit' TERM; touch set; sleep 600 & wait) &
                      until [ -e set ]; do sleep 0.01; done";
    let changes = ["renice -n $(($(nice) + 1)) -p $PPID", "prlimit --pid $PPID --nofile=99:99"];
    for script in ["false", ": ${{ secrets.KEY }}", at_the_end].into_iter().chain(changes) {
        assert!(has_ended(runner_of(script).await), "{script}");
    }

    let killed = runner_of("true").await;
    signal(killed, Signal::SIGKILL);
    let is_reapable = || procfs::process::Process::new(killed).unwrap().tasks().unwrap().count() == 1;
    until("it has ended", async || has_ended(killed) && is_reapable()).await;
    let last = runner_of("true").await;
    agent.kill();
    until("it has ended with its agent", async || has_ended(last)).await;
}
