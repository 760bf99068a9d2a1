//! Composite actions: their scopes, their rows, and how they fail.

use super::*;

#[tokio::test]
async fn each_has_its_own_inputs_steps_and_outputs() {
    let site = Site::new().await;
    let inner = "inputs: {word: {}, mark: {default: '${{ github.job }}'}}
outputs: {said: {value: '${{ steps.a.outputs.said }}'}}
runs:
  using: composite
  steps:
    - id: a
      shell: bash
      run: echo said=${{ inputs.word }}-${{ inputs.mark }}-${{ steps.job.outputs.x }}${{ inputs.name }} >>$GITHUB_OUTPUT
    - shell: sh
      run: echo $LAYER $CALLER ${INPUT_WORD:-none} $GITHUB_ACTION $GITHUB_ACTION_REPOSITORY $(cat $GITHUB_ACTION_PATH/file)
    - {shell: sh, run: 'echo LEFT=behind >>$GITHUB_ENV; echo LAYER=job >>$GITHUB_ENV; echo /tools >>$GITHUB_PATH'}";
    let outer = "inputs: {name: {}, shell: {default: sh}}
outputs: {all: {value: '${{ steps.a.outputs.said }} ${{ steps.a.outcome }}'}}
runs:
  using: composite
  steps:
    - {id: a, uses: $/inner, with: {word: '${{ inputs.name }}'}, env: {LAYER: inner}}
    - {shell: '${{ inputs.shell }}', run: 'echo $LAYER $LEFT ${PWD##*/} ${PATH%%:*} ${{ github.action_ref }}'}";
    site.publish("public/tools", &[("outer/action.yaml", outer), ("inner/action.yml", inner), ("inner/file", "own")]);
    let log = site
        .passes(
            "defaults: {run: {working-directory: .git, shell: bash}}, steps: [
              {id: job, run: 'echo x=leak >>$GITHUB_OUTPUT'},
              {id: a, uses: public/tools/outer@v1, with: {name: 3.10}, env: {LAYER: outer, CALLER: step}},
              run: 'echo ${{ steps.a.outputs.all }} $LAYER ${CALLER:-gone} $GITHUB_ACTION [$GITHUB_ACTION_PATH]',
              run: echo $GITHUB_ACTION]",
        )
        .await;
    assert_eq!(
        log,
        "inner step none a public/tools own\nouter behind workspace /tools v1\n3.1-test- success job gone __run []\n__run_2\n"
    );
}

#[tokio::test]
async fn a_failure_points_at_the_inner_step_and_conditions_go_by_the_action() {
    let site = Site::new().await;
    let inner = composite(
        "{name: tolerated, shell: sh, run: exit 1, continue-on-error: true},
         {name: broken, shell: sh, run: 'echo v=kept >>$GITHUB_OUTPUT; exit 3', id: a},
         {name: passed over, shell: sh, run: echo no},
         {name: rescue, if: failure(), shell: sh, run: 'echo ${{ github.action_status }} ${{ job.status }}'}",
    ) + "outputs: {v: {value: '${{ steps.a.outputs.v }}'}}";
    let late = composite(
        "{name: runs, shell: sh, run: 'echo ${{ github.action_status }} ${{ job.status }}'},
         {name: idle, if: failure(), shell: sh, run: echo no}",
    );
    let outer = composite("{name: inner, id: a, uses: ./inner}") + "outputs: {v: {value: '${{ steps.a.outputs.v }}'}}";
    site.push(&[("inner/action.yml", &inner), ("outer/action.yml", &outer), ("late/action.yml", &late)]);
    let (run, log) = site
        .run(
            "steps: [{name: outer, id: a, uses: ./outer}, {name: next, run: echo no},
                     {name: late, if: always(), uses: ./late}, {name: last, if: always(), run: 'echo ${{ steps.a.outputs.v }}'}]",
        )
        .await;
    assert_eq!(log, "failure success\nsuccess failure\nkept\n");
    assert_eq!(
        error_of(&run),
        "step `outer` failed at its step `inner`, which failed at its step `broken`, which exited with code 3"
    );
    assert_eq!(
        rows(&run),
        "outer: failed\n  inner: failed\n    tolerated: failed\n    broken: failed\n    passed over: skipped\n    \
         rescue: success\nnext: skipped\nlate: success\n  runs: success\n  idle: skipped\nlast: success\n"
    );
    let planned: Vec<_> =
        run.jobs[0].steps.iter().filter(|step| step.parent.is_none()).map(|step| step.index).collect();
    assert_eq!(planned, [0, 1, 2, 3], "as they would be without inner steps");
}

#[tokio::test]
async fn the_built_in_actions_work_inside_and_a_cache_is_saved_in_its_post_stage() {
    let site = Site::new().await;
    let steps = "{uses: actions/checkout@v4, with: {path: again}},
                 {name: inner, id: c, uses: actions/cache@v4, with: {path: inner, key: inner, colour: red}},
                 {shell: sh, run: 'echo hit=${{ steps.c.outputs.cache-hit }} $(cat again/version); echo 1 >inner'},
                 {uses: actions/upload-artifact@v4, with: {path: inner}}";
    site.push(&[("a/action.yml", &composite(steps))]);
    let keys = "steps: [{name: first, uses: actions/cache@v4, with: {path: version, key: first}}, {name: a, uses: ./a},
                        {name: last, uses: actions/cache@v4, with: {path: version, key: last}}]";
    let (run, log) = site.run(keys).await;
    assert_contains(&log, "hit= 0\n");
    assert!(rows(&run).ends_with("Post last: success\nPost a: success\n  Post inner: success\nPost first: success\n"));
    assert_eq!(annotations(&run), ["`colour` has no effect in Towline"]);
    assert_contains(&site.fleet.say("artifacts").await, "artifact");

    let (run, log) = site.run(keys).await;
    assert_contains(&log, "hit=true 0\n");
    assert!(rows(&run).ends_with("last: success\nPost last: skipped\nPost first: skipped\n"), "{}", rows(&run));
}

#[tokio::test]
async fn init_entries_and_hooks_use_actions() {
    let site = Site::new().await;
    site.push(&[("say/action.yml", &(saying("${{ inputs.word }}") + "inputs: {word: {}}"))]);
    let say = |word| format!("{{uses: ./say, with: {{word: {word}}}}}");
    let hooks = format!("before-step: {}, after-step: {}, cleanup: {}", say("before"), say("after"), say("cleanup"));
    let log = site.passes(&format!("init: [{}], hooks: {{{hooks}}}, steps: [{}]", say("init"), say("step"))).await;
    assert_eq!(log, "init\nbefore\nstep\nafter\ncleanup\n");
}

#[tokio::test]
async fn its_steps_share_its_time_and_stop_at_a_cancel() {
    let site = Site::new().await;
    let steps = "{name: slow, shell: sh, run: 'echo waiting; sleep 100'}, {name: next, shell: sh, run: echo no},
                 {name: tidy, if: cancelled(), shell: sh, run: echo tidied}";
    site.push(&[("a/action.yml", &composite(steps))]);
    let (run, _) = site.run("steps: [{name: a, uses: ./a, timeout-minutes: 0.02}]").await;
    assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::Timeout)));
    assert_eq!(rows(&run), "a: failed\n  slow: failed\n  next: skipped\n  tidy: skipped\n");

    site.push(&[("b/action.yml", &composite("{name: inner, shell: sh, run: 'true'}"))]);
    for condition in ["success()", "always()"] {
        let steps = format!("steps: [{{name: a, uses: ./a, if: {condition}}}, {{name: b, uses: ./b, if: always()}}]");
        let run = site.submit(&steps).await;
        site.fleet.wait_for_log(&run, "waiting").await;
        site.fleet.cancel(&run, false).await;
        let stopped = "a: cancelled\n  slow: cancelled\n  next: skipped\n  tidy: success\n";
        assert_eq!(rows(&site.finish(&run).await.0), format!("{stopped}b: success\n  inner: success\n"));
    }
}

#[tokio::test]
async fn a_faulty_action_fails_its_job_with_its_name_its_file_and_the_cause() {
    let site = Site::new().await;
    let deep: Vec<_> =
        (1..=10).map(|n| (format!("{n}/action.yml"), composite(&format!("uses: $/{}", n + 1)))).collect();
    let mut files: Vec<_> = deep.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
    let (a, b, last) = (composite("uses: $/b"), composite("uses: public/bad/a@v1"), saying("deep"));
    files.extend([("a/action.yml", &*a), ("b/action.yml", &b), ("11/action.yml", &last), ("docker/Dockerfile", "")]);
    files.push(("yaml/action.yml", "runs:\n  using: composite\n  steps:\n    - run: x"));
    site.publish("public/bad", &files);
    let large = format!("# {}\n{}", "x".repeat(600_000), saying("large"));
    let many = composite(&vec!["{if: false, shell: sh, run: x}"; 1_000].join(","));
    site.push(&[
        ("own/action.yml", &composite("uses: ./own")),
        ("large/action.yml", &large),
        ("many/action.yml", &many),
    ]);
    for (uses, cause) in [
        ("public/bad@v1", "the action `public/bad@v1`: its folder has no action.yml or action.yaml"),
        ("public/bad@v2", "has no branch or tag `v2`"),
        ("public/none@v1", "the action `public/none@v1`: cannot read"),
        (&format!("public/bad@{}", "1".repeat(40)), "has no commit 1111"),
        ("public/bad/yaml@v1", "`public/bad/yaml@v1`: action.yml:4:7: a step of a composite action needs `shell`"),
        ("public/bad/a@v1", "in a circle, by the steps in their action.yml: `public/bad/a@v1` uses `$/b` uses `public"),
        ("public/bad/2@v1", "are nested more than 9 deep"),
        ("public/bad/docker@v1", "cannot run the action `public/bad/docker@v1`: it is a Docker action"),
        ("./none", "the action `./none`: its folder does not exist"),
        ("./own/action.yml", "that is a file; `uses` names the folder"),
        ("./own", "in a circle, by the steps in their action.yml: `./own` uses `./own`"),
        ("./large", "the action `./large`: its action.yml is larger than"),
        ("./many", "a job has at most 1000 steps"),
    ] {
        assert_contains(&site.fails(&format!("steps: [uses: {uses}]")).await, cause);
    }
    assert_eq!(site.passes("steps: [uses: public/bad/3@v1]").await, "deep\n");
}

#[tokio::test]
async fn a_strangers_text_stays_text_on_its_way_through_inputs() {
    let site = Site::new().await;
    let inputs = "inputs: {text: {}, title: {default: '${{ github.event.pull_request.title }}'}}";
    let outer = composite("{uses: ./quoted, with: {text: 'is ${{ inputs.text }}'}}") + inputs;
    let quoted = composite(r#"{shell: bash, run: 'echo "${{ inputs.text }}" "${{ inputs.title }}"'}"#) + inputs;
    let bare = composite("{shell: bash, run: '${{ inputs.text }}'}") + inputs;
    site.push(&[("outer/action.yml", &outer), ("quoted/action.yml", &quoted), ("bare/action.yml", &bare)]);
    let (title, with) = ("\"; echo ran >$OUT/ran; \"", "with: {text: '${{ github.event.pull_request.title }}'}");
    let keys = format!(
        "steps: [{{uses: ./outer, {with}}}, {{uses: ./bare, with: {{text: echo ordinary}}}}, {{uses: ./bare, {with}}}]"
    );
    let (run, log) = site.run_as_fork(&keys, title).await;
    assert_eq!((log, site.fleet.read_out("ran")), (format!("is {title} {title}\nordinary\n"), String::new()));
    assert_contains(error_of(&run), "`${{ inputs.text }}` has text from outside the project");
}

#[tokio::test]
async fn the_own_repository_is_at_the_runs_commit_whatever_the_workspace_holds() {
    let site = Site::new().await;
    site.push(&[("a/action.yml", &saying("committed"))]);
    let log = site.passes("steps: [run: sed -i s/committed/changed/ a/action.yml, uses: $/a, uses: ./a]").await;
    assert_eq!(log, "committed\nchanged\n");
}

#[tokio::test]
async fn the_contexts_have_all_of_githubs_keys_and_a_rerun_keeps_its_id() {
    let site = Site::new().await;
    site.fleet.say("repo set app --forge gitea").await;
    let script = "echo $GITHUB_RUN_ID $GITHUB_RUN_ATTEMPT $TOWLINE_RUN_ID $GITHUB_SERVER_URL $GITHUB_API_URL \
                  $GITHUB_WORKFLOW_REF ${{ job.workflow_file_path }} $GITHUB_RETENTION_DAYS ${{ job.check_run_id > 0 }} \
                  ${{ github.secret_source }} $(cat $GITHUB_ARTIFACTS_LIST) $(ls $RUNNER_WORKSPACE/workspace); \
                  echo x >$GITHUB_ARTIFACTS";
    site.app.workflow("ci.yml", workflow(&format!("steps: [run: '{script}']")));
    site.app.push("true");
    site.passes("steps: [run: 'true']").await;
    let first = Fleet::answer(site.fleet.post("runs").json(&json!({"repo": "app"})), 201).await;
    let (first, log) = site.finish(&first).await;
    let (url, file) = (site.forge.url(), ".towline/workflows/ci.yml");
    let rest = format!(
        "{url} {url}/api/v1 acme/app/{file}@refs/heads/trunk {file} 90 true Actions {} version",
        r#"{"version":1,"subjects":[]}"#
    );
    assert_eq!(log.lines().next().unwrap(), format!("2 1 {} {rest}", first.id));
    assert_contains(annotations(&first)[0], "$GITHUB_ARTIFACTS is dropped");
    let (second, log) = site.finish(&Fleet::answer(site.fleet.post("runs/2/rerun"), 201).await).await;
    assert_eq!(log.lines().next().unwrap(), format!("2 2 {} {rest}", second.id));
}
