//! Resumes and forks.

use super::*;

fn step(word: &str) -> String {
    format!("remember {word}; touch {word}; finish \"$earlier\"")
}

async fn resume_and_fork(fleet: Fleet) {
    let first_agent = fleet.coding_agent("first", &[]).await;
    let (forge, project) = fleet.add_app("github").await;
    let first = fleet.passing_task(json!({"repo": "app", "prompt": step("one"), "sessionName": "fix"})).await;
    drop(first_agent);
    let _agent = fleet.coding_agent("second", &[]).await;

    let second = fleet.passing_task(json!({"resume": "fix", "prompt": step("two")})).await;
    // By its first job, and yet from its end.
    let third = fleet.passing_task(json!({"resume": first.id, "prompt": step("three")})).await;
    assert_eq!((summary_of(&third), &*project.changed_by(&third)), ("one two ", "one three two"));
    assert_eq!((third.task.resumed_from, third.task.session_name.as_deref()), (Some(second.id), Some("fix")));
    assert_eq!(third.task.conversation.session_id, first.task.conversation.session_id);
    assert_eq!((&third.task.proposal.pr_url, forge.api().pulls.open.len()), (&first.task.proposal.pr_url, 1));

    let run = fleet.finish(&fleet.start_task(json!({"fork": first.id, "prompt": step("aside")})).await).await;
    let fork = &run.jobs[0];
    assert_eq!((run.trigger.as_str(), fork.task.forked_from), ("fork", Some(first.id)));
    assert_eq!((summary_of(fork), &*project.changed_by(fork)), ("one ", "aside one"));
    assert_ne!(fork.task.conversation.session_id, first.task.conversation.session_id);
    assert_eq!(forge.api().pulls.open[1].base, "trunk");
    let mut events = fleet.get("events?after=0&types=job.forked").send().await.unwrap();
    let mut seen = String::new();
    while !seen.contains(&fork.id.to_string()) {
        seen += &String::from_utf8_lossy(&events.chunk().await.unwrap().unwrap());
    }
    // Without a prompt it has its origin's.
    assert_eq!(summary_of(&fleet.passing_task(json!({"fork": "fix"})).await), "one two three ");
    let taken = json!({"prompt": "a", "sessionName": "fix"});
    assert_contains(&fleet.refused_task(taken, 409).await, "has the name `fix`");
}

#[tokio::test]
async fn a_session_is_resumed_and_forked_on_another_agent() {
    resume_and_fork(Fleet::without_agent(&[]).await).await;
}

mod needs_postgres {
    #[tokio::test]
    #[ignore = "needs PostgreSQL, which tests/run starts"]
    async fn a_session_is_resumed_and_forked_on_another_agent() {
        super::resume_and_fork(super::Fleet::on_postgres().await).await;
    }
}

#[tokio::test]
async fn a_session_goes_on_in_one_job_at_a_time() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let first = fleet.passing_task(json!({"prompt": step("one"), "sessionName": "fix"})).await;
    let request = json!({"resume": "fix", "runsOn": ["nobody"]});
    let answers = futures_util::future::join_all((0..8).map(|_| fleet.post("tasks").json(&request).send())).await;
    let mut statuses: Vec<_> = answers.into_iter().map(|answer| answer.unwrap().status().as_u16()).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 409, 409, 409, 409, 409, 409, 409]);
    // One that has left no transcript is passed over.
    fleet.say("cancel 2").await;
    let third = fleet.passing_task(json!({"resume": "fix", "prompt": step("two")})).await;
    assert_eq!((summary_of(&third), third.task.resumed_from), ("one ", Some(first.id)));
}

#[tokio::test]
async fn after_its_branch_is_merged_a_session_opens_another_pull_request() {
    let (fleet, _agent, forge, project) = Fleet::for_tasks().await;
    let first = fleet.passing_task(on_app(&step("one"))).await;
    project.git(&format!("branch -M {} trunk", branch_of(&first)));
    let second = fleet.passing_task(json!({"resume": "1", "prompt": step("two")})).await;
    assert_eq!((&*project.changed_by(&second), forge.api().pulls.open.len()), ("two", 2));
}

#[tokio::test]
async fn a_transcript_is_no_artifact_and_goes_with_its_run() {
    let (fleet, _agent, _forge, _) = Fleet::for_tasks().await;
    let job = fleet.passing_task(json!({"prompt": step("one")})).await;
    assert!(fleet.list::<Value>(&format!("runs/{}/artifacts", job.run_id)).await.is_empty());
    let [blob] = &fleet.archives()[..] else { panic!() };
    let id = blob.file_name().unwrap().to_str().unwrap();
    Fleet::answer::<Value>(fleet.get(&format!("artifacts/{id}")), 404).await;
    fleet.say("delete 1").await;
    until("its blob is gone", async || fleet.archives().is_empty()).await;
}

#[tokio::test]
async fn a_resume_opens_the_pull_request_that_was_refused_and_keeps_its_labels() {
    let (fleet, _agent, forge, _project) = Fleet::for_tasks().await;
    forge.api().pulls.are_forbidden = true;
    let first = fleet.task(json!({"repo": "app", "prompt": step("one"), "runsOn": ["first"]})).await;
    forge.api().pulls.are_forbidden = false;
    let second = fleet.passing_task(json!({"resume": "1", "prompt": "finish a"})).await;
    let pull = forge.api().pulls.open[0].clone();
    assert_eq!(
        (&*pull.head, pull.title, second.task.proposal.pr_url),
        (branch_of(&first), step("one"), Some(pull.url))
    );
    assert_eq!(second.labels, ["first"]);
}

#[tokio::test]
async fn a_patch_whose_branch_has_moved_or_gone_gets_one_of_its_own() {
    for command in ["update-ref refs/heads/$B $(git commit-tree -p $B -m other $B^{tree})", "branch -D $B"] {
        let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
        let first = fleet.passing_task(on_app(&step("one"))).await;
        fleet.task(json!({"resume": "1", "prompt": "echo more >one; exit 1"})).await;
        project.git(&command.replace("$B", branch_of(&first)));
        let third = fleet.passing_task(json!({"resume": "1", "prompt": "finish a"})).await;
        assert_eq!(project.git(&format!("show {}:one", third.id.branch())), "more");
        assert_eq!(branch_of(&third), third.id.branch());
    }
}
