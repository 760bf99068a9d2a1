//! `RUNNER_TOOL_CACHE`.

use super::*;

const TOOL: &str = "$RUNNER_TOOL_CACHE/tool/1.0.0/x64";

/// As the toolkit does: it deletes what is there, and marks the folder at the end. `middle` runs before that.
pub(super) fn install(word: &str, middle: &str) -> String {
    format!(
        "run: 'test -e {TOOL}.complete || {{ rm -rf {TOOL}; mkdir -p {TOOL}/bin; echo {word} >{TOOL}/first; {middle}; \
         echo {word} >{TOOL}/second; touch {TOOL}.complete; }}; cat {TOOL}/first {TOOL}/second'"
    )
}

#[tokio::test]
async fn it_outlives_jobs_and_two_that_fill_it_at_once_each_get_a_whole_tool() {
    let folder = tempfile::tempdir().unwrap();
    let site = Site::with(&[], &["--slots=2", "--tool-cache", folder.path().to_str().unwrap()]).await;
    let halfway = |word| install(word, &format!("echo >$OUT/{word}; {WAIT_FOR_GO}"));
    let mut runs = Vec::new();
    for word in ["one", "other"] {
        runs.push(site.submit(&format!("steps: [{}]", halfway(word))).await);
        site.fleet.wait_for_out(word).await;
    }
    site.fleet.open_gate("go");
    assert_eq!(site.finish(&runs[0]).await.1, "one\none\n");
    assert_eq!(site.finish(&runs[1]).await.1, "other\nother\n");
    let place = format!("run: 'test $RUNNER_TOOL_CACHE = {}'", folder.path().display());
    assert_eq!(site.passes(&format!("steps: [{place}, {}]", install("again", "true"))).await, "one\none\n");

    // What only a second job has installed is there for the next one too.
    fs::remove_dir_all(folder.path().join("tool")).unwrap();
    assert_eq!(site.passes(&format!("steps: [{}]", install("again", "true"))).await, "other\nother\n");
}

/// `keys` end with a comma.
pub(super) async fn a_fork_reads_it_and_changes_nothing(site: &Site, keys: &str) {
    // `pip` installs into the folder of the interpreter that it names.
    let script = format!("echo \"#!{TOOL}/bin/shell\" >{TOOL}/bin/pip; ln -s /bin/sh {TOOL}/bin/shell");
    site.passes(&format!("{keys} steps: [{}]", install("good", &script))).await;
    let poison = format!(
        "run: 'echo poison >{TOOL}/first; test $(head -1 {TOOL}/bin/pip) = \"#!{TOOL}/bin/shell\"; mkdir $RUNNER_TOOL_CACHE/new'"
    );
    let (run, log) = site.run_as_fork(&format!("{keys} steps: [{}, {poison}]", install("fork", "true")), "title").await;
    assert_eq!((run.status, log.as_str()), (Status::Success, "good\ngood\n"));
    let after = site.passes(&format!("{keys} steps: [{}, run: ls $RUNNER_TOOL_CACHE]", install("again", "true"))).await;
    assert_eq!(after, "good\ngood\ntool\n");
}

#[tokio::test]
async fn a_forks_job_has_its_tools_and_cannot_poison_them() {
    a_fork_reads_it_and_changes_nothing(&Site::new().await, "").await;
}

#[tokio::test]
async fn jobs_that_run_at_once_do_not_see_what_the_other_installs_into_a_tool() {
    let site = Site::with(&[], &["--slots=2"]).await;
    site.passes(&format!("steps: [{}]", install("good", "true"))).await;
    let first = site.submit(&format!("steps: [run: 'echo ready; {WAIT_FOR_GO}; ls {TOOL}']")).await;
    site.fleet.wait_for_log(&first, "ready").await;
    assert_eq!(site.passes(&format!("steps: [run: 'cd {TOOL}; cat first; rm first; touch package']")).await, "good\n");
    site.fleet.open_gate("go");
    assert_eq!(site.finish(&first).await.1, "ready\nbin\nfirst\nsecond\n");
}

mod needs_root {
    use super::*;

    #[tokio::test]
    #[ignore = "needs root"]
    async fn a_tool_that_cannot_be_read_is_left_out_with_a_warning() {
        let folder = tempfile::tempdir().unwrap();
        run_in(
            folder.path(),
            "mkdir -p tool/1/x64/shut; touch tool/1/x64.complete; chmod -R 755 .; chmod 700 */1/*/shut",
        );
        let site = Site::with(&[], &["--run-as=nobody", "--tool-cache", folder.path().to_str().unwrap()]).await;
        let log = site.passes("steps: [run: echo ran]").await;
        assert!(
            log.starts_with("::warning::This job's tool cache lacks tool/1/x64: ") && log.ends_with("\nran\n"),
            "{log}"
        );
    }
}
