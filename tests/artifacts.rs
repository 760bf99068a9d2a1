//! `actions/upload-artifact` and `actions/download-artifact`, and artifacts outside a job.

use std::fs;

use sqlx::Executor;
use towline_protocol::archive::Artifact;

use crate::kit::*;

const FILES: &str = "find . -type f | sort | xargs";

fn upload(inputs: Value) -> Value {
    json!({"uses": "actions/upload-artifact@v4", "with": inputs})
}

fn download(version: &str, inputs: Value) -> Value {
    json!({"uses": format!("actions/download-artifact@{version}"), "with": inputs})
}

fn two_jobs(make: Value, take: Value) -> Value {
    let mut take = job_of(take);
    take["needs"] = "make".into();
    json!({"jobs": {"take": take, "make": job_of(make)}})
}

async fn files_are_named_and_placed_as_on_github(fleet: Fleet) {
    let _agent = fleet.agent("first", &[]).await;
    let make = json!([
        "mkdir -p dist/bin doc; touch dist/bin/app dist/.env dist/x.tmp doc/a.md; chmod +x dist/bin/app; ln -s ../doc/a.md dist/link",
        upload(json!({"name": "app-dist", "path": "dist/\n!**/*.tmp"})),
        upload(json!({"name": "app-both", "path": "dist/bin\ndoc/*.md"})),
        action("upload-artifact", json!({"path": "dist/.env", "include-hidden-files": true})),
        "echo '${{ steps.upload-artifact.outputs.artifact-url }} ${{ steps.upload-artifact.outputs.artifact-digest }}' >$OUT/told",
    ]);
    let take = json!([
        download("v4", json!({"name": "app-dist", "path": "1"})),
        download("v4", json!({"pattern": "app-*", "path": "2", "merge-multiple": true})),
        download("v4", json!({"pattern": "art*", "path": "3"})),
        download("v5", json!({"pattern": "art*", "path": "4"})),
        format!("test -x 1/bin/app; {FILES}"),
    ]);
    let (run, log) = fleet.run(&two_jobs(make, take)).await;
    assert_contains(
        &log,
        "./1/bin/app ./1/link ./2/bin/app ./2/dist/bin/app ./2/doc/a.md ./2/link ./3/artifact/.env ./4/.env\n",
    );

    let artifacts: Vec<Artifact> = fleet.list("runs/1/artifacts").await;
    let lone = &artifacts[2].archive;
    assert_eq!(
        fleet.read_out("told"),
        format!("{}/api/v1/artifacts/{} {}\n", fleet.url(), lone.id, lone.checksum.sha256)
    );
    assert_contains(&fleet.say("artifacts").await, "app-both");
    fleet.say("download --to all").await;
    assert_eq!(
        run_in(&fleet.path("all"), FILES),
        "./app-both/dist/bin/app ./app-both/doc/a.md ./app-dist/bin/app ./app-dist/link ./artifact/.env"
    );
    Process::finished(&mut fleet.cli(&["download", "--name", "none"]), 2).await;

    fleet.say(&format!("delete {}", run.id)).await;
    until("the blobs are gone", async || fleet.archives().is_empty()).await;
}

#[tokio::test]
async fn files_are_placed_as_on_github() {
    files_are_named_and_placed_as_on_github(Fleet::without_agent(&[]).await).await;
}

#[tokio::test]
async fn what_is_wrong_is_said() {
    let (fleet, _agent) = Fleet::start().await;
    let of_a = upload(json!({"path": "a"}));
    for (steps, is_failed, words) in [
        (json!([of_a]), false, "::warning::The artifact artifact is not uploaded: no file matches a"),
        (json!([upload(json!({"path": "a", "if-no-files-found": "error"}))]), true, "no file matches a"),
        (json!([upload(json!({"path": "a", "compression-level": 10}))]), true, "is from 0 to 9"),
        (json!([upload(json!({"path": "a", "name": "../x"}))]), true, "an artifact's name has none of"),
        (json!(["echo 1 >a", of_a, "echo 2 >a", of_a]), true, "the run has an artifact artifact"),
        (
            json!([
                "echo 1 >a",
                of_a,
                "echo 2 >a",
                upload(json!({"path": "a", "overwrite": true})),
                "rm a",
                download("v4", json!({"name": "artifact"})),
                "echo is $(cat a)"
            ]),
            false,
            "is 2",
        ),
        (json!([download("v4", json!({"name": "artifact"}))]), true, "the run has no artifact artifact; it has none"),
        (json!([download("v4", json!({"run-id": "999"}))]), true, "there is no run 999"),
    ] {
        let (run, log) = fleet.run(&json!({"jobs": {"test": job_of(steps)}})).await;
        assert_contains(&format!("{log}{}", error_of(&run)), words);
        assert_eq!(run.status == Status::Failed, is_failed);
    }
}

#[tokio::test]
async fn a_retry_replaces_its_artifact_and_a_rerun_has_those_of_the_jobs_it_keeps() {
    let (mut fleet, _agent) = Fleet::start().await;
    let make = json!([
        "echo -n x >>$OUT/tries; cp $OUT/tries a",
        upload(json!({"path": "a", "retention-days": 2})),
        "grep -q xx a"
    ]);
    let mut workflow = two_jobs(make, json!([download("v5", json!({})), "test -e $OUT/mended; cat a"]));
    workflow["jobs"]["make"]["retry"] = 2.into();
    assert_eq!(statuses(&fleet.run(&workflow).await.0), "failed success");
    fleet.open_gate("mended");
    assert!(fleet.say("rerun 1 --failed -f").await.trim_end().ends_with("xx"));

    let artifacts: Vec<Artifact> = fleet.list("runs/2/artifacts").await;
    assert_eq!((artifacts[0].expires_at.since(artifacts[0].created_at).as_secs() + 1_800) / 3_600, 48);
    until("one blob is left", async || fleet.archives().len() == 1).await;
    let mut bytes = fs::read(&fleet.archives()[0]).unwrap();
    bytes[20] ^= 1;
    fs::write(&fleet.archives()[0], bytes).unwrap();
    assert_contains(&Process::finished(&mut fleet.cli(&["download"]), 3).await.stderr(), "does not match its checksum");

    fleet.database().await.execute("UPDATE archives SET expires_at = 1").await.unwrap();
    fleet.restart_orchestrator().await;
    until("it has expired", async || fleet.archives().is_empty()).await;
}

#[tokio::test]
async fn what_a_failed_job_has_overwritten_is_there_for_its_rerun() {
    let (fleet, _agent) = Fleet::start().await;
    let again = upload(json!({"path": "a", "overwrite": true}));
    let take = json!([download("v5", json!({})), "echo signed >>a", again, "test -e $OUT/mended"]);
    fleet.run(&two_jobs(json!(["echo built >a", upload(json!({"path": "a"}))]), take)).await;
    fleet.open_gate("mended");
    fleet.say("rerun --failed -f").await;
    fleet.say("download --name artifact").await;
    assert_eq!(fs::read_to_string(fleet.path("a")).unwrap(), "built\nsigned\n");
}

#[tokio::test]
async fn an_upload_outlasts_a_kill_of_the_orchestrator() {
    let (mut fleet, _agent) = Fleet::start().await;
    let make = json!([
        "head -c 200000000 /dev/urandom | tee a | sha256sum >$OUT/sum",
        upload(json!({"path": "a", "compression-level": 0}))
    ]);
    let run = fleet.submit(&two_jobs(make, json!([download("v5", json!({})), "sha256sum <a | cmp - $OUT/sum"]))).await;
    until("it is on its way", async || !fleet.archives().is_empty()).await;
    fleet.restart_orchestrator().await;
    assert_eq!(statuses(&fleet.finish(&run).await), "success success");
    assert_eq!(fleet.archives().len(), 1);
}

#[tokio::test]
async fn a_cancel_stops_the_packing() {
    let (fleet, _agent) = Fleet::start().await;
    let steps = json!(["truncate -s 90G a", upload(json!({"path": "a"}))]);
    let run = fleet.submit(&json!({"jobs": {"test": job_of(steps)}})).await;
    until("it packs", async || fleet.now(&run).await.jobs[0].steps[1].status == Status::Running).await;
    fleet.cancel(&run, false).await;
    let step = fleet.finish(&run).await.jobs.remove(0).steps.remove(1);
    // A runner that had to be killed would have reported no duration.
    assert!(step.status == Status::Cancelled && step.duration_ms.is_some(), "{step:?}");
}

#[tokio::test]
async fn a_cancel_and_a_timeout_end_a_transfer_that_gets_nowhere() {
    let (fleet, agent) = Fleet::start().await;
    let cache = |what: &str| action(&format!("cache/{what}"), json!({"path": "a", "key": "k"}));
    fleet.run(&json!({"jobs": {"test": job_of(json!(["touch a", cache("save")]))}})).await;
    let triggers = "CREATE TRIGGER no_upload BEFORE INSERT ON archives BEGIN SELECT RAISE(ABORT, 'full'); END;
                    CREATE TRIGGER no_lookup BEFORE UPDATE ON archives BEGIN SELECT RAISE(ABORT, 'full'); END";
    fleet.database().await.execute(triggers).await.unwrap();
    let stuck = || agent.stderr().matches("a transfer has failed, and is tried again").count();
    for step in [cache("restore"), upload(json!({"path": "a"}))] {
        let mut workflow = json!({"jobs": {"test": job_of(json!(["touch a", step]))}});
        let (before, run) = (stuck(), fleet.submit(&workflow).await);
        until("the transfer is stuck", async || stuck() > before).await;
        fleet.cancel(&run, false).await;
        let row = fleet.finish(&run).await.jobs.remove(0).steps.remove(1);
        assert!(row.status == Status::Cancelled && row.duration_ms.is_some(), "{row:?}");
        workflow["jobs"]["test"]["timeout-minutes"] = json!(0.04);
        assert_eq!(ending(&fleet.run(&workflow).await.0), (Status::Failed, Some(ExitReason::Timeout)));
    }
}

#[tokio::test]
async fn a_runner_gets_no_copy_of_another_runs_artifact_by_naming_its_hash() {
    let fleet = Fleet::without_agent(&[]).await;
    let relay = Relay::to(fleet.address).await;
    let _agent = Fleet::connected(fleet.agent_command("first").env("TOWLINE_URL", &relay.url)).await;
    fleet
        .run(&two_jobs(json!(["echo own >a", upload(json!({"path": "a"}))]), json!([download("v5", json!({}))])))
        .await;
    assert_eq!(names_in(&fleet.path("first/archives")).len(), 1);
    let archive = fleet.list::<Artifact>("runs/1/artifacts").await.remove(0).archive;

    // The step plays a runner that its image has taken over.
    let errand =
        json!({"type": "errand", "id": 99, "errand": {"Archive": {"Fetch": {"archive": archive, "is_cache": false}}}});
    let script =
        format!("pwd; {WAIT_FOR_GO}; echo '0 {errand}' >{RUNNERS_PIPE}; until [ -e $OUT/end ]; do sleep 0.02; done");
    let of_another = json!({"repo": "another", "workflow": steps(&[&script]).to_string()});
    let run: Run = Fleet::answer(fleet.post("runs").json(&of_another), 201).await;
    fleet.wait_for_log(&run, "\n").await;
    let copy = std::path::Path::new(fleet.log(&run).await.trim()).with_file_name("archive-99.tar.gz");
    relay.set(Mode::CutAt("there is no archive"));
    fleet.open_gate("go");
    relay.wait_until_cut().await;
    assert!(!copy.exists());
    relay.set(Mode::Forward);
    fleet.open_gate("end");
    assert_eq!(fleet.finish(&run).await.status, Status::Success);
}

#[tokio::test]
async fn a_gibibyte_is_moved_in_little_memory() {
    const RUNNER_PEAK: &str = "awk '/VmHWM/ {print $2}' /proc/$PPID/status >>$OUT/peaks";
    let fleet = Fleet::without_agent(&[]).await;
    let agent = fleet.agent("first", &["--max-copies-bytes", "0"]).await;
    fleet.run(&steps(&[RUNNER_PEAK])).await;
    let peaks = || fleet.orchestrator.peak_memory_kib() + agent.peak_memory_kib();
    let before = peaks();

    let make =
        json!(["truncate -s 1G a; echo end >>a", upload(json!({"path": "a", "compression-level": 0})), RUNNER_PEAK]);
    let take = json!([download("v5", json!({})), "stat -c %s a; tail -c 4 a", RUNNER_PEAK]);
    let run = fleet.submit(&two_jobs(make, take)).await;
    // In parts, each with a deadline of its own: hashing it takes long.
    until("it is on its way", async || !fleet.archives().is_empty()).await;
    fleet.wait_for_job(&run, Status::Running).await;
    fleet.get(&format!("runs/{}?wait=100", run.id)).send().await.unwrap();
    fleet.finish(&run).await;
    assert_contains(&fleet.log(&run).await, "/workspace\n1073741828\nend\n");
    let runners: Vec<u64> = fleet.read_out("peaks").lines().map(|peak| peak.parse().unwrap()).collect();
    let extra = peaks() - before + runners[1].max(runners[2]).saturating_sub(runners[0]);
    println!("orchestrator, agent and runner grew by {extra} KiB together");
    assert!(extra < 64 * 1024);
}

#[tokio::test]
async fn towline_run_passes_artifacts_between_its_jobs() {
    let folder = tempfile::tempdir().unwrap();
    let workflow = two_jobs(
        json!(["echo passed on >a", upload(json!({"path": "a"}))]),
        json!([download("v5", json!({})), "cat a"]),
    );
    fs::write(folder.path().join("ci.yml"), workflow.to_string()).unwrap();
    assert_contains(
        &Process::finished(towline().args(["run", "ci.yml"]).current_dir(&folder), 0).await.stdout(),
        "passed on",
    );
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn files_are_placed_as_on_github() {
        files_are_named_and_placed_as_on_github(Fleet::on_postgres().await).await;
    }
}
