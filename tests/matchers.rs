//! Problem matchers, and the older `##[command]` form.

use crate::kit::*;

/// A script that writes a file with one matcher.
fn write_matcher(owner: &str, patterns: Value) -> String {
    let file = json!({"problemMatcher": [{"owner": owner, "pattern": patterns}]});
    format!("cat >{owner}.json <<'END'\n{file}\nEND\n")
}

/// For each step, its annotations as `level file:line message`.
fn annotations(run: &Run) -> Vec<Vec<String>> {
    let describe = |it: &towline_protocol::journal::Annotation| {
        format!("{} {}:{} {}", it.level, it.file.as_deref().unwrap_or_default(), it.line.unwrap_or(0), it.message)
    };
    run.jobs[0].steps.iter().map(|step| step.annotations.iter().map(describe).collect()).collect()
}

#[tokio::test]
async fn a_matcher_annotates_from_its_command_until_it_is_removed() {
    let (fleet, _agent) = Fleet::start().await;
    let problem = json!({"regexp": r"^ +(\d+) (\w+) (.*)$", "line": 1, "severity": 2, "message": 3, "loop": true});
    let write = write_matcher("lint", json!([{"regexp": r"^(\S+)$", "file": 1}, problem]));
    let first = format!(
        r"{write}mkdir src; touch src/a.js; printf 'src/a.js\n 1 error early\n'
          echo '##[add-matcher]lint.json'; printf 'src/a.js\n 2 error one\n 3 warning two\n'"
    );
    let second =
        r#"echo ::add-mask::hunter2!; cd src; printf "$PWD/a.js\n 4 \033[31merror\033[0m hunter2!\nb.js\n 5 error x""#;
    let third = r"echo '::remove-matcher owner=lint::'; printf 'src/a.js\n 6 error late\n'";
    let (run, log) = fleet.run(&steps(&[&first, second, third])).await;

    assert_eq!(run.status, Status::Success, "{}", error_of(&run));
    assert_eq!(
        annotations(&run),
        [&["error src/a.js:2 one", "warning src/a.js:3 two"][..], &["error src/a.js:4 ***", "error :5 x"], &[]]
    );
    assert_contains(&log, " 4 \x1b[31merror\x1b[0m ***\n");
}

#[tokio::test]
async fn a_matcher_ends_with_its_job() {
    let (fleet, _agent) = Fleet::start().await;
    let add = write_matcher("all", json!([{"regexp": "^bad (.*)", "message": 1}])) + "echo ::add-matcher::all.json";
    assert_eq!(annotations(&fleet.run(&steps(&[&add, "echo bad one"])).await.0)[1], ["error :0 one"]);
    assert_eq!(annotations(&fleet.run(&steps(&["echo bad two"])).await.0), [[""; 0]]);
}

#[tokio::test]
async fn a_bad_file_fails_its_step_with_the_cause() {
    let (fleet, _agent) = Fleet::start().await;
    let script = write_matcher("cc", json!([{"regexp": "(.*)", "message": 2}])) + "echo ::add-matcher::cc.json";
    let (run, _) = fleet.run(&steps(&[&script])).await;
    assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::Error)));
    assert_contains(error_of(&run), "`cc.json`, which is unusable: in the matcher `cc`, `message` is not the number");
}

#[tokio::test]
async fn a_catastrophic_pattern_is_removed_and_the_job_goes_on() {
    let (fleet, _agent) = Fleet::start().await;
    // Only lookahead makes the second need backtracking.
    let script = write_matcher("linear", json!([{"regexp": r"^(a+)+$|(!)", "message": 2}]))
        + &write_matcher("slow", json!([{"regexp": r"^(?:(a+)+)+(?=\?)", "message": 1}]))
        + "echo ::add-matcher::linear.json; echo ::add-matcher::slow.json; echo $PPID >$OUT/runner";
    let line = "a".repeat(80) + "!";
    let (run, log) = fleet.run(&steps(&[&script, &format!("yes '{line}' | head -n 1000 || true")])).await;

    assert_eq!(run.status, Status::Success, "{}", error_of(&run));
    let warning = "warning :0 The problem matcher `slow` was removed: it is too slow (the limit is 3 s)";
    assert_eq!(annotations(&run)[1], ["error :0 !", warning]);
    assert_eq!(log.matches(&line).count(), 1000);
    until("the search has ended with its runner", async || alive(&fleet.out("runner")).is_empty()).await;
}

#[tokio::test]
async fn the_older_form_of_a_command_works_as_the_newer_does() {
    let (fleet, _agent) = Fleet::start().await;
    let script = "echo 'web | ##[add-mask]hunter2!'; echo '##[debug]hidden'; echo '##[error file=a,b;line=3]x%3By hunter2!'
                  echo '##[stop-commands]wait'; echo '##[error]inert'; echo '##[wait]'; echo '##[set-output name=n;]1%5D'";
    let job = job_of(json!([{"id": "old", "run": script}, "echo 'got ${{ steps.old.outputs.n }}'"]));
    let (run, log) = fleet.run(&json!({"jobs": {"test": job}})).await;

    let deprecation = "warning :0 `::set-output` is deprecated; write to $GITHUB_OUTPUT";
    assert_eq!(annotations(&run)[0], ["error a,b:3 x;y ***", deprecation]);
    assert!(log.starts_with("web | ##[add-mask]***\n##[error file=a,b;line=3]x%3By ***\n"), "{log}");
    assert!(log.ends_with("got 1]\n"), "{log}");
}

mod needs_node {
    use super::*;

    #[tokio::test]
    async fn state_saved_by_either_form_reaches_the_post_stage() {
        let (fleet, _agent) = Fleet::start().await;
        let manifest = json!({"runs": {"using": "node20", "main": "main.js", "post": "post.js"}});
        let write = format!(
            r###"echo '{manifest}' >action.yml
               echo 'console.log("::save-state name=a::1"); console.log("##[save-state name=B;]2%3B")' >main.js
               echo 'console.log("state", process.env.STATE_a, process.env.STATE_B)' >post.js"###
        );
        let (run, log) = fleet.run(&json!({"jobs": {"test": job_of(json!([write, {"uses": "./"}]))}})).await;
        assert!(log.ends_with("state 1 2;\n"), "{log}{}", error_of(&run));
    }
}
