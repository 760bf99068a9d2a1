use proptest::{prelude::*, test_runner::RngSeed};
use towline_protocol::{Status, spec::ContainerSpec};

use super::*;

const FULL: &str = "\
name: Build
on: [push]
env: {A: workflow, B: workflow, VERSION: 1.10, EMPTY: }
jobs:
  build:
    name: Build it
    runs-on: [Linux, gpu]
    timeout-minutes: 0.05
    env: {B: job}
    container:
      image: docker://example.test:5000/tools:1
      env: {A: container, C: container}
      options: --user 1234:1234 -m 1.5g --cpus=0.5
    steps: &steps
      - run: |
          make
          make test
      - {name: Script, run: print(1), shell: python, working-directory: sub, timeout-minutes: 2}
  ship:
    needs: build
    runs-on: {labels: linux}
    steps: *steps
";

fn faults(text: &str) -> Vec<String> {
    parse(text).unwrap_err().iter().map(|d| format!("{}:{}: {}", d.line, d.column, d.message)).collect()
}

fn with_job(extra: &str) -> String {
    format!("jobs:\n  a:\n    runs-on: linux\n    steps: [{{run: x}}]\n    {extra}\n")
}

#[test]
fn a_workflow_becomes_a_plan() {
    let plan = parse(FULL).unwrap();
    let [build, ship] = &plan.jobs[..] else { panic!("{plan:?}") };
    assert_eq!((plan.name.as_deref(), &*build.name, &*ship.name), (Some("Build"), "Build it", "ship"));
    assert_eq!(build.labels, ["gpu", "linux"]);
    assert_eq!(ship.needs, ["build"]);
    assert_eq!(build.spec.timeout_ms, Some(3_000));
    let env: Vec<_> = build.spec.env.iter().map(|(name, value)| format!("{name}={value}")).collect();
    assert_eq!(env, ["A=workflow", "B=job", "C=container", "EMPTY=", "VERSION=1.10"]);
    let container = ContainerSpec {
        image: "example.test:5000/tools:1".into(),
        credentials: None,
        user: Some("1234:1234".into()),
        memory_bytes: Some(1_610_612_736),
        nano_cpus: Some(500_000_000),
    };
    assert_eq!(build.spec.container, Some(container));
    let [make, script] = &build.spec.steps[..] else { panic!("{build:?}") };
    assert_eq!((&*make.name, &*make.run), ("Run make", "make\nmake test\n"));
    assert_eq!((script.working_directory.as_deref(), script.timeout_ms), (Some("sub"), Some(120_000)));
}

#[test]
fn the_default_shell_is_sh_only_in_a_container() {
    let plan = parse(FULL).unwrap();
    assert_eq!(plan.jobs[0].spec.steps[0].shell.as_ref().unwrap(), &["sh", "-e", "{0}"]);
    assert_eq!(plan.jobs[1].spec.steps[0].shell, None);
}

#[test]
fn every_fault_is_shown_at_once_with_its_place() {
    let text = "\
jobs:
  build:
    runs_on: linux
    timeout-minutes: soon
    steps:
      - uses: actions/checkout@v4
      - run: echo ${{ github.sha }}
      - {run: x, shell: zsh}
  test:
    needs: [biuld]
    runs-on: linux
    steps: []
";
    assert_eq!(
        faults(text),
        [
            "3:5: the job `build` needs `runs-on`",
            "3:5: unknown key `runs_on` in the job `build`; did you mean `runs-on`?",
            "4:22: `timeout-minutes` is a number above 0 and up to 50400, not `soon`",
            "6:9: Towline does not support `uses` in a step yet",
            "7:14: Towline does not support `${{ }}` expressions yet",
            "8:25: unknown shell `zsh`; use bash, sh, python, pwsh, or a command with {0} for the script: `zsh {0}`",
            "10:13: the job `test` needs `biuld`, but there is no such job; did you mean `build`?",
            "12:12: `steps` has 0 steps; a job has 1 to 1000",
        ]
    );
}

#[test]
fn a_cycle_is_spelled_out() {
    let job = |key: &str, need: &str| format!("  {key}: {{needs: {need}, runs-on: x, steps: [{{run: x}}]}}\n");
    let text = format!("jobs:\n{}{}{}", job("a", "b"), job("b", "c"), job("c", "b"));
    assert_eq!(faults(&text), ["4:14: these jobs need each other in a cycle: b → c → b"]);
    assert_eq!(faults(&with_job("needs: a")), ["5:12: these jobs need each other in a cycle: a → a"]);
}

#[test]
fn bad_input_names_its_cause() {
    let laughs: String = (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    for (text, expected) in [
        (String::new(), "1:1: the workflow is empty"),
        ("- a".into(), "1:1: a workflow must be a mapping, but is a list"),
        ("jobs:\n  a: [\n".into(), "3:1: invalid YAML"),
        ("a: 1\n---\nb: 2".into(), "2:1: a workflow is one YAML document"),
        ("jobs:\n  a\0: 1".into(), "2:4: a workflow cannot contain a NUL"),
        ("a: &a [*a]".into(), "an alias cannot stand inside its own anchor"),
        ("[".repeat(100), "nested more than 64 levels"),
        (format!("a0: &a0 x\n{laughs}"), "aliases expand the workflow"),
        ("#".repeat(MAX_WORKFLOW_BYTES + 1), "larger than 524288 bytes"),
        (with_job("runs-on: mac"), "5:5: `runs-on` stands twice in the job `a`"),
        (with_job("env: {A: \"\\0\"}"), "the variable `A` cannot contain a NUL"),
        (with_job("env: {A=B: c}"), "`A=B` cannot be the name of a variable"),
        (with_job("name: \"\\e[2J\""), "`name` contains a control character"),
        (with_job("timeout-minutes: .nan"), "not `.nan`"),
        (with_job("timeout-minutes: NaN"), "not `NaN`"),
        (with_job("timeout-minutes: 0"), "not `0`"),
        (with_job("container: ../containers/x"), "is not an image's name"),
        (with_job("container: {image: x, options: --privileged}"), "does not support the option `--privileged`"),
        (with_job("container: {image: x, options: --memory 64}"), "at least 6m"),
        (with_job("container: {image: x, options: --cpus}"), "`--cpus` needs a value"),
    ] {
        let found = faults(&text);
        assert!(found.len() == 1 && found[0].contains(expected), "expected {expected}, found {found:?}");
    }
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    let windows = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let saved = [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(FULL, u16::to_le_bytes),
    ];
    for bytes in saved {
        assert_eq!(parse(&decode(&bytes).unwrap()), parse(FULL));
    }
    assert_eq!(parse(&windows), parse(FULL));
    let latin1 = decode(b"name: x\n# caf\xe9").unwrap_err();
    assert_eq!((latin1.line, latin1.column), (2, 6));
}

#[test]
fn one_job_keeps_what_it_needs() {
    let keys = |key| {
        let mut plan = parse(FULL).unwrap();
        plan.keep_only(key).map(|()| plan.jobs.into_iter().map(|job| job.spec.key).collect::<Vec<_>>())
    };
    assert_eq!(keys("ship").unwrap(), ["build", "ship"]);
    assert_eq!(keys("build").unwrap(), ["build"]);
    assert_eq!(keys("x").unwrap_err(), "the workflow has no job `x`; it has build, ship");
}

#[test]
fn a_job_is_ready_only_when_all_its_needs_succeeded() {
    let needs = ["a".to_owned(), "b".to_owned()];
    let given = |a, b| readiness(&needs, |key| Some(if key == "a" { a } else { b }));
    assert_eq!(given(Status::Success, Status::Success), Readiness::Ready);
    assert_eq!(given(Status::Success, Status::Running), Readiness::Waits(vec!["b"]));
    assert_eq!(given(Status::Running, Status::Skipped), Readiness::Blocked("b", Status::Skipped));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_workflow_gives_a_runnable_plan_or_a_fault_inside_the_file(
        edits in prop::collection::vec((0..FULL.len(), "[-:&*\\[\\]{}#|>'\"\n\t é]{0,3}"), 1..6),
    ) {
        let mut text = FULL.to_owned();
        for (offset, replacement) in edits {
            let start = text.floor_char_boundary(offset);
            text.replace_range(start..text.ceil_char_boundary(start + 1), &replacement);
        }
        match parse(&text) {
            Ok(plan) => prop_assert!(plan.jobs.iter().all(|job| !job.labels.is_empty() && !job.spec.steps.is_empty())),
            Err(faults) => prop_assert!(faults.iter().all(|fault| (1..=text.lines().count() + 1).contains(&fault.line))),
        }
    }
}
