//! `actions/cache`, and an init entry's `cache`.

use std::fs;

use reqwest::Method;
use sha2::{Digest, Sha256};

use crate::kit::*;

const HIT: &str = "echo \"hit=${{ steps.cache.outputs.cache-hit }} had=$(cat files/a 2>/dev/null)\"";

fn workflow(steps: Value) -> Value {
    json!({"jobs": {"test": job_of(steps)}})
}

/// Restores `files`, tells what it got, and leaves `content` there.
fn cached(key: &str, content: &str, more: Value) -> Value {
    let mut inputs = json!({"path": "files", "key": key});
    inputs.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    workflow(json!([action("cache", inputs), HIT, format!("mkdir -p files; echo {content} >files/a")]))
}

/// The line of `HIT`.
fn told(run: &Run, log: &str) -> String {
    assert_eq!(run.status, Status::Success, "{log}{}", error_of(run));
    log.lines().find(|line| line.starts_with("hit=")).unwrap().to_owned()
}

async fn tell(fleet: &Fleet, workflow: &Value) -> String {
    let (run, log) = fleet.run(workflow).await;
    told(&run, &log)
}

async fn a_cache_goes_from_one_agent_to_another(fleet: &Fleet) {
    let mut agents = Vec::new();
    for name in ["one", "two"] {
        fs::create_dir(fleet.out(name)).unwrap();
        agents.push(
            Fleet::connected(fleet.agent_command(name).args(["--label", name]).env("HOME", fleet.out(name))).await,
        );
    }
    let on = |label: &str, script: &str| {
        let paths = "~/.tool\n${{ github.workspace }}/**/target\n!**/*.tmp\nlone";
        let mut job = job_of(json!([action("cache", json!({"path": paths, "key": "k"})), HIT, script]));
        job["runs-on"] = label.into();
        json!({"jobs": {"test": job}})
    };
    let make = "mkdir -p ~/.tool/empty a/target; head -c 12000000 /dev/urandom >~/.tool/big; touch a/target/x.tmp a/other lone
                echo 'echo runs' >a/target/run; chmod 750 a/target/run; touch -d @1000.5 a/target/run; ln -s run a/target/link";
    let (run, log) = fleet.run(&on("one", make)).await;
    assert_eq!(told(&run, &log), "hit= had=");
    let post = run.jobs[0].steps.last().unwrap();
    assert_eq!((&*post.name, post.status), ("Post Run actions/cache@v4", Status::Success));

    let look =
        "cmp ~/.tool/big $OUT/one/.tool/big; test -d ~/.tool/empty; a/target/link; stat -c '%a %.1Y' a/target/run
                find . ! -type d | sort | xargs";
    let (run, log) = fleet.run(&on("two", look)).await;
    assert_eq!(told(&run, &log), "hit=true had=");
    assert_contains(&log, "runs\n750 1000.5\n./a/target/link ./a/target/run ./lone\n");
    assert_eq!(run.jobs[0].steps.last().unwrap().status, Status::Skipped);
}

#[tokio::test]
async fn a_cache_goes_from_one_agent_to_another_through_a_folder() {
    a_cache_goes_from_one_agent_to_another(&Fleet::without_agent(&[]).await).await;
}

async fn keys_match_as_on_github_and_the_least_used_give_way(mut fleet: Fleet) {
    fleet.add_flag("--max-cache-bytes=250000");
    fleet.restart_orchestrator().await;
    let _agent = fleet.agent("first", &[]).await;
    for (key, content, more, expected) in [
        ("deps-1", "one", json!({}), "hit= had="),
        ("deps-2", "two", json!({"restore-keys": "none\ndeps-"}), "hit=false had=one"),
        ("deps-1", "lost", json!({}), "hit=true had=one"),
        ("deps-", "three", json!({}), "hit=false had=two"),
        ("dep%", "x", json!({}), "hit= had="),
        ("deps-1", "new", json!({"overwrite": true}), "hit=true had=one"),
        ("deps-1", "x", json!({}), "hit=true had=new"),
        ("deps-1", "x", json!({"lookup-only": true}), "hit=true had="),
        ("deps-1", "x", json!({"path": "files/a"}), "hit= had="),
    ] {
        assert_eq!(tell(&fleet, &cached(key, content, more.clone())).await, expected, "{key} {more}");
    }

    let large = |key: &str| {
        let cache = action("cache", json!({"path": "large", "key": key}));
        workflow(json!([cache, HIT, "head -c 100000 /dev/urandom >large"]))
    };
    for (key, is_hit) in [("a", false), ("b", false), ("a", true), ("c", false), ("a", true), ("b", false)] {
        assert_eq!(tell(&fleet, &large(key)).await == "hit=true had=", is_hit, "{key}");
    }
    until("the evicted blobs are gone", async || fleet.archives().len() == 2).await;
}

#[tokio::test]
async fn keys_match_as_on_github() {
    keys_match_as_on_github_and_the_least_used_give_way(Fleet::without_agent(&[]).await).await;
}

#[tokio::test]
async fn a_failed_job_saves_nothing_and_only_its_own_faults_fail_a_cache_step() {
    let fleet = Fleet::without_agent(&["--max-cache-bytes=1000"]).await;
    let _agent = fleet.agent("first", &[]).await;
    let cache = |key: &str| action("cache", json!({"path": "files", "key": key}));
    fleet.run(&workflow(json!([cache("k"), "mkdir files; exit 1"]))).await;
    for (steps, is_failed, words) in [
        (json!([cache("k")]), false, "::warning::The cache k is not saved: none of its paths exists"),
        (json!([cache("k"), "head -c 9999 /dev/urandom >files"]), false, "is not saved: it is larger than the 1000 B"),
        (
            json!([action("cache/restore", json!({"path": "files", "key": "k", "fail-on-cache-miss": true}))]),
            true,
            "no cache is found for k",
        ),
        (json!([cache(&"k".repeat(513))]), true, "1 to 512 characters"),
        (json!([action("cache/save", json!({"key": "k"}))]), true, "`path` is missing"),
    ] {
        let (run, log) = fleet.run(&workflow(steps)).await;
        assert_eq!(run.status == Status::Failed, is_failed);
        assert_contains(&format!("{log}{}", error_of(&run)), words);
    }
}

#[tokio::test]
async fn an_init_entry_has_its_cache_before_it_and_saves_it_before_the_steps() {
    let (fleet, _agent) = Fleet::start().await;
    let init =
        json!({"id": "cache", "run": "mkdir -p files; echo -n x >>files/a", "cache": {"key": "k", "paths": ["files"]}});
    for expected in ["hit= had=x", "hit=true had=xx", "hit=true had=xx"] {
        assert_eq!(tell(&fleet, &job_with(json!({"init": [init]}), &[HIT, "echo step >files/a"])).await, expected);
    }
}

#[tokio::test]
async fn a_branch_falls_back_on_the_default_one_and_a_fork_only_reads() {
    let (fleet, _agent) = Fleet::start().await;
    let mut on_pulls = cached("k", "fork", json!({"overwrite": true}));
    on_pulls["on"] = "pull_request".into();
    let (_forge, project) = Project::added(&fleet, &on_pulls.to_string()).await;
    project.sh("git push -q origin HEAD:refs/heads/a HEAD:refs/heads/b");
    for (branch, expected) in
        [("a", "had="), ("trunk", "had="), ("b", "had=trunk"), ("a", "had=a"), ("trunk", "had=trunk")]
    {
        let run = fleet.submit_at(branch, &cached("k", branch, json!({"overwrite": true})).to_string()).await;
        assert!(told(&fleet.finish(&run).await, &fleet.log(&run).await).ends_with(expected), "{branch}");
    }
    assert_eq!(tell(&fleet, &cached("k", "x", json!({}))).await, "hit= had=", "of no repository");

    for _ in 0..2 {
        let delivery =
            fleet.deliver("pull_request", &project.pull_request("true", "synchronize", "stranger/app")).await;
        fleet.say(&format!("approve {}", delivery.runs[0])).await;
        let run = fleet.outcome(&delivery).await.0;
        let log = fleet.log(&run).await;
        assert_eq!(told(&run, &log), "hit=true had=trunk");
        assert_contains(&log, "is not saved from a fork");
    }
    let as_trunk = json!({"repo": "app", "ref": "trunk", "sha": project.head(), "workflow": on_pulls.to_string()});
    assert!(Fleet::answer::<Run>(fleet.post("runs").json(&as_trunk), 201).await.fork);
}

#[tokio::test]
async fn a_damaged_entry_is_a_miss_with_a_warning_and_is_evicted() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--max-copies-bytes", "0"]).await;
    tell(&fleet, &cached("k", "one", json!({}))).await;
    let damages: [fn(&mut Vec<u8>); 2] = [|bytes| bytes.truncate(bytes.len() / 2), |bytes| bytes[20] ^= 1];
    for damage in damages {
        until("one blob is left", async || fleet.archives().len() == 1).await;
        let mut bytes = fs::read(&fleet.archives()[0]).unwrap();
        damage(&mut bytes);
        fs::write(&fleet.archives()[0], bytes).unwrap();
        let (run, log) = fleet.run(&cached("k", "anew", json!({}))).await;
        assert_eq!(told(&run, &log), "hit= had=");
        assert_contains(&run.jobs[0].steps[0].annotations[0].message, "is damaged, and has been evicted");
        assert_eq!(tell(&fleet, &cached("k", "x", json!({}))).await, "hit=true had=anew");
    }
}

#[tokio::test]
async fn an_entry_stays_where_only_a_workspace_is_in_its_way() {
    let (fleet, _agent) = Fleet::start().await;
    tell(&fleet, &cached("k", "one", json!({}))).await;
    let restore = action("cache/restore", json!({"path": "files", "key": "k"}));
    assert_contains(&fleet.run(&workflow(json!(["mkdir -p files/a", restore]))).await.1, "a folder is in its place");
    assert_eq!(tell(&fleet, &cached("k", "x", json!({}))).await, "hit=true had=one");
}

#[tokio::test]
async fn an_agent_uses_its_own_copy_while_that_is_whole() {
    let (fleet, _agent) = Fleet::start().await;
    tell(&fleet, &cached("k", "one", json!({}))).await;
    run_in(&fleet.path("first/archives"), "echo x | tee -a *");
    assert_eq!(tell(&fleet, &cached("k", "x", json!({}))).await, "hit=true had=one");
    fs::remove_file(&fleet.archives()[0]).unwrap();
    assert_eq!(tell(&fleet, &cached("k", "x", json!({}))).await, "hit=true had=one");
}

async fn eight_jobs_save_one_key_while_others_restore_it(fleet: Fleet) {
    let _agent = fleet.agent("first", &["--slots", "8", "--max-copies-bytes", "0"]).await;
    let make = "mkdir files; for n in 1 2 3; do head -c 2000000 /dev/urandom >files/$n; done; sha256sum files/* >sums; mv sums files
                touch $OUT/$TOWLINE_JOB_ID; until [ $(ls $OUT | wc -l) -ge 8 ]; do sleep 0.02; done";
    let restore = json!({"uses": "actions/cache/restore@v4", "with": {"path": "files", "key": "k"}});
    let check = "sha256sum --check --quiet files/sums; sha256sum <files/sums; rm -r files";
    for overwrite in [false, true] {
        run_in(&fleet.path("out"), "rm -f *");
        let save = action("cache/save", json!({"path": "files", "key": "k", "overwrite": overwrite}));
        let mut job = job_of(json!([
            make,
            save,
            "rm -r files",
            restore,
            if overwrite { format!("test -d files || exit 0; {check}") } else { check.to_owned() }
        ]));
        job["strategy"] = json!({"matrix": {"n": [1, 2, 3, 4, 5, 6, 7, 8]}});
        let run = fleet.finish(&fleet.submit(&json!({"jobs": {"test": job}})).await).await;
        let mut logs = String::new();
        for job in &run.jobs {
            logs += &fleet.get(&format!("jobs/{}/log", job.id)).send().await.unwrap().text().await.unwrap();
        }
        assert!(run.status == Status::Success && !logs.contains("::warning"), "{logs}");
        assert_eq!(logs.matches("Saved the cache").count(), if overwrite { 8 } else { 1 });
        until("one blob is left", async || fleet.archives().len() == 1).await;
    }
}

#[tokio::test]
async fn eight_jobs_save_one_key() {
    eight_jobs_save_one_key_while_others_restore_it(Fleet::without_agent(&[]).await).await;
}

#[tokio::test]
async fn a_save_that_is_cancelled_on_its_way_leaves_one_whole_entry() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--max-copies-bytes", "0"]).await;
    let saving = |bytes: u32| {
        let make = format!("mkdir files; head -c {bytes} /dev/urandom >files/a; sha256sum files/a >files/sum");
        workflow(json!([make, action("cache/save", json!({"path": "files", "key": "k", "overwrite": true}))]))
    };
    fleet.run(&saving(10)).await;
    let run = fleet.submit(&saving(50_000_000)).await;
    until("it is on its way", async || fleet.archives().len() > 1 || fleet.now(&run).await.status.is_final()).await;
    fleet.cancel(&run, true).await;
    fleet.finish(&run).await;

    let restore = action("cache/restore", json!({"path": "files", "key": "k"}));
    let (run, log) = fleet.run(&workflow(json!([restore, "sha256sum --check files/sum"]))).await;
    assert!(run.status == Status::Success && !log.contains("::warning"), "{log}");
    until("one blob is left", async || fleet.archives().len() == 1).await;
}

#[tokio::test]
async fn an_attempt_reaches_only_its_own_and_what_a_hostile_one_stores_is_refused() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut hostile = Peer::agent(&fleet, "hostile").await;
    let mut attempts = Vec::new();
    for repo in [None, Some("other")] {
        Fleet::answer::<Run>(
            fleet.post("runs").json(&json!({"workflow": steps(&["true"]).to_string(), "repo": repo})),
            201,
        )
        .await;
        let dispatch = hostile.expect("job.dispatch").await;
        hostile.report(&dispatch, 1, json!({"type": "job.status", "status": "running"})).await;
        let call = |method, route: &str, key: &Value| {
            let route = format!("attempts/{}/{route}", dispatch["attemptId"].as_str().unwrap());
            fleet.request_as(&fleet.agent_token, method, &route).header("x-attempt-key", key.as_str().unwrap())
        };
        let key = &dispatch["attemptKey"];
        Fleet::answer::<Value>(call(Method::GET, "artifacts", &json!("guess")), 403).await;
        if let Some((earlier_key, archive)) = attempts.pop() {
            let archive: String = archive;
            Fleet::answer::<Value>(call(Method::GET, "artifacts", &earlier_key), 403).await;
            Fleet::answer::<Value>(call(Method::GET, &archive, key), 404).await;
            assert_eq!(call(Method::DELETE, &archive, key).send().await.unwrap().status(), 204);
        } else {
            let script = "mkdir -p 0 real; ln -s $PWD 0/out; touch real/escaped 0/first
                          tar czf evil 0/first 0/out real/escaped --transform 's,^real,0/out,'";
            run_in(&fleet.path("out"), script);
            let evil = fs::read(fleet.out("evil")).unwrap();
            let hash = |bytes: &[u8]| hex::encode(Sha256::digest(bytes));
            let new = json!({"name": "k", "cacheVersion": hash(b"files"), "sha256": hash(&evil), "size": evil.len()});
            for (body, status) in [(evil[1..].to_vec(), 422), (evil, 200)] {
                let upload: Value = Fleet::answer(call(Method::POST, "archives", key).json(&new), 200).await;
                let route = format!("archives/{}", upload["id"].as_str().unwrap());
                Fleet::answer::<Value>(call(Method::PUT, &route, key).body(body), status).await;
                attempts = vec![(key.clone(), route)];
            }
        }
        hostile.report(&dispatch, 2, json!({"type": "job.status", "status": "success"})).await;
        until("its key has ended", async || call(Method::GET, "artifacts", key).send().await.unwrap().status() == 403)
            .await;
    }

    fleet.say("drain hostile").await;
    let _agent = fleet.agent("first", &[]).await;
    let (run, log) = fleet
        .run(&workflow(json!([action("cache/restore", json!({"path": "files", "key": "k"})), "test ! -e files"])))
        .await;
    assert_contains(&log, "has been evicted: `0/out/escaped`: it lies behind a link");
    assert!(run.status == Status::Success && !fleet.out("escaped").exists());
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn keys_match_as_on_github() {
        keys_match_as_on_github_and_the_least_used_give_way(Fleet::on_postgres().await).await;
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn eight_jobs_save_one_key() {
        eight_jobs_save_one_key_while_others_restore_it(Fleet::on_postgres().await).await;
    }
}

mod needs_s3 {
    use super::*;

    #[tokio::test]
    #[ignore = "needs moto"]
    async fn caches_and_logs_go_through_a_bucket() {
        let (fleet, bucket) = Fleet::on_s3().await;
        a_cache_goes_from_one_agent_to_another(&fleet).await;
        let _agent = fleet.agent("third", &[]).await;
        let (run, _) = fleet.run(&steps(&["seq 300000"])).await;
        let listing = async || fleet.http.get(&bucket).send().await.unwrap().text().await.unwrap();
        until("the log is in the bucket", async || listing().await.contains("<Key>ci/logs/")).await;
        assert_contains(&listing().await, "<Key>ci/archives/");
        assert_same_log(&fleet.log(&run).await, &numbered_output(300_000));
        assert_eq!(names_in(&fleet.path("orchestrator/blobs")), [""; 0]);
    }
}

mod needs_docker {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Docker"]
    async fn a_home_is_cached_in_containers_of_any_user() {
        let (fleet, _agent) = Fleet::start().await;
        for (user, expected) in [("0", "hit= had="), ("1234", "hit=true had=0")] {
            let cache = action("cache", json!({"path": "~/.cargo", "key": "k"}));
            let mut job =
                job_of(json!([cache, format!("mkdir -p ~/.cargo/files; cd ~/.cargo; {HIT}; id -u >files/a")]));
            job["container"] = json!({"image": BUSYBOX, "options": format!("--user {user}")});
            assert_eq!(tell(&fleet, &json!({"jobs": {"test": job}})).await, expected);
        }
    }
}
