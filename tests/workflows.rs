//! GitHub's syntax at work: conditions, matrices, outputs, inputs, variables and commands.

use std::fs;

use crate::kit::*;

#[tokio::test]
async fn steps_pass_on_outputs_variables_and_folders() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, log) = fleet.run_yaml(r#"
env: {WHERE: workflow}
defaults: {run: {shell: bash, working-directory: nowhere}}
jobs:
  test:
    runs-on: linux
    defaults: {run: {working-directory: .}}
    outputs: {both: "${{ steps.one.outputs.lines }}/${{ steps.one.outputs.OLD }}"}
    steps:
      - id: one
        run: |
          printf 'lines<<END\na\nb\nEND\n' >>$GITHUB_OUTPUT; echo ::set-output name=old::way >&2
          echo WHERE=file >>$TOWLINE_ENV; echo GITHUB_JOB=mine >>$GITHUB_ENV; echo '# Done' >>$GITHUB_STEP_SUMMARY
          mkdir bin; echo 'echo tool' >bin/tool; chmod +x bin/tool; echo $PWD/bin >>$GITHUB_PATH
      - name: In ${{ env.WHERE }}
        if: hashFiles('bin/*') != '' && job.status == 'success'
        run: |
          tool; echo $WHERE ${{ env.where }} $GITHUB_JOB $TOWLINE_EVENT_NAME $GITHUB_ACTOR $RUNNER_OS ${{ runner.os }}
          cat $GITHUB_EVENT_PATH $GITHUB_ENV; shopt -qo pipefail; echo; echo '::error file=a.rs,line=3,title=T::wrong%0Ahere'
          echo ::debug::unseen
"#).await;
    let second = "tool\nfile file test workflow_dispatch admin Linux Linux\n{\"inputs\":{}}\n::error file=a.rs,line=3,title=T::wrong%0Ahere\n";
    assert_eq!((run.status, log), (Status::Success, format!("::set-output name=old::way\n{second}")));
    let (job, steps) = (&run.jobs[0], &run.jobs[0].steps);
    assert_eq!(
        (&*job.outputs["both"], steps[0].summary.as_deref(), &*steps[1].name),
        ("a\nb/way", Some("# Done\n"), "In file")
    );
    assert_contains(&steps[0].annotations[0].message, "`::set-output` is deprecated");
    let error = &steps[1].annotations[0];
    assert_eq!(
        json!([error.level, error.file, error.line, error.title, error.message]),
        json!(["error", "a.rs", 3, "T", "wrong\nhere"])
    );
}

#[tokio::test]
async fn disabled_commands_and_broken_files_fail_their_step_with_the_cause() {
    let (fleet, _agent) = Fleet::start().await;
    for (script, cause) in [
        ("echo ::set-env name=A::b", "used `::set-env` or `::add-path`, which are disabled"),
        ("echo stray >>$GITHUB_ENV", "wrote a line (line 1) that is neither NAME=value nor NAME<<END to $GITHUB_ENV"),
        ("seq 1000000 >$GITHUB_OUTPUT", "wrote more than 1048576 bytes to $GITHUB_OUTPUT"),
        ("rm $GITHUB_PATH; mkdir $GITHUB_PATH", "left $GITHUB_PATH unreadable"),
        ("echo ${{ fromJSON('{') }}", "could not start: in `fromJSON('{')`: `fromJSON` was given no JSON"),
    ] {
        assert_contains(error_of(&fleet.run(&steps(&[script])).await.0), cause);
    }
    let allowed = job_with(
        json!({"env": {"ACTIONS_ALLOW_UNSECURE_COMMANDS": true}}),
        &["echo ::set-env name=A::b", "test $A = b"],
    );
    assert_eq!(fleet.run(&allowed).await.0.status, Status::Success);
}

#[tokio::test]
async fn continue_on_error_passes_keep_going_fails_and_conditions_see_both() {
    let (fleet, _agent) = Fleet::start().await;
    let workflow = |key: &str| {
        format!(
            "
jobs:
  test:
    runs-on: linux
    steps:
      - {{id: bad, run: exit 3, {key}}}
      - run: echo next ${{{{ steps.bad.outcome }}}} ${{{{ steps.bad.conclusion }}}}
      - {{if: failure(), run: echo failure}}
      - {{if: \"always() && steps.bad.outcome == 'failure'\", run: echo always}}
      - {{if: cancelled(), run: echo cancelled}}
"
        )
    };
    for (key, status, expected) in [
        ("continue-on-error: '${{ 1 < 2 }}'", Status::Success, "next failure success\nalways\n"),
        ("keep-going: true", Status::Failed, "next failure failure\nfailure\nalways\n"),
        ("name: plain", Status::Failed, "failure\nalways\n"),
    ] {
        let (run, log) = fleet.run_yaml(&workflow(key)).await;
        assert_eq!((run.status, log.as_str(), run.jobs[0].steps[0].exit_code), (status, expected, Some(3)), "{key}");
    }
}

#[tokio::test]
async fn a_jobs_condition_sees_all_that_it_needs() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, _) = fleet
        .run_yaml(
            "
jobs:
  tolerated: {runs-on: linux, continue-on-error: true, steps: [run: 'false']}
  after: {needs: tolerated, runs-on: linux, steps: &fine [run: 'true']}
  never: {if: github.event_name == 'push', runs-on: linux, steps: *fine}
  always: {needs: never, if: always() && needs.never.result == 'skipped', runs-on: linux, steps: *fine}
  behind: {needs: always, runs-on: linux, steps: *fine}
  failure: {needs: [after, tolerated], if: failure(), runs-on: linux, steps: *fine}
",
        )
        .await;
    assert_eq!(
        (run.status, statuses(&run).as_str()),
        (Status::Success, "failed success skipped success skipped skipped")
    );
}

#[tokio::test]
async fn a_matrix_from_an_earlier_output_runs_within_max_parallel_and_is_followed() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("ci.yml"), r#"
jobs:
  plan:
    runs-on: x
    outputs: {matrix: "${{ steps.plan.outputs.matrix }}"}
    steps:
      - id: plan
        run: |
          echo 'matrix={"os":["a","b"],"v":[1,2],"exclude":[{"os":"b","v":1}],"include":[{"v":2,"more":"yes"}]}' >>$GITHUB_OUTPUT
  test:
    needs: plan
    runs-on: ${{ matrix.os }}
    strategy: {max-parallel: 1, matrix: "${{ fromJSON(needs.plan.outputs.matrix) }}"}
    steps:
      - run: mkdir $TMPDIR/alone; sleep 0.1; rmdir $TMPDIR/alone; echo ${{ strategy.job-index }}/${{ strategy.job-total }} ${{ matrix.more }}
"#).unwrap();
    let run =
        Process::finished(towline().args(["run", "ci.yml"]).current_dir(folder.path()).env("TMPDIR", folder.path()), 0)
            .await;
    assert_eq!(run.stdout(), "test (a, 1) | 0/3\ntest (a, 2) | 1/3 yes\ntest (b, 2) | 2/3 yes\n");
}

#[tokio::test]
async fn fail_fast_stops_the_other_legs_unless_it_is_off() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=2", "--grace-seconds=1"]).await;
    let matrix = |fail_fast: bool, scripts: [&str; 3]| {
        job_with(
            json!({"strategy": {"fail-fast": fail_fast, "matrix": {"script": scripts}}}),
            &["${{ matrix.script }}"],
        )
    };
    let (run, _) = fleet
        .run(&matrix(
            true,
            ["until [ -e $OUT/began ]; do sleep 0.02; done; false", "touch $OUT/began; sleep 600", "sleep 600"],
        ))
        .await;
    assert_eq!((run.status, statuses(&run).as_str()), (Status::Failed, "failed cancelled cancelled"));
    assert_contains(run.jobs[1].error.as_ref().unwrap(), "the matrix has `fail-fast`");
    assert_eq!(statuses(&fleet.run(&matrix(false, ["false", "true", ":"])).await.0), "failed success success");
}

#[tokio::test]
async fn inputs_have_types_and_defaults_and_an_event_its_payload() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("event.json"),
        r#"{"pull_request": {"number": 7, "head": {"ref": "fix", "sha": "abc"}}}"#,
    )
    .unwrap();
    let workflow = r#"
run-name: For ${{ inputs.who || github.head_ref }}
on:
  workflow_dispatch:
    inputs:
      who: {required: true}
      loud: {type: boolean, default: true}
      times: {type: number, default: 2}
      level: {type: choice, options: [low, high], default: low}
jobs:
  a:
    runs-on: x
    steps:
      - run: echo ${{ inputs.who }} ${{ inputs.loud == true }} ${{ toJSON(inputs.times) }} ${{ inputs.level }} ${{ vars.v }} $GITHUB_REF $GITHUB_SHA
"#;
    // As Windows saves it.
    let saved: Vec<_> =
        format!("\u{feff}{}", workflow.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(folder.path().join("ci.yml"), saved).unwrap();
    let run = async |flags: &str, code| {
        Process::finished(towline().args(["run", "ci.yml"]).args(flags.split(' ')).current_dir(folder.path()), code)
            .await
    };

    assert_eq!(run("--input who=me --var V=var", 0).await.stdout(), "me true 2 low var\n");
    assert_eq!(
        run("--input who=me --input loud=false --input times=0.5 --input level=high", 0).await.stdout(),
        "me false 0.5 high\n"
    );
    let event = run("--event pull_request --payload event.json --json", 0).await;
    assert_contains(&event.stderr(), "false null refs/pull/7/merge abc\n");
    assert_contains(&event.stdout(), "\"name\": \"For fix\"");
    for (flags, cause) in [
        ("--json", "the input `who` is required"),
        ("--input who=me --input levl=low", "did you mean `level`?"),
        ("--input who=me --input level=mid", "the input `level` is one of low, high, not `mid`"),
        ("--input who=me --input times=many", "the input `times` is a number, not `many`"),
    ] {
        assert_contains(&run(flags, 2).await.stderr(), cause);
    }
}

#[tokio::test]
async fn what_cannot_run_is_refused_before_any_step_and_other_jobs_still_run() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, _) = fleet
        .run_yaml(
            "
jobs:
  action: {runs-on: linux, steps: [run: touch $OUT/ran, uses: 'docker://busybox']}
  called: {uses: ./.github/workflows/other.yml}
  checkout: {runs-on: linux, steps: [run: touch $OUT/ran, uses: actions/checkout@v4]}
  fine: {runs-on: linux, steps: [run: 'true']}
",
        )
        .await;
    assert_eq!((statuses(&run).as_str(), fleet.out("ran").exists()), ("failed failed failed success", false));
    assert_eq!(error_of(&run), "line 3: Towline cannot run the action `docker://busybox`: it is a Docker action");
    assert!(run.jobs[..3].iter().all(|job| job.exit_reason == Some(ExitReason::SetupFailed)));
}

#[tokio::test]
async fn under_run_the_workspace_is_the_checkout_unless_the_job_wants_none() {
    let folder = tempfile::tempdir().unwrap();
    let workflow = "jobs:\n  a: {runs-on: x, steps: [uses: actions/checkout@v4, run: test -f ci.yml]}\n  b: {runs-on: x, checkout: false, steps: [run: test ! -f ci.yml]}";
    fs::write(folder.path().join("ci.yml"), workflow).unwrap();
    Process::finished(towline().args(["run", "ci.yml"]).current_dir(folder.path()), 0).await;
}

#[tokio::test]
async fn an_outsiders_text_arrives_as_text_or_its_step_is_refused() {
    let (fleet, _agent) = Fleet::start().await;
    let title = "it's: \"x\" #1 $HOME $(touch $OUT/ran) `touch $OUT/ran` ${{ github.sha }}'\"\ntouch $OUT/ran";
    let run = async |steps: Value| {
        let workflow = job_with(json!({"env": {"T": "${{ github.event.issue.title }}"}, "steps": steps}), &[]);
        let request =
            json!({"workflow": workflow.to_string(), "event": "issues", "payload": {"issue": {"title": title}}});
        fleet.finish(&Fleet::answer(fleet.post("runs").json(&request), 201).await).await
    };
    let keep = json!({"id": "keep", "run": "printf 't<<E\\n%s\\nE\\n' \"$T\" | tee -a $GITHUB_OUTPUT >>$GITHUB_ENV"});
    for text in [
        "github.event.issue.title",
        "format('{0}', fromJSON(toJSON(github.event)).issue.title)",
        "env.T",
        "steps.keep.outputs.t",
        "env.t",
    ] {
        let printing = format!(
            "echo \"$T\"; echo ${{{{ {text} }}}}; echo \"${{{{ {text} }}}}\"; X='${{{{ {text} }}}}'; echo \"$X\""
        );
        let printed = run(json!([keep, {"run": printing}])).await;
        assert_eq!(fleet.log(&printed).await, format!("{title}\n").repeat(4), "{text}: {}", error_of(&printed));

        let refused = run(json!([keep, {"run": format!("touch $OUT/ran; sh -c \"echo ${{{{ {text} }}}}\"")}])).await;
        assert_contains(
            error_of(&refused),
            &format!("give the step `env: {{TEXT: \"${{{{ {text} }}}}\"}}`, and write \"$TEXT\""),
        );
    }
    assert!(!fleet.out("ran").exists());
}

#[tokio::test]
async fn an_outsiders_text_cannot_set_variables_or_shed_its_mark_on_the_way() {
    let (fleet, _agent) = Fleet::start().await;
    let run = async |body: &str, first: &str| {
        let steps = json!([{"id": "s", "run": first}, {"run": "echo \"${{ steps.s.outputs.t }}\"; sh -c 'true ${{ steps.s.outputs.t }}'"}]);
        let workflow = job_with(json!({"env": {"B": "${{ github.event.body }}"}, "steps": steps}), &[]);
        let request = json!({"workflow": workflow.to_string(), "payload": {"body": body}});
        error_of(&fleet.finish(&Fleet::answer(fleet.post("runs").json(&request), 201).await).await).to_owned()
    };
    for (body, first, cause) in [
        ("x\nBASH_ENV=$(touch $OUT/ran)", "echo \"BODY=$B\" >>$GITHUB_ENV", "which need the form NAME<<END"),
        ("\r\n\nt=$(touch $OUT/ran)", "echo \"t=$B\" >>$GITHUB_OUTPUT", "which need the form NAME<<END"),
        ("x $(touch $OUT/ran%25)", "echo \"::set-output name=t::$B\"", "has text from outside the project"),
        ("x\n::set-output name=t::$(touch $OUT/ran)", "echo \"$B\"", "has text from outside the project"),
        ("v1 $(touch $OUT/ran)", "echo \"t=${B#v1}\" >>$GITHUB_OUTPUT", "has text from outside the project"),
    ] {
        assert_contains(&run(body, first).await, cause);
    }
    assert_eq!(
        run("It sets:\nt=1", "echo a=0 >>$GITHUB_OUTPUT; echo t=1 >>$GITHUB_OUTPUT").await,
        "",
        "a line that is only alike"
    );
    assert_eq!(names_in(&fleet.path("out")), [""; 0]);
}
