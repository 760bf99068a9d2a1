//! Each forge's own payloads, from the push to the check.

mod needs_data {
    use std::fs;

    use crate::kit::*;

    const SHOW: &str = "
on: [push, pull_request, release]
jobs:
  show:
    runs-on: linux
    env:
      FACTS: >-
        ${{ github.event_name }} ${{ github.event.action }} ${{ github.ref }} ${{ github.repository }}
        ${{ github.actor }} ${{ github.event.repository.full_name }} ${{ github.event.repository.default_branch }}
        ${{ github.head_ref }} ${{ github.base_ref }} ${{ github.event.pull_request.title }}
        ${{ github.event.pull_request.draft }} ${{ github.event.pusher.name }} ${{ github.event.head_commit.message }}
        ${{ github.event.release.tag_name }}
    steps:
      - run: cat version; echo $GITHUB_SHA; echo $FACTS
";

    /// With every commit that it names replaced by `sha`.
    fn payload(file: &str, sha: &str) -> String {
        let mut text = fs::read_to_string(data("webhooks").join(file)).unwrap();
        let json: Value = serde_json::from_str(&text).unwrap();
        for pointer in ["/after", "/pull_request/head/sha", "/object_attributes/last_commit/id"] {
            if let Some(foreign) = json.pointer(pointer).and_then(Value::as_str).filter(|it| !it.starts_with("0000")) {
                text = text.replace(foreign, sha);
            }
        }
        text
    }

    /// Builds a commit of its own for each `[file, event, ref to push it to, what the run must see]`.
    async fn build_each(forge_name: &str, agent_flags: &[&str], cases: &[[&str; 4]]) {
        let fleet = Fleet::without_agent(&["--public-url=https://ci.example.com/towline/"]).await;
        let _agent = fleet.agent("first", agent_flags).await;
        let (forge, project) = Project::added(&fleet, SHOW).await;
        for (number, [file, event, git_ref, facts]) in cases.iter().enumerate() {
            let sha = project.commit(&format!("echo v{number} >version"));
            // The ref has moved on by the time that the delivery comes, unless only the ref is named.
            let later = if *event == "release" { sha.clone() } else { project.commit("echo later >version") };
            project.sh(&format!("git push -qf origin {later}:{git_ref}"));
            let webhook = fleet.webhook(forge_name, event, payload(&format!("{forge_name}/{file}"), &sha));
            let delivery = fleet.settled(&Fleet::accepted(webhook).await).await;
            let run = fleet.run_of(&delivery).await;
            assert_eq!(run.awaits_approval, *file == "pull-request-event.json", "only that one is from a fork");
            if run.awaits_approval {
                fleet.say(&format!("approve {}", run.number)).await;
            }
            let (run, log) = fleet.outcome(&delivery).await;
            assert_eq!(log, format!("v{number}\n{sha}\n{facts}\n"), "{file}: {}", error_of(&run));
            assert_eq!(run.jobs[0].context.as_ref().unwrap().image.is_some(), !agent_flags.is_empty());
            let is_green = |it: &&Posted| it.sha == sha && it.state == "success";
            let status =
                eventually("the check is green", async || forge.api().statuses.iter().find(is_green).cloned()).await;
            assert_eq!(status.target_url, format!("https://ci.example.com/towline/runs/{}", run.id));
            assert_eq!(
                status.context,
                format!("towline/ci ({})", if *file == "tag-event.json" { "tag" } else { run.event.as_ref().unwrap() })
            );
            assert_eq!(forge.states(&sha, 2).await[0], "pending");
        }
    }

    async fn build_all(agent_flags: &[&str]) {
        let github = "acme/app Codertocat Codertocat/Hello-World master";
        let pull = |action| {
            format!(
                "pull_request {action} refs/pull/2/merge {github} changes master Update the README with new information. false"
            )
        };
        let push = format!("push refs/heads/master {github} Codertocat Initial commit");
        let github = [
            ["push/with-new-branch.payload.json", "push", "refs/heads/master", &push],
            ["push/with-no-username-committer.payload.json", "push", "refs/heads/master", &push],
            ["pull_request/opened.payload.json", "pull_request", "refs/pull/2/head", &pull("opened")],
            ["pull_request/opened.with-null-body.json", "pull_request", "refs/pull/2/head", &pull("opened")],
            ["pull_request/reopened.payload.json", "pull_request", "refs/pull/2/head", &pull("reopened")],
            ["pull_request/synchronize.payload.json", "pull_request", "refs/pull/2/head", &pull("synchronize")],
            [
                "release/published.payload.json",
                "release",
                "refs/tags/0.0.1",
                &format!("release published refs/tags/0.0.1 {github} 0.0.1"),
            ],
        ];
        let gitlab = [
            [
                "push-event.json",
                "Push Hook",
                "refs/heads/master",
                "push refs/heads/master acme/app John Smith mike/diaspora master John Smith fixed readme",
            ],
            [
                "tag-event.json",
                "Tag Push Hook",
                "refs/tags/v1.0.0",
                "push refs/tags/v1.0.0 acme/app John Smith jsmith/example master John Smith change",
            ],
            [
                "merge-request-event.json",
                "Merge Request Hook",
                "refs/merge-requests/1/head",
                "pull_request opened refs/pull/1/merge acme/app root gitlabhq/gitlab-test master ms-viewport master MS-Viewport false",
            ],
        ];
        let gitea = [
            [
                "push-event.json",
                "push",
                "refs/heads/master",
                "push refs/heads/master acme/app example example/example master example example",
            ],
            [
                "pull-request-event.json",
                "pull_request",
                "refs/pull/2/head",
                "pull_request opened refs/pull/2/merge acme/app example2 example/example master master master update false",
            ],
            [
                "release-event.json",
                "release",
                "refs/tags/example",
                "release published refs/tags/example acme/app example example/example master example",
            ],
        ];
        tokio::join!(
            build_each("github", agent_flags, &github),
            build_each("gitlab", agent_flags, &gitlab),
            build_each("gitea", agent_flags, &gitea)
        );
    }

    #[tokio::test]
    #[ignore = "needs the public test data"]
    async fn each_payload_has_its_commit_built_and_checked_on_bare_metal() {
        build_all(&[]).await;
    }

    mod needs_docker {
        #[tokio::test]
        #[ignore = "needs the public test data and Docker"]
        async fn each_payload_has_its_commit_built_and_checked_in_a_container() {
            super::build_all(&["--execution-mode=container", "--default-image=towline-test/opinionated"]).await;
        }
    }

    #[tokio::test]
    #[ignore = "needs the public test data"]
    async fn the_other_payloads_start_nothing_and_say_why() {
        let fleet = Fleet::without_agent(&[]).await;
        let (_forge, project) = Project::added(&fleet, SHOW).await;
        let deleted = "refs/tags/simple-tag was deleted";
        for (file, event, why) in [
            ("github/ping/payload.json", "ping", "a ping: the webhook works"),
            ("github/create/payload.json", "create", "Towline starts no run on `create`"),
            ("github/push/payload.json", "push", deleted),
            ("github/push/1.payload.json", "push", deleted),
            ("github/push/with-installation.payload.json", "push", deleted),
            ("github/push/with-organization.payload.json", "push", deleted),
            ("github/pull_request/closed.payload.json", "pull_request", "ci.yml: its `types` do not have closed"),
            ("github/pull_request/labeled.payload.json", "pull_request", "ci.yml: its `types` do not have labeled"),
            (
                "github/pull_request/ready_for_review.payload.json",
                "pull_request",
                "ci.yml: its `types` do not have ready_for_review",
            ),
            ("gitea/create-event.json", "create", "Towline starts no run on `create`"),
            ("gitea/delete-event.json", "delete", "Towline starts no run on `delete`"),
        ] {
            let webhook = fleet.webhook(file.split('/').next().unwrap(), event, payload(file, &project.head()));
            let delivery = fleet.settled(&Fleet::accepted(webhook).await).await;
            assert_eq!((delivery.status, delivery.outcome.last().unwrap().as_str()), (DeliveryStatus::Ignored, why));
        }
        assert!(fleet.list::<Run>("runs").await.is_empty());
    }

    #[tokio::test]
    #[ignore = "needs the public test data"]
    async fn an_update_runs_only_where_it_brings_commits_and_a_fork_is_known_on_gitlab() {
        let fleet = Fleet::without_agent(&[]).await;
        let (_forge, project) = Project::added(&fleet, SHOW).await;
        let send = async |forge: &str, file: &str, changes: &[(&str, Value)]| {
            project.push("true");
            let mut body: Value = serde_json::from_str(&payload(&format!("{forge}/{file}"), &project.head())).unwrap();
            for (path, value) in changes {
                *path.split('.').fold(&mut body, |json, key| &mut json[key]) = value.clone();
            }
            let delivery =
                fleet.settled(&Fleet::accepted(fleet.webhook(forge, "pull_request", body.to_string())).await).await;
            let is_fork = if delivery.runs.is_empty() { None } else { Some(fleet.run_of(&delivery).await.fork) };
            (delivery.action.unwrap(), is_fork)
        };
        let (request, update) = ("merge-request-event.json", ("object_attributes.action", json!("update")));
        assert_eq!(send("gitlab", request, &[update.clone(), ("changes", json!({}))]).await, ("edited".into(), None));
        assert_eq!(
            send("gitlab", request, &[update, ("object_attributes.oldrev", json!("a"))]).await,
            ("synchronize".into(), Some(false))
        );
        assert_eq!(
            send("gitlab", request, &[("object_attributes.source_project_id", json!(9))]).await,
            ("opened".into(), Some(true))
        );
        assert_eq!(
            send("gitea", "pull-request-event.json", &[("action", json!("synchronized"))]).await,
            ("synchronize".into(), Some(true))
        );
    }
}
