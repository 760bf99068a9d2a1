//! Functions that fail, hang or are stopped.

use super::*;

#[tokio::test]
#[ignore = "needs Node"]
async fn a_failure_points_to_its_line_and_halts_the_job_unless_the_step_says_otherwise() {
    let site = Site::new().await;
    let before = "interface Gone {
        when: 'stripped'
    }
    const thrower = (): Gone => { throw new RangeError('too far') }; let tries = 0;";
    let jobs = "job('a', { steps: [
        step('allowed', { allowFailure: true, run: ({ $ }) => $`exit ${7}` }),
        step('goes on', { continueOnError: true, run: thrower }),
        step('again', { retry: 3, run: () => { if (++tries < 3) throw 'not yet' } }),
        step('halts', () => process.exit(5)),
        step('never', () => {}),
        step('always', { if: 'always()', run: ({ ctx, log }) => log(ctx.status, tries) }),
    ], beforeStep: () => {}, onSuccess: () => {}, onFailure: step('page', () => {}), cleanup: [() => {}, { run: 'true' }] }),
    job('b', { steps: [{ allowFailure: true, run: thrower }] })";
    let run = site.run(before, jobs).await;
    assert_eq!(summary(&run), "a=failed b=success");
    let (job, logs) = (&run.jobs[0], site.logs(&run.jobs[0]).await);
    assert_eq!(
        rows(job),
        "allowed=failed goes on=failed again=success halts=failed never=skipped always=success \
         hook:on-success=skipped hook:on-failure page=success hook:cleanup=success hook:cleanup=success"
    );
    assert_eq!(error(job), "step `goes on` threw at .towline/workflows/ci.ts:4: RangeError: too far");
    assert_eq!(
        job.steps[0].error.as_deref(),
        Some("failed at .towline/workflows/ci.ts:5: `exit 7` exited with code 7")
    );
    assert_eq!([0, 1, 3].map(|index| job.steps[index].exit_code), [Some(7), Some(1), Some(5)]);
    assert!(logs[1].starts_with("RangeError: too far\n    at ") && logs[1].lines().count() == 2, "{}", logs[1]);
    assert_eq!(logs[5], "failure 0\n", "in a new Node");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn no_failure_is_lost_for_want_of_an_await() {
    let site = Site::new().await;
    let jobs = "job('a', { steps: [
        ({ $ }) => { $`sleep 0.2; exit 3` },
        () => { Promise.reject(new Error('unheard')) },
        () => new Promise(() => setTimeout(() => { throw new Error('late') })),
        () => new Promise(() => {}),
        ({ emit }) => { emit('\\n') },
        () => ({ large: 'x'.repeat(2 << 20) }),
        async ({ $ }) => (await $`head -c 17000000 /dev/zero`.quiet()).stdout,
    ].map((run) => ({ run, continueOnError: true })) })";
    let run = site.run("", jobs).await;
    let causes =
        ["code 3", "unheard", "late", "nothing is left to resolve", "cannot emit", "larger than 1 MiB", "up to 16 MiB"];
    assert_eq!(run.jobs[0].steps.len(), causes.len());
    for (step, cause) in run.jobs[0].steps.iter().zip(causes) {
        assert_contains(step.error.as_deref().unwrap_or_default(), cause);
    }
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_timeout_stops_a_busy_loop_and_spares_an_earlier_steps_server() {
    let site = Site::new().await;
    let jobs = "job('a', { steps: [
        ({ $ }) => $`sleep 600 & echo $! >$OUT/server`,
        { timeout: '1s', allowFailure: true, run: () => { for (;;); } },
        ({ $ }) => $`kill -0 $(cat $OUT/server)`,
        { timeout: 1000, run: () => { for (;;); } },
    ], cleanup: ({ log }) => log('cleaned') })";
    let run = site.run("", jobs).await;
    assert_eq!(rows(&run.jobs[0]), "step-1=success step-2=failed step-3=success step-4=failed hook:cleanup=success");
    assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::Timeout)));
    assert_eq!(site.logs(&run.jobs[0]).await[4], "cleaned\n");
    assert_eq!(alive(&site.fleet.out("server")), [0; 0]);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_cancel_reaches_a_command_whose_last_words_are_kept_and_the_hooks_run() {
    let site = Site::new().await;
    let jobs = "job('a', { steps: [async ({ $ }) => {
        await $`trap 'sleep 0.3; echo CLEAN; exit' TERM; echo $$ ${process.pid} >$OUT/pids; sleep 600 & wait`.nothrow();
        console.log('went on');
    }], onCancel: ({ ctx, log }) => log(ctx.status) })";
    let run = site.start(&on_push("", jobs), "true").await;
    site.fleet.wait_for_out("pids").await;
    let run = site.fleet.finish(&site.fleet.cancel(&run, false).await).await;
    assert_eq!(ending(&run), (Status::Cancelled, Some(ExitReason::Cancelled)));
    assert_eq!(site.logs(&run.jobs[0]).await, ["CLEAN\n", "cancelled\n"]);
    assert_eq!(alive(&site.fleet.out("pids")), [0; 0]);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_workflow_that_loads_differently_in_its_sandbox_fails_before_its_rules() {
    let site = Site::new().await;
    let before = "if (process.env.GITHUB_JOB === 'a') throw new Error('not here');";
    let jobs = "job('a', { rules: rule('any', () => true), steps: [] }),
        ...process.env.GITHUB_JOB ? [] : [job('b', { steps: [() => {}] })]";
    let run = site.run(before, jobs).await;
    assert_eq!(summary(&run), "a=failed b=failed");
    assert_eq!(run.jobs[0].exit_reason, Some(ExitReason::SetupFailed));
    assert_contains(error(&run.jobs[0]), "threw at .towline/workflows/ci.ts:1: Error: not here");
    assert_contains(error(&run.jobs[1]), "It must define the same jobs and steps wherever it is loaded");
}

mod needs_docker {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Node and Docker"]
    async fn a_job_without_node_says_so_unless_it_has_no_function_or_its_init_brings_one() {
        let site = Site::new().await;
        let jobs = format!(
            "job('none', {{ container: '{BUSYBOX}', steps: [() => {{}}] }}),
             job('scripts', {{ container: '{BUSYBOX}', steps: [{{ run: 'true' }}] }}),
             job('brought', {{
                 container: '{NODE_IMAGE}-off-path', steps: [({{ $ }}) => $`echo ${{'$0'}}`],
                 init: {{ run: 'echo /opt/node/bin >>$GITHUB_PATH' }},
             }})"
        );
        let run = site.run("", &jobs).await;
        assert_eq!(summary(&run), "none=failed scripts=success brought=success");
        assert_eq!(run.jobs[0].exit_reason, Some(ExitReason::SetupFailed));
        assert_contains(error(&run.jobs[0]), "needs Node 20.6 or later, and there is no `node` on the sandbox's PATH");
    }
}
