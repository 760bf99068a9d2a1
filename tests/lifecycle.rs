//! The life of a job around its steps: rules, init, hooks, retries, concurrency groups and re-runs.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::kit::*;

const HELD: &str = "echo ready; until [ -e $OUT/go ]; do sleep 0.02 & wait; done";

/// Each row's name and status.
fn rows(run: &Run) -> Vec<String> {
    run.jobs[0].steps.iter().map(|step| format!("{} {}", step.name, step.status)).collect()
}

fn with_hooks(steps: Value) -> Value {
    let hooks = ["before-step", "after-step", "on-success", "on-failure", "on-cancel", "cleanup"];
    let hooks: serde_json::Map<_, _> =
        hooks.into_iter().map(|hook| (hook.into(), json!([{"run": format!("echo {hook}")}]))).collect();
    job_with(json!({"hooks": hooks, "steps": steps}), &[])
}

#[tokio::test]
async fn rules_run_in_order_and_the_first_that_does_not_pass_skips_the_job() {
    let (fleet, _agent) = Fleet::start().await;
    for (second, status, error) in [
        (json!({"name": "second", "if": "github.job == 'test'"}), Status::Success, None),
        (json!({"name": "second", "if": "false"}), Status::Skipped, None),
        (json!({"name": "second", "run": "exit 4"}), Status::Skipped, Some("exited with code 4")),
        (
            json!({"name": "second", "run": "exec sleep 600", "timeout-minutes": 0.005}),
            Status::Skipped,
            Some("timed out after 300ms"),
        ),
    ] {
        let rules = json!([{"name": "first", "run": "echo first"}, second, {"run": "echo third"}]);
        let (run, log) = fleet
            .run(&job_with(json!({"rules": rules, "hooks": {"cleanup": {"run": "echo cleanup"}}}), &["echo step"]))
            .await;
        let (job, passed) = (&run.jobs[0], status == Status::Success);
        assert_eq!((run.status, job.status), (Status::Success, status));
        assert_eq!(log, if passed { "first\nthird\nstep\ncleanup\n" } else { "first\n" });
        let results: Vec<_> = job.rules.iter().map(|rule| (&*rule.name, rule.passed, rule.error.as_deref())).collect();
        assert_eq!(
            (&results[..2], results.len()),
            (&[("first", true, None), ("second", passed, error)][..], if passed { 3 } else { 2 })
        );
    }
}

#[tokio::test]
async fn init_hands_its_variables_and_folders_to_all_that_follows() {
    let (fleet, _agent) = Fleet::start().await;
    let init = json!([
        {"run": "mkdir t; echo 'echo $FROM' >t/tool; chmod +x t/tool; echo $PWD/t >>$TOWLINE_PATH; echo FROM=init >>$TOWLINE_ENV"},
        {"run": "tool; test ! -s $TOWLINE_ENV; test ! -s $TOWLINE_PATH"},
        "auto",
    ]);
    let (run, log) =
        fleet.run(&job_with(json!({"init": init, "hooks": {"cleanup": {"run": "tool"}}}), &["tool"])).await;
    assert_eq!(log, "init\ninit\ninit\n");
    assert_eq!(
        rows(&run),
        ["init:0 success", "init:1 success", "init:2 success", "Run tool success", "hook:cleanup success"]
    );
}

#[tokio::test]
async fn init_that_fails_or_times_out_ends_the_job_before_any_step_and_says_which() {
    let (fleet, _agent) = Fleet::start().await;
    for (second, reason, error) in [
        (json!({"run": "exit 9"}), ExitReason::Error, "`init:1` exited with code 9"),
        (
            json!({"run": "exec sleep 600", "timeout-minutes": 0.005}),
            ExitReason::Timeout,
            "`init:1` timed out after 300ms",
        ),
    ] {
        let mut workflow = with_hooks(json!([{"if": "always()", "run": "echo step"}]));
        workflow["jobs"]["test"]["init"] = json!([{"run": "true"}, second, {"run": "echo third"}]);
        let (run, log) = fleet.run(&workflow).await;
        assert_eq!(
            (ending(&run), error_of(&run), log.as_str()),
            ((Status::Failed, Some(reason)), error, "on-failure\ncleanup\n")
        );
    }
}

#[tokio::test]
async fn auto_finds_mise_by_its_marker_files() {
    let folder = tempfile::tempdir().unwrap();
    // A stand-in, after mise's documentation: the real one would download its tools.
    let mise = "#!/bin/sh\ncase $1 in\ninstall) echo installing;;\nbin-paths) echo /first; echo /second;;\n\
                env) echo \"export PATH='/first:/second:$PATH'\"; echo \"export GREETING='a b'\";;\nesac";
    fs::write(folder.path().join("stand-in"), mise).unwrap();
    fs::set_permissions(folder.path().join("stand-in"), fs::Permissions::from_mode(0o755)).unwrap();
    let provide = json!({"run": "mv stand-in mise; echo $PWD >>$TOWLINE_PATH"});
    let script = ["echo $GREETING $(echo $PATH | cut -d: -f1,2 | grep first)"];
    fs::write(folder.path().join("ci.yml"), job_with(json!({"init": [provide, "auto"]}), &script).to_string()).unwrap();
    fs::write(
        folder.path().join("bare.yml"),
        job_with(json!({"init": "mise", "env": {"PATH": "/none"}}), &script).to_string(),
    )
    .unwrap();
    let run = async |file, code| {
        Process::finished(towline().args(["run", file]).current_dir(folder.path()), code).await.stdout()
    };

    assert_eq!(run("ci.yml", 0).await, "\n");
    for marker in ["mise.toml", ".mise.toml", ".tool-versions"] {
        fs::write(folder.path().join(marker), "").unwrap();
        assert!(run("ci.yml", 0).await.ends_with("installing\na b /first:/second\n"));
        fs::remove_file(folder.path().join(marker)).unwrap();
    }
    assert_contains(&run("bare.yml", 1).await, "mise is not on the PATH");
}

#[tokio::test]
async fn hooks_follow_how_the_job_went_and_cleanup_is_last() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, log) = fleet
        .run(&with_hooks(json!([{"name": "S", "run": "echo step"}, {"name": "N", "if": "false", "run": "x"}])))
        .await;
    assert_eq!(
        (log.as_str(), fleet.log_part(&run, "step=0").await.as_str()),
        ("before-step\nstep\nafter-step\non-success\ncleanup\n", "before-step\nstep\nafter-step\n")
    );
    let expected = [
        "S success",
        "N skipped",
        "hook:on-success success",
        "hook:on-failure skipped",
        "hook:on-cancel skipped",
        "hook:cleanup success",
    ];
    assert_eq!(rows(&run), expected);
    assert_eq!(
        fleet.run(&with_hooks(json!([{"run": "false"}]))).await.1,
        "before-step\nafter-step\non-failure\ncleanup\n"
    );

    let mut timed_out = with_hooks(json!([{"run": "exec sleep 600"}]));
    timed_out["jobs"]["test"]["timeout-minutes"] = json!(0.1);
    let (run, log) = fleet.run(&timed_out).await;
    assert_eq!((ending(&run).1, log.ends_with("on-failure\ncleanup\n")), (Some(ExitReason::Timeout), true), "{log}");

    for (hook, error) in
        [("on-success", "`hook:on-success` timed out"), ("before-step", "has a before-step hook that timed out")]
    {
        let mut workflow = with_hooks(json!([{"run": "true"}]));
        workflow["jobs"]["test"]["hooks"][hook] = json!({"run": "exec sleep 600", "timeout-minutes": 0.005});
        let (run, log) = fleet.run(&workflow).await;
        assert_contains(error_of(&run), error);
        assert!(run.status == Status::Failed && log.ends_with("cleanup\n"), "{log}");
    }
}

#[tokio::test]
async fn a_hook_around_a_step_has_the_results_that_a_step_would() {
    let (fleet, _agent) = Fleet::start().await;
    let hooks = json!({"before-step": [
        {"id": "off", "if": "false", "run": "true"}, {"id": "weak", "continue-on-error": true, "run": "false"},
    ]});
    let show = "echo ${{ steps.off.outcome }} ${{ steps.weak.outcome }} ${{ steps.weak.conclusion }}";
    assert_eq!(fleet.run(&job_with(json!({"hooks": hooks}), &[show])).await.1, "skipped failure success\n");
}

#[tokio::test]
async fn a_cancel_runs_what_asks_for_it_and_a_forced_one_nothing() {
    let (fleet, _agent) = Fleet::start().await;
    let mut workflow = with_hooks(
        json!([{"run": HELD}, {"run": "echo never"}, {"if": "cancelled()", "run": "echo ${{ job.status }}"}]),
    );
    workflow["jobs"]["after"] =
        json!({"needs": "test", "if": "always()", "runs-on": "linux", "steps": [{"run": "true"}]});
    workflow["jobs"]["plain"] = json!({"needs": "test", "runs-on": "linux", "steps": [{"run": "true"}]});
    for (force, rest, jobs) in [
        (false, "after-step\nbefore-step\ncancelled\nafter-step\non-cancel\ncleanup\n", "cancelled success cancelled"),
        (true, "", "cancelled cancelled cancelled"),
    ] {
        let run = fleet.submit(&workflow).await;
        fleet.wait_for_log(&run, "ready").await;
        fleet.cancel(&run, force).await;
        let run = fleet.finish(&run).await;
        assert_eq!(
            (run.status, statuses(&run).as_str(), fleet.log(&run).await),
            (Status::Cancelled, jobs, format!("before-step\nready\n{rest}"))
        );
    }
}

#[tokio::test]
async fn a_cancel_lets_a_cleanup_that_has_begun_finish() {
    let (fleet, _agent) = Fleet::start().await;
    let run = fleet
        .submit(&job_with(
            json!({"hooks": {"cleanup": {"run": format!("{HELD}; sleep 0.5; echo finished")}}}),
            &["true"],
        ))
        .await;
    fleet.wait_for_log(&run, "ready").await;
    fleet.cancel(&run, false).await;
    fleet.open_gate("go");
    assert_eq!(fleet.log(&fleet.finish(&run).await).await, "ready\nfinished\n");
}

#[tokio::test]
async fn a_steps_timeout_spares_the_servers_of_earlier_steps() {
    let (fleet, _agent) = Fleet::start().await;
    let steps = json!([
        {"run": "sleep 600 & echo $! >server"},
        {"run": "setsid sleep 600 & echo $! >own; exec sleep 600", "timeout-minutes": 0.03, "continue-on-error": true},
        {"run": "kill -0 $(cat server); ! kill -0 $(cat own) 2>/dev/null"},
    ]);
    assert_eq!(fleet.run(&job_with(json!({"steps": steps}), &[])).await.0.status, Status::Success);
}

#[tokio::test]
async fn steps_and_jobs_are_tried_again_as_their_retry_says() {
    let (fleet, _agent) = Fleet::start().await;
    let third_time = |file: &str| format!("echo try | tee -a $OUT/{file}; test $(wc -l <$OUT/{file}) = 3");
    let (run, log) = fleet
        .run(&job_with(
            json!({"steps": [{"run": third_time("step"), "retry": {"attempts": 5, "delay-seconds": 0.01}}]}),
            &[],
        ))
        .await;
    assert_eq!((run.status, log.as_str(), run.jobs[0].steps[0].attempt), (Status::Success, "try\ntry\ntry\n", Some(3)));

    for (file, retry, status, attempts) in [
        ("a", json!(3), Status::Success, 3),
        ("b", json!(2), Status::Failed, 2),
        ("c", json!({"attempts": 3, "on": ["agent_lost"]}), Status::Failed, 1),
    ] {
        let (run, log) = fleet.run(&job_with(json!({"retry": retry}), &[&third_time(file)])).await;
        assert_eq!((run.status, run.jobs[0].attempt, log.as_str()), (status, attempts, "try\n"));
    }
}

#[tokio::test]
async fn a_job_that_asks_for_it_runs_again_after_its_agent_is_lost() {
    let (fleet, mut agent) = Fleet::start().await;
    let run = fleet.submit(&job_with(json!({"retry": {"attempts": 2, "on": ["agent_lost"]}}), &[HELD])).await;
    fleet.wait_for_log(&run, "ready").await;
    fleet.kill_with_runners("first", &mut agent);
    fleet.open_gate("go");
    let _agent = fleet.agent("first", &[]).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, run.jobs[0].attempt), (Status::Success, 2));
}

#[tokio::test]
async fn a_group_runs_one_at_a_time_in_order_and_a_waiting_job_holds_no_agent() {
    for (of_run, group) in [
        (true, "live-${{ github.event_name }}"),
        (false, "live-${{ github.event_name }}"),
        (false, "live-${{ runner.os }}"),
    ] {
        let mut fleet = Fleet::without_agent(&[]).await;
        let _agent = fleet.agent("first", &["--slots=2"]).await;
        let mut runs = Vec::new();
        for number in 1..=3 {
            let mut workflow =
                steps(&[&format!("mkdir $OUT/alone; echo {number} >>$OUT/order; {HELD}; rmdir $OUT/alone")]);
            (if of_run { &mut workflow } else { &mut workflow["jobs"]["test"] })["concurrency"] = group.into();
            let run = fleet.submit(&workflow).await;
            fleet.wait_for_out("order").await;
            let in_line = async || {
                fleet.now(&run).await.jobs[0]
                    .waiting_reason
                    .as_ref()
                    .is_some_and(|it| it.contains("the concurrency group live-"))
            };
            until("it is in line", async || number == 1 || in_line().await).await;
            runs.push(run);
        }
        assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success, "the second slot is free");
        fleet.restart_orchestrator().await;
        fleet.open_gate("go");
        assert_eq!(
            (fleet.finish(&runs[2]).await.status, fleet.read_out("order").as_str()),
            (Status::Success, "1\n2\n3\n"),
            "{group}"
        );
    }
}

#[tokio::test]
async fn a_group_is_released_when_its_holder_fails_or_loses_its_agent() {
    let (fleet, mut agent) = Fleet::start().await;
    let submit = async |script| fleet.submit(&job_with(json!({"concurrency": "g"}), &[script])).await;
    let (_failing, lost, last) = (submit("false").await, submit(HELD).await, submit("true").await);
    fleet.wait_for_log(&lost, "ready").await;
    fleet.kill_with_runners("first", &mut agent);
    let _agent = fleet.agent("first", &[]).await;
    assert_eq!(fleet.finish(&last).await.status, Status::Success);
    assert_eq!(ending(&fleet.now(&lost).await), (Status::Failed, Some(ExitReason::AgentLost)));
}

#[tokio::test]
async fn cancel_in_progress_stops_the_holder_and_starts_when_it_has_ended() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=2"]).await;
    let workflow = |script: &str| {
        let mut workflow = job_with(json!({"hooks": {"cleanup": {"run": "sleep 0.2; touch $OUT/clean"}}}), &[script]);
        workflow["concurrency"] = json!({"group": "g", "cancel-in-progress": true});
        workflow
    };
    let older = fleet.submit(&workflow(HELD)).await;
    fleet.wait_for_log(&older, "ready").await;
    assert_eq!(fleet.run(&workflow("test -e $OUT/clean")).await.0.status, Status::Success);
    assert_eq!(fleet.now(&older).await.status, Status::Cancelled);
}

#[tokio::test]
async fn rerun_takes_the_whole_run_or_only_what_failed() {
    let (fleet, _agent) = Fleet::start().await;
    let (first, _) = fleet.run_yaml("
jobs:
  build: {runs-on: linux, outputs: {n: '${{ github.run_attempt }}'}, steps: [run: echo build >>$OUT/ran]}
  test: {needs: build, runs-on: linux, steps: [run: 'echo ${{ needs.build.outputs.n }} $GITHUB_RUN_ATTEMPT; test -e $OUT/go']}
  ship: {needs: test, runs-on: linux, steps: [run: echo ship >>$OUT/ran]}
").await;
    fleet.open_gate("go");
    assert_eq!(Process::finished(&mut fleet.cli(&["rerun", "1", "--failed", "-f"]), 0).await.stdout(), "test  | 1 2\n");
    assert_eq!(fleet.read_out("ran"), "build\nship\n");
    assert_contains(
        &Process::finished(&mut fleet.cli(&["rerun", "2", "--failed"]), 2).await.stderr(),
        "run 2 has no failed job",
    );

    let whole: Run =
        serde_json::from_str(&Process::finished(&mut fleet.cli(&["rerun", "1", "-f", "--json"]), 0).await.stdout())
            .unwrap();
    assert_eq!((whole.rerun_of, fleet.read_out("ran").as_str()), (Some(first.id), "build\nship\nbuild\nship\n"));
    assert_eq!(statuses(&fleet.now(&first).await), "success failed skipped");
}
