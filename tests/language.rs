//! `check`, `eval` and `schema`, and the public test data that they are held against.

use std::fs;

use crate::kit::*;

#[tokio::test]
async fn check_shows_errors_and_warnings_of_all_files_and_fails_only_on_errors() {
    let folder = tempfile::tempdir().unwrap();
    let warned = "on: push\njobs:\n  a:\n    runs-on: x\n    steps:\n      - uses: docker://debian:forky\n";
    fs::write(folder.path().join("warned.yml"), warned).unwrap();
    fs::write(folder.path().join("bad.yml"), warned.replace("push", "psh").replace("runs-on", "runs_on")).unwrap();
    let check = async |files: &[&str], code| {
        Process::finished(towline().arg("check").args(files).current_dir(folder.path()), code).await
    };

    let valid = check(&["warned.yml"], 0).await;
    let warning = "\
warning: Towline cannot run the action `docker://debian:forky`: it is a Docker action
 --> warned.yml:6:15
  |
6 |       - uses: docker://debian:forky
  |               ^^^^^^^^^^^^^^^^^^^^^

";
    assert_eq!((valid.stdout().as_str(), valid.stderr().as_str()), ("warned.yml is valid, with 1 warning\n", warning));
    let mixed = check(&["none.yml", "bad.yml", "warned.yml"], 2).await;
    assert_eq!(mixed.stdout(), "bad.yml has 2 errors\nwarned.yml is valid, with 1 warning\n");
    ["cannot read none.yml", "bad.yml:1:5", "did you mean `runs-on`?"]
        .iter()
        .for_each(|part| assert_contains(&mixed.stderr(), part));
}

#[tokio::test]
async fn a_workflow_past_a_limit_is_refused_with_that_limit() {
    let aliases: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    let matrix = job_with(json!({"strategy": {"matrix": {"n": Vec::from_iter(0..257)}}}), &["x"]);
    for (workflow, limit) in [
        ("#".repeat(600_000), "larger than 524288 bytes"),
        ("- ".repeat(200_000), "more than 64 levels deep"),
        (format!("a0: &a0 x\n{aliases}"), "aliases expand the workflow to more than 2097152 bytes"),
        (matrix.to_string(), "257 combinations; it needs 1 to 256"),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, workflow).unwrap();
        assert_contains(&Process::finished(towline().arg("check").arg(file.path()), 2).await.stderr(), limit);
    }
}

#[tokio::test]
async fn the_examples_and_towlines_own_workflow_have_no_warning() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let examples = names_in(&root.join("examples")).into_iter().filter(|name| name.ends_with(".yml"));
    let examples = examples.map(|name| format!("examples/{name}"));
    let check =
        Process::finished(towline().args(["check", ".towline/workflows/ci.yml"]).args(examples).current_dir(root), 0)
            .await;
    assert_eq!(check.stderr(), "");
}

#[tokio::test]
async fn eval_prints_json_and_hashes_the_files_here() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("context.json"), r#"{"job": {"status": "failure"}, "matrix": {"n": [1.5, 2]}}"#)
        .unwrap();
    let eval = async |expression, code| {
        Process::finished(
            towline().args(["eval", "--context", "context.json", "--", expression]).current_dir(folder.path()),
            code,
        )
        .await
    };
    assert_eq!(eval("${{ failure() && !success() && matrix.n }}", 0).await.stdout(), "[\n  1.5,\n  2\n]\n");
    assert_eq!(
        (eval("hashFiles('*.json')", 0).await.stdout().len(), eval("hashFiles('*.none')", 0).await.stdout().len()),
        (67, 3)
    );
    assert_contains(&eval("matirx.n", 2).await.stderr(), "unknown name `matirx`; did you mean `matrix`?");
}

#[tokio::test]
async fn the_schema_file_is_what_the_binary_prints() {
    let printed = Process::finished(towline().arg("schema"), 0).await.stdout();
    let file = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/workflow.schema.json")).unwrap();
    assert!(printed == file, "run `towline schema >docs/workflow.schema.json`");
}

/// From actions/languageservices and actions/starter-workflows, read in place.
mod needs_data {
    use std::{collections::BTreeSet, path::PathBuf, process::Output};

    use super::*;

    fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
        let folder = data(folder);
        let files: Vec<_> = names_in(&folder)
            .into_iter()
            .filter(|name| name.ends_with(extension))
            .map(|name| folder.join(name))
            .collect();
        assert!(!files.is_empty());
        files
    }

    fn with_file(content: &str, arguments: impl Fn(&str) -> Vec<String>) -> Output {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, content).unwrap();
        towline().args(arguments(file.path().to_str().unwrap())).output().unwrap()
    }

    fn is_same(found: &Value, expected: &Value) -> bool {
        match (found, expected) {
            (Value::Number(found), Value::Number(expected)) => found.as_f64() == expected.as_f64(),
            (Value::Array(found), Value::Array(expected)) => {
                found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| is_same(a, b))
            }
            (Value::Object(found), Value::Object(expected)) => {
                found.len() == expected.len()
                    && found.iter().all(|(key, value)| expected.get(key).is_some_and(|other| is_same(value, other)))
            }
            _ => found == expected,
        }
    }

    #[test]
    #[ignore = "needs the public test data"]
    fn every_expression_has_githubs_value() {
        let mut wrong = Vec::new();
        for file in files("expressions", ".json") {
            let groups: serde_json::Map<_, _> = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
            for case in groups.values().flat_map(|group| group.as_array().unwrap()) {
                let (expression, contexts) =
                    (case["expr"].as_str().unwrap(), case.get("contexts").cloned().unwrap_or(json!({})));
                let output = with_file(&contexts.to_string(), |file| {
                    ["eval", "--context", file, "--", expression].map(String::from).to_vec()
                });
                let is_right = match case.get("result") {
                    Some(result) => {
                        serde_json::from_slice(&output.stdout).is_ok_and(|found| is_same(&found, &result["value"]))
                    }
                    None => output.status.code() == Some(2),
                };
                wrong.extend((!is_right).then(|| format!("{case}: {output:?}")));
            }
        }
        assert!(wrong.is_empty(), "{wrong:#?}");
    }

    #[test]
    #[ignore = "needs the public test data"]
    fn every_workflow_is_accepted_or_rejected_at_githubs_lines() {
        let line_after = |text: &str, end| text.split(end).next().unwrap().parse::<usize>().unwrap();
        let mut wrong = Vec::new();
        for file in files("workflow-syntax", ".yml") {
            let case = fs::read_to_string(&file).unwrap();
            let [_, workflow, expected] = case.split("\n---\n").collect::<Vec<_>>()[..] else { panic!("{file:?}") };
            let expected: BTreeSet<_> = expected.split("(Line: ").skip(1).map(|rest| line_after(rest, ',')).collect();
            let output = with_file(workflow, |file| vec!["check".into(), file.into()]);
            let shown = String::from_utf8(output.stderr).unwrap();
            let errors = shown.split("\n\n").filter(|diagnostic| diagnostic.starts_with("error"));
            let found: BTreeSet<_> = errors
                .map(|error| line_after(error.split_once("--> ").unwrap().1.split_once(':').unwrap().1, ':'))
                .collect();
            if found != expected || output.status.success() != expected.is_empty() {
                wrong.push(format!("{file:?}: expected {expected:?}\n{shown}"));
            }
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }

    #[tokio::test]
    #[ignore = "needs the public test data"]
    async fn every_starter_workflow_passes_check() {
        Process::finished(towline().arg("check").args(files("starter-workflows", ".yml")), 0).await;
    }
}
