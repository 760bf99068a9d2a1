//! Each way in which a coding agent ends, or fails to.

use super::*;

#[tokio::test]
async fn the_exit_and_the_result_are_judged_together() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let denied = r#"result '"subtype":"success","permission_denials":[{"tool_name":"Write"}]'"#;
    for (script, reason, fault) in [
        (
            r#"result '"subtype":"success","is_error":true,"result":"Rate limit"'"#,
            ExitReason::Error,
            "error: Rate limit",
        ),
        (denied, ExitReason::Error, "denied the use of Write"),
        (r#"result '"subtype":"error_max_turns"'"#, ExitReason::MaxTurns, "limit of turns"),
        (r#"result '"subtype":"error_max_turns"'; exit 1"#, ExitReason::MaxTurns, "limit of turns"),
        (r#"result '"subtype":"error_max_budget_usd"'; exit 1"#, ExitReason::Error, "used up its budget"),
        ("finish a; exit 7", ExitReason::Error, "reported success, and then exited with code 7"),
        ("say a", ExitReason::Error, "gave no result"),
        ("echo cannot log in >&2; exit 1", ExitReason::Error, "standard error ends with: cannot log in"),
        ("kill -9 $$", ExitReason::Error, "SIGKILL"),
    ] {
        let job = fleet.task(json!({"prompt": script})).await;
        assert_eq!((job.status, job.exit_reason), (Status::Failed, Some(reason)), "{script}");
        assert_contains(fault_of(&job), fault);
        assert_eq!(job.task.conversation.cost_usd.is_some(), script.contains("result") || script.contains("finish"));
    }
    fleet.profile_file("lenient/profile.yml", "allow_denials: true");
    fleet.passing_task(json!({"prompt": denied, "profile": "lenient"})).await;
    fleet.profile_file("absent/profile.yml", "command: no-such-program");
    assert_contains(
        fault_of(&fleet.task(json!({"prompt": "a", "profile": "absent"})).await),
        "no `no-such-program` on",
    );
}

#[tokio::test]
async fn one_that_lingers_after_its_result_is_ended_and_has_passed() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let script = "setsid sleep 600 & echo $! $$ >$OUT/pids; finish Done; sleep 600";
    let job = fleet.passing_task(json!({"prompt": script})).await;
    assert_eq!((summary_of(&job), job.task.conversation.cost_usd), ("Done", Some(0.25)));
    assert!(alive(&fleet.out("pids")).is_empty());
}

#[tokio::test]
async fn silence_and_endless_talk_both_time_out() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    fleet.profile_file("impatient/profile.yml", "idle_timeout: 1s");
    for (request, fault) in [
        (json!({"prompt": "sleep 600", "profile": "impatient"}), "said nothing for 1"),
        (
            json!({"prompt": "for n in $(seq 6000); do say $n; sleep 0.1; done", "timeoutSeconds": 1}),
            "timed out after 1",
        ),
    ] {
        let job = fleet.task(request).await;
        assert_eq!(job.exit_reason, Some(ExitReason::Timeout));
        assert_contains(fault_of(&job), fault);
    }
}

#[tokio::test]
async fn a_cancelled_task_keeps_its_work_and_is_never_changed_again() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    let run = fleet.start_task(on_app("remember one; echo half >half; echo $$ >$OUT/pids; sleep 600")).await;
    fleet.wait_for_out("pids").await;
    let cancel = async |route: String| Fleet::answer::<Value>(fleet.post(&route), 202).await["outcome"].clone();
    assert_eq!(cancel(format!("jobs/{}/cancel", run.jobs[0].id)).await, "cancelling");
    let ended = fleet.finish(&run).await;
    assert_eq!(ended.status, Status::Cancelled);
    assert!(alive(&fleet.out("pids")).is_empty() && forge.api().pulls.open.is_empty());
    assert_eq!(cancel(format!("jobs/{}/cancel", run.jobs[0].id)).await, "already_stopped");
    assert_eq!(cancel(format!("runs/{}/cancel", run.id)).await, "already_stopped");

    let job = fleet.passing_task(json!({"resume": run.id, "prompt": "finish \"$earlier\""})).await;
    assert_eq!((summary_of(&job), &*project.changed_by(&job)), ("one ", "half"));
    assert_eq!(json!(fleet.now(&run).await), json!(ended));
}

#[tokio::test]
async fn one_job_of_several_is_cancelled_alone() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let mut waits = job_of(json!(["true"]));
    waits["runs-on"] = "nobody".into();
    let run = fleet.submit(&json!({"jobs": {"a": waits, "b": job_of(json!(["true"]))}})).await;
    let cancel = || fleet.post(&format!("jobs/{}/cancel", run.jobs[0].id));
    Fleet::answer::<Value>(cancel().json(&json!({"force": true})), 422).await;
    assert_eq!(Fleet::answer::<Value>(cancel(), 202).await["outcome"], "cancelled");
    assert_eq!(statuses(&fleet.finish(&run).await), "cancelled success");
}
