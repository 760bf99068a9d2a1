//! Which commit a run builds, which run speaks for a check, and who gets secrets.

use crate::kit::*;

fn workflow(on: &str, steps: &str) -> String {
    format!("on: {on}\njobs: {{test: {{runs-on: linux, steps: [{steps}]}}}}")
}

#[tokio::test]
async fn the_merge_has_the_base_for_its_first_parent_also_in_a_rerun_on_another_agent() {
    let (fleet, agent) = Fleet::start().await;
    let steps = "{uses: actions/checkout@v4, with: {fetch-depth: 2}}, run: 'git diff --name-only HEAD^; ls; git rev-parse HEAD^2'";
    let (forge, project) = Project::added(&fleet, &workflow("pull_request", steps)).await;
    fleet.say("repo set app --pull-requests merge").await;
    let payload = project.pull_request("git checkout -qb topic; touch new", "opened", "acme/app");
    let head = project.head();
    project.sh("git checkout -q trunk");
    project.push("touch fix");
    let run = fleet.finish(&fleet.run_of(&fleet.deliver("pull_request", &payload).await).await).await;
    let expected = format!("new\nfix\nnew\nversion\n{head}\n");
    assert_eq!(fleet.log_part(&run, "step=1").await, expected, "{}", error_of(&run));
    assert_eq!(forge.states(&head, 2).await, ["pending", "success"]);
    let told: Vec<_> = forge.api().statuses.iter().take(2).map(|it| it.description.clone()).collect();
    assert_eq!(told, ["Queued", "Running"]);

    drop(agent);
    let _agent = fleet.agent("second", &[]).await;
    project.push("touch later");
    assert_contains(&fleet.say("rerun 1 -f").await, &expected);
}

#[tokio::test]
async fn a_ref_that_is_asked_for_by_name_is_where_the_host_has_it_now() {
    let (fleet, _agent) = Fleet::start().await;
    let step = |git_ref| format!("{{uses: actions/checkout@v4, with: {{ref: '{git_ref}'}}}}, run: cat version");
    let steps = [step(""), step("${{ github.ref }}"), step("${{ github.sha }}"), step("refs/pull/3/head")].join(", ");
    let (_forge, project) = Project::added(&fleet, &workflow("push", &steps)).await;
    let payload = project.push("echo 1 >version");
    project.push("echo 2 >version");
    project.commit("echo 3 >version");
    project.sh("git push -q origin HEAD:refs/merge-requests/3/head");
    let run = fleet.finish(&fleet.run_of(&fleet.deliver("push", &payload).await).await).await;
    assert_eq!(fleet.log(&run).await.lines().filter(|line| line.len() == 1).collect::<String>(), "1213");
}

#[tokio::test]
async fn only_the_newest_run_of_its_own_workflow_speaks_for_a_check() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=3"]).await;
    let step = json!({"run": format!("test ${{{{ github.event.action }}}} = opened; {WAIT_FOR_GO}")}).to_string();
    let (forge, project) = Project::added(&fleet, &workflow("{pull_request: {types: [opened, edited]}}", &step)).await;
    project.workflow("ci.yaml", workflow("{pull_request: {types: [edited]}}", "run: 'true'"));
    let mut payload = project.pull_request("true", "opened", "acme/app");
    let older = fleet.run_of(&fleet.deliver("pull_request", &payload).await).await;
    payload["action"] = "edited".into();
    fleet.deliver("pull_request", &payload).await;
    let last = |context: &str| forge.api().statuses.iter().rfind(|it| it.context == context).map(|it| it.state.clone());
    until("the newer run has failed", async || last("towline/ci (pull_request)").as_deref() == Some("failure")).await;
    fleet.open_gate("go");
    assert_eq!(fleet.finish(&older).await.status, Status::Success);
    fleet.ended_runs(3).await;
    let mut database = fleet.database().await;
    until("all are sent", async || {
        sqlx::query("SELECT 1 FROM statuses").fetch_all(&mut database).await.unwrap().is_empty()
    })
    .await;
    assert_eq!(
        ["ci", "ci.yaml"].map(|name| last(&format!("towline/{name} (pull_request)")).unwrap()),
        ["failure", "success"]
    );
}

#[tokio::test]
async fn dependabot_gets_no_secrets_unless_the_repository_says_so() {
    let (fleet, _agent) = Fleet::start().await;
    let (_forge, project) =
        Project::added(&fleet, &workflow("[push, pull_request]", "run: 'echo key=${{ secrets.KEY }}'")).await;
    fleet.say("secret set KEY the-value").await;
    let log_of = async |event: &str, mut payload: Value, login: &str| {
        payload["sender"] = json!({"login": login});
        fleet.outcome(&fleet.deliver(event, &payload).await).await.1
    };
    assert_eq!(log_of("push", project.push("true"), "dependabot[bot]").await, "key=\n");
    assert_contains(&fleet.say("rerun 1 -f").await, "This job gets no secrets: Dependabot has started it");
    assert_eq!(
        log_of("pull_request", project.pull_request("true", "opened", "acme/app"), "dependabot[bot]").await,
        "key=\n"
    );
    assert_eq!(log_of("push", project.push("true"), "dev").await, "key=***\n");
    fleet.say("repo set app --dependabot-secrets").await;
    assert_eq!(log_of("push", project.push("true"), "dependabot[bot]").await, "key=***\n");
}

#[tokio::test]
async fn gitlabs_merge_request_has_what_githubs_pull_request_has() {
    let (fleet, _agent) = Fleet::start().await;
    let keys = "action label.name before pull_request.base.sha pull_request.commits pull_request.head.label";
    let script: Vec<_> = keys.split(' ').map(|key| format!("${{{{ github.event.{key} }}}}")).collect();
    let on = "{pull_request: {types: [synchronize, labeled, unlabeled]}}";
    let (_forge, project) = Project::added(&fleet, &workflow(on, &format!("run: 'echo {}'", script.join(" ")))).await;
    let (base, old, head) = (project.head(), project.commit("true"), project.commit("true"));
    project.sh("git push -q origin HEAD:topic");
    let side = json!({"path_with_namespace": "acme/app"});
    let mut payload = json!({"object_kind": "merge_request", "labels": [{"title": "b"}], "object_attributes": {
        "iid": 1, "action": "update", "state": "opened", "oldrev": old, "last_commit": {"id": head},
        "source_branch": "topic", "target_branch": "trunk", "source": side, "target": side,
    }});
    Fleet::accepted(fleet.webhook("gitlab", "Merge Request Hook", payload.to_string())).await;
    payload["object_attributes"]["oldrev"] = Value::Null;
    payload["changes"] = json!({"labels": {"previous": [{"title": "a"}], "current": [{"title": "b"}]}});
    Fleet::accepted(fleet.webhook("gitlab", "Merge Request Hook", payload.to_string())).await;
    for (run, begin) in
        fleet.ended_runs(3).await.iter().zip([&*format!("synchronize {old}"), "unlabeled a", "labeled b"])
    {
        assert_eq!(fleet.log(run).await, format!("{begin} {base} 2 acme:topic\n"));
    }
}

#[tokio::test]
async fn after_a_fast_forward_gitlab_is_asked_where_the_base_stood() {
    let (fleet, _agent) = Fleet::start().await;
    let script = "run: 'echo $GITHUB_REF ${{ github.event.pull_request.base.sha }}'";
    let (forge, project) = Project::added(&fleet, &workflow("{pull_request: {types: [closed]}}", script)).await;
    let base = project.head();
    project.push("true");
    let side = json!({"path_with_namespace": "acme/app"});
    let request = json!({
        "iid": 1, "action": "merge", "state": "merged", "last_commit": {"id": project.head()},
        "source_branch": "topic", "target_branch": "trunk", "source": side, "target": side,
    });
    forge.api().pulls.first = Some(json!({"iid": 1, "state": "merged", "diff_refs": {"base_sha": base}}));
    let payload = json!({"object_kind": "merge_request", "object_attributes": request});
    Fleet::accepted(fleet.webhook("gitlab", "Merge Request Hook", payload.to_string())).await;
    assert_eq!(fleet.log(&fleet.ended_runs(1).await[0]).await, format!("refs/heads/trunk {base}\n"));
}

#[tokio::test]
async fn the_status_of_a_gitlab_fork_goes_to_the_fork_where_the_token_reaches_it() {
    let fleet = Fleet::without_agent(&[]).await;
    let (forge, project) = Project::added(&fleet, &workflow("pull_request", "run: 'true'")).await;
    for (fork, expected) in [(77, "77"), (78, "acme%2Fapp")] {
        let head = project.commit("true");
        project.sh(&format!("git push -q origin HEAD:refs/merge-requests/{fork}/head"));
        let payload = json!({"object_kind": "merge_request", "object_attributes": {
            "iid": fork, "action": "open", "state": "opened", "last_commit": {"id": head}, "source_branch": "topic",
            "target_branch": "trunk", "source_project_id": fork, "target_project_id": 1,
        }});
        Fleet::accepted(fleet.webhook("gitlab", "Merge Request Hook", payload.to_string())).await;
        forge.states(&head, 1).await;
        assert_eq!(forge.api().statuses.last().unwrap().path, format!("/api/v4/projects/{expected}/statuses/{head}"));
    }
}

#[tokio::test]
async fn a_removed_repositorys_secrets_and_caches_return_only_to_its_address() {
    let (fleet, _agent) = Fleet::start().await;
    let (forge, project) = Project::added(&fleet, "").await;
    let other = Project::at(&forge, "other/app");
    other.push("true");
    fleet.say("secret set KEY the-value --repo app").await;
    fleet.say("variable set WHO acme --repo app").await;
    let steps = "[{id: c, uses: actions/cache@v4, with: {path: x, key: k}}, run: touch x, \
                 run: 'echo ${{ secrets.KEY }} ${{ vars.WHO }} ${{ steps.c.outputs.cache-hit }} >$OUT/seen']";
    fleet.passes(steps).await;
    for (url, expected) in [(&*other.url, "\n"), (project.url.trim_end_matches(".git"), "the-value acme true\n")] {
        fleet.say("repo remove app").await;
        fleet.add_repo(json!({"url": url})).await;
        fleet.passes(steps).await;
        assert_eq!(fleet.read_out("seen"), expected);
    }
}

#[tokio::test]
async fn a_new_repository_is_told_of_the_secrets_that_its_name_has() {
    let (fleet, forge) = (Fleet::without_agent(&[]).await, Forge::start().await);
    fleet.say("secret set KEY the-value --repo app").await;
    let added = Process::finished(&mut fleet.cli(&["repo", "add", &Project::at(&forge, "public/app").url]), 0).await;
    assert_contains(&added.stderr(), "app gets the secrets that were set for that name before: KEY");
}
