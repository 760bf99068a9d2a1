//! What a function is given, and what becomes of its output and its result.

use super::*;

#[tokio::test]
#[ignore = "needs Node"]
async fn all_output_lands_in_the_log_of_its_own_step_and_loading_in_none() {
    let site = Site::new().await;
    let before = "import { execSync } from 'node:child_process'; import { twice } from './lib/sums';
        enum Kind { A = 21 } console.log('loading'); let shared: number;";
    site.project.sh("mkdir -p .towline/workflows/lib; echo 'export const twice = (n: number): number => 2 * n' \\
                     >.towline/workflows/lib/sums.ts");
    let jobs = "job('a', { steps: [
        async ({ $, log }) => {
            shared = twice(Kind.A);
            console.log('one'); console.error('two'); process.stdout.write('three\\n'); log.info('four');
            execSync('echo five', { stdio: 'inherit' });
            await $`echo six >/dev/stderr`; await $`echo hidden`.quiet();
            process.stdout.write('no end');
        },
        step('named', { run: 'echo script' }),
        () => { for (let line = 1; line <= 200_000; line++) (line % 2 ? console.log : console.error)(line) },
        ({ log }) => { log(shared); log.warn('mind\\nthis') },
    ] })";
    let run = site.run(before, jobs).await;
    assert_eq!(summary(&run), "a=success", "a workflow that imports only the SDK has nothing to build");
    assert_eq!(rows(&run.jobs[0]), "step-1=success named=success step-2=success step-3=success");
    let logs = site.logs(&run.jobs[0]).await;
    assert_eq!(logs[..2], ["one\ntwo\nthree\nfour\nfive\nsix\nno end", "script\n"]);
    assert_same_log(&logs[2], &numbered_output(200_000));
    assert_eq!(logs[3], "42\n::warning::mind%0Athis\n");
    assert_eq!(run.jobs[0].steps[3].annotations[0].message, "mind\nthis");
    assert_eq!(site.log(&run.jobs[0], "step=-1").await, "loading\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_value_in_a_command_is_text_whatever_quotes_it_stands_in() {
    let site = Site::new().await;
    let jobs = r#"job('a', { env: { TEXT: text }, steps: [async ({ $, env }) => {
        const quiet = $({ quiet: true });
        const forms = [
            quiet`printf %s ${text}`, quiet`printf %s "${text}"`, quiet`printf %s '${text}'`,
            quiet`printf %s "$(printf %s ${text})"`, quiet`f() { printf %s ${text}; }; f other`,
            quiet`# it's a comment
                  printf %s ${text}`,
            quiet`head -c -1 <<END
${text}
END
`,
            quiet`printf %s ${await quiet`echo ${text}`}`, quiet`printf %s "\${TEXT}"`,
        ];
        console.log((await Promise.all(forms)).map(({ stdout }) => stdout === text).join(), env.TEXT === text);
        await $`printf '[%s]' ${['a b', '', 3]} ${[]}; echo "$#"`;
        const { stdout, stderr, exitCode } = await quiet`echo out; echo err >&2; exit 3`.nothrow();
        console.log(JSON.stringify([stdout, stderr, exitCode]));
        await $({ cwd: '/', env: { ONE: '1' } })`echo $PWD $ONE`;
        await $`echo ${undefined}`;
    }] })"#;
    let before = r#"const text = `it's "$(touch $OUT/ran)" \`touch $OUT/ran\`; * \\ \${{ secrets.KEY }}\n$HOME`;"#;
    let run = site.run(before, jobs).await;
    let expected = format!("{} true\n[a b][][3]0\n[\"out\\n\",\"err\\n\",3]\n/ 1\nTypeError", ["true"; 9].join(","));
    assert_contains(&site.logs(&run.jobs[0]).await[0], &expected);
    assert_contains(error(&run.jobs[0]), "a value in a command is undefined");
    assert!(!site.fleet.out("ran").exists());
}

#[tokio::test]
#[ignore = "needs Node"]
async fn what_a_step_returns_reaches_later_steps_and_jobs() {
    let site = Site::new().await;
    let before = "const build = job('Build it', { env: { OWN: 'job' }, init: ({ ctx }) => ctx.setEnv('SET', 'a\\nb'), steps: [
        step('Pick a version', { env: { OWN: 'step', ONLY: 'here' }, run: ({ env }) => ({ version: env.OWN, list: [1] }) }),
        ({ $ }) => $`echo not an output`,
        { run: 'echo \"$SET $GOT\"; echo FROM=script >>$GITHUB_ENV', env: { GOT: expr('steps.Pick-a-version.outputs.list') } },
        ({ ctx, env, log }) => log(ctx.steps['Pick a version'].outputs.version, env.OWN, env.ONLY, env.FROM),
    ] });";
    let jobs = "build, job('use', { needs: build, matrix: ['x', 'y'], runsOn: expr(\"'linux'\"), steps: [
        ({ ctx, matrix, event, log }) => log(ctx.needs['Build it'].outputs.version, matrix.value, event.type, event.branch),
    ] })";
    let run = site.run(before, jobs).await;
    assert_eq!(summary(&run), "Build it=success use (x)=success use (y)=success");
    assert_eq!(json!(run.jobs[0].outputs), json!({"list": "[1]", "version": "step"}));
    assert_eq!(site.logs(&run.jobs[0]).await[3..], ["a\nb [1]\n", "step job undefined script\n"]);
    assert_eq!(site.logs(&run.jobs[2]).await, ["step y push trunk\n"]);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_function_gets_the_secrets_that_it_names_and_none_leaves_the_sandbox() {
    let site = Site::new().await;
    for name in ["FIRST", "SECOND", "LISTED", "OTHER"] {
        site.towline(&format!("secret set {name} value-of-{name}"), 0).await;
    }
    site.project.workflow(
        "hear.yml",
        "on: repository_dispatch\njobs: {a: {runs-on: linux, steps: [run: cat $GITHUB_EVENT_PATH]}}",
    );
    let jobs = "job('a', { secrets: ['LISTED'], steps: [
        async ({ secrets, emit, log }) => {
            log(secrets.FIRST, secrets.FIRST.length, secrets.UNSET, pick(secrets, 'LISTED').length);
            await emit('built', { key: secrets.FIRST });
            return { leak: secrets.FIRST };
        },
        ({ secrets: { SECOND } }) => { process.stdout.write(`${SECOND.length} ${SECOND.slice(0, 3)}`) },
        (context) => pick(context.secrets, 'OTHER'),
    ] })";
    let run = site.run("const pick = (all, name) => all[name];", jobs).await;
    let logs = site.logs(&run.jobs[0]).await;
    assert!(logs[0].starts_with("*** 14 undefined 15\nEmitted built as delivery "), "{}", logs[0]);
    assert_eq!(logs[1], "15 val");
    assert_eq!(run.jobs[0].outputs["leak"], "***");
    assert_contains(error(&run.jobs[0]), "the job does not name the secret OTHER; give it `secrets: [\"OTHER\"]`");
    let (_, payload) = site.fleet.outcome(&site.fleet.settled(logs[0].split_whitespace().last().unwrap()).await).await;
    assert_contains(&payload, r#""client_payload":{"key":"***"}"#);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_rule_sees_the_event_and_the_changed_files_and_skips_its_job() {
    let site = Site::new().await;
    let jobs = "...Object.entries({
        src: ({ changedFiles }) => changedFiles.some((file) => file.startsWith('src/')),
        docs: ({ changedFiles }) => changedFiles.includes('docs/a b.md'),
        shell: async ({ $, env, event }) => (await $`echo ${event.branch} ${env.CI}`).stdout === 'trunk true\\n',
        throws: () => { throw new Error('no idea') },
    }).map(([name, holds]) => job(name, { rules: [rule('first', () => true), rule(name, holds)], steps: [() => {}] })),
    job('bare', { checkout: false, rules: rule('src', ({ changedFiles }) => changedFiles.includes('src/a')), steps: [] })";
    let first = site.start(&on_push("", jobs), "mkdir src docs; touch src/a").await;
    site.fleet.finish(&first).await;
    let run = site.fleet.finish(&site.push("touch 'docs/a b.md'").await).await;
    assert_eq!(summary(&run), "__build__=success src=skipped docs=success shell=success throws=skipped bare=skipped");
    assert_eq!(error(job(&run, "src")), "the rule `src` is false");
    assert_contains(error(job(&run, "throws")), "it threw at .towline/workflows/ci.ts:5: Error: no idea");
    assert_eq!(site.log(job(&run, "shell"), "step=-1").await, "trunk true\n");

    let by_hand = site.towline("submit --repo app --path ci.ts --follow --json", 0).await;
    let by_hand: Run = serde_json::from_str(&by_hand.stdout()).unwrap();
    let all = "__build__=success src=success docs=success shell=success throws=skipped bare=success";
    assert_eq!(summary(&by_hand), all, "changes that are not known could be any");
}
