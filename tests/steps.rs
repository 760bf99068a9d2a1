//! What a step finds around it, and what becomes of what it leaves.

use std::fs;

use crate::kit::*;

fn warnings(run: &Run) -> String {
    run.jobs
        .iter()
        .flat_map(|job| &job.steps)
        .flat_map(|step| &step.annotations)
        .map(|it| format!("{}\n", it.message))
        .collect()
}

#[tokio::test]
async fn paths_are_short_and_the_same_from_run_to_run() {
    let (fleet, _agent) = Fleet::start().await;
    let workflow = steps(&["echo $PWD $RUNNER_TEMP"]);
    let first = fleet.run(&workflow).await.1;
    assert_eq!(fleet.run(&workflow).await.1, first);
    assert!(first.split(' ').next_back().unwrap().len() <= fleet.path("first").as_os_str().len() + 30, "{first}");
}

#[tokio::test]
async fn a_job_gets_the_path_of_the_job_whose_cache_it_restores() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=4"]).await;
    let cache = action("cache", json!({"path": "made-at", "key": "k"}));
    let mut test = job_of(json!([cache, "test $(cat made-at) = $PWD"]));
    test["needs"] = "build".into();
    let (run, _) = fleet.run(&json!({"jobs": {"build": job_of(json!([cache, "pwd >made-at"])), "test": test}})).await;
    assert_eq!(run.status, Status::Success);
}

#[tokio::test]
async fn a_runner_is_reused_only_unchanged_and_within_one_repository() {
    let (fleet, _agent) = Fleet::start().await;
    let runner = async |repo: &str, script: &str| {
        let request = json!({"workflow": steps(&["echo $PPID", script]).to_string(), "repo": repo});
        let run = fleet.finish(&Fleet::answer(fleet.post("runs").json(&request), 201).await).await;
        assert_eq!(run.status, Status::Success, "{script}");
        fleet.log_part(&run, "step=0").await
    };
    let first = runner("a", "true").await;
    assert_eq!(runner("a", "true").await, first);
    assert_ne!(runner("b", "true").await, first);
    // Only root can write the files of a process that is not dumpable.
    let as_root = nix::unistd::Uid::effective().is_root().then_some("echo 500 >/proc/$PPID/oom_score_adj");
    for change in ["ionice -c 3 -p $PPID", "chrt --batch -p 0 $PPID"].into_iter().chain(as_root) {
        assert_ne!(runner("b", change).await, runner("b", "true").await, "{change}");
    }
}

#[tokio::test]
async fn an_output_that_is_masked_gets_a_warning_with_its_secret() {
    let (fleet, _agent) = Fleet::start().await;
    fleet.say(r#"secret set ACCOUNT {"project_id":"acme-production","key":"0123456789"}"#).await;
    fleet.say("secret set OTHER another-value").await;
    let keys = json!({"env": {"A": "${{ secrets.ACCOUNT }}", "B": "${{ secrets.OTHER }}"}, "outputs": {"image": "eu/acme-production/app", "plain": "x"}});
    let (run, _) = fleet.run(&job_with(keys, &["true"])).await;
    assert_eq!(
        warnings(&run),
        "The output `image` has all or a part of the secret ACCOUNT in it, so other jobs get *** in its place\n"
    );
}

#[tokio::test]
async fn an_outsiders_text_is_text_wherever_a_variable_would_be() {
    let (fleet, _agent) = Fleet::start().await;
    let text = "fix/#12 $(touch $OUT/ran)";
    for (script, expected) in [
        (r#"x=$(echo "TEXT" | tr / -); echo "$x""#, text.replace('/', "-")),
        (r#"echo "x=$(echo 'TEXT' | sed 's/fix/feat/')""#, format!("x={}", text.replace("fix", "feat"))),
        (r#"expr "TEXT" : '\(.*\)'"#, text.to_owned()),
        ("cat <<EOF\n<TEXT>\nEOF\necho TEXT", format!("<{text}>\n{text}")),
        (r#"cut -c1-7 <<<"TEXT""#, "fix/#12".to_owned()),
        (r#"case "TEXT" in fix/*) echo a fix ;; esac"#, "a fix".to_owned()),
    ] {
        let workflow = steps(&[&script.replace("TEXT", "${{ github.event.title }}")]).to_string();
        let request = json!({"workflow": workflow, "event": "issues", "payload": {"title": text}});
        let run = fleet.finish(&Fleet::answer(fleet.post("runs").json(&request), 201).await).await;
        assert_eq!(fleet.log(&run).await, expected + "\n", "{script}: {}", error_of(&run));
    }
    assert!(!fleet.out("ran").exists());
}

#[tokio::test]
async fn an_artifact_names_what_it_leaves_out() {
    let (fleet, _agent) = Fleet::start().await;
    let make =
        "mkdir -p out .next/static; touch .env .next/static/a out/b out/.c; ln -s nowhere out/link; mkfifo out/pipe";
    let upload = action("upload-artifact", json!({"path": ".env\nout\n.next/static"}));
    let download = action("download-artifact", json!({"name": "artifact", "path": "got"}));
    let (run, _) = fleet
        .run(&json!({"jobs": {"test": job_of(json!([make, upload, download, "cd got; find . -type f | sort"]))}}))
        .await;
    assert_eq!(fleet.log_part(&run, "step=3").await, "./.next/static/a\n./out/b\n");
    assert_eq!(
        warnings(&run),
        "Left out, since `include-hidden-files` is not set: .env, out/.c\nLeft out, since they are no files and lead to none: out/link, out/pipe\n"
    );
}

#[tokio::test]
async fn legs_that_upload_at_once_with_v3_fill_one_artifact() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=4"]).await;
    let (run, _) = fleet
        .run_yaml(
            "jobs:
               make: {runs-on: linux, strategy: {matrix: {n: [1, 2, 3, 4]}}, steps: [run: 'touch ${{ matrix.n }} all',
                 {uses: actions/upload-artifact@v3, with: {name: dist, path: '*'}}]}
               take: {runs-on: linux, needs: make, steps: [{uses: actions/download-artifact@v3, with: {name: dist}},
                 run: echo * >$OUT/files]}",
        )
        .await;
    assert_eq!((run.status, &*fleet.read_out("files")), (Status::Success, "1 2 3 4 all\n"));
}

#[tokio::test]
async fn v3_does_not_merge_a_file_with_a_folder() {
    let (fleet, _agent) = Fleet::start().await;
    let upload = json!({"uses": "actions/upload-artifact@v3-node20", "with": {"path": "."}});
    for (first, second) in [("touch z", "rm z; mkdir z; touch z/a"), ("mkdir z; touch z/a", "rm -r z; touch z")] {
        let (run, log) = fleet.run(&json!({"jobs": {"test": job_of(json!([first, upload, second, upload]))}})).await;
        assert_contains(&format!("{log}{}", error_of(&run)), "z would be both a file and a folder");
    }
}

#[tokio::test]
async fn an_error_is_found_behind_any_escape_sequence() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, _) = fleet.run(&steps(&[r"printf '\033[1merror\033(B\033[m: broken\n'"])).await;
    let found: Value =
        Fleet::answer(fleet.get(&format!("jobs/{}/log/search?q=error:+broken", run.jobs[0].id)), 200).await;
    assert_eq!(found["items"], json!([1]), "{found}");
}

mod needs_root {
    use super::*;

    #[tokio::test]
    #[ignore = "needs root"]
    async fn another_user_gets_the_same_job_under_a_strict_umask() {
        let (fleet, folder) = (Fleet::without_agent(&[]).await, tempfile::tempdir().unwrap());
        run_in(folder.path(), "chmod 755 .");
        let mut command = fleet.agent_command_with_mounts("first", "umask 077");
        let _agent =
            Fleet::connected(command.args(["--run-as=nobody", "--work-dir"]).arg(folder.path().join("new/work"))).await;
        let (_forge, project) = Project::added(&fleet, "").await;
        project.push("mkdir a; echo 'runs: {using: composite, steps: [{shell: sh, run: touch $RUNNER_TOOL_CACHE/x}]}' >a/action.yml");
        let steps = "[uses: ./a, {uses: actions/upload-artifact@v4, with: {path: version}}, uses: actions/download-artifact@v4, run: cmp version artifact/version]";
        fleet.passes(steps).await;
    }
}

mod needs_conda {
    use super::*;

    /// With only `program` of those from conda-forge, and a home of its own.
    async fn agent_with(fleet: &Fleet, name: &str, program: &str) -> Process {
        let home = fleet.path(&format!("home-{name}"));
        fs::create_dir_all(home.join("bin")).unwrap();
        let folder = conda_programs();
        let script = format!("#!/bin/sh\nDOTNET_ROOT={0}/../lib/dotnet exec {0}/{program} \"$@\"", folder.display());
        run_in(&home, &format!("cat >bin/{program} <<'END'\n{script}\nEND\nchmod +x bin/{program}"));
        let mut agent = fleet.agent_command(name);
        let offline = [("MISE_OFFLINE", "1"), ("POWERSHELL_TELEMETRY_OPTOUT", "1"), ("POWERSHELL_UPDATECHECK", "Off")];
        agent.envs(offline).args(offline.map(|(name, _)| format!("--pass-env={name}")));
        Fleet::connected(agent.env("HOME", &home).env("PATH", format!("{}/bin:/usr/bin:/bin", home.display()))).await
    }

    #[tokio::test]
    #[ignore = "needs PowerShell"]
    async fn powershell_stops_at_an_error_and_has_its_last_programs_exit_code() {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = agent_with(&fleet, "first", "pwsh").await;
        for (shell, script, code) in [
            ("pwsh", "Write-Error x\necho on", 1),
            ("pwsh -File {0}", "sh -c 'exit 3'\necho on", 3),
            ("pwsh", "sh -c 'exit 3'\necho on", 1),
            ("pwsh", "echo on", 0),
        ] {
            let (run, log) =
                fleet.run(&json!({"jobs": {"test": job_of(json!([{"shell": shell, "run": script}]))}})).await;
            assert_eq!(run.jobs[0].steps[0].exit_code, Some(code), "{script}: {log}");
        }
    }

    #[tokio::test]
    #[ignore = "needs mise"]
    async fn mise_gives_what_exec_would_see_and_installs_once_for_each_config() {
        let fleet = Fleet::without_agent(&[]).await;
        let _agent = agent_with(&fleet, "first", "mise").await;
        let (_forge, project) = Project::added(&fleet, "").await;
        let plugin = r#"mkdir -p plugin/bin bin; cd plugin; git init -q; printf '#!/bin/sh\necho 1 2' >bin/list-all
            printf '#!/bin/sh\necho >>$OUT/installs; mkdir -p $ASDF_INSTALL_PATH/bin; cp /bin/true $ASDF_INSTALL_PATH/bin/tool' >bin/install
            chmod +x bin/*; git add .; git commit -qm plugin"#;
        run_in(&fleet.path(""), plugin);
        let workflow =
            "jobs: {test: {runs-on: linux, init: mise, steps: [run: 'tool; own; echo $name $NODE_OPTIONS']}}";
        for (version, installs) in [(1, 1), (1, 1), (2, 2)] {
            let config = format!(
                "[plugins]\n'asdf:tool' = 'file://{}'\n[tools]\ntool = '{version}'\n[env]\nname = 'hi'\nNODE_OPTIONS = '-x'\n_.path = ['./bin']\n",
                fleet.path("plugin").display()
            );
            fs::write(project.work.join("mise.toml"), config).unwrap();
            project.push("mkdir -p bin; cp /bin/true bin/own");
            let run = fleet.finish(&fleet.submit_at("trunk", workflow).await).await;
            assert!(fleet.log(&run).await.ends_with("\nhi -x\n"), "{}", fleet.log(&run).await);
            assert_eq!(fleet.read_out("installs").len(), installs);
        }
    }
}
