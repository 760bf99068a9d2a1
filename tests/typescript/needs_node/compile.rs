//! `compile`, the lock file, and the commands that compile by themselves.

use super::*;

const ONE_JOB: &str = "job('a', { steps: [({ log }) => log('ran')] })";

#[tokio::test]
#[ignore = "needs Node"]
async fn a_change_to_the_source_an_import_or_an_asset_makes_the_lock_file_out_of_date_and_line_ends_do_not() {
    let site = Site::new().await;
    site.project.sh("mkdir lib; echo 'export {}' >lib/a.ts; echo 1 >lib/a.txt");
    let code = format!(
        "import '../../lib/a.js';\nexport default workflow('ci', {{ on: push(), assets: 'lib/*.txt', jobs: [{ONE_JOB}] }});"
    );
    assert_passed(&site.fleet.finish(&site.start(&code, "true").await).await);
    let to_crlf = "sed -i 's/$/\\r/' lib/* .towline/*.json; sed -i '1s/$/\\r/' .towline/workflows/ci.ts";
    assert_passed(&site.fleet.finish(&site.push(to_crlf).await).await);
    site.towline("compile --check", 0).await;

    for change in ["echo >>.towline/workflows/ci.ts", "echo >>lib/a.ts", "touch lib/b.txt"] {
        let hash = || site.project.sh("grep -o '[0-9a-f]\\{64\\}' .towline/towline.lock.json");
        let (run, old) = (site.fleet.finish(&site.push(change).await).await, hash());
        let checked = site.towline("compile --check", 2).await.stderr();
        site.towline("compile", 0).await;
        let both =
            format!("lock file is out of date: it has {old} for .towline/workflows/ci.ts, whose files here give");
        for complaint in [error_of(&run), &checked] {
            assert_contains(complaint, &format!("{both} {}; run `towline compile`", hash()));
        }
    }
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_file_that_the_lock_file_lacks_fails_a_run_and_a_helper_does_not() {
    let site = Site::new().await;
    site.write(&on_push("", ONE_JOB));
    let fault = async |script: &str| error_of(&site.fleet.finish(&site.push(script).await).await).to_owned();
    assert_contains(&fault("true").await, "the commit has no .towline/towline.lock.json; run `towline compile`");
    assert_contains(&fault("echo '<<<<' >.towline/towline.lock.json").await, "towline.lock.json cannot be read");
    site.project.workflow("helper.ts", "export const a = 1;");
    assert_contains(&site.towline("compile", 0).await.stderr(), "helper.ts exports no workflow, and none imports it");
    assert_eq!(fault("true").await, "");
    assert_contains(&site.towline("run", 0).await.stdout(), "ran");
    let moved = fault("mv .towline/workflows/ci.ts .towline/workflows/new.ts").await;
    assert_contains(&moved, "lock file is out of date: it does not have .towline/workflows/new.ts");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn each_export_is_a_workflow_with_its_own_triggers() {
    let site = Site::new().await;
    site.write(&format!(
        "const jobs = [{ONE_JOB}];
         export const tests = workflow('Tests', {{ jobs, on: [push({{ branches: 'trunk' }}), push({{ tags: 'v*' }}), pr()] }});
         export const nightly = workflow('Nightly', {{ jobs, on: [schedule('0 3 1 1 *'), event('a'), event('b')],
             inputs: {{ who: {{ required: true }} }} }});
         export const docs = workflow('Docs', {{ jobs, on: push({{ paths: 'docs/**' }}) }});"
    ));
    site.towline("compile", 0).await;
    let run = site.fleet.finish(&site.push("true").await).await;
    assert_eq!((&*run.name, run.path.as_deref()), ("Tests", Some(".towline/workflows/ci.ts#tests")));
    until("the schedule is known", async || site.fleet.say("schedules").await.contains("ci.ts#nightly")).await;
    assert_contains(&site.towline("submit --repo app --path ci.ts#nightly -f --input who=me", 0).await.stdout(), "ran");
    assert_contains(&site.towline("submit --repo app --path ci.ts", 2).await.stderr(), "name one of ci.ts#docs, ");
    assert_contains(&site.towline("run", 2).await.stderr(), "exports docs, nightly, tests; name one as");
    assert_contains(&site.towline("submit .towline/workflows/ci.ts#docs", 2).await.stderr(), "with --repo");
    site.towline("repo disable app ci.ts#tests", 0).await;
    assert_eq!(site.fleet.deliver("push", &site.project.push("true")).await.runs, []);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_fault_is_shown_at_its_place_and_leaves_the_lock_file_as_it_was() {
    let site = Site::new().await;
    site.write(&on_push("", ONE_JOB));
    site.towline("compile", 0).await;
    site.project.commit("mkdir -p node_modules/far; touch node_modules/far/index.js");
    let with = |options: &str| on_push("\n", &format!("job('a', {{ steps: [], {options} }})"));
    for (code, expected) in [
        ("\nconst a: = 1;".to_owned(), ".towline/workflows/ci.ts:2:10: Unexpected token"),
        ("type A = 1;\n\nnull.a;".to_owned(), ".towline/workflows/ci.ts:3:6"),
        (with("need: []"), "has no option `need`, only runsOn, "),
        (with("need: []"), ".towline/workflows/ci.ts:2:"),
        (with("needs: 'b'"), "ci.ts: in the job `a`: the job `a` needs `b`, but there is no such job"),
        (with("timeout: 'soon'"), "in the job `a`: a timeout is milliseconds"),
        (with("container: `node:${expr('matrix.v')}`"), "expr() is a whole value"),
        (with("env: { A: expr('nope.a') }"), "`nope`"),
        (on_push("", &[ONE_JOB; 2].join(",")), "both have the id `a`"),
        ("import './absent';".to_owned(), "Cannot find module"),
        ("import 'absent';".to_owned(), "run `npm install`"),
        ("import 'far';".to_owned(), "its jobs get only those of .towline/package.json"),
        ("await new Promise(() => {});".to_owned(), "nothing is left to resolve"),
        ("process.exit(0);".to_owned(), "Node ended while it loaded the file"),
    ] {
        site.write(&code);
        assert_contains(&site.towline("compile", 2).await.stderr(), expected);
    }
    assert_eq!(site.project.sh("git status --short"), "M .towline/workflows/ci.ts");
    let mut without_node = site.fleet.cli(&["check"]);
    let checked = Process::finished(without_node.current_dir(&site.project.work).env("PATH", "/nowhere"), 2).await;
    assert_contains(&checked.stderr(), "there is no `node` on the PATH");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn run_compiles_by_itself_writes_nothing_and_keeps_what_the_file_prints_out_of_its_json() {
    let folder = tempfile::Builder::new().prefix("a b#ü%").tempdir().unwrap();
    let code = on_push("console.log('loading');\r\n", "job('a', { checkout: false, steps: [() => { throw 1 + x }] })");
    std::fs::write(folder.path().join("my ci.ts"), format!("\u{feff}{IMPORTS} {code}")).unwrap();
    let process = Process::finished(towline().args(["run", "my ci.ts", "--json"]).current_dir(&folder), 1).await;
    let run: Run = serde_json::from_str(&process.stdout()).unwrap();
    assert_contains(error(job(&run, "a")), "threw at my ci.ts:2: ReferenceError: x is not defined");
    assert_eq!(names_in(folder.path()), ["my ci.ts"]);
}
