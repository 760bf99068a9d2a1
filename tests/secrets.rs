//! Secrets: who gets them, and that they show nowhere.

use std::{fs, path::Path};

use reqwest::Method;

use crate::kit::*;

const TOKEN: &str = "tok-12345678";
const KEY: &str = "first \"line\" of it\nsecond/line+of it\nthird'line\n";

async fn set(fleet: &Fleet, name: &str, value: &str) {
    let request = fleet.request_as(ADMIN_TOKEN, Method::PUT, &format!("secrets/{name}")).json(&json!({"value": value}));
    assert_eq!(request.send().await.unwrap().status(), 204);
}

fn all_text_below(folder: &Path) -> String {
    let text = |name: String| match folder.join(name) {
        path if path.is_dir() => all_text_below(&path),
        path => String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned(),
    };
    names_in(folder).into_iter().map(text).collect()
}

#[tokio::test]
async fn a_secret_is_masked_when_split_and_nothing_else_is_held_back() {
    let (fleet, _agent) = Fleet::start().await;
    set(&fleet, "token", TOKEN).await;
    let script = "printf '... %.7s' $S; until [ -e $OUT/go ]; do sleep 0.02; done; echo ${S#???????}; printf tok-1";
    let run = fleet.submit(&job_with(json!({"env": {"S": "${{ secrets.TOKEN }}"}}), &[script])).await;
    until("the dots show", async || fleet.log(&run).await == "... ").await;
    fleet.open_gate("go");
    assert_eq!(fleet.log(&fleet.finish(&run).await).await, "... ***\ntok-1");
}

#[tokio::test]
async fn a_secret_shows_in_no_shape_and_in_no_part_of_a_report() {
    let (mut fleet, _agent) = Fleet::start().await;
    set(&fleet, "TOKEN", TOKEN).await;
    set(&fleet, "KEY", KEY).await;
    let run = fleet.submit_yaml(r#"
jobs:
  test:
    runs-on: linux
    env: {S: "${{ secrets.TOKEN }}", K: "${{ secrets.KEY }}", JSON: "${{ toJSON(secrets.KEY) }}"}
    outputs: {out: "${{ steps.leak.outputs.out }}"}
    rules: [{name: "rule ${{ env.S }}", run: echo $S}]
    steps:
      - run: until [ -e $OUT/go ]; do echo waiting >$OUT/waiting; sleep 0.02; done
      - id: leak
        name: step ${{ secrets.TOKEN }}
        run: |
          echo $K; echo "$K"; echo "$JSON"; echo $S | base64; printf %s "user:$S" | base64; printf %s "$K" | base64
          echo 'second%2Fline%2Bof%20it'; echo "::add-mask::made-$RANDOM-up"; echo ::add-mask::hush-hush; echo a hush-hush
          echo "out=<$S>" >>$GITHUB_OUTPUT; echo "sum $S" >>$GITHUB_STEP_SUMMARY; echo "::warning title=$S::$S"
          set -x; : "$K"
      - {run: x, working-directory: "${{ secrets.TOKEN }}"}
"#).await;
    // With the orchestrator away, the journal stays on the disk to be looked at.
    fleet.wait_for_out("waiting").await;
    fleet.orchestrator.kill();
    fleet.open_gate("go");
    let journals = fleet.path("first/journals");
    let journal = eventually("the job ends", async || {
        Some(all_text_below(&journals)).filter(|text| text.contains("\"outputs\""))
    })
    .await;
    fleet.restart_orchestrator().await;

    let run = fleet.finish(&run).await;
    let log = fleet.log(&run).await;
    let expected = "***\n***\n***\n\n\"***\\n\"\n***\ndXNlcjp***g=\n***\n***\n::add-mask::***\n::add-mask::***\na ***\n::warning title=***::***\n";
    assert!(log.starts_with(expected), "{log}");
    let (job, leak) = (&run.jobs[0], &run.jobs[0].steps[1]);
    assert_eq!((&*job.outputs["out"], &*leak.name, leak.summary.as_deref()), ("<***>", "step ***", Some("sum ***\n")));
    assert_contains(error_of(&run), "/***` does not exist");
    let listed = Fleet::answer::<Value>(fleet.get("secrets"), 200).await.to_string();
    for text in
        [journal, log, serde_json::to_string(&run).unwrap(), listed, all_text_below(&fleet.path("orchestrator"))]
    {
        assert!([TOKEN, "second/line", "third"].iter().all(|part| !text.contains(part)));
    }
}

#[tokio::test]
async fn the_cli_sets_secrets_and_variables_for_all_or_for_one_repository() {
    let fleet = Fleet::without_agent(&[]).await;
    let cli =
        async |words: &str, code| Process::finished(&mut fleet.cli(&words.split(' ').collect::<Vec<_>>()), code).await;
    fs::write(fleet.path("value"), "from-stdin\n").unwrap();
    for words in [&["secret", "set", "named"][..], &["secret", "set", "named", "-"]] {
        Process::finished(fleet.cli(words).stdin(fs::File::open(fleet.path("value")).unwrap()), 0).await;
    }
    for words in [
        "secret set NAMED own-value --repo app",
        "secret set UNNAMED other-value",
        "secret set GONE x",
        "secret delete gone",
        "variable set V plain",
    ] {
        cli(words, 0).await;
    }
    assert_contains(&cli("secret set no-name x", 2).await.stderr(), "`no-name` is no name");
    let (secrets, variables) = (cli("secret list", 0).await.stdout(), cli("variable list --json", 0).await.stdout());
    assert!(
        secrets.lines().count() == 4 && !secrets.contains("-value") && variables.contains("\"plain\""),
        "{secrets}"
    );

    fs::write(fleet.path("ci.yml"), steps(&["echo ${{ secrets.NAMED }} ${{ secrets.GONE }}"]).to_string()).unwrap();
    for (words, value) in [("submit ci.yml", "from-stdin"), ("submit ci.yml --repo app", "own-value")] {
        cli(words, 0).await;
        let dispatch = Peer::agent(&fleet, value).await.expect("job.dispatch").await;
        assert_eq!(
            json!([dispatch["secrets"], dispatch["contexts"]["vars"]]),
            json!([{"NAMED": value}, {"V": "plain"}])
        );
        cli(&format!("cancel {}", dispatch["runNumber"]), 0).await;
    }
    assert_eq!(cli("runs --repo app", 0).await.stdout().lines().count(), 2);
}

#[tokio::test]
async fn under_another_key_only_the_jobs_that_name_a_secret_fail_and_say_why() {
    let (mut fleet, _agent) = Fleet::start().await;
    set(&fleet, "TOKEN", TOKEN).await;
    let naming = steps(&[&format!("test ${{{{ secrets.TOKEN }}}} = {TOKEN}")]);
    fleet.restart_orchestrator().await;
    assert_eq!(fleet.run(&naming).await.0.status, Status::Success);
    fs::write(fleet.path("orchestrator/secrets.key"), "1".repeat(64)).unwrap();
    fleet.restart_orchestrator().await;
    assert_contains(error_of(&fleet.run(&naming).await.0), "TOKEN was encrypted under another key");
    assert_eq!(fleet.run(&steps(&["true"])).await.0.status, Status::Success);
}

#[tokio::test]
async fn run_takes_secrets_from_flags_or_the_environment() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("ci.yml"),
        steps(&["echo ${{ secrets.A }} ${{ secrets.B }} | tee /dev/stderr | wc -c"]).to_string(),
    )
    .unwrap();
    let mut command = towline();
    command
        .args(["run", "ci.yml", "--secret", "A=given=here", "--secret", "B"])
        .env("B", "inherited")
        .current_dir(folder.path());
    assert_eq!(Process::finished(&mut command, 0).await.stdout(), "*** ***\n21\n");
}

#[tokio::test]
async fn a_secret_is_not_given_away_by_an_error_an_annotation_or_its_parts() {
    let (fleet, _agent) = Fleet::start().await;
    set(&fleet, "ODD", "p4ss%25word,hunter2 $x!").await;
    set(&fleet, "JSON", &json!({"password": "hunter2-in-json", "padding": "x ".repeat(200)}).to_string()).await;
    let script = "echo \"::error title=$S::$S\"; declare -p S; printf '%q\\n' \"$S\"; echo ${{ fromJSON(secrets.JSON).password }}";
    let login = json!({"image": BUSYBOX, "credentials": {"username": "a", "password": "b"}});
    for keys in [
        json!({"env": {"S": "${{ secrets.ODD }}"}}),
        json!({"env": "${{ secrets.JSON }}"}),
        json!({"env": "${{ secrets.JSON }}", "container": login}),
    ] {
        let (run, log) = fleet.run(&job_with(keys, &[script])).await;
        let shown = serde_json::to_string(&run).unwrap() + &log;
        assert!(!shown.contains("hunter2") && !shown.contains("p4ss"), "{shown}");
        assert!(
            log.matches("***").count() == 5 || error_of(&run).contains("not what `${{ secrets.JSON }}` gives"),
            "{shown}"
        );
    }
}
