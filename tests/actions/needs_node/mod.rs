//! JavaScript actions.

mod cache_service;
mod needs_docker;
mod node;

use super::*;

/// Says its stage, and counts its stages in its state. With `fail: STAGE` it fails there, and with `wait` it waits.
const STAGES: [(&str, &str); 5] = [
    (
        "action.yml",
        "inputs: {name: {}, fail: {}, wait: {}}
runs: {using: node20, pre: pre.js, main: main.js, post: post.js, post-if: env.SKIP_POST != 'yes'}",
    ),
    ("pre.js", "require('./stage')('pre')"),
    ("main.js", "require('./stage')('main')"),
    ("post.js", "require('./stage')('post')"),
    (
        "stage.js",
        "const fs = require('fs'), env = process.env;
module.exports = (stage) => {
  console.log(stage, env.INPUT_NAME, env.STATE_Seen ?? '-');
  fs.appendFileSync(env.GITHUB_STATE, `Seen=${env.STATE_Seen ?? ''}${stage[1]}\\n`);
  const wait = () => fs.existsSync(`${env.OUT}/${stage}`) ? console.log('went on') : setTimeout(wait, 20);
  if (env.INPUT_WAIT) wait();
  process.exitCode = env.INPUT_FAIL == stage ? 4 : 0;
};",
    ),
];

fn stages(name: &str, with: &str) -> String {
    format!("name: {name}, uses: public/stages@v1, with: {{name: {name}, {with}}}")
}

/// Pushes the local action `./js`, for a Node of this major version.
fn push_script(site: &Site, node: u32, code: &str) {
    site.push(&[("js/action.yml", &format!("runs: {{using: node{node}, main: main.js}}")), ("js/main.js", code)]);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn pre_stages_come_first_and_posts_in_reverse_each_with_its_own_state() {
    let site = Site::new().await;
    site.publish("public/stages", &STAGES);
    site.publish(
        "public/outer",
        &[("action.yml", &composite(&format!("{{{}}}, {{{}}}", stages("b", ""), stages("c", ""))))],
    );
    let keys = format!(
        "steps: [{{{}}}, {{name: outer, uses: public/outer@v1}}, {{if: false, {}}}, {{env: {{SKIP_POST: yes}}, {}}}]",
        stages("a", ""),
        stages("d", ""),
        stages("e", "")
    );
    let (run, log) = site.run(&keys).await;
    assert_eq!(
        log.replace('\n', ", "),
        "pre a -, pre b -, pre c -, pre d -, pre e -, main a r, main b r, main c r, main e r, \
         post d r, post c ra, post b ra, post a ra, "
    );
    assert_eq!(
        rows(&run).replace(": success", "").replace('\n', ","),
        "Pre a,Pre outer,  Pre b,  Pre c,Pre d,Pre e,a,outer,  b,  c,d: skipped,e,\
         Post e: skipped,Post d,Post outer,  Post c,  Post b,Post a,"
    );
}

#[tokio::test]
#[ignore = "needs Node"]
async fn inner_posts_go_by_their_steps_and_npm_finds_no_project_above_the_workspace() {
    let site = Site::new().await;
    site.publish("public/stages", &STAGES);
    let no_pre = ("action.yml", "inputs: {name: {}}\nruns: {using: node20, main: main.js, post: post.js}");
    site.publish("public/late", &[&STAGES[1..], &[no_pre]].concat());
    let steps = format!("{{uses: public/late@v1, with: {{name: a}}}}, {{{}}}", stages("b", ""));
    site.publish("public/both", &[("action.yml", &composite(&steps))]);
    let log = site.passes("steps: [uses: public/both@v1, run: 'test $(npm prefix) = $PWD']").await;
    assert_eq!(log, "pre b -\nmain a -\nmain b r\npost b ra\npost a a\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_failure_in_any_stage_fails_the_job_and_the_post_stage_still_runs() {
    let site = Site::new().await;
    site.publish("public/stages", &STAGES);
    for (stage, log, error) in [
        ("pre", "pre a -\npost a r\n", "`Pre a` exited with code 4"),
        ("main", "pre a -\nmain a r\npost a ra\n", "step `a` exited with code 4"),
        ("post", "pre a -\nmain a r\npost a ra\n", "`Post a` exited with code 4"),
    ] {
        let (run, found) = site.run(&format!("steps: [{{{}}}]", stages("a", &format!("fail: {stage}")))).await;
        assert_eq!((run.status, found.as_str(), error_of(&run)), (Status::Failed, log, error));
    }
    site.passes(&format!("steps: [{{continue-on-error: true, {}}}]", stages("a", "fail: post"))).await;

    let hooks = format!("hooks: {{on-failure: {{{}}}, cleanup: {{{}}}}}", stages("no", ""), stages("a", ""));
    assert_eq!(site.passes(&format!("{hooks}, steps: [run: echo step]")).await, "step\npre a -\nmain a r\npost a ra\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_local_actions_pre_is_skipped_with_a_warning_and_a_missing_file_is_named() {
    let site = Site::new().await;
    site.push(&STAGES);
    let (run, log) = site.run("steps: [{uses: ./, with: {name: a}}]").await;
    assert!(log.ends_with("\nmain a -\npost a a\n"), "{log}");
    assert_contains(annotations(&run)[0], "The pre stage of `./` is skipped");
    let error = site.fails("steps: [run: rm main.js, uses: ./]").await;
    assert_contains(&error, "the action `./` has no file `main.js`, which its action.yml names as `main`");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn inputs_are_variables_and_only_an_action_gets_the_runtime_token() {
    let site = Site::new().await;
    let manifest = "inputs:
  who-to greet: {default: '${{ runner.os }}'}
  given: {default: unused, required: true}
  absent: {required: true}
  old: {deprecationMessage: it is ignored}
runs: {using: node20, main: dist/main.mjs}";
    let code = "import fs from 'node:fs';
const env = process.env, inputs = Object.entries(env).filter(([name]) => name.startsWith('INPUT_')).sort();
console.log(JSON.stringify(inputs), env.GITHUB_ACTION, env.GITHUB_ACTION_REF, process.cwd() == env.GITHUB_WORKSPACE);
console.log(env.ACTIONS_RUNTIME_TOKEN);
fs.appendFileSync(env.GITHUB_OUTPUT, 'out=put\\n');";
    site.publish("public/a", &[("action.yml", manifest), ("dist/main.mjs", code)]);
    let keys = "defaults: {run: {working-directory: .git}}, steps: [run: 'echo /nowhere >$GITHUB_PATH',
                {id: a, uses: public/a@v1, with: {given: '', old: true, extra: \"1\\n2\"}},
                run: 'echo ${{ steps.a.outputs.out }} [$ACTIONS_RUNTIME_TOKEN$INPUT_OLD]']";
    let (run, log) = site.run(keys).await;
    let inputs = r#"[["INPUT_ABSENT",""],["INPUT_EXTRA","1\n2"],["INPUT_GIVEN",""],["INPUT_OLD","true"],["INPUT_WHO-TO_GREET","Linux"]]"#;
    assert!(log.ends_with(&format!("\n{inputs} a v1 true\n***\nput []\n")), "{log}");
    assert_eq!(annotations(&run), ["The input `old` is deprecated: it is ignored", "The action has no input `extra`"]);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_restart_of_both_ends_in_each_stage_loses_nothing_and_runs_nothing_twice() {
    let mut site = Site::new().await;
    site.publish("public/stages", &STAGES);
    site.publish("public/outer", &[("action.yml", &composite(&format!("{{{}}}", stages("a", "wait: true"))))]);
    let run = site.submit("steps: [{name: outer, uses: public/outer@v1}]").await;
    for stage in ["pre", "main", "post"] {
        site.fleet.wait_for_log(&run, &format!("{stage} a")).await;
        site.agent.kill();
        site.fleet.restart_orchestrator().await;
        site.fleet.open_gate(stage);
        site.agent = site.fleet.agent("first", &[]).await;
    }
    let (run, log) = site.finish(&run).await;
    assert_eq!((run.jobs[0].attempt, &*log), (1, "pre a -\nwent on\nmain a r\nwent on\npost a ra\nwent on\n"));
    assert_eq!(rows(&run).replace(": success\n", ","), "Pre outer,  Pre a,outer,  a,Post outer,  Post a,");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_cancel_stops_main_and_the_post_stage_runs() {
    let site = Site::new().await;
    site.publish("public/stages", &STAGES);
    ["pre", "post"].into_iter().for_each(|stage| site.fleet.open_gate(stage));
    let run = site.submit(&format!("steps: [{{{}}}]", stages("a", "wait: true"))).await;
    site.fleet.wait_for_log(&run, "main a").await;
    site.fleet.cancel(&run, false).await;
    assert_eq!(rows(&site.finish(&run).await.0), "Pre a: success\na: cancelled\nPost a: success\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_workflow_in_typescript_uses_actions() {
    let site = Site::new().await;
    site.publish("public/stages", &STAGES);
    let code = "import { workflow, job, step, push } from '@towline/sdk';
const use = (name: string) => ({ uses: 'public/stages@v1', with: { name } });
export default workflow('ci', { on: push(), jobs: [job('test', { runsOn: 'linux', init: use('init'),
  steps: [step('a', use('step')), step('b', ({ ctx }) => console.log(ctx.run.id))] })] });";
    site.app.workflow("ci.ts", code);
    Process::finished(site.fleet.cli(&["compile"]).current_dir(&site.app.work), 0).await;
    let run = site.fleet.outcome(&site.fleet.deliver("push", &site.app.push("true")).await).await.0;
    let log = site.fleet.say("logs --job test").await;
    let expected =
        format!("pre init -\npre step -\nmain init r\nmain step r\n{}\npost step ra\npost init ra\n", run.id);
    assert!(log.ends_with(&expected), "{log}");
}
