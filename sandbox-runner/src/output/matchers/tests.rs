//! Output goes in, and annotations come out.

use std::fs;

use serde_json::{Value as Json, json};
use tempfile::TempDir;

use super::*;
use crate::output::{commands::Scanner, mask::Masks};

/// It has `src/a.c`, and each of `matchers` in a file `NUMBER.json`.
fn workspace(matchers: &[Json]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("src")).unwrap();
    fs::write(folder.path().join("src/a.c"), "").unwrap();
    for (number, matcher) in matchers.iter().enumerate() {
        fs::write(folder.path().join(format!("{number}.json")), json!({"problemMatcher": [matcher]}).to_string())
            .unwrap();
    }
    folder
}

/// The annotations and then the fault, a line for each.
fn found_in_writes(workspace: &TempDir, output: &str, size: usize) -> Vec<String> {
    let (mut scanner, mut masks, mut stream) = (Scanner::new(false), Masks::default(), MatchedStream::default());
    let mut matchers = Matchers::new(workspace.path().to_owned());
    let writes = output.as_bytes().chunks(size).map(|write| (std::str::from_utf8(write).unwrap(), false));
    for (text, ends_line) in writes.chain([("", true)]) {
        scanner.scan(text, ends_line, &mut masks, |piece, masks, requests| {
            stream.push(piece, &mut matchers, masks, requests);
        });
    }
    let Requests { annotations, fault, .. } = scanner.take_requests();
    let describe = |Annotation { level, message, title, file, line, column, .. }| {
        let [line, column] = [line, column].map(|number| number.map(|it| it.to_string()));
        let parts = [Some(level.to_string()), file, line, column, title, Some(message)];
        parts.into_iter().flatten().collect::<Vec<_>>().join("|")
    };
    annotations.into_iter().map(describe).chain(fault).collect()
}

/// It must be the same wherever the writes fall.
#[track_caller]
fn found(workspace: &TempDir, output: &str) -> Vec<String> {
    let at_once = found_in_writes(workspace, output, usize::MAX);
    for size in [1, 2, 3, 7, 20, 50] {
        assert_eq!(found_in_writes(workspace, output, size), at_once, "writes of {size}");
    }
    at_once
}

fn simple(owner: &str, severity: &str, regexp: &str) -> Json {
    json!({"owner": owner, "severity": severity, "pattern": [{"regexp": regexp, "message": 1}]})
}

#[test]
fn a_line_gives_its_place_severity_and_code_whatever_its_colours() {
    let pattern = json!({
        "regexp": r"^(.+):(\w+):(\d+): (\w*) \[(.*)\] (.*)$",
        "file": 1, "line": 2, "column": 3, "severity": 4, "code": 5, "message": 6,
    });
    let workspace = workspace(&[json!({"owner": "cc", "severity": "Notice", "pattern": [pattern]})]);
    let output = format!(
        "src/a.c:1:1: error [] early\n::add-matcher::0.json\n\x1b[1m./src/../src/a.c:2:3: \x1b[0;33m\x1b[KWAR\x1b[mNING [W1] one\r\n\
         50%\r{0}/src/a.c:x:1:  [] two\nsrc/a.c:1:1: info [] no\nsrc/a.c:1:1: error []  \n{0}/../x/../../etc/passwd:4:1: error [] outside\n\
         src:5:1: error [] folder\ngone.c:6:1: error [] last",
        workspace.path().display()
    );
    let expected = ["warning|src/a.c|2|3|W1|one", "notice|src/a.c|1|two", "error|4|1|outside", "error|5|1|folder"];
    assert_eq!(found(&workspace, &output), [&expected[..], &["error|6|1|last"]].concat());
}

#[test]
fn patterns_match_consecutive_lines_and_the_last_may_loop() {
    let matcher = |loops| {
        let last = json!({"regexp": r"^ +(\d+) problem (.*)", "line": 1, "message": 2, "loop": loops});
        let patterns = json!([{"regexp": "^in (.*)", "fromPath": 1}, {"regexp": r"^(\S+)$", "file": 1}, last]);
        json!({"owner": "lint", "fromPath": "src/default", "pattern": patterns})
    };
    let workspace = workspace(&[matcher(true), matcher(false)]);
    let output = "x\nx\nx\nin other/x\nin src/project\na.c\n 1 problem a\n::debug::between\n 2 problem b\n\n 3 problem no\n\
        in src/x\na.c\nx y\nx y\nx y\n 4 problem no\nin \na.c\n 5 problem c\n";
    let expected = ["error|src/a.c|1|a", "error|src/a.c|2|b", "error|src/a.c|5|c"];
    assert_eq!(found(&workspace, &format!("::add-matcher::0.json\n{output}")), expected);
    assert_eq!(found(&workspace, &format!("::add-matcher::1.json\n{output}")), [expected[0], expected[2]]);
}

#[test]
fn the_newest_matcher_wins_and_an_owner_is_replaced_or_removed() {
    let workspace =
        workspace(&[simple("a", "error", "^x(.)"), simple("b", "warning", r"^\D(\d)"), simple("A", "notice", "^x(.)")]);
    let output = "::add-matcher::0.json\nx1\n##[add-matcher]1.json\nx2\n::add-matcher::2.json\nx3\n\
        ::remove-matcher owner=a::\nx4\n::remove-matcher::1.json\nx5\n::remove-matcher::\n";
    let misuse = "warning|`::remove-matcher` needs either an owner or a file";
    assert_eq!(found(&workspace, output), ["error|1", "warning|2", "notice|3", "warning|4", misuse]);
}

#[test]
fn no_group_takes_a_part_of_a_secret_and_no_command_is_matched() {
    let workspace = workspace(&[simple("a", "", r"key (?!none)(\S{3})")]);
    let long = "x".repeat(MAX_LINE_BYTES);
    let output = format!(
        "::add-matcher::0.json\n::add-mask::hunter2!\nkey hun\x1b[1mter2!\n::group::key abc\nkey none\nkey def{long}\nkey ghi"
    );
    assert_eq!(found(&workspace, &output), ["error|***", "error|ghi"]);
}

#[test]
fn a_file_may_have_comments_trailing_commas_and_keys_in_any_case() {
    let (workspace, file) = (
        workspace(&[]),
        r#"{"ProblemMatcher": [ // "a
        {"owner": "a", /* b */ "pattern": [{"regexp": "//(,])", "message": "1", "other": 9},], }]}"#,
    );
    fs::write(workspace.path().join("lax.json"), format!("\u{feff}{file}")).unwrap();
    assert_eq!(found(&workspace, "::add-matcher::lax.json\n//,]\n"), ["error|,]"]);
}

#[test]
fn a_bad_file_is_a_fault_with_its_cause() {
    let with = |patterns| json!({"owner": "a", "pattern": patterns});
    let message = json!({"regexp": "(.)", "message": 1});
    let cases = [
        (json!({"pattern": [message]}), "a matcher has no `owner`"),
        (simple("a", "fatal", "(.)"), "the severity `fatal` is none of"),
        (simple("a", "", "(."), "the `regexp` of pattern 1 is not valid"),
        (simple("a", "", "."), "`message` is not the number of a group"),
        (with(json!([])), "no pattern sets `message`"),
        (with(json!({})), "`pattern` is a list"),
        (with(json!([message, message])), "two patterns set `message`"),
        (with(json!([{"regexp": "(.)", "message": 1, "loop": true}])), "only the last of several patterns may `loop`"),
        (with(json!(vec![json!({}); MAX_PATTERNS + 1])), "more than 200 patterns"),
    ];
    let workspace = workspace(&cases.clone().map(|(matcher, _)| matcher));
    fs::write(workspace.path().join("cut"), "{").unwrap();
    fs::write(workspace.path().join("huge"), " ".repeat(300_000)).unwrap();
    nix::unistd::mkfifo(&workspace.path().join("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let others =
        [("cut", "is not JSON"), ("huge", "larger than"), ("pipe", "not a regular file"), ("no", "No such file")];
    let numbered = cases.iter().enumerate().map(|(number, (_, cause))| (format!("{number}.json"), *cause));
    for (file, cause) in numbered.chain(others.map(|(file, cause)| (file.to_owned(), cause))) {
        let found = found(&workspace, &format!("::add-matcher::{file}\n")).concat();
        assert!(found.contains(&format!("file `{file}`")) && found.contains(cause), "{found}");
    }
}
