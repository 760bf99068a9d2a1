//! The commands, as a person or a script uses them.

use std::{
    fs::{self, File},
    io::Read,
    path::Path,
    process::{Command, Stdio},
};

use tempfile::TempDir;

use crate::kit::*;

const STUBBORN: &str = "trap 'echo TERM' TERM; echo ready; while :; do sleep 0.05 || true; done";

/// A folder with a workflow, and a place for temporary files.
fn project(workflow: &Value) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("tree/.towline/workflows")).unwrap();
    fs::create_dir(folder.path().join("tmp")).unwrap();
    fs::write(folder.path().join("tree/.towline/workflows/ci.yml"), workflow.to_string()).unwrap();
    folder
}

fn run_in(project: &TempDir, flags: &[&str]) -> Command {
    let mut command = towline();
    command.arg("run").args(flags).current_dir(project.path().join("tree")).env("TMPDIR", project.path().join("tmp"));
    command
}

#[track_caller]
fn assert_left_nothing(project: &TempDir) {
    assert_eq!(names_in(&project.path().join("tmp")), [""; 0]);
}

#[tokio::test]
async fn towlines_own_workflow_passes_under_towline_run() {
    let mut command = towline();
    let mut run =
        Process::start(command.args(["run", ".towline/workflows/ci.yml"]).current_dir(env!("CARGO_MANIFEST_DIR")));
    // It compiles a crate, which may take longer than any other wait. The workflow's own limits end it.
    while run.is_running() {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert_eq!(run.exit_code().await, Some(0));
    assert_contains(&run.stdout(), "protocol | test state::tests::a_cancelled_job_is_never_green ... ok");
    assert_contains(&run.stderr(), "✓ Job format succeeded");
}

#[tokio::test]
async fn run_gives_each_job_a_copy_of_the_working_tree_less_what_git_ignores() {
    let script = "find . -mindepth 1 -not -type d -not -path './.git/*' | LC_ALL=C sort; cat tracked link; ./tool; rm tracked; echo $GITHUB_REF";
    let project = project(&job_with(json!({"runs-on": "any-label-at-all"}), &[script]));
    let set_up = "git init -q -b trunk; printf '*.log\\n.towline\\n' >.gitignore; mkdir sub; ln -s tracked link
                  echo old >tracked; echo 'echo tool' >tool; chmod +x tool; touch deleted forced.log ignored.log
                  git add . && git add -f forced.log; git -c user.name=a -c user.email=a@example.test commit -qm first
                  echo changed >tracked; rm deleted; touch 'sub/new file'";
    let tree = project.path().join("tree");
    Process::finished(towline_at(Path::new("sh")).args(["-ec", set_up]).env_remove("HOME").current_dir(&tree), 0).await;

    let run = Process::finished(run_in(&project, &[]).current_dir(tree.join("sub")), 0).await;
    let files = "./.gitignore\n./forced.log\n./link\n./sub/new file\n./tool\n./tracked\n";
    assert_eq!(run.stdout(), format!("{files}changed\nchanged\ntool\nrefs/heads/trunk\n"));
    assert!(tree.join("tracked").exists());
    assert_left_nothing(&project);
}

#[tokio::test]
async fn in_a_pipe_lines_are_plain_and_whole_and_json_is_alone() {
    let job = |needs: &[&str], run: &str| json!({"needs": needs, "runs-on": "x", "steps": [{"name": "S", "run": run}]});
    let project = project(
        &json!({"jobs": {"a": job(&[], "printf 'o'; sleep 0.2; printf 'ne\\ntwo'"), "bb": job(&["a"], "echo three; exit 4")}}),
    );
    let plain = Process::finished(&mut run_in(&project, &[]), 1).await;
    assert_eq!(plain.stdout(), "a  | one\na  | two\nbb | three\n");
    assert_contains(&plain.stderr(), "step `S` exited with code 4");
    assert!(!plain.stderr().contains('\x1b'));

    let json = Process::finished(&mut run_in(&project, &["--json", "--job", "a"]), 0).await;
    let run: Run = serde_json::from_str(&json.stdout()).unwrap();
    assert_eq!((run.status, run.jobs.len()), (Status::Success, 1));
    assert_contains(&json.stderr(), "one\ntwo\n✓ S (");
}

#[tokio::test]
async fn a_terminal_shows_steps_times_and_colour() {
    let project = project(&job_with(json!({"steps": [{"name": "Greet", "run": "printf hello"}]}), &[]));
    let pty = nix::pty::openpty(None, None).unwrap();
    let mut command = run_in(&project, &[]);
    let child = command.env("TERM", "xterm").stdout(pty.slave.try_clone().unwrap()).stderr(pty.slave).spawn().unwrap();
    assert_eq!(Process::adopt(child, tempfile::tempdir().unwrap()).exit_code().await, Some(0));

    let (mut terminal, mut screen) = (File::from(pty.master), String::new());
    while !screen.contains("Run 1 succeeded") {
        let mut bytes = [0; 4096];
        let length = terminal.read(&mut bytes).unwrap();
        screen += &String::from_utf8_lossy(&bytes[..length]);
    }
    assert_contains(&screen, "\x1b[32m✓ Greet\x1b[0m");
    let text = console::strip_ansi_codes(&screen);
    assert!(
        text.starts_with("▶ Greet\r\nhello\r\n✓ Greet (") && text.contains("s)\r\n✓ Job test succeeded in "),
        "{text}"
    );
}

#[tokio::test]
async fn ctrl_c_cancels_a_local_run_and_a_second_one_forces() {
    let project = project(&steps(&[STUBBORN]));
    let mut run = Process::start(&mut run_in(&project, &["--grace-seconds=3600"]));
    for expected in ["ready", "TERM\n"] {
        until(expected, async || run.stdout().contains(expected)).await;
        run.signal(Signal::SIGINT);
    }
    assert_eq!(run.exit_code().await, Some(1));
    assert_contains(&run.stderr(), "Run 1 was cancelled");
    assert_left_nothing(&project);
}

#[tokio::test]
async fn a_closed_pipe_ends_a_local_run_without_a_trace() {
    let project = project(&steps(&["while :; do echo more; sleep 0.01; done"]));
    let mut child = run_in(&project, &[]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    assert_eq!(Process::adopt(child, tempfile::tempdir().unwrap()).exit_code().await, Some(141));
    assert_left_nothing(&project);
}

#[tokio::test]
async fn a_run_removes_what_a_killed_one_left_and_spares_one_that_goes_on() {
    let project = project(&steps(&["echo ready; sleep 600"]));
    let [mut killed, mut living] = [(); 2].map(|()| Process::start(&mut run_in(&project, &[])));
    until("both are ready", async || killed.stdout() == "ready\n" && living.stdout() == "ready\n").await;
    killed.kill();
    fs::write(project.path().join("tree/quick.yml"), steps(&["true"]).to_string()).unwrap();
    Process::finished(&mut run_in(&project, &["quick.yml"]), 0).await;
    assert_eq!(names_in(&project.path().join("tmp")).len(), 1);
    living.signal(Signal::SIGTERM);
    assert_eq!(living.exit_code().await, Some(1));
    assert_left_nothing(&project);
}

#[tokio::test]
async fn an_invalid_workflow_is_shown_in_its_line_and_exits_2() {
    let project = project(&json!({}));
    fs::write(project.path().join("tree/bad.yml"), "jobs:\n  a:\n    runs-on: x\n    neds: b\n    steps: [{run: x}]\n")
        .unwrap();
    let expected = "\
error: unknown key `neds` in a job; did you mean `needs`?
 --> bad.yml:4:5
  |
4 |     neds: b
  |     ^^^^
";
    assert_eq!(Process::finished(&mut run_in(&project, &["bad.yml"]), 2).await.stderr(), expected);
    assert_contains(&Process::finished(&mut run_in(&project, &["none.yml"]), 2).await.stderr(), "cannot read none.yml");
    assert_contains(&Process::finished(&mut run_in(&project, &["/dev/zero"]), 2).await.stderr(), "is larger than");
}

#[tokio::test]
async fn logs_follows_a_submitted_job_live() {
    let fleet = Fleet::without_agent(&[]).await;
    fs::write(
        fleet.path("ci.yml"),
        steps(&["echo first; until [ -e $OUT/go ]; do sleep 0.02; done", "echo second"]).to_string(),
    )
    .unwrap();
    let id = Process::finished(&mut fleet.cli(&["submit", "ci.yml"]), 0).await.stdout();
    let mut viewer = Process::start(&mut fleet.cli(&["logs", "-f", id.trim()]));
    viewer.wait_for("waiting: no online agent has the label linux").await;
    let _agent = fleet.agent("first", &[]).await;
    until("the first line shows", async || viewer.stdout() == "first\n").await;
    assert_eq!(Process::finished(&mut fleet.cli(&["logs", "1"]), 0).await.stdout(), "first\n");
    fleet.open_gate("go");
    assert_eq!((viewer.exit_code().await, viewer.stdout().as_str()), (Some(0), "first\nsecond\n"));

    let run: Run =
        serde_json::from_str(&Process::finished(&mut fleet.cli(&["show", "--json"]), 0).await.stdout()).unwrap();
    let one_step = Process::finished(&mut fleet.cli(&["logs", &run.jobs[0].id.to_string(), "--step", "1"]), 0).await;
    assert_eq!(one_step.stdout(), "second\n");
}

#[tokio::test]
async fn ctrl_c_in_logs_cancels_and_a_second_one_forces_but_a_viewer_only_leaves() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--grace-seconds=3600"]).await;
    let run = fleet.submit(&steps(&[STUBBORN])).await;
    let viewer = fleet.token("viewer").await.token;
    for (flags, token) in [(&["--no-cancel"][..], ADMIN_TOKEN), (&[], viewer.expose())] {
        let mut onlooker = Process::start(fleet.cli(&["logs", "-f"]).args(flags).env("TOWLINE_TOKEN", token));
        until("it follows", async || onlooker.stdout().contains("ready")).await;
        onlooker.signal(Signal::SIGINT);
        assert_eq!((onlooker.exit_code().await, fleet.now(&run).await.status), (Some(1), Status::Running));
    }

    let mut owner = Process::start(&mut fleet.cli(&["logs", "-f"]));
    for expected in ["ready", "TERM\n"] {
        until(expected, async || owner.stdout().contains(expected)).await;
        owner.signal(Signal::SIGINT);
    }
    assert_eq!((owner.exit_code().await, fleet.now(&run).await.status), (Some(1), Status::Cancelled));
}

#[tokio::test]
async fn listings_are_tables_or_json() {
    let (fleet, _agent) = Fleet::start().await;
    fleet.run(&steps(&["exit 5"])).await;
    fleet.submit(&job_with(json!({"runs-on": "gpu"}), &["true"])).await;
    let output = async |arguments: &[&str]| Process::finished(&mut fleet.cli(arguments), 0).await.stdout();
    for (arguments, expected) in [
        (&["runs"][..], "no online agent has the label gpu\n1    ✗ failed  workflow       0/1"),
        (&["show", "1"], "exit code 5\n"),
        (&["show"], "waiting: no online agent has the label gpu"),
        (&["agents"], "first  online"),
        (&["token", "list"], "agent  agent"),
        (&["cancel", "2"], "Run 2 is cancelled\n"),
        (&["cancel", "1"], "Run 1 had already ended as failed\n"),
    ] {
        assert_contains(&output(arguments).await, expected);
    }
    for arguments in [&["runs", "--status=failed", "--json"][..], &["agents", "--json"]] {
        assert_eq!(
            serde_json::from_str::<Value>(&output(arguments).await).unwrap()["items"].as_array().unwrap().len(),
            1
        );
    }

    let token = output(&["token", "create", "eyes", "--role", "viewer"]).await;
    Process::finished(fleet.cli(&["runs"]).env("TOWLINE_TOKEN", &token), 0).await;
    let refused = Process::finished(fleet.cli(&["cancel", "1"]).env("TOWLINE_TOKEN", &token), 2).await;
    assert_contains(&refused.stderr(), "this needs a token with the role operator");
    let away = Process::finished(fleet.cli(&["runs"]).env("TOWLINE_URL", format!("http://{}", own_address())), 3).await;
    assert_contains(&away.stderr(), "cannot reach the orchestrator");
}

#[tokio::test]
async fn up_runs_the_example_shows_its_token_once_and_keeps_its_runs() {
    let (home, address) = (tempfile::tempdir().unwrap(), own_address());
    let up = |files: &[&str]| {
        let mut command = towline();
        command.args(["up", "--listen", &address.to_string()]).args(files);
        Process::start(command.env("HOME", home.path()).current_dir(env!("CARGO_MANIFEST_DIR")))
    };
    let mut first = up(&["examples/hello.yml"]);
    first.wait_for("Run 1 succeeded").await;
    assert_contains(&first.stdout(), "finish | Run 1 is done.");
    let token = first.stdout().split("TOWLINE_TOKEN=").nth(1).unwrap().lines().next().unwrap().to_owned();
    let link = first.stdout().split_whitespace().find(|word| word.contains("/sign-in?code=")).unwrap().to_owned();
    first.signal(Signal::SIGINT);
    assert_eq!(first.exit_code().await, Some(0));

    let second = up(&[]);
    second.wait_for("listening on").await;
    assert!(follow_link(&link).await.is_some(), "its link signs in, also after a restart");
    assert!(!second.stdout().contains("TOWLINE_TOKEN"));
    let mut logs = towline();
    logs.args(["logs", "1", "--job", "finish", "--url", &format!("http://{address}")]).env("TOWLINE_TOKEN", token);
    assert_eq!(Process::finished(&mut logs, 0).await.stdout(), "Run 1 is done.\n");
}
