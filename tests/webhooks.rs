//! Deliveries: who may send one, what it starts, and that it does so once.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream::FuturesUnordered};
use sqlx::Row;

use crate::kit::*;

fn on(events: &str) -> String {
    format!("on: {events}\njobs: {{a: {{runs-on: linux, steps: [run: cat version]}}}}")
}

#[tokio::test]
async fn a_bad_signature_stores_nothing_and_a_bad_body_is_told_why() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_forge, project) = Project::added(&fleet, &on("push")).await;
    let push = project.push("true");
    let refusal =
        async |request, status| Fleet::answer::<Value>(request, status).await["detail"].as_str().unwrap().to_owned();
    let to = |name| {
        fleet
            .http
            .post(format!("{}/webhooks/{name}", fleet.url()))
            .header("X-GitHub-Event", "push")
            .body(push.to_string())
    };

    assert_contains(&refusal(to("app"), 401).await, "not signed");
    let wrong = hmac("another", push.to_string().as_bytes());
    for (header, value) in [
        ("X-Hub-Signature-256", &*format!("sha256={wrong}")),
        ("X-Hub-Signature-256", "sha256="),
        ("X-Gitea-Signature", &wrong),
        ("X-Gitlab-Token", &WEBHOOK_SECRET[1..]),
        ("X-Gitlab-Token", ""),
    ] {
        assert_contains(&refusal(to("app").header(header, value), 401).await, "signature");
    }
    assert_contains(&refusal(fleet.webhook("github", "push", "{}").body(push.to_string()), 401).await, "signature");
    assert_contains(&refusal(to("other"), 404).await, "no repository other");

    let with = |key: &str, value: Value| {
        let mut push = push.clone();
        push[key] = value;
        push.to_string()
    };
    for (body, status, cause) in [
        ("{\"ref\":".to_owned(), 400, "no JSON object"),
        ("[]".to_owned(), 400, "no JSON object"),
        ("payload=%7B".to_owned(), 400, "the form's `payload`"),
        ("{}".to_owned(), 422, "has no `ref`"),
        (with("after", json!("--upload-pack=x")), 422, "`after` is not the name of a commit"),
        (with("ref", json!("refs/heads/a:b")), 422, "`ref` is not the name of a ref"),
        (with("deep", (0..100).fold(json!(1), |inner, _| json!([inner]))), 422, "nested"),
        (with("large", json!("x".repeat(2 << 20))), 413, "larger than 1048576 bytes"),
        (" ".repeat(26 << 20), 413, "larger than 26214400 bytes"),
    ] {
        assert_contains(&refusal(fleet.webhook("github", "push", body), status).await, cause);
    }
    for (forge, body) in [
        ("gitlab", r#"{"object_kind":"merge_request","object_attributes":7}"#),
        ("gitea", r#"{"pull_request":[]}"#),
        ("generic", "{}"),
    ] {
        refusal(fleet.webhook(forge, "pull_request", body), 422).await;
    }
    let stored = sqlx::query("SELECT COUNT(*) FROM deliveries").fetch_one(&mut fleet.database().await).await.unwrap();
    assert_eq!(stored.get::<i64, _>(0), 0);
    assert_contains(&fleet.say("repo show app").await, "wrong signature");
}

#[tokio::test]
async fn a_form_a_huge_push_and_an_awkward_message_arrive_as_they_are() {
    let (fleet, _agent) = Fleet::start().await;
    let step = "{run: 'printf %s \"$M\"', env: {M: '${{ github.event.head_commit.message }}'}}";
    let (_forge, project) =
        Project::added(&fleet, &format!("on: push\njobs: {{a: {{runs-on: linux, steps: [{step}]}}}}")).await;
    let (mut push, message) = (project.push("true"), "it's: \"x\" #1 $HOME\na+b=c&d ${{ github.sha }} €");
    push["head_commit"] = json!({"message": message});
    push["commits"] = vec![json!({"message": "m", "added": vec!["a/long/path"; 100]}); 2_000].into();
    let form = url::form_urlencoded::Serializer::new(String::new()).append_pair("payload", &push.to_string()).finish();
    let webhook = fleet.webhook("github", "push", form).header("Content-Type", "application/x-www-form-urlencoded");
    let (run, log) = fleet.outcome(&fleet.settled(&Fleet::accepted(webhook).await).await).await;
    assert_eq!((log.as_str(), run.trigger.as_str(), run.repo.as_deref()), (message, "webhook", Some("app")));
}

#[tokio::test]
async fn one_change_starts_one_run_and_a_replay_another() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_forge, project) = Project::added(&fleet, &on("[push, pull_request]")).await;
    let (first, push) = (project.head(), project.push("true"));
    let send = async |id: &str| {
        Fleet::accepted(fleet.webhook("github", "push", push.to_string()).header("X-GitHub-Delivery", id)).await
    };
    let (id, again, other) = (send("1").await, send("1").await, send("2").await);
    assert_eq!(id, again);
    assert_eq!(fleet.settled(&other).await.outcome, ["ci.yml: run 1 has just been started for the same change"]);
    assert_eq!(fleet.settled(&id).await.outcome, ["ci.yml: run 1"]);

    let mut pull = project.pull_request("true", "opened", "acme/app");
    assert_eq!(fleet.deliver("pull_request", &pull).await.runs.len(), 1);
    pull["action"] = json!("synchronize");
    assert_eq!(fleet.deliver("pull_request", &pull).await.runs.len(), 0);

    // Going back to a commit is a change of its own.
    let back = json!({"ref": push["ref"], "before": push["after"], "after": first});
    fleet.deliver("push", &back).await;
    assert_eq!(fleet.deliver("push", &push).await.runs.len(), 1);

    fleet.say(&format!("replay {id}")).await;
    let replay = fleet.settled(&fleet.list::<Delivery>("deliveries").await[0].id.to_string()).await;
    assert_eq!((replay.replay_of.unwrap().to_string(), replay.outcome), (id, vec!["ci.yml: run 5".to_owned()]));
}

#[tokio::test]
async fn filters_see_the_whole_range_and_a_delivery_says_what_they_made_of_it() {
    let fleet = Fleet::without_agent(&[]).await;
    let filters = "{push: {branches: [trunk, 'f/**'], paths: ['src/**', '!**.md']}, pull_request: {paths: 'src/**'}}";
    let (_forge, project) = Project::added(&fleet, &on(filters)).await;
    let came_of = async |event, payload: Value| fleet.deliver(event, &payload).await.outcome.join("; ");
    let thirty = |name: &str| {
        format!(
            "mkdir -p src; echo {name} >src/ü; git add -A; for i in $(seq 29); do git commit -qam $i; echo {name}$i >version; done"
        )
    };
    let untouched = "ci.yml: its filters match none of the changed files";

    assert_eq!(came_of("push", project.push(&thirty("a"))).await, "ci.yml: run 1");
    assert_contains(&came_of("push", project.push("echo >src/notes.md")).await, untouched);
    project.sh("git checkout -qb f/new");
    assert_eq!(came_of("push", project.push(&thirty("b"))).await, "ci.yml: run 2");
    project.sh("git reset -q --hard trunk");
    assert_eq!(came_of("push", project.push(&thirty("b").replace("-qam $i", "-qam again$i"))).await, "ci.yml: run 3");
    project.sh("git reset -q --hard trunk");
    assert_eq!(came_of("push", project.push("echo >docs")).await, "ci.yml: run 4", "it takes a change of src away");
    project.sh("git checkout -qb f/docs");
    assert_contains(&came_of("push", project.push("echo more >docs")).await, untouched);
    let mut unknown = project.push("true");
    unknown["before"] = json!("1".repeat(40));
    assert_eq!(came_of("push", unknown).await, "ci.yml: run 5");
    assert_eq!(came_of("push", project.push("git mv src/ü moved")).await, "ci.yml: run 6");

    project.sh("git checkout -qb x trunk");
    assert_eq!(
        came_of("push", project.push("echo x >src/ü")).await,
        "no workflow matches branch x; ci.yml: its filters do not match branch x"
    );
    assert_eq!(
        came_of("pull_request", project.pull_request("echo >docs", "opened", "acme/app")).await,
        "ci.yml: run 7"
    );
    project.sh("git checkout -qb y trunk~1");
    assert_contains(
        &came_of("pull_request", project.pull_request("echo >docs", "opened", "acme/app")).await,
        untouched,
    );

    project.sh("git checkout -q trunk; echo y >src/ü; git commit -qam 'Tidy [skip ci]'; git push -q origin trunk");
    let push =
        |after: String| json!({"ref": "refs/heads/trunk", "before": project.sh("git rev-parse HEAD~"), "after": after});
    assert_eq!(came_of("push", push(project.head())).await, "the commit's message has [skip ci]");
    assert_eq!(came_of("push", push("0".repeat(40))).await, "refs/heads/trunk was deleted");
    assert_contains(&fleet.say("deliveries --repo app --status ignored").await, "no workflow matches branch x");
}

#[tokio::test]
async fn an_invalid_workflow_gives_a_failed_run_and_spares_the_others() {
    let (fleet, _agent) = Fleet::start().await;
    let (forge, project) = Project::added(&fleet, "on: push\njobs:\n  a:\n    runs-on: linux\n    stepz: []").await;
    project.workflow("latin.yml", b"on: push\nname: caf\xe9");
    project.workflow("name.yml", format!("run-name: ${{{{ fromJSON('{{') }}}}\n{}", on("push")));
    project.workflow(
        "sound.yaml",
        on("push").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let delivery = fleet.deliver("push", &project.push("ln -s /etc/passwd .towline/workflows/link.yml; mkdir -p .github/workflows; echo x >.github/workflows/unused.yml")).await;
    let mut errors = Vec::new();
    for run in fleet.list::<Run>("runs").await.iter().rev() {
        errors.push(error_of(&fleet.finish(run).await).to_owned());
    }
    assert_eq!(errors.len(), 5);
    for (error, start) in errors.iter().zip([
        "ci.yml:5:5: unknown key `stepz`",
        "latin.yml:2:10: this is not valid UTF-8",
        "link.yml:1:1: the workflow is a link",
        "name.yml: `run-name`",
    ]) {
        assert!(error.starts_with(start) && delivery.outcome.contains(error), "{error}");
    }
    assert_eq!(errors[4], "");
    assert_eq!(forge.states(&project.head(), 6).await.iter().filter(|state| *state == "failure").count(), 4);
    let check = forge.api().statuses.iter().find(|it| it.context == "towline/ci (push)").cloned().unwrap();
    assert_contains(&check.description, "ci.yml:5:5: unknown key");
}

#[tokio::test]
async fn a_delivery_is_answered_at_once_and_outlasts_a_slow_host_a_restart_and_a_late_commit() {
    let (mut fleet, _agent) = Fleet::start().await;
    let (forge, project) = Project::added(&fleet, &on("push")).await;
    forge.set_git(GitMode::Hang);
    let first = Fleet::accepted(fleet.webhook("github", "push", project.push("echo 1 >version").to_string())).await;
    fleet.restart_orchestrator().await;
    forge.set_git(GitMode::Down);
    let waiting = fleet.delivery_when(&first, |delivery| delivery.tries >= 2).await;
    assert_contains(&waiting.outcome[0], "502");
    // It has had fewer tries, and is sent twice, and still must not come first.
    let push = project.push("echo 2 >version");
    let second =
        Fleet::accepted(fleet.webhook("github", "push", push.to_string()).header("X-GitHub-Delivery", "2")).await;
    fleet.delivery_when(&second, |delivery| !delivery.outcome.is_empty()).await;
    forge.set_git(GitMode::Serve);
    Fleet::accepted(fleet.webhook("github", "push", push.to_string()).header("X-GitHub-Delivery", "2")).await;
    for (id, number) in [(first, 1), (second, 2)] {
        let (run, log) = fleet.outcome(&fleet.settled(&id).await).await;
        assert_eq!((run.number, log), (number, format!("{number}\n")));
    }

    let early =
        json!({"ref": "refs/heads/trunk", "before": project.head(), "after": project.commit("echo 3 >version")});
    let early = Fleet::accepted(fleet.webhook("github", "push", early.to_string())).await;
    assert_contains(&fleet.delivery_when(&early, |delivery| delivery.tries >= 1).await.outcome[0], "has no commit");
    project.sh("git push -q origin trunk");
    assert_eq!(fleet.outcome(&fleet.settled(&early).await).await.1, "3\n");
}

#[tokio::test]
async fn a_commit_that_never_comes_holds_nothing_up_and_is_given_up() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_forge, project) = Project::added(&fleet, &on("push")).await;
    let lost = json!({"ref": "refs/heads/lost", "before": project.head(), "after": project.commit("true")});
    project.sh("git branch lost; git reset -q --hard HEAD~");
    let send = || Fleet::accepted(fleet.webhook("github", "push", lost.to_string()).header("X-GitHub-Delivery", "1"));
    let id = send().await;
    let overtaken = json!({"ref": "refs/heads/trunk", "after": lost["after"]});
    let overtaken = Fleet::accepted(fleet.webhook("github", "push", overtaken.to_string())).await;
    assert_eq!(fleet.deliver("push", &project.push("echo 1 >version")).await.runs.len(), 1);
    assert_contains(&fleet.settled(&overtaken).await.outcome[0], "before a later one of its ref was built");
    sqlx::query("UPDATE deliveries SET tries = 10, received_at = received_at - 100000")
        .execute(&mut fleet.database().await)
        .await
        .unwrap();
    let delivery = fleet.settled(&id).await;
    assert_eq!(delivery.status, DeliveryStatus::Failed);
    assert_contains(&delivery.outcome[0], &format!("has no commit {}", lost["after"].as_str().unwrap()));

    project.sh("git push -q origin lost");
    assert_eq!(fleet.settled(&send().await).await.runs.len(), 1, "a redelivery is another try");
}

#[tokio::test]
async fn a_fork_waits_for_an_approval_of_its_commit_and_gets_no_secrets() {
    let (fleet, _agent) = Fleet::start().await;
    let workflow = "
on: [pull_request, push]
concurrency: {group: one, cancel-in-progress: true}
jobs:
  a:
    runs-on: linux
    steps:
      - run: echo \"${#KEY}\"; while [ $GITHUB_EVENT_NAME = push ]; do sleep 0.05; done
        env: {KEY: '${{ secrets.KEY }}'}
      - emit: {event: deploy}
";
    let (forge, project) = Project::added(&fleet, workflow).await;
    fleet.say("secret set KEY 12345678").await;
    let trusted = fleet.run_of(&fleet.deliver("push", &project.push("true")).await).await;
    fleet.wait_for_log(&trusted, "8\n").await;

    let open = async |action| {
        fleet.run_of(&fleet.deliver("pull_request", &project.pull_request("true", action, "stranger/app")).await).await
    };
    let outdated = open("opened").await;
    assert_eq!((outdated.status, outdated.fork), (Status::Pending, true));
    assert_contains(&fleet.say("show 2").await, "towline approve 2");
    Process::start(&mut fleet.cli(&["logs", "-f", "2"])).wait_for("towline approve 2").await;
    let newer = open("synchronize").await;
    assert_eq!(error_of(&fleet.finish(&outdated).await), "its pull request has a newer commit");
    assert_eq!(forge.states(outdated.sha.as_ref().unwrap(), 2).await, ["pending", "error"]);
    assert_eq!(fleet.now(&trusted).await.status, Status::Running, "an unapproved run displaces nothing");

    Fleet::answer::<Value>(fleet.post("runs/2/approve"), 409).await;
    fleet.say("approve 3").await;
    let approved = fleet.finish(&newer).await;
    assert_eq!(fleet.log(&approved).await, "0\n");
    assert_contains(error_of(&approved), "a pull request from a fork cannot emit events");

    let again: Run = Fleet::answer(fleet.post("runs/3/rerun"), 201).await;
    assert_eq!(fleet.log(&fleet.finish(&again).await).await, "0\n");
    assert!(Fleet::answer::<Run>(fleet.post("runs/2/rerun"), 201).await.awaits_approval);
    assert!(open("synchronize").await.awaits_approval, "an approval is of one commit");
}

#[tokio::test]
async fn a_stranger_spoils_no_check_reads_no_variable_and_is_not_vouched_for_by_a_start_by_hand() {
    let (fleet, _agent) = Fleet::start().await;
    let (forge, project) = Project::added(&fleet, &on("pull_request")).await;
    let mut copied = project.pull_request("true", "opened", "acme/app");
    let own = project.head();
    fleet.outcome(&fleet.deliver("pull_request", &copied).await).await;
    copied["pull_request"]["number"] = json!(2);
    copied["pull_request"]["head"]["repo"]["full_name"] = json!("stranger/app");
    fleet.cancel(&fleet.run_of(&fleet.deliver("pull_request", &copied).await).await, false).await;

    // A delivery whose commit is gone is tried again after the newer one, whose run it must leave alone.
    let mut gone = project.pull_request("true", "synchronize", "stranger/app");
    let newer = gone.clone();
    gone["pull_request"]["head"]["sha"] = json!("1".repeat(40));
    let gone = Fleet::accepted(fleet.webhook("github", "pull_request", gone.to_string())).await;
    let waiting = fleet.run_of(&fleet.deliver("pull_request", &newer).await).await;
    fleet.settled(&gone).await;
    assert!(fleet.now(&waiting).await.awaits_approval);
    for git_ref in ["refs/pull/1/head", &project.head()] {
        assert!(fleet.submit_at(git_ref, &on("push")).await.awaits_approval, "{git_ref}");
    }

    fleet.say("variable set HOST internal-name").await;
    project.workflow(
        "ci.yml",
        format!("concurrency: {{group: g, cancel-in-progress: '${{{{ vars.HOST }}}}'}}\n{}", on("pull_request")),
    );
    fleet.deliver("pull_request", &project.pull_request("true", "opened", "stranger/app")).await;
    assert_eq!(forge.states(&project.head(), 1).await, ["failure"]);
    assert!(forge.api().statuses.iter().all(|status| !status.description.contains("internal")));
    assert_eq!(forge.states(&own, 2).await, ["pending", "success"]);
}

async fn five_hundred_deliveries_around_a_kill(mut fleet: Fleet) {
    let (_forge, project) = Project::added(&fleet, &on("push")).await;
    let sha = project.head();
    let webhook = |fleet: &Fleet, number: usize| {
        let push = json!({"ref": format!("refs/heads/b{number}"), "after": sha});
        fleet.webhook("github", "push", push.to_string()).header("X-GitHub-Delivery", number)
    };
    let mut answers: FuturesUnordered<_> = (0..500)
        .map(|number| {
            let request = webhook(&fleet, number);
            tokio::spawn(
                async move { request.send().await.is_ok_and(|answer| answer.status() == 202).then_some(number) },
            )
        })
        .collect();
    let mut accepted = BTreeSet::new();
    while accepted.len() < 250 {
        accepted.extend(answers.next().await.unwrap().unwrap());
    }
    fleet.restart_orchestrator().await;
    accepted.extend(answers.filter_map(|answer| std::future::ready(answer.unwrap())).collect::<Vec<_>>().await);
    // And once more, while they are being worked off.
    until("runs are being started", async || !fleet.list::<Run>("runs?limit=1").await.is_empty()).await;
    fleet.restart_orchestrator().await;

    let built = async || {
        until("none is pending", async || {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
            fleet.list::<Delivery>("deliveries?status=pending&limit=1").await.is_empty()
        })
        .await;
        let runs: Page<Run> = Fleet::answer(fleet.get("runs?limit=500"), 200).await;
        let branches: BTreeSet<usize> =
            runs.items.iter().map(|run| run.git_ref.as_ref().unwrap()[12..].parse().unwrap()).collect();
        assert_eq!((branches.len(), runs.next), (runs.items.len(), None), "no branch has two runs");
        branches
    };
    assert!(built().await.is_superset(&accepted));
    for number in 0..500 {
        Fleet::accepted(webhook(&fleet, number)).await;
    }
    assert_eq!(built().await.len(), 500, "sent again, each has one run, whatever became of it before");
}

#[tokio::test]
async fn each_accepted_delivery_has_one_run_although_the_orchestrator_is_killed() {
    five_hundred_deliveries_around_a_kill(Fleet::without_agent(&[]).await).await;
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL, which tests/run starts"]
    async fn each_accepted_delivery_has_one_run_although_the_orchestrator_is_killed() {
        five_hundred_deliveries_around_a_kill(Fleet::on_postgres().await).await;
    }
}
