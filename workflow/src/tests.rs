use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::{Value as Json, json};
use towline_protocol::spec::{ContainerSpec, Contexts};

use super::*;

const FULL: &str = "\
name: Build
on:
  workflow_dispatch: {inputs: {level: {type: choice, options: [low, high], default: low}}}
env: {A: workflow, KEY: '${{ secrets.shared }}'}
jobs:
  build:
    name: Build it
    runs-on: [Linux, '${{ matrix.os }}']
    timeout-minutes: 0.05
    strategy: {matrix: {os: [a, b]}}
    container:
      image: docker://example.test:5000/tools:1
      credentials: {username: me, password: '${{ secrets[format(''key_{0}'', matrix.os)] }}'}
      options: --user 1234:1234 -m 1.5g --cpus=0.5
    steps: &steps
      - run: |
          make
          make ${{ inputs.level }}
      - {name: Script, if: failure(), run: print(1), shell: python, retry: 2}
  ship:
    needs: BUILD
    runs-on: {labels: linux}
    init: auto
    steps: *steps
";

fn lines(diagnostics: &[Diagnostic]) -> Vec<String> {
    diagnostics.iter().map(|it| format!("{}:{}: {}", it.line, it.column, it.message)).collect()
}

fn faults(text: &str) -> Vec<String> {
    lines(&check(text).workflow.err().unwrap_or_default())
}

fn with_job(extra: &str) -> String {
    format!("jobs:\n  a:\n    runs-on: linux\n    steps: [{{run: x}}]\n    {extra}\n")
}

fn legs(job: &JobTemplate) -> Vec<Leg> {
    let Expansion::Legs(legs) = job.expand(&Scope::default()).unwrap() else { panic!("skipped") };
    legs
}

fn contexts(json: Json) -> Contexts {
    serde_json::from_value(json).unwrap()
}

#[test]
fn a_workflow_becomes_legs_and_each_leg_a_spec_with_its_own_secrets() {
    let Workflow { name, mut jobs, .. } = check(FULL).workflow.unwrap();
    assert_eq!((name.as_deref(), &jobs[1].needs[..]), (Some("Build"), &["build".to_owned()][..]));
    let (build, leg) = (jobs[0].clone(), legs(&jobs[0]).remove(1));
    assert_eq!(
        (&*leg.name, &leg.labels[..], leg.timeout_ms),
        ("Build it (b)", &["b", "linux"].map(String::from)[..], Some(3_000))
    );

    let mut scope = Scope::of(&leg.contexts());
    assert_eq!(Vec::from_iter(build.secret_names(&scope).unwrap()), ["KEY_B", "SHARED"]);
    assert_eq!(Vec::from_iter(jobs.remove(1).secret_names(&scope).unwrap()), ["SHARED"]);
    scope.set("secrets", (&json!({"KEY_B": "hush"})).into());
    let ContainerSpec { image, credentials, user, memory_bytes, nano_cpus } =
        build.into_spec(&leg, false, scope).unwrap().container.unwrap();
    assert_eq!((&*image, credentials.unwrap().password.expose()), ("example.test:5000/tools:1", "hush"));
    assert_eq!((user.as_deref(), memory_bytes, nano_cpus), (Some("1234:1234"), Some(1_610_612_736), Some(500_000_000)));
}

#[test]
fn a_containers_env_that_is_inserted_is_refused_by_name() {
    let text = with_job(r#"container: {image: x, "${{ insert }}": "${{ fromJSON(vars.MORE) }}"}"#);
    let (job, mut scope) = (check(&text).workflow.unwrap().jobs.remove(0), Scope::default());
    scope.set("vars", (&json!({"MORE": r#"{"env": {"A": "b"}}"#})).into());
    let leg = legs(&job).remove(0);
    assert!(job.into_spec(&leg, false, scope).unwrap_err().contains("write its `env` as a key of its own"));
}

#[test]
fn every_fault_is_shown_at_once_with_its_place() {
    let text = "\
on: psh
jobs:
  build:
    runs_on: linux
    timeout-minutes: soon
    if: secrets.A
    steps:
      - run: |
          echo fine
          echo ${{ gihtub.sha }}
      - {run: x, uses: a/b@1}
      - {id: a, run: '${{ tojsn(1) }}'}
      - {id: A, run: x, if: a = 1}
  test:
    needs: [biuld]
";
    assert_eq!(
        faults(text),
        [
            "1:5: unknown event `psh`; did you mean `push`?",
            "4:5: unknown key `runs_on` in a job; did you mean `runs-on`?",
            "5:22: `timeout-minutes` must be a number, but is the text `soon`",
            "6:9: the context `secrets` is not available here, only github, inputs, vars, needs",
            "10:20: unknown name `gihtub`; did you mean `github`?",
            "11:18: `uses` does not go with `run` in a step",
            "12:22: unknown function `tojsn`; did you mean `toJSON`?",
            "13:14: another step of this job has the id `A`",
            "13:29: unexpected `=`; to compare, write `==`",
            "15:5: a job needs `runs-on`",
            "15:13: the job `test` needs `biuld`, but there is no such job; did you mean `build`?",
        ]
    );
}

#[test]
fn a_cycle_is_spelled_out() {
    let job = |key: &str, needs: &str| format!("  {key}: {{needs: [{needs}], runs-on: x, steps: [{{run: x}}]}}\n");
    let text = format!("jobs:\n{}{}{}", job("a", ""), job("b", "c"), job("c", "b"));
    let cycle = "these jobs need each other in a cycle";
    assert_eq!(faults(&text), [format!("3:15: {cycle}: b → c → b"), format!("4:15: {cycle}: c → b → c")]);
    assert_eq!(faults(&with_job("needs: a")), [format!("2:3: no job can start: {cycle}: a → a")]);
}

#[test]
fn bad_input_names_its_cause() {
    let laughs: String = (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    let axes: String = (0..30).map(|n| format!("k{n}: [1, 2, 3], ")).collect();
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
        (with_job("runs-on: mac"), "5:5: `runs-on` stands twice in `a`"),
        (with_job("env: {A: \"\\0\"}"), "`A` cannot contain a NUL"),
        (with_job("env: {A=B: c}"), "`A=B` cannot be the name of a variable"),
        (with_job("env: {<<: {A: b}}"), "`<<` merges nothing"),
        (with_job("if: !cancelled()"), "put a value that begins with `!` in quotes"),
        (with_job(&format!("if: {}1{}", "(".repeat(9_000), ")".repeat(9_000))), "at most 50 levels deep"),
        (with_job("timeout-minutes: 0"), "not `0`"),
        (with_job("retry: {attempts: 0}"), "from 1 to 100, not 0"),
        (with_job("init: mis"), "did you mean `mise`?"),
        (with_job(&format!("strategy: {{matrix: {{{axes}}}}}")), "more than 4096 combinations"),
        (with_job("strategy: {matrix: {a: []}}"), "`a` in the matrix must be a list with at least one value"),
        (with_job("strategy: {matrix: {a: [1], exclude: [{b: 1}]}}"), "`exclude` names `b`"),
        (format!("on: {{schedule: [cron: '61 * * * *']}}\n{}", with_job("")), "is no schedule"),
    ] {
        let found = faults(&text);
        assert!(found.len() == 1 && found[0].contains(expected), "expected {expected}, found {found:?}");
    }
    assert_eq!(faults(&format!("on: {{schedule: [cron: '20/15 4,5 * JAN-MAR SUN']}}\n{}", with_job(""))), [""; 0]);
}

#[test]
fn aliases_count_toward_the_depth() {
    let nested = |inner: &str| format!("{}{inner}{}", "[".repeat(29), "]".repeat(29));
    let matrix = |last: &str| with_job(&format!("strategy: {{matrix: {{m: [&a {}, {last}]}}}}", nested("x")));
    assert_eq!(faults(&matrix(&nested("*a"))), [""; 0]);
    assert!(faults(&matrix(&nested("[*a]")))[0].contains("nested more than 64 levels"));

    let chain: String = (1..350).map(|n| format!(", &a{n} {}", nested(&format!("*a{}", n - 1)))).collect();
    assert!(faults(&matrix(&format!("&a0 x{chain}")))[0].contains("nested more than 64 levels"));
    assert!(ProfileText::parse(&format!("env: [&a0 x{chain}]")).is_err());
}

#[test]
fn a_matrix_that_could_not_be_read_back_from_the_store_fails_its_job() {
    let deep = format!("${{{{ fromJSON('{}{}') }}}}", "[".repeat(126), "]".repeat(126));
    let workflow = check(&with_job(&format!("strategy: {{matrix: {{m: [{{a: \"{deep}\"}}]}}}}"))).workflow.unwrap();
    assert!(workflow.jobs[0].expand(&Scope::default()).unwrap_err().contains("nested more than 64 levels"));
}

#[test]
fn a_name_in_the_form_of_an_expression_passes_the_same_checks() {
    let job = |id: &str| format!("jobs:\n  ${{{{ '{id}' }}}}: {{runs-on: x}}\n");
    for (text, expected) in [
        (job("__build__"), "are reserved"),
        (job("a b"), "cannot be the id"),
        (job("${{ a }}"), "cannot be the id"),
        (job(""), "is empty"),
        (with_job("${{ 'needs' }}: a"), "cycle"),
        ("${{ 'jobs' }}: {}".into(), "has 0 jobs"),
        ("jobs: {a: {runs-on: x, steps: [{run: x, id: b}, {run: x, id: \"${{ 'b' }}\"}]}}".into(), "another step"),
    ] {
        let found = faults(&text);
        assert!(found.len() == 1 && found[0].contains(expected), "expected {expected}, found {found:?}");
    }
    assert_eq!(faults(&(job("a") + "  b: {runs-on: x, needs: a}")), [""; 0]);
}

#[test]
fn json_within_json_within_an_event_is_searched_at_any_depth() {
    let embed = |text: String, _| {
        let escaped = text.replace('\\', r"\u005c").replace('"', r"\u0022");
        format!("{}\"{escaped}\"{}", "[".repeat(126), "]".repeat(126))
    };
    let body = (0..88).fold("a; reboot".to_owned(), embed);
    let (_, outsider) = Scope::guarded(&contexts(json!({"github": {"event": {"body": body}}})));
    assert!(outsider.mark("a; reboot").is_from_outsider());
}

#[test]
fn what_cannot_run_is_a_warning_and_refuses_only_its_job() {
    for (extra, expected) in [
        ("services: {db: postgres}", "Towline cannot run `services` in a job"),
        ("environment: live", "Towline cannot run `environment` in a job"),
        ("container: {image: x, options: --privileged}", "does not support the option `--privileged`"),
        ("container: {image: x, options: --memory 64}", "at least 6m"),
        ("container: ../containers/x", "is not an image's name"),
        ("env: {ALL: '${{ toJSON(secrets) }}'}", "only the secrets that it names"),
        ("hooks: {cleanup: {run: x, shell: zsh}}", "unknown shell `zsh`"),
    ] {
        let verdict = check(&format!("{}  b: {{runs-on: x, steps: [run: x]}}", with_job(extra)));
        assert!(
            matches!(&verdict.warnings[..], [only] if only.line == 5 && only.message.contains(expected)),
            "{:?}",
            verdict.warnings
        );
        let jobs = verdict.workflow.unwrap().jobs;
        assert_eq!(jobs[0].expand(&Scope::default()), Err(format!("line 5: {}", verdict.warnings[0].message)));
        assert_eq!(legs(&jobs[1]).len(), 1);
    }
}

#[test]
fn what_would_surprise_at_run_time_is_a_warning_that_refuses_nothing() {
    for (extra, expected) in [
        ("env: {A: '${{ github.ref_nme }}'}", "`github.ref_nme` is always empty in Towline; did you mean `ref_name`?"),
        (
            "init: {run: 'eval \"${{ github.event.issue.title }}\"'}",
            "this step is refused unless the text is a single word",
        ),
        ("rules: [{run: 'test \"${{ github.event.issue.title }}\"'}]", "refused unless the text is a single word"),
        ("if: ${{ false }} && true", "this condition is always true"),
        ("permissions: {id-token: write}", "`id-token` has no effect"),
    ] {
        let verdict = check(&with_job(extra));
        assert!(matches!(&verdict.warnings[..], [only] if only.message.contains(expected)), "{:?}", verdict.warnings);
        assert_eq!(legs(&verdict.workflow.unwrap().jobs[0]).len(), 1);
    }
}

#[test]
fn a_built_in_action_warns_of_inputs_that_are_missing_or_mistyped() {
    let verdict = check("jobs: {a: {runs-on: x, steps: [{uses: actions/cache@v4, with: {paths: a, Key: k}}]}}");
    let warnings: Vec<_> = verdict.warnings.iter().map(|warning| &*warning.message).collect();
    assert_eq!(
        warnings,
        ["this step fails without `path` under `with`", "`paths` has no effect in Towline; did you mean `path`?"]
    );
}

#[test]
fn the_legs_of_a_matrix_share_one_limit_and_their_keys_count() {
    let expand = |extra: &str| {
        let mut scope =
            Scope::of(&contexts(json!({"vars": {"big": "x".repeat(200_000), "many": Vec::from_iter(0..256)}})));
        scope.share_room_with(&Room::default());
        check(&with_job(extra)).workflow.unwrap().jobs[0].expand(&scope).unwrap_err()
    };
    let busy = "name: ${{ format('{0}', vars.big) && 'x' }}\n    strategy: {matrix: {n: '${{ vars.many }}'}}";
    assert!(expand(busy).contains("more than 16777216 bytes of text"));
    assert!(expand("strategy: {matrix: {n: [{'${{ vars.big }}': 1}]}}").contains("larger than 65536 bytes"));
}

#[test]
fn scalars_are_read_as_on_github() {
    let verdict = check(&with_job("strategy: {matrix: {v: [3.10, '3.10', 0x10, 0755, 1_000, True, ~, !!str 1, 1e3]}}"));
    assert_eq!(
        lines(&verdict.warnings),
        ["5:29: `3.10` is the number 3.1, as on GitHub; put it in quotes to keep it as it is"]
    );
    let values: Json =
        legs(&verdict.workflow.unwrap().jobs[0]).iter().map(|leg| leg.matrix.as_ref().unwrap()["v"].clone()).collect();
    assert_eq!(values, json!([3.1, "3.10", 16, 755, "1_000", true, null, "1", 1000]));
}

#[test]
fn include_extends_the_combinations_that_it_does_not_contradict() {
    let matrix = "{os: [a, b], v: [1, 2], exclude: [{os: b, v: 2}], include: [{x: all}, {v: 1, x: one}, {os: c}, {os: c, v: 9}]}";
    let legs = legs(&check(&with_job(&format!("strategy: {{matrix: {matrix}}}"))).workflow.unwrap().jobs[0]);
    assert_eq!(
        legs.iter().map(|leg| &*leg.name).collect::<Vec<_>>(),
        ["a (a, 1)", "a (a, 2)", "a (b, 1)", "a (c)", "a (c, 9)"]
    );
    assert_eq!(
        legs.iter().map(|leg| leg.matrix.as_ref().unwrap()["x"].clone()).collect::<Json>(),
        json!(["one", "all", "one", null, null])
    );
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    let windows = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(FULL, u16::to_le_bytes),
    ] {
        assert_eq!(check(&decode(&bytes).unwrap()).workflow.unwrap(), check(FULL).workflow.unwrap());
    }
    assert_eq!(check(&windows).workflow, check(FULL).workflow);
    let latin1 = decode(b"name: x\n# caf\xe9").unwrap_err();
    assert_eq!((latin1.line, latin1.column), (2, 6));
}

#[test]
fn one_job_keeps_what_it_needs() {
    let keys = |key| {
        let mut workflow = check(FULL).workflow.unwrap();
        workflow.keep_only(key).map(|()| workflow.jobs.iter().map(JobTemplate::key).collect::<Vec<_>>().join(" "))
    };
    assert_eq!((keys("ship").unwrap(), keys("build").unwrap()), ("build ship".into(), "build".into()));
    assert_eq!(keys("x").unwrap_err(), "the workflow has no job `x`; it has build, ship");
}

#[test]
fn an_expression_cannot_make_text_without_a_bound() {
    let bomb = (0..20).fold("'xxxxxxxx'".to_owned(), |inner, _| format!("format('{}', {inner})", "{0}".repeat(10)));
    assert!(evaluate(&bomb, &Scope::default()).unwrap_err().contains("more than 16777216 bytes of text"));
}

/// `@T` stands for an outsider's text, and `@B` for an outsider's word.
fn render(run: &str, shell: &str) -> String {
    let github = json!({"head_ref": "fix/it-1", "event": {"title": "a $(b)", "inputs": {"own": "x; y"}}});
    let (scope, _) = Scope::guarded(&contexts(
        json!({"github": github, "needs": {"a": {"outputs": {"t": "= a $(b)", "own": "x; y"}}}}),
    ));
    let run = run.replace("@T", "${{ github.event.title }}").replace("@B", "${{ github.head_ref }}");
    Script::render(&run, shell, &scope)
        .map(|script| script.text.replace("TOWLINE_TEXT_", "V"))
        .unwrap_or_else(|_| "refused".into())
}

#[test]
fn an_outsiders_text_is_a_word_or_a_variable() {
    for (run, expected) in [
        ("echo @T \"@T\" '@T'", "echo \"${V1}\" \"${V2}\" ''\"${V3}\"''"),
        (
            "# it's\nif x; then A=\"$(y)\"; printf %s @T >>f; fi",
            "# it's\nif x; then A=\"$(y)\"; printf %s \"${V1}\" >>f; fi",
        ),
        ("local A=@T; ls | xargs2", "local A=\"${V1}\"; ls | xargs2"),
        ("echo @T | grep -q x || make | other", "echo \"${V1}\" | grep -q x || make | other"),
        ("if [ \"@T\" = x ]; then git commit -m \"@T\"; fi", "if [ \"${V1}\" = x ]; then git commit -m \"${V2}\"; fi"),
        ("a=(@B); make ${{ format('--tag {0} -q', github.head_ref) }}", "a=(fix/it-1); make --tag fix/it-1 -q"),
        ("export A=@T", "export A=\"${V1}\""),
        ("x=$(echo \"@T\" | tr / -)", "x=$(echo \"${V1}\" | tr / -)"),
        ("./notify --text \"@T\"", "./notify --text \"${V1}\""),
        ("cat >f <<END\nsaid: @T\nEND", "cat >f <<END\nsaid: ${V1}\nEND"),
        ("git switch -c @B && cp . ./@B", "git switch -c fix/it-1 && cp . ./fix/it-1"),
        ("${{ github.event.inputs.own }} ${{ needs.a.outputs.own }}", "x; y x; y"),
        ("${{ contains(github.event.title, 'a') && 'x; y' }}", "x; y"),
    ] {
        assert_eq!(render(run, "bash"), expected);
    }
    for run in [
        "python3 tool.py \"@T\"",
        "bash tool.sh \"@T\"",
        "\"$GITHUB_WORKSPACE/tool.sh\" \"@T\"",
        "timeout 5 ./tool.sh -c conf.yml --ref \"@T\"",
        "jq -n --arg t \"@T\" .",
        "ENV=\"@T\"",
        "f() { x; }\necho \"@T\"\ncat x | python3",
        "echo \"@T\"\nx=`y | grep z`",
        "env REF=\"@T\" true",
        "export A=1 B=\"@T\"",
        "a=(x \"@T\")",
        "for b in \"@T\"; do x; done",
        "[ -d \"docs/@T\" ]",
        "if [ \"@T\" ]; then x; fi",
        "read -r a b <<< \"@T\"",
        "echo ${A:-\"@T\"}",
        "cat <<END\n${HOME} @T\nEND",
        "echo \"@T\" | xargs | sudo tee f\ncat x | bash",
        "echo \"@T\" 2>&1 || sh",
    ] {
        assert_eq!(render(run, "bash"), run.replace("@T", "${V1}"));
    }
}

#[test]
fn an_outsiders_text_is_refused_where_it_would_be_code() {
    for run in [
        "@B",
        "A=1 sudo -E @B",
        "sh -c '@B'",
        "timeout 5 @B",
        "v=`date`\n@B",
        "cat <<'END'\n@T\nEND",
        "sh <<END\n@B\nEND",
        "cat <<END | sh\necho @T\nEND",
        "${{ format('a; {0}', github.head_ref) }}",
        "{\necho @T\n} | sh",
        "echo \"@T\n\" | cat |\n python",
        "[[ @T -gt 1 ]]",
        "eval \"echo @T\"",
        "sh -c 'echo @T'",
        "echo @T | sh",
        "echo $(( @T ))",
        "echo \"${a[@T]}\"",
        "echo @T |& bash",
        "function f {\necho @T\n}\ng () { f; }; g | sh",
        "{ echo @T; x=`y`; } | sh",
        "echo @T | \\\n bash",
        "echo @T | A=1 'bash'",
        "echo @T | setsid -w sh",
        "echo @T | sudo -u x sh -",
        "echo @T | xargs sh -c",
        "echo @T | $SHELL",
        "echo @T | (sh)",
        "echo @T > >(sh)",
        "{ echo @T; } | python3",
        "if x; then echo @T; fi | perl",
        "if x; then\ncat <<END\n@T\nEND\nfi | sh",
        "f() { echo @T; }\nf | sh",
        "echo ${A:-@T} | sh",
        "stdbuf -oL sed @T",
        "mawk @T",
        "nodejs -e @T",
        "setsid -w sh <<< @T",
        "script -qc @T",
        "tar --checkpoint-action=exec=@T",
        "BASH_ENV=@T bash x.sh",
        "PS4=@T; set -x",
        "echo @T >s.sh; bash s.sh",
        "cat >s.sh <<END\n@T\nEND",
        "a=([@T]=1)",
        "echo ${a:@T}",
        "$(echo @T)",
        "eval $(echo @T)",
        "x=$(echo @T | sh)",
        "(echo @T) | bash",
        "docker run image sh -c @T",
        "python3.12 -c \"print('@T')\"",
        "sed \"s/a/@T/\" file",
        "git config alias.x @T",
        "echo x >& @T",
        "printf @T",
        "sh <<END\necho @T\nEND",
        "ssh host \"\necho @T\"",
        "make ${{ toJSON(github) }}",
        "make ${{ format('{0}', join(github.event.*)) }}",
        "make ${{ needs.a.outputs.t }}",
    ] {
        assert_eq!(render(run, "bash"), "refused", "{run}");
    }
    assert_eq!(
        (render("print('@T')", "python"), render("print('@B')", "python")),
        ("refused".into(), "print('fix/it-1')".into())
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_workflow_gives_runnable_legs_or_a_fault_inside_the_file(
        edits in prop::collection::vec((0..FULL.len(), "[-:&*!$\\[\\]{}#|>'\"\n\t é0]{0,3}"), 1..4),
    ) {
        let mut text = FULL.to_owned();
        for (offset, replacement) in edits {
            let start = text.floor_char_boundary(offset);
            text.replace_range(start..text.ceil_char_boundary(start + 1), &replacement);
        }
        match check(&text).workflow {
            Ok(workflow) => for job in workflow.jobs {
                if let Ok(Expansion::Legs(legs)) = job.expand(&Scope::default()) {
                    prop_assert!(!legs.is_empty() && legs.iter().all(|leg| !leg.labels.is_empty() && !leg.name.is_empty()));
                }
            },
            Err(faults) => prop_assert!(faults.iter().all(|fault| (1..=text.lines().count() + 1).contains(&fault.line))),
        }
    }

    #[test]
    fn parentheses_around_any_expression_change_nothing(
        words in prop::collection::vec(
            prop::sample::select(vec![
                "a", "a.b", "a.*", "[", "]", "(", ")", "!", "&&", "||", "==", "<", "'é'", "''", "1", "-.5", "null", "join(",
                "format('{0}',", "toJSON(", "fromJSON(", ",", ".", "*", "'",
            ]),
            1..7,
        ),
    ) {
        let (scope, source) = (Scope::of(&contexts(json!({"a": {"b": [1, "x"]}}))), words.join(" "));
        if let Ok(value) = evaluate(&source, &scope) {
            prop_assert_eq!(evaluate(&format!("({source})"), &scope).unwrap().to_json(), value.to_json());
        }
    }

    #[test]
    fn any_text_comes_out_of_a_template_as_it_went_in(text in "([a-z'\"\\\\ \n]|\\$\\{\\{|\\}\\}){0,12}") {
        let scope = Scope::of(&contexts(json!({"a": text})));
        let template = format!("${{{{ a }}}}|${{{{ '{}' }}}}|${{{{ fromJSON(toJSON(a)) }}}}", text.replace('\'', "''"));
        prop_assert_eq!(&*scope.render_text(&template).unwrap(), format!("{text}|{text}|{text}"));
    }
}
