//! The manual names only tests that exist.

use std::{fs, path::Path};

/// Of Rust and of Python. Those of the store come from a macro, which gives each its `bench`.
fn tests_in(source: &str) -> Vec<String> {
    let (mut names, mut is_marked) = (Vec::new(), false);
    for line in source.lines().map(str::trim) {
        is_marked |= line == "#[test]" || line.starts_with("#[tokio::test");
        let Some(rest) = ["fn ", "async fn ", "def "].iter().find_map(|word| line.strip_prefix(word)) else { continue };
        if std::mem::take(&mut is_marked) || line.starts_with("def test_") || rest.contains("(bench)") {
            names.extend(rest.split('(').next().map(str::to_owned));
        }
    }
    names
}

/// What stands in backticks in the columns that are headed `test`.
fn tests_named_in(page: &str) -> Vec<&str> {
    let (mut names, mut column) = (Vec::new(), None);
    for line in page.lines() {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        match column {
            _ if !line.starts_with('|') => column = None,
            None => column = cells.iter().position(|&cell| cell == "test"),
            Some(column) => names.extend(cells[column].split('`').skip(1).step_by(2)),
        }
    }
    names
}

#[test]
fn each_test_that_the_manual_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = ignore::WalkBuilder::new(root).require_git(false).parents(false).build().flatten();
    let sources = files.filter(|file| file.path().extension().is_some_and(|it| it == "rs" || it == "py"));
    let tests: Vec<_> = sources.flat_map(|file| tests_in(&fs::read_to_string(file.path()).unwrap())).collect();
    for page in ["faults.md", "guarantees.md", "security.md"] {
        let text = fs::read_to_string(root.join("docs").join(page)).unwrap();
        let mut names = tests_named_in(&text);
        assert!(!names.is_empty(), "{page} has no column `test`");
        names.retain(|name| !tests.iter().any(|test| test.starts_with(name)));
        assert!(names.is_empty(), "{page} names tests that do not exist: {names:?}");
    }
}
