//! What is easily written, and must not pass for something else.

use super::*;

#[tokio::test]
#[ignore = "needs Node"]
async fn no_slip_runs_a_job_that_should_not_or_passes_one_that_fails() {
    let site = Site::new().await;
    let code = "const steps = [() => {}];
        export default workflow('ci', { on: push(), env: () => ({ A: '1' }), jobs: [
            job('wrapped', { if: \"${{ github.ref == 'other' }}\", steps }),
            job('chain', { steps: [({ $ }) => { (async () => { await $`true`; await $`sleep 0.2; false` })() }] }),
            job('rule', { rules: [rule('ok', ({ $ }) => $`false`.nothrow())], steps }),
            job('legs', { matrix: { os: ['a'] }, env: ({ matrix }) => ({ OS: `${matrix.os}` }), steps }),
            job('values', { steps: [
                step('检查', () => ({ n: 1 })), step('测试', () => ({ n: 2 })),
                async ({ $, ctx }) => ({ sha: await $`echo abc`, n: ctx.steps['测试'].outputs.n }),
            ] }),
            () => { job('unreturned', { steps }) },
        ] });";
    let run = site.fleet.finish(&site.start(code, "true").await).await;
    assert_eq!(
        summary(&run),
        "__build__=success __init__=success wrapped=skipped chain=failed rule=skipped __init__legs=failed \
         legs=skipped values=success __dynamic__1=failed"
    );
    assert_eq!(json!(job(&run, "values").outputs), json!({"n": "2", "sha": "abc"}));

    let run = site.run("", "job('a', { allowFailure: true, env: () => { throw 1 }, steps: [() => {}] })").await;
    assert_eq!((run.status, &*summary(&run)), (Status::Success, "__init__a=failed a=skipped"));
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_step_keeps_its_function_where_the_list_has_changed_since_it_was_compiled() {
    let site = Site::new().await;
    site.project.sh("printf 'lint test' >list");
    let before = "import fs from 'node:fs'; const names = fs.readFileSync('list', 'utf8').split(' ');";
    let code = on_push(before, "job('a', { steps: names.map((name) => step(name, () => console.log(name))) })");
    let run = site.fleet.finish(&site.start(&code, "printf 'deploy lint test' >list").await).await;
    assert_eq!(site.logs(&run.jobs[0]).await, ["lint\n", "test\n"]);
}
