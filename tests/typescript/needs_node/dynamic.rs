//! Values and jobs that only a run can work out.

use super::*;

#[tokio::test]
#[ignore = "needs Node"]
async fn init_jobs_work_out_env_and_matrix_and_what_they_give_is_never_evaluated() {
    let site = Site::new().await;
    site.towline("secret set KEY the-secret-value", 0).await;
    let code = "const show = ({ env, matrix, log }) => log(env.ALL, env.OWN, matrix.name);
        export default workflow('ci', { on: push(), env: ({ event }) => ({ ALL: event.branch }), jobs: [
            job('list', { steps: [() => ({ names: ['x', '${{ secrets.KEY }}'] })] }),
            job('each', {
                needs: 'list', steps: [show],
                env: async ({ $ }) => ({ OWN: String(await $`cat version`) }),
                matrix: ({ ctx }) => JSON.parse(ctx.needs.list.outputs.names).map((name) => ({ name })),
            }),
            job('none', { matrix: () => ({ name: [] }), steps: [show] }),
            job('broken', { if: 'always()', env: () => { throw new Error('no env') }, steps: [show] }),
        ] });";
    let run = site.fleet.finish(&site.start(code, "echo 7 >version").await).await;
    assert_eq!(
        summary(&run),
        "__init__=success list=success __init__each=success each (x)=success each (${{ secrets.KEY }})=success \
         __init__none=success none=skipped __init__broken=failed broken=skipped"
    );
    assert_eq!(site.logs(&run.jobs[4]).await, ["trunk 7 ${{ secrets.KEY }}\n"]);
    assert_eq!(site.logs(job(&run, "__init__each")).await[0], "7\nenv: {\"OWN\":\"7\"}\n");
    assert_eq!(run.status, Status::Failed);
}

async fn a_runs_group_comes_from_a_function_and_the_newer_run_wins(site: Site) {
    let code = "export default workflow('ci', { on: push(),
        concurrency: { cancelInProgress: true, group: async ({ $, event }) => {
            await $`echo 1 >$OUT/asked-$(cat name); until [ -e $OUT/group-$(cat name) ]; do sleep 0.05; done`;
            return event.branch;
        } },
        jobs: [job('a', { steps: [({ $ }) => $`echo 1 >$OUT/$(cat name); until [ -e $OUT/end ]; do sleep 0.05; done`] })],
    });";
    let fleet = &site.fleet;
    fleet.open_gate("group-first");
    let first = site.start(code, "echo first >name").await;
    fleet.wait_for_out("first").await;
    let (slow, newest) = (site.push("echo slow >name").await, site.push("echo newest >name").await);
    fleet.wait_for_out("asked-slow").await;
    fleet.open_gate("group-newest");
    assert_eq!(summary(&fleet.finish(&first).await), "__init__=success a=cancelled");
    fleet.wait_for_out("newest").await;
    assert_eq!(fleet.now(&newest).await.status, Status::Running);

    fleet.open_gate("group-slow");
    assert_eq!(summary(&fleet.finish(&slow).await), "__init__=success a=cancelled");
    fleet.open_gate("end");
    assert_passed(&fleet.finish(&newest).await);
    assert!(!fleet.out("slow").exists());
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_runs_group_comes_from_a_function() {
    a_runs_group_comes_from_a_function_and_the_newer_run_wins(Site::new().await).await;
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_rerun_of_what_failed_waits_for_the_group_that_a_function_has_named() {
    let site = Site::new().await;
    let code = "export default workflow('ci', { on: push(), concurrency: { group: ({ event }) => event.branch }, jobs: [
        job('a', { steps: [{ run: 'test -e $OUT/pass; echo 1 >$OUT/held; until [ -e $OUT/end ]; do sleep 0.05; done' }] }),
    ] });";
    let fleet = &site.fleet;
    let failed = fleet.finish(&site.start(code, "true").await).await;
    fleet.open_gate("pass");
    site.push("touch other").await;
    fleet.wait_for_out("held").await;
    let request = fleet.post(&format!("runs/{}/rerun", failed.id)).json(&json!({"failed": true}));
    let rerun: Run = Fleet::answer(request, 201).await;
    assert_eq!((rerun.status, summary(&rerun).as_str()), (Status::Pending, "__init__=success a=pending"));
    fleet.open_gate("end");
    assert_passed(&fleet.finish(&rerun).await);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn jobs_wait_for_a_group_that_a_function_names() {
    let site = Site::new().await;
    let jobs = "job('a', { matrix: [1, 2, 3], concurrency: () => 'one', steps: [
        ({ $ }) => $`mkdir $OUT/held; sleep 0.3; rmdir $OUT/held`,
    ] })";
    assert_eq!(summary(&site.run("", jobs).await), "__init__a=success a (1)=success a (2)=success a (3)=success");
}

async fn generated_jobs_run_and_are_generated_anew_only_with_their_generator(site: Site) {
    let jobs = "job('lint', { steps: [() => {}] }), async ({ $, log }) => {
        const names = String(await $`cat $OUT/names`.quiet()).split(' ');
        log('found', names.length);
        return [
            ...names.map((name) => job(name, { needs: 'lint', checkout: false, env: () => ({ NAME: name }), steps: [
                ({ $, env }) => $`echo ${name} ${env.NAME}; [ ! -e $OUT/fail-${name} ]`,
            ] })),
            job('last', { needs: names, steps: [{ run: 'true' }] }),
        ];
    }, () => []";
    std::fs::write(site.fleet.out("names"), "x y").unwrap();
    site.fleet.open_gate("fail-y");
    let run = site.run("", jobs).await;
    let start = "__build__=success lint=success __dynamic__1=success __dynamic__2=success __init__x=success x=success";
    assert_eq!(summary(&run), format!("{start} __init__y=success y=failed last=skipped"));
    assert_eq!(site.logs(job(&run, "__dynamic__1")).await, ["found 2\n"]);
    assert_eq!(site.logs(job(&run, "x")).await, ["x x\n"]);

    std::fs::remove_file(site.fleet.out("fail-y")).unwrap();
    let rerun = async |flags: &str| -> Run {
        serde_json::from_str(&site.towline(&format!("rerun {} --follow --json{flags}", run.id), 0).await.stdout())
            .unwrap()
    };
    let mended = rerun(" --failed").await;
    assert_eq!(summary(&mended), format!("{start} __init__y=success y=success last=success"));
    assert_eq!(job(&mended, "x").reused_from, Some(job(&run, "x").id));
    std::fs::write(site.fleet.out("names"), "x").unwrap();
    assert_eq!(summary(&rerun("").await), format!("{start} last=success"));
}

#[tokio::test]
#[ignore = "needs Node"]
async fn generated_jobs_run() {
    generated_jobs_run_and_are_generated_anew_only_with_their_generator(Site::new().await).await;
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_generator_fails_whose_jobs_cannot_run() {
    let site = Site::new().await;
    let jobs = "job('lint', { steps: [] }), () => job('lint', { steps: [] }),
        () => job('a', { needs: 'nothing', steps: [] }), () => 'text',
        () => Array.from({ length: 300 }, (_, index) => job(`j${index}`, { steps: [] }))";
    let run = site.run("", jobs).await;
    let causes = ["has a job `lint` already", "there is no such job", "must return what job() makes", "1 to 256"];
    assert_eq!(run.jobs.len(), 2 + causes.len());
    run.jobs[2..].iter().zip(causes).for_each(|(job, cause)| assert_contains(error(job), cause));
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Node and PostgreSQL"]
    async fn generated_jobs_and_late_groups_work_there_too() {
        let site = async || Site::on(Fleet::on_postgres().await).await;
        generated_jobs_run_and_are_generated_anew_only_with_their_generator(site().await).await;
        a_runs_group_comes_from_a_function_and_the_newer_run_wins(site().await).await;
    }
}
