//! `towline run` on workflows that use actions.

use tempfile::TempDir;

use super::*;

/// Has the repositories `app` and `actions/acme/a`.
fn home(workflow: &str) -> TempDir {
    let home = tempfile::tempdir().unwrap();
    write_files(
        home.path(),
        &[("app/.github/workflows/ci.yml", workflow), ("actions/acme/a/action.yml", &saying("remote"))],
    );
    let commit = "git init -qb main; git add -A; git commit -qm first; git tag v1";
    run_in(
        home.path(),
        &format!("(cd app; {commit}; git commit -q --allow-empty -m second); cd actions/acme/a; {commit}"),
    );
    home
}

async fn run(home: &TempDir, flags: &str, code: i32) -> Process {
    let mut command = towline();
    command.args(["run", "--actions-url=../actions"]).args(flags.split_whitespace());
    Process::finished(
        command.env("XDG_CACHE_HOME", home.path().join("cache")).current_dir(home.path().join("app")),
        code,
    )
    .await
}

#[tokio::test]
async fn actions_are_kept_between_runs() {
    let home = home(&workflow("steps: [uses: acme/a@v1]"));
    assert!(run(&home, "", 0).await.stdout().ends_with("\nremote\n"));
    fs::remove_dir_all(home.path().join("actions")).unwrap();
    let log = run(&home, "", 0).await.stdout();
    assert!(log.contains("is the commit of its last use") && log.ends_with("\nremote\n"), "{log}");
}

#[tokio::test]
async fn the_workspace_has_a_git_of_its_own_with_as_much_history_as_the_workflow_asks_for() {
    let script = "run: 'git log --format=%s; git tag; git branch; git remote get-url origin; git status --short; git fsck; \
                  ls .git/hooks; echo $GITHUB_REPOSITORY $GITHUB_API_URL'";
    let home = home(&workflow(&format!("steps: [{script}]")));
    let app = home.path().join("app");
    run_in(&app, "git remote add origin https://me:secret@example.com/acme/app.git; touch new .git/hooks/own");
    let (forge, rest) = ("acme/app https://example.com/api/v3\n", "* main\nhttps://example.com/acme/app.git\n");
    assert_eq!(run(&home, "", 0).await.stdout(), format!("second\n{rest}?? new\n{forge}"));

    let whole = workflow(&format!("steps: [{{uses: actions/checkout@v4, with: {{fetch-depth: 0}}}}, {script}]"));
    write_files(&app, &[(".github/workflows/ci.yml", &whole)]);
    assert_eq!(
        run(&home, "", 0).await.stdout(),
        format!("second\nfirst\nv1\n{rest} M .github/workflows/ci.yml\n?? new\n{forge}")
    );
}

#[tokio::test]
async fn matrix_chooses_legs_and_a_value_that_none_has_is_an_error() {
    let home = home(&workflow(
        "strategy: {matrix: {os: [linux, macos], node: [20, 22, 24], exclude: [{os: macos, node: 20}]}}, steps: [run: 'true']",
    ));
    let chosen = run(&home, "--json --matrix os=linux --matrix node=20 --matrix node=24", 0).await;
    assert_eq!(statuses(&serde_json::from_str(&chosen.stdout()).unwrap()), "success skipped success skipped skipped");
    for (flags, error) in [
        ("--matrix node=23", "no leg has node=23; there are 20, 22, 24"),
        ("--matrix node=20 --matrix os=macos", "no leg has all of these values"),
    ] {
        assert_contains(&run(&home, flags, 2).await.stderr(), error);
    }
    let refused = run(&home, "--matrix nod=20", 2).await.stderr();
    assert!(refused.contains("no matrix has the key `nod`") && !refused.contains('▶'), "{refused}");
}
