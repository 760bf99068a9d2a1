//! Against a real Gitea.

mod needs_conda {
    use crate::kit::*;

    fn workflow(on: &str, script: &str) -> String {
        format!("on: {on}\njobs:\n  test:\n    runs-on: linux\n    steps: [{}]", json!({"run": script}))
    }

    async fn logs(fleet: &Fleet, count: usize) -> Vec<String> {
        let mut logs = Vec::new();
        for run in fleet.ended_runs(count).await {
            logs.push(fleet.log_part(&run, "step=0").await.trim().to_owned());
        }
        logs
    }

    /// From a new branch of `trunk`. Returns its head.
    async fn open_pull(gitea: &Gitea, project: &Project, branch: &str, script: &str) -> String {
        let head = project.commit(&format!("git checkout -qB {branch} trunk; {script}"));
        project.sh("git push -q origin HEAD; git checkout -q trunk");
        gitea.api("POST pulls", json!({"head": branch, "base": "trunk", "title": branch})).await;
        head
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn a_push_and_a_tag_by_form_get_their_checks_and_a_test_delivery_starts_nothing() {
        let ((fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let script = format!(
            "echo $GITHUB_REF ${{{{ join(github.event.commits.*.message, '') }}}} ${{{{ github.event.forced }}}}; {WAIT_FOR_GO}"
        );
        let project = gitea.project(&fleet, &workflow("push", &script), "form").await;
        assert_contains(&fleet.say("repo show app").await, "/api/v1");
        gitea.api("POST hooks/1/tests", Value::Null).await;
        let test: Delivery = eventually("it has come", async || fleet.list("deliveries").await.pop()).await;
        assert_eq!(test.outcome, ["Gitea's test delivery: the webhook works"]);

        project.sh("for word in one two; do git commit -q --allow-empty -m $word; done; git push -q origin HEAD");
        assert_eq!(gitea.check(&project.head(), "push", "Running").await, "pending");
        fleet.open_gate("go");
        assert_eq!(gitea.check(&project.head(), "push", "Passed").await, "success");
        project.sh("git tag -am release v1; git push -q origin v1");
        assert_eq!(gitea.check(&project.head(), "tag", "Passed").await, "success");
        project.sh("git commit -q --amend --allow-empty -m three; git push -qf origin HEAD");
        assert_eq!(
            logs(&fleet, 3).await,
            ["refs/heads/trunk one\ntwo\n false", "refs/tags/v1 false", "refs/heads/trunk three\n true"]
        );
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn each_label_is_an_event_and_a_draft_becomes_ready() {
        let ((fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let on = "{pull_request: {types: [opened, labeled, unlabeled, converted_to_draft, ready_for_review]}}";
        let script = "echo ${{ github.event.action }} ${{ github.event.label.name }} ${{ join(github.event.pull_request.labels.*.name) }}";
        let project = gitea.project(&fleet, &workflow(on, script), "json").await;
        for name in ["a", "b"] {
            gitea.api("POST labels", json!({"name": name, "color": "#000000"})).await;
        }
        open_pull(&gitea, &project, "topic", "touch new").await;
        for (before, request, body) in [
            (1, "POST issues/1/labels", json!({"labels": [1, 2]})),
            (3, "DELETE issues/1/labels/1", Value::Null),
            (4, "DELETE issues/1/labels", Value::Null),
            (5, "PATCH pulls/1", json!({"title": "WIP: topic"})),
            (6, "PATCH pulls/1", json!({"title": "topic"})),
            (7, "PUT issues/1/labels", json!({"labels": [1]})),
            (8, "PUT issues/1/labels", json!({"labels": [2]})),
        ] {
            fleet.ended_runs(before).await;
            gitea.api(request, body).await;
        }
        assert_eq!(
            logs(&fleet, 10).await.join("; "),
            "opened; labeled a a,b; labeled b a,b; unlabeled a b; unlabeled b; edited; edited; \
             labeled a a; unlabeled a b; labeled b b"
        );
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn a_merged_pull_request_runs_on_its_base_by_its_own_changes() {
        let ((fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let script = "echo $GITHUB_REF $GITHUB_HEAD_REF ${{ github.event.pull_request.base.sha }} $(ls); test $(git rev-parse HEAD) = ${{ github.event.pull_request.merge_commit_sha }}";
        let project = gitea
            .project(&fleet, &workflow("{pull_request: {types: [closed], paths: ['own-*']}}", script), "json")
            .await;
        for (number, how) in (1..).zip(["merge", "squash", "rebase", "fast-forward-only"]) {
            let own = format!("touch own-{number}; git add .; git commit -qm own; touch more-{number}");
            let head = open_pull(&gitea, &project, how, &own).await;
            if number < 4 {
                project.commit(&format!("touch fix-{number}"));
                project.sh("git push -q origin HEAD");
            }
            let base = project.head();
            gitea.api(&format!("POST pulls/{number}/merge"), json!({"Do": how})).await;
            let log = logs(&fleet, number).await.pop().unwrap();
            assert_eq!(
                log,
                format!("refs/heads/trunk {how} {base} {}", project.sh("git pull -q origin trunk; echo $(ls)"))
            );
            assert_eq!(gitea.check(&head, "pull_request", "Passed").await, "success");
        }
        open_pull(&gitea, &project, "other", "touch other").await;
        project.commit("touch own-of-the-base");
        project.sh("git push -q origin HEAD");
        gitea.api("POST pulls/5/merge", json!({"Do": "merge"})).await;
        let is_it = |it: &Delivery| {
            it.action.as_deref() == Some("closed") && it.git_ref.as_deref() == Some("refs/pull/5/merge")
        };
        let closed =
            eventually("it has come", async || fleet.list::<Delivery>("deliveries").await.into_iter().find(is_it))
                .await;
        assert_eq!(fleet.settled(&closed.id.to_string()).await.status, DeliveryStatus::Ignored);
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn a_forks_merge_is_built_after_approval_and_without_secrets_and_a_conflict_fails_its_check() {
        let ((fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let on = "{pull_request: {types: [opened, closed]}}";
        let project = gitea.project(&fleet, &workflow(on, "echo $(ls) key=${{ secrets.KEY }}"), "json").await;
        fleet.say("repo set app --pull-requests merge").await;
        fleet.say("secret set KEY the-value").await;
        gitea.api("PUT collaborators/guest", json!({"permission": "read"})).await;
        gitea.call("guest", "POST repos/owner/app/forks", json!({})).await;
        let fork = gitea.clone_of("guest");
        let open = async |branch: &str, script: &str| {
            let head = fork.commit(&format!("git checkout -qB {branch} origin/trunk; {script}"));
            fork.sh("git push -q origin HEAD");
            gitea
                .call(
                    "guest",
                    "POST repos/owner/app/pulls",
                    json!({"head": format!("guest:{branch}"), "base": "trunk", "title": "x"}),
                )
                .await;
            head
        };
        project.commit("touch fix; echo 1 >version");
        project.sh("git push -q origin HEAD");

        let head = open("topic", "touch new").await;
        assert_eq!(gitea.check(&head, "pull_request", "Waiting for an operator").await, "pending");
        fleet.say("approve 1").await;
        assert_eq!(gitea.check(&head, "pull_request", "Passed").await, "success");
        gitea.api("POST pulls/1/merge", json!({"Do": "squash"})).await;
        assert_eq!(logs(&fleet, 2).await, ["fix new version key="; 2]);
        assert_contains(&fleet.say("logs 2").await, "This job gets no secrets: its pull request came from a fork");

        let head = open("clash", "echo 2 >version").await;
        assert_eq!(
            gitea.check(&head, "pull_request", "Not run: the pull request conflicts with its base").await,
            "failure"
        );
        assert_contains(&fleet.say("show 3").await, "with its base trunk, in version");
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn what_happens_during_downtime_is_built_once() {
        let ((mut fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let on = "{push: {branches: [trunk], tags: ['*']}, pull_request: {types: [opened, synchronize, closed]}}";
        let project = gitea.project(&fleet, &workflow(on, "echo $GITHUB_REF ${{ github.event.action }}"), "json").await;
        for (count, branch) in (1..).zip(["moved", "dropped"]) {
            open_pull(&gitea, &project, branch, "touch new").await;
            fleet.ended_runs(count).await;
        }
        fleet.wait_for_polls().await;
        fleet.orchestrator.kill();
        // So that no webhook is still on its way at the start.
        gitea.api("PATCH hooks/1", json!({"active": false})).await;
        let head = project.commit("git checkout -q moved; touch more");
        project.sh("git push -q origin HEAD; git checkout -q trunk; git commit -q --allow-empty -m x; git tag -am x v1; git push -q origin HEAD v1");
        gitea.api("PATCH pulls/2", json!({"state": "closed"})).await;
        open_pull(&gitea, &project, "new", "touch new").await;
        open_pull(&gitea, &project, "brief", "touch new").await;
        gitea.api("PATCH pulls/4", json!({"state": "closed"})).await;
        until("Gitea has the commit", async || gitea.api("GET pulls/1", Value::Null).await["head"]["sha"] == head)
            .await;

        fleet.restart_orchestrator().await;
        let mut found = logs(&fleet, 8).await.split_off(2);
        found.sort();
        assert_eq!(
            found,
            [
                "refs/heads/trunk",
                "refs/pull/1/merge synchronize",
                "refs/pull/2/merge closed",
                "refs/pull/3/merge opened",
                "refs/pull/4/merge closed",
                "refs/tags/v1"
            ]
        );
        let count = fleet.list::<Delivery>("deliveries").await.len();
        fleet.poll_anew().await;
        assert_eq!(fleet.list::<Delivery>("deliveries").await.len(), count);
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn a_pull_request_is_closed_once_reopened_at_once_and_stays_its_own_without_its_branch() {
        let ((mut fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let on = "{pull_request: {types: [opened, reopened, closed, edited]}}";
        let script = "echo ${{ github.event.action }} $GITHUB_HEAD_REF ${{ secrets.KEY }}";
        let project = gitea.project(&fleet, &workflow(on, script), "json").await;
        fleet.say("secret set KEY the-value").await;
        open_pull(&gitea, &project, "topic", "touch new").await;
        for (before, request, body) in [
            (1, "PATCH pulls/1", json!({"state": "closed"})),
            (2, "PATCH pulls/1", json!({"state": "open"})),
            (3, "DELETE branches/topic", Value::Null),
            (4, "PATCH pulls/1", json!({"title": "other"})),
        ] {
            fleet.ended_runs(before).await;
            fleet.poll_anew().await;
            fleet.poll_anew().await;
            gitea.api(request, body).await;
        }
        let expected = ["opened", "closed", "reopened", "closed", "edited"].map(|action| format!("{action} topic ***"));
        assert_eq!(logs(&fleet, 5).await, expected);
        let count = fleet.list::<Delivery>("deliveries").await.len();
        fleet.poll_anew().await;
        assert_eq!(fleet.list::<Delivery>("deliveries").await.len(), count);

        // Anybody who may read can open one like this.
        project.commit("touch stranger");
        project.sh("git push -q origin HEAD:refs/for/trunk/topic");
        until("it has a run", async || fleet.list::<Run>("runs").await.len() == 6).await;
        gitea.api("PATCH pulls/2", json!({"state": "closed"})).await;
        until("so has its end", async || fleet.list::<Run>("runs").await.len() == 7).await;
        assert!(fleet.list::<Run>("runs").await[..2].iter().all(|run| run.fork));
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn the_merges_of_one_head_into_two_bases_have_a_check_each() {
        let ((fleet, _agent), gitea) = (Fleet::start().await, Gitea::start().await);
        let project = gitea.project(&fleet, &workflow("pull_request", "test ! -e old"), "json").await;
        fleet.say("repo set app --pull-requests merge").await;
        project.commit("git checkout -qb release; touch old");
        project.sh("git push -q origin HEAD; git checkout -q trunk");
        let head = open_pull(&gitea, &project, "topic", "touch new").await;
        gitea.api("POST pulls", json!({"head": "topic", "base": "release", "title": "x"})).await;
        assert_eq!(gitea.check(&head, "pull_request into release", "test failed").await, "failure");
        assert_eq!(gitea.check(&head, "pull_request", "Passed").await, "success");
    }

    #[tokio::test]
    #[ignore = "needs Gitea"]
    async fn a_tasks_pull_request_is_opened_built_and_after_a_squash_merge_left_behind() {
        let (fleet, gitea) = (Fleet::without_agent(&[]).await, Gitea::start().await);
        let _agent = fleet.coding_agent("first", &[]).await;
        let project = gitea.project(&fleet, &workflow("pull_request", "ls"), "json").await;
        let prompt = "echo 1 >version; finish 'It quotes [skip ci]'";
        let first =
            fleet.passing_task(json!({"repo": "app", "prompt": prompt, "sessionName": "work"})).await.task.proposal;
        assert_eq!(first.pr_url, Some(format!("{}/owner/app/pulls/1", gitea.url)));
        assert_eq!(gitea.check(first.commit.as_ref().unwrap(), "pull_request", "Passed").await, "success");

        gitea.api("POST pulls/1/merge", json!({"Do": "squash"})).await;
        project.commit("git pull -q origin trunk; echo 2 >version");
        project.sh("git push -q origin HEAD");
        let second =
            fleet.passing_task(json!({"resume": "work", "prompt": "touch more; finish more"})).await.task.proposal;
        assert_eq!(second.pr_url, Some(format!("{}/owner/app/pulls/2", gitea.url)));
        assert_eq!(project.sh(&format!("git fetch -q; git rev-parse {}^", second.commit.unwrap())), project.head());
    }
}
