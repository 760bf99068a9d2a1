//! Files, values and requests as people write them.

use std::{fs, io::Write};

use crate::kit::*;

const KEY: &str = "-----BEGIN KEY-----\nthe-middle-line\n-----END KEY-----\n";

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

async fn stored(fleet: &Fleet, name: &str) -> String {
    let env = json!({"env": {"VALUE": format!("${{{{ secrets.{name} }}}}")}});
    fleet.run(&job_with(env, &["printf %s \"$VALUE\" >$OUT/value"])).await;
    fleet.read_out("value")
}

#[tokio::test]
async fn a_secret_is_the_same_from_any_file_and_from_a_paste() {
    let (fleet, _agent) = Fleet::start().await;
    let windows = KEY.replace('\n', "\r\n");
    for (bytes, expected) in [
        (b"\xef\xbb\xbfthe-value\r\n".to_vec(), "the-value"),
        (utf16("é-value\r\n"), "é-value"),
        (utf16(&windows), KEY),
    ] {
        fs::write(fleet.path("file"), bytes).unwrap();
        let mut set = fleet.cli(&["secret", "set", "A"]);
        assert!(set.stdin(fs::File::open(fleet.path("file")).unwrap()).output().unwrap().status.success());
        assert_eq!(stored(&fleet, "A").await, expected);
    }
    let long = "x".repeat(6_000);
    for (typed, expected) in [(KEY.to_owned(), KEY), ("typé\x7fed\r".to_owned(), "typed"), (format!("{long}\r"), &long)]
    {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let question = fs::File::create(fleet.path("question")).unwrap();
        let child = fleet
            .cli(&["secret", "set", "B"])
            .stdin(terminal.slave)
            .stdout(question.try_clone().unwrap())
            .stderr(question)
            .spawn();
        until("it asks", async || fs::read_to_string(fleet.path("question")).unwrap().contains("The value of B")).await;
        let mut keyboard = fs::File::from(terminal.master);
        keyboard.write_all(typed.as_bytes()).unwrap();
        assert_eq!(Process::adopt(child.unwrap(), tempfile::tempdir().unwrap()).exit_code().await, Some(0));
        assert_eq!(stored(&fleet, "B").await, expected);
    }
}

#[tokio::test]
async fn a_file_of_secrets_is_imported_whole_or_not_at_all() {
    let (fleet, _agent) = Fleet::start().await;
    fs::write(fleet.path("bad.env"), "A=1\nB='never closed\n").unwrap();
    let refused = Process::finished(&mut fleet.cli(&["secret", "import", "bad.env"]), 2).await;
    assert_contains(&refused.stderr(), "bad.env: line 2: its quote is never closed; nothing is set");
    assert_eq!(stored(&fleet, "A").await, "");
    fs::write(
        fleet.path(".env"),
        utf16(&format!("# keys\nexport a=the-value # note\nB=\"{KEY}\"\n").replace('\n', "\r\n")),
    )
    .unwrap();
    fleet.say("secret import .env").await;
    assert_eq!([stored(&fleet, "A").await, stored(&fleet, "B").await], ["the-value", KEY]);
}

#[tokio::test]
async fn settings_are_the_same_from_windows_and_an_empty_variable_is_none() {
    let fleet = Fleet::without_agent(&["--max-cache-bytes=10GiB"]).await;
    fs::write(
        fleet.path("towline.toml"),
        utf16("slots = 2\r\nlabel = [\"filed\"]\r\nmax-log-size-bytes = \"1 MB\"\r\n"),
    )
    .unwrap();
    let config = format!("{}\r", fleet.path("towline.toml").display());
    let variables = [
        ("TOWLINE_CONFIG", &*config),
        ("\u{feff}TOWLINE_SLOTS", "3\r"),
        ("TOWLINE_LABEL", ""),
        ("TOWLINE_WORK_DIR", "\r"),
        ("TOWLINE_EPHEMERAL", "false\r"),
        ("TOWLINE_LOG", ""),
    ];
    let _agent = Fleet::connected(fleet.agent_command("first").envs(variables)).await;
    let agent = fleet.list::<Value>("agents").await.remove(0);
    assert_eq!((&agent["slots"], agent["labels"].as_array().unwrap().contains(&json!("filed"))), (&json!(3), true));
}

#[tokio::test]
async fn what_a_request_has_in_vain_gets_a_warning() {
    let fleet = Fleet::without_agent(&[]).await;
    let warnings = async |request: reqwest::RequestBuilder| {
        let response = request.send().await.unwrap().error_for_status().unwrap();
        response.headers().get_all("warning").iter().map(|it| it.to_str().unwrap().to_owned()).collect::<String>()
    };
    let token = json!({"name": "a", "role": "viewer", "rôles": ["x"]});
    assert_eq!(
        warnings(fleet.post("tokens").json(&token)).await,
        "299 - \"this route has no field `r?les`, so it is passed over\""
    );
    assert_contains(&warnings(fleet.post("tasks").json(&json!({"prompt": "x", "maxTurn": 1}))).await, "`maxTurn`");
    assert_contains(&warnings(fleet.get("runs?stauts=failed&limit=1")).await, "no parameter `stauts`");
    assert_eq!(
        warnings(fleet.post("tasks").json(&json!({"prompt": "x", "maxTurns": 1, "queueTtlSeconds": 9}))).await,
        ""
    );
    assert_eq!(warnings(fleet.get("runs?status=failed&limit=1&ref=a")).await, "");
    for words in ["secret set A value --repo typo", "runs --repo typo", "deliveries --repo typo"] {
        let done = Process::finished(&mut fleet.cli(&words.split(' ').collect::<Vec<_>>()), 0).await;
        assert_contains(&done.stderr(), "warning: no repository `typo` has been added");
    }
}

#[tokio::test]
async fn what_is_too_deep_or_too_many_is_refused_at_once() {
    let fleet = Fleet::without_agent(&[]).await;
    let refusal =
        async |route: &str, body: String| Fleet::answer::<Value>(fleet.post(route).body(body), 422).await.to_string();
    let workflow = json!(steps(&["true"]).to_string());
    for depth in [65, 125, 126, 10_000] {
        let deep = format!("{}1{}", "{\"a\":".repeat(depth + 1), "}".repeat(depth + 1));
        for (route, start) in [
            ("runs", format!("\"workflow\": {workflow}, \"payload\"")),
            ("runs", format!("\"workflow\": {workflow}, \"inputs\"")),
            ("tasks", "\"prompt\": \"x\", \"mcpServers\"".to_owned()),
        ] {
            assert_contains(&refusal(route, format!("{{{start}: {deep}}}")).await, "levels deep");
        }
    }
    let job = json!({"runs-on": "linux", "strategy": {"matrix": {"a": (0..256).collect::<Vec<_>>()}}, "steps": [{"run": "true"}]});
    let jobs: serde_json::Map<_, _> = (0..9).map(|number| (format!("job{number}"), job.clone())).collect();
    assert_contains(
        &refusal("runs", json!({"workflow": json!({"jobs": jobs}).to_string()}).to_string()).await,
        "at most 2048 jobs",
    );
}

#[tokio::test]
async fn check_takes_what_github_takes_and_shows_every_warning_and_no_escape() {
    let folder = tempfile::tempdir().unwrap();
    let types: Vec<_> = (0..150).map(|number| format!("new{number}")).collect();
    let text = format!(
        "on:\n  pull_request:\n    types: [\n    {}\n    ]\njobs:\n  a:\n    runs-on: x\n    env: {{\n    A: \"b\n  c\"\n}}\n    steps: [run: x]\n",
        types.join(", ")
    );
    fs::write(folder.path().join("a\x1b[2J.yml"), text).unwrap();
    let checked = Process::finished(towline().current_dir(folder.path()).args(["check", "a\x1b[2J.yml"]), 0).await;
    assert_eq!(checked.stdout(), "a [2J.yml is valid, with 150 warnings\n");
    assert!(!checked.stderr().contains('\x1b'));
}

#[tokio::test]
async fn a_run_and_a_task_have_their_own_time_in_the_queue_and_are_listed_by_profile() {
    let fleet = Fleet::without_agent(&[]).await;
    fs::write(fleet.path("ci.yml"), steps(&["true"]).to_string()).unwrap();
    let patient = fleet.submit(&steps(&["true"])).await;
    for words in ["submit ci.yml", "task x", "task x --profile review"] {
        let run = fleet
            .finish(&serde_json::from_str(&fleet.say(&format!("{words} --queue-ttl 1s --json")).await).unwrap())
            .await;
        assert_eq!((run.status, error_of(&run)), (Status::Expired, "no agent took it within 1s"));
    }
    assert_eq!(fleet.now(&patient).await.status, Status::Queued);
    for (profile, numbers) in [("code", vec![3]), ("review", vec![4]), ("cod", vec![])] {
        let page: Page<Run> =
            serde_json::from_str(&fleet.say(&format!("runs --profile {profile} --json")).await).unwrap();
        assert_eq!(page.items.iter().map(|run| run.number).collect::<Vec<_>>(), numbers);
    }
}

#[tokio::test]
async fn repo_add_suggests_a_command_that_works() {
    let ((fleet, _agent), forge) = (Fleet::start().await, Forge::start().await);
    let project = Project::at(&forge, "public/app");
    ["a.yml", "b.yml"].iter().for_each(|name| project.workflow(name, steps(&["echo ran"]).to_string()));
    project.push("true");
    let advice = Process::finished(&mut fleet.cli(&["repo", "add", &project.url]), 0).await.stderr();
    assert_contains(&fleet.say(advice.split_once("`towline ").unwrap().1.split('`').next().unwrap()).await, "ran");
}

#[tokio::test]
async fn only_a_mistyped_name_gets_a_listing_a_warning() {
    let fleet = Fleet::without_agent(&[]).await;
    let says =
        async |words: &str| Process::finished(&mut fleet.cli(&words.split(' ').collect::<Vec<_>>()), 0).await.stderr();
    for words in ["profiles", "secret list", "variable list", "schedules", "webhook list", "cache list", "token list"] {
        assert!(!says(words).await.contains("warning"), "{words}");
    }
    for words in ["cache list --repo typo", "runs --profile typo", "runs --agent typo"] {
        assert_contains(&says(words).await, "`typo`");
    }
}
