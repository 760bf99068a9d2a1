use std::{fs, os::unix::fs::MetadataExt};

use towline_protocol::SandboxKind;

use crate::kit::*;

fn in_image(image: &str, scripts: &[&str]) -> Value {
    job_with(json!({"container": image}), scripts)
}

fn with_options(options: &str, scripts: &[&str]) -> Value {
    job_with(json!({"container": {"image": BUSYBOX, "options": options, "env": {"FROM": "container"}}}), scripts)
}

/// The id of the run's container; empty if there is none.
fn container_of(run: &Run) -> String {
    docker(&["ps", "--all", "--quiet", "--filter", &format!("label=towline.run={}", run.id)])
}

#[track_caller]
fn assert_left_nothing(fleet: &Fleet, run: &Run) {
    assert_eq!(container_of(run), "");
    fleet.assert_no_work_folder("first");
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn logs_follows_a_job_in_an_image_that_holds_only_busybox() {
    let (fleet, _agent) = Fleet::start().await;
    let scripts =
        ["echo $FROM $PPID $(id -u); env | grep -c ^LD_ || true; until [ -e go ]; do sleep 0.05; done", "seq 100000"];
    let run = fleet.submit(&with_options("--user 1234 --memory 64m --cpus 0.5", &scripts)).await;
    let mut viewer = Process::start(&mut fleet.cli(&["logs", "-f", "1"]));
    until("the first lines show", async || viewer.stdout() == "container 1 1234\n0\n").await;

    let container = container_of(&run);
    let limits =
        docker(&["inspect", "--format", "{{.HostConfig.Memory}} {{.HostConfig.NanoCpus}} {{.Config.Tty}}", &container]);
    assert_eq!(limits, "67108864 500000000 false");
    docker(&["exec", &container, "touch", "/towline/workspace/go"]);
    assert_eq!(viewer.exit_code().await, Some(0));
    assert_same_log(&viewer.stdout(), &format!("container 1 1234\n0\n{}", numbered_output(100_000)));
    assert_eq!(fleet.now(&run).await.jobs[0].context.as_ref().unwrap().sandbox, SandboxKind::Container);
    assert_left_nothing(&fleet, &run);
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn an_image_keeps_its_user_and_path_but_not_its_entrypoint_or_volume() {
    let (fleet, _agent) = Fleet::start().await;
    let script =
        "echo $(id -u) $PATH; touch file $HOME/file; grep ' /data ' /proc/self/mountinfo | grep -oE '[0-9a-f]{64}'";
    let (run, log) = fleet.run(&in_image("towline-test/opinionated", &[script])).await;
    let (first_line, volume) = log.split_once('\n').unwrap();
    assert_eq!((run.status, first_line), (Status::Success, "1234 /own:/bin"));
    assert!(!docker(&["volume", "ls", "--quiet"]).contains(volume.trim()));
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_container_that_cannot_work_says_why_and_is_removed() {
    let (fleet, _agent) = Fleet::start().await;
    for (workflow, reason, cause) in [
        (
            in_image("towline-test/no-shell", &["true"]),
            ExitReason::Error,
            "the shell `sh` is not in the sandbox's PATH",
        ),
        (with_options("--user stranger", &["true"]), ExitReason::SetupFailed, "unable to find user stranger"),
        (with_options("--cpus 100000", &["true"]), ExitReason::SetupFailed, "CPUs"),
        (
            with_options("-m 64m", &["x=a; while :; do x=$x$x; done"]),
            ExitReason::OutOfMemory,
            "the container's limit is 64 MiB",
        ),
    ] {
        let (run, _) = fleet.run(&workflow).await;
        assert_eq!(ending(&run), (Status::Failed, Some(reason)), "{}", error_of(&run));
        assert_contains(error_of(&run), cause);
        assert_left_nothing(&fleet, &run);
    }
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn the_exit_code_and_the_last_line_always_arrive() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--slots=2"]).await;
    let workflow = in_image(BUSYBOX, &["echo forged 2>/dev/null >/proc/1/fd/1 || true; sleep 600 & echo last; exit 7"]);
    for (run, log) in futures_util::future::join_all((0..20).map(|_| fleet.run(&workflow))).await {
        assert_eq!((run.jobs[0].steps[0].exit_code, log.as_str()), (Some(7), "last\n"), "{}", error_of(&run));
    }
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn root_in_a_container_finds_no_token_no_socket_and_no_way_into_its_runner() {
    let (fleet, _agent) = Fleet::start().await;
    // In halves, so that the script does not hold it. The one file that does shows that the search works.
    let (front, back) = fleet.agent_token.split_at(fleet.agent_token.len() / 2);
    let all = r"find / \( -path /proc -o -path /sys \) -prune -o";
    let scripts: [&str; 5] = [
        r"id -u; env; cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline | tr '\0' '\n'",
        "cat /proc/self/mountinfo",
        &format!("printf '%s%s\n' '{front}' '{back}' >/sought; {all} -type f -print | xargs grep -lFf /sought"),
        &format!("{all} -type s -print"),
        "for way in fd/0 fd/1 mem; do (: <>/proc/1/$way) 2>&1 || true; done",
    ];
    let (run, log) = fleet.run(&in_image(BUSYBOX, &scripts)).await;
    assert_eq!(run.status, Status::Success, "{log}");
    let of_step = async |step: u8| fleet.log_part(&run, &format!("step={step}")).await;
    let processes = of_step(0).await;
    assert!(processes.starts_with("0\n") && processes.contains("\nsandbox-runner\n"), "{processes}");
    for part in [&*fleet.agent_token, "TOWLINE_TOKEN", "DOCKER_HOST", "--pass-env"] {
        assert!(!processes.contains(part), "{processes}");
    }
    let mounts = of_step(1).await;
    let is_the_engines = |place: &&str| ["/proc", "/sys", "/dev", "/etc/"].iter().any(|own| place.starts_with(own));
    let mut places: Vec<_> =
        mounts.lines().filter_map(|line| line.split(' ').nth(4)).filter(|it| !is_the_engines(it)).collect();
    places.sort_unstable();
    assert_eq!(places, ["/", "/opt/towline", "/towline"]);
    assert_eq!([of_step(2).await, of_step(3).await], ["/sought\n", ""]);
    assert_eq!(of_step(4).await.matches("Permission denied").count(), 3, "{log}");
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_cancel_lets_a_step_clean_up_and_kills_one_that_will_not_end() {
    let (fleet, _agent) = Fleet::start().await;
    let script = "sh -c 'trap \"echo CLEAN\" TERM; echo ready; while :; do sleep 0.05 & wait; done'; true";
    let run = fleet.submit(&in_image(BUSYBOX, &[script, "echo never"])).await;
    fleet.wait_for_log(&run, "ready").await;
    fleet.cancel(&run, false).await;
    let run = fleet.finish(&run).await;
    assert_eq!((run.status, fleet.log(&run).await.as_str()), (Status::Cancelled, "ready\nCLEAN\n"));
    assert!(run.jobs[0].steps[0].duration_ms >= Some(10_000), "it had its grace period");
    assert_left_nothing(&fleet, &run);
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_container_that_is_killed_from_outside_fails_its_job() {
    let (fleet, _agent) = Fleet::start().await;
    let run = fleet.submit(&in_image(BUSYBOX, &["echo ready; sleep 600"])).await;
    fleet.wait_for_log(&run, "ready").await;
    docker(&["kill", &container_of(&run)]);
    let run = fleet.finish(&run).await;
    assert_eq!(error_of(&run), "the runner ended early: its container exited with code 137");
    assert_left_nothing(&fleet, &run);
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn container_mode_runs_every_job_in_the_default_image() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("ci.yml"), steps(&["echo $PPID; echo more >>ci.yml"]).to_string()).unwrap();
    let mut command = towline();
    command.args(["run", "ci.yml"]).current_dir(folder.path());
    command.env("TOWLINE_EXECUTION_MODE", "container").env("TOWLINE_DEFAULT_IMAGE", "towline-test/opinionated");
    assert_eq!(Process::finished(&mut command, 0).await.stdout(), "1\n");
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_label_can_stand_for_an_image_in_which_the_whole_language_works() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--label-image", "ubuntu-latest=towline-test/opinionated"]).await;
    let (_, log) = fleet
        .run_yaml(
            "
jobs:
  test:
    runs-on: ubuntu-latest
    init: {run: 'echo A=init >>$TOWLINE_ENV; touch file'}
    steps: [{if: hashFiles('file'), run: 'echo ::add-mask::hidden; echo $PPID $A hidden'}]
    hooks: {cleanup: {run: id -u}}
",
        )
        .await;
    assert_eq!(log, "::add-mask::***\n1 init ***\n1234\n");
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_failed_container_is_kept_on_request_until_a_start_without_it() {
    let fleet = Fleet::without_agent(&[]).await;
    let keeping = async || Fleet::connected(fleet.agent_command("first").env("TOWLINE_DOCKER_KEEP_FAILED", "1")).await;
    let agent = keeping().await;
    let (passed, failed) =
        (fleet.run(&in_image(BUSYBOX, &["true"])).await.0, fleet.run(&in_image(BUSYBOX, &["false"])).await.0);
    drop(agent);
    drop(keeping().await);
    assert!(container_of(&passed).is_empty() && !container_of(&failed).is_empty());
    assert_eq!(names_in(&fleet.path("first/work")).len(), 1);
    let _agent = fleet.agent("first", &[]).await;
    assert_left_nothing(&fleet, &failed);
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_restarted_agent_removes_its_own_containers_and_no_others() {
    let (fleet, mut first) = Fleet::start().await;
    let workflow = in_image(BUSYBOX, &["trap '' TERM; echo ready; sleep 600"]);
    let interrupted = fleet.submit(&workflow).await;
    fleet.wait_for_log(&interrupted, "ready").await;
    let _second = fleet.agent("second", &[]).await;
    let untouched = fleet.submit(&workflow).await;
    fleet.wait_for_log(&untouched, "ready").await;

    first.kill();
    docker(&["kill", &container_of(&interrupted)]);
    let _first = fleet.agent("first", &[]).await;
    assert_eq!(ending(&fleet.finish(&interrupted).await), (Status::Failed, Some(ExitReason::AgentLost)));
    assert_left_nothing(&fleet, &interrupted);
    assert_eq!(docker(&["inspect", "--format", "{{.State.Running}}", &container_of(&untouched)]), "true");
    fleet.cancel(&untouched, true).await;
    assert_eq!(fleet.finish(&untouched).await.status, Status::Cancelled);
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_pull_uses_the_login_of_the_job_or_of_the_agent_and_shows_its_progress() {
    let fleet = Fleet::without_agent(&[]).await;
    let (for_agent, for_job) = (Registry::start().await, Registry::start().await);
    fs::write(fleet.path("config.json"), json!({"auths": {&for_agent.host: {"auth": Registry::LOGIN}}}).to_string())
        .unwrap();
    let _agent = Fleet::connected(fleet.agent_command("first").env("DOCKER_CONFIG", fleet.path(""))).await;
    let login = json!({"username": "user", "password": "secret"});
    for container in [
        json!(format!("{}/shell", for_agent.host)),
        json!({"image": format!("{}/shell", for_job.host), "credentials": login}),
    ] {
        let (run, _) = fleet.run(&job_with(json!({"container": container}), &["echo pulled"])).await;
        assert_eq!(fleet.log_part(&run, "step=0").await, "pulled\n", "{}", error_of(&run));
        assert_contains(&fleet.log_part(&run, "step=-1").await, "Pull complete");
    }
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn a_pull_that_fails_or_stalls_names_the_image_and_the_cause() {
    let (fleet, registry) = (Fleet::without_agent(&[]).await, Registry::start().await);
    let _agents = (
        fleet.agent("first", &["--label=patient"]).await,
        fleet.agent("second", &["--label=hasty", "--pull-timeout-seconds=2"]).await,
    );
    let pulling = |name: &str, password: &str, agent: &str| {
        let container = json!({"image": format!("{}/{name}", registry.host), "credentials": {"username": "user", "password": password}});
        job_with(json!({"container": container, "runs-on": agent}), &["true"])
    };
    for (name, password, agent, cause) in [
        ("missing", "secret", "patient", "manifest unknown"),
        ("shell", "wrong", "patient", "unauthorized"),
        ("stalled", "secret", "hasty", "it made no progress for 2s"),
    ] {
        let (run, _) = fleet.run(&pulling(name, password, agent)).await;
        assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::SetupFailed)));
        assert_contains(error_of(&run), &format!("cannot pull the image `{}/{name}`", registry.host));
        assert_contains(error_of(&run), cause);
    }

    let mut stalled = pulling("stalled", "secret", "patient");
    let run = fleet.submit(&stalled).await;
    fleet.wait_for_log(&run, "Pulling").await;
    fleet.cancel(&run, false).await;
    assert_eq!(fleet.finish(&run).await.status, Status::Cancelled);
    stalled["jobs"]["test"]["timeout-minutes"] = json!(0.01);
    let (run, _) = fleet.run(&stalled).await;
    assert_eq!(ending(&run), (Status::Failed, Some(ExitReason::Timeout)));
    assert_left_nothing(&fleet, &run);
}

mod needs_root {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Docker and root"]
    async fn an_agent_that_is_not_root_removes_what_root_wrote_in_a_container() {
        let fleet = Fleet::without_agent(&[]).await;
        let docker_group = fs::metadata("/var/run/docker.sock").unwrap().gid();
        let _agent = Fleet::connected(&mut fleet.unprivileged_agent_command("first", docker_group)).await;
        let (run, _) = fleet.run(&in_image(BUSYBOX, &["mkdir d; touch d/f; chmod 700 d"])).await;
        assert_eq!(run.status, Status::Success, "{}", error_of(&run));
        assert_left_nothing(&fleet, &run);
    }

    #[tokio::test]
    #[ignore = "needs Docker and root"]
    async fn a_data_folder_that_the_engine_sees_elsewhere_is_mapped_or_the_error_says_how() {
        let fleet = Fleet::without_agent(&[]).await;
        let outside = fleet.path("outside");
        // As an agent in a container sees its volume.
        let contained = || fleet.agent_command_with_mounts("first", "mkdir -p outside; mount --bind outside first");
        let agent = Fleet::connected(&mut contained()).await;
        assert_contains(error_of(&fleet.run(&in_image(BUSYBOX, &["true"])).await.0), "--docker-data-path");
        drop(agent);
        let _agent = Fleet::connected(contained().arg("--docker-data-path").arg(&outside)).await;
        assert_eq!(fleet.run(&in_image(BUSYBOX, &["touch file"])).await.0.status, Status::Success);
    }
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn an_image_from_a_registry_is_pulled_for_each_job() {
    let (fleet, registry) = (Fleet::without_agent(&[]).await, Registry::start().await);
    let _agents = (
        fleet.agent("first", &["--label=usual"]).await,
        fleet.agent("second", &["--label=lazy", "--pull-policy=missing"]).await,
    );
    let image = format!("{}/shell", registry.host);
    let run = async |agent: &str, password: &str| {
        let container = json!({"image": image, "credentials": {"username": "user", "password": password}});
        fleet.run(&job_with(json!({"container": container, "runs-on": agent}), &["true"])).await
    };
    let id = || docker(&["image", "inspect", "--format={{.Id}}", &image]);
    registry.fail(2);
    let (first, log) = run("usual", "secret").await;
    assert!(first.status == Status::Success && log.contains("is tried again"), "{log}");

    let old = id();
    registry.move_tags();
    assert_eq!((run("lazy", "wrong").await.0.status, id()), (Status::Success, old.clone()));
    run("usual", "secret").await;
    assert_ne!(id(), old);
    docker(&["rmi", old.trim()]);

    // Each has a `/` or a `+` in base64, wherever it stands.
    for password in ["what???", "a~~~b"] {
        assert_contains(error_of(&run("usual", password).await.0), "unauthorized");
        assert_eq!(registry.last_login(), format!("user:{password}"));
    }
    registry.fail(u32::MAX);
    let (last, log) = run("usual", "secret").await;
    assert!(last.status == Status::Success && log.contains("::warning::The registry cannot be reached"), "{log}");
}
