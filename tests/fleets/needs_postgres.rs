//! Two orchestrators on one database, as processes; and the way there from SQLite.

use sqlx::{Connection, Executor, PgConnection, Row};
use tempfile::TempDir;
use towline_protocol::AgentStatus;

use super::*;

struct Pair {
    /// The one that leads is first.
    fleets: [Fleet; 2],
    url: String,
    _blobs: TempDir,
}

impl Pair {
    /// They start together, on an empty database.
    async fn start() -> Self {
        let (url, blobs) = (new_postgres_database().await, tempfile::tempdir().unwrap());
        let mut fleets: [Fleet; 2] = tokio::join!(member(&url, &blobs), member(&url, &blobs)).into();
        let leads = |fleet: &Fleet| fleet.orchestrator.stderr().contains("this orchestrator leads");
        let leader = eventually("one leads", async || fleets.iter().position(leads)).await;
        fleets.swap(0, leader);
        Self { fleets, url, _blobs: blobs }
    }
}

async fn member(url: &str, blobs: &TempDir) -> Fleet {
    let blobs = format!("--blob-url=file://{}", blobs.path().display());
    Fleet::new(&[&blobs], vec![("TOWLINE_DATABASE_URL".to_owned(), url.to_owned())]).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run starts"]
async fn of_sixty_four_claimants_at_two_orchestrators_one_wins_each_job() {
    sixty_four_race_for_each_of_two_hundred_jobs(&Pair::start().await.fleets.each_ref()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run starts"]
async fn what_is_done_at_one_reaches_the_agents_and_viewers_of_the_other() {
    let Pair { fleets: [one, other], .. } = &Pair::start().await;
    let agent = other.agent("first", &[]).await;
    one.say("secret set KEY the-secret-value").await;
    let (run, log) = one.run(&steps(&["test ${{ secrets.KEY }} = the-secret-value; seq 200000"])).await;
    assert_eq!(run.status, Status::Success);
    assert_same_log(&log, &numbered_output(200_000));

    let run = one.submit(&steps(&["echo ready; sleep 600"])).await;
    let mut viewer = Process::start(&mut one.cli(&["logs", "-f", "2"]));
    viewer.wait_for("ready").await;
    one.say("drain first").await;
    one.cancel(&run, false).await;
    assert_eq!(viewer.exit_code().await, Some(1));
    let run = one.submit(&steps(&["true"])).await;
    assert_contains(one.now(&run).await.jobs[0].waiting_reason.as_ref().unwrap(), "draining");
    one.say("drain first --undo").await;
    assert_eq!(one.finish(&run).await.status, Status::Success);

    for token in one.list::<Value>("tokens").await.iter().filter(|token| token["role"] == "agent") {
        one.say(&format!("token revoke {}", token["id"].as_str().unwrap())).await;
    }
    agent.wait_for("the agent's token was revoked").await;
    assert!(!one.orchestrator.stderr().contains("ERROR") && !other.orchestrator.stderr().contains("leads"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run starts"]
async fn a_change_whose_notice_is_lost_is_still_seen() {
    let Pair { fleets: [one, other], url, .. } = &Pair::start().await;
    let agent = other.agent("first", &[]).await;
    // Behind the back of both, so that no notice is sent.
    let mut database = PgConnection::connect(url).await.unwrap();
    database.execute("UPDATE tokens SET revoked_at = 1 WHERE role = 'agent'").await.unwrap();
    let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    until("both have been cut off", async || {
        database.execute(cut).await.unwrap();
        [one, other].iter().all(|fleet| fleet.orchestrator.stderr().contains("cannot receive notices"))
    })
    .await;
    agent.wait_for("the agent's token was revoked").await;
    one.wait_for_agent("first", AgentStatus::Offline).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run starts"]
async fn when_the_leader_stands_still_the_other_takes_over_and_slots_and_statuses_come_once() {
    let Pair { fleets: [one, other], url, .. } = &Pair::start().await;
    let (_near, _far) = (one.agent("near", &["--label=near"]).await, other.agent("far", &["--slots=4"]).await);
    let workflow = "on: {schedule: [{every: 2s}]}\njobs: {a: {runs-on: linux, steps: [run: 'true']}}";
    let (forge, project) = Project::added(other, workflow).await;
    other.say("repo set app --forge github").await;
    let held =
        other.submit(&job_with(json!({"runs-on": "near"}), &[&format!("echo ran >>$OUT/count; {WAIT_FOR_GO}")])).await;
    one.wait_for_out("count").await;
    let slots = async || other.list::<Run>("runs?trigger=schedule&limit=500").await.len();
    until("it has fired", async || slots().await >= 2).await;

    one.orchestrator.signal(Signal::SIGSTOP);
    other.orchestrator.wait_for("this orchestrator leads").await;
    other.wait_for_job(&held, Status::Recovering).await;
    let before = slots().await;
    until("it fires again", async || slots().await > before).await;
    one.orchestrator.signal(Signal::SIGCONT);
    one.orchestrator.wait_for("it joins them again").await;
    one.open_gate("go");
    assert_eq!((other.finish(&held).await.status, &*one.read_out("count")), (Status::Success, "ran\n"));

    let twice = "SELECT COUNT(*) FROM (SELECT 1 FROM deliveries GROUP BY occurrence HAVING COUNT(*) > 1
                                       UNION ALL SELECT 1 FROM runs WHERE delivery_id IS NOT NULL GROUP BY delivery_id HAVING COUNT(*) > 1) d";
    assert_eq!(PgConnection::connect(url).await.unwrap().fetch_one(twice).await.unwrap().get::<i64, _>(0), 0);
    project.workflow("ci.yml", workflow.replace("{schedule: [{every: 2s}]}", "push"));
    one.deliver("push", &project.push("true")).await;
    assert_eq!(forge.states(&project.head(), 2).await, ["pending", "success"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run starts"]
async fn orchestrators_that_share_no_blobs_say_so_and_keep_logs_where_both_can_read_them() {
    let url = new_postgres_database().await;
    let (one, other) = (
        Fleet::with_variable("TOWLINE_DATABASE_URL", &url).await,
        Fleet::with_variable("TOWLINE_DATABASE_URL", &url).await,
    );
    other.orchestrator.wait_for("give all one --blob-url").await;
    other.orchestrator.wait_for("give all one TOWLINE_SECRETS_KEY").await;
    let _agent = one.agent("first", &[]).await;
    let (run, log) = one.run(&steps(&["seq 300000"])).await;
    one.run(&steps(&["true"])).await;
    assert_same_log(&other.log(&run).await, &log);
    assert!(!one.path("orchestrator/blobs/logs").exists());
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run starts"]
async fn history_goes_from_sqlite_to_postgres_and_into_a_backup_unchanged() {
    let (mut old, _agent) = Fleet::start().await;
    let _app =
        Project::added(&old, "on: {schedule: [{every: 24h}]}\njobs: {a: {runs-on: linux, steps: [run: a]}}").await;
    old.say("secret set KEY the-secret-value").await;
    old.passes("[{uses: actions/upload-artifact@v4, with: {path: version}}, {run: seq 300000}]").await;
    old.run(&steps(&["echo é; false"])).await;
    let history = async |fleet: &Fleet| {
        let mut parts = Vec::new();
        for run in fleet.list::<Run>("runs").await {
            parts.push(json!([
                fleet.log(&run).await,
                fleet.list::<Value>(&format!("runs/{}/artifacts", run.id)).await,
                run
            ]));
        }
        json!([parts, fleet.list::<Value>("secrets").await, fleet.list::<Value>("schedules").await]).to_string()
    };
    let expected = history(&old).await;
    old.say("db backup live.db --data orchestrator").await;

    let (url, blobs) = (new_postgres_database().await, format!("file://{}", old.path("blobs").display()));
    let copy = ["db", "copy", "--data", "orchestrator", "--to", &url, "--blob-url", &blobs];
    assert_contains(&Process::finished(&mut old.cli(&copy), 2).await.stderr(), "stop it first");
    old.orchestrator.kill();
    Process::finished(&mut old.cli(&copy), 0).await;
    assert_contains(&Process::finished(&mut old.cli(&copy), 2).await.stderr(), "the target has been used");
    old.say(&format!("db backup postgres.db --database-url {url}")).await;
    let restored = new_postgres_database().await;
    old.say(&format!("db copy --from live.db --to {restored}")).await;

    let key = std::fs::read_to_string(old.path("orchestrator/secrets.key")).unwrap();
    for database in [url, restored, format!("sqlite:{}", old.path("postgres.db").display())] {
        let variables = [("DATABASE_URL", &database), ("BLOB_URL", &blobs), ("SECRETS_KEY", &key)];
        let new =
            Fleet::new(&[], variables.map(|(name, value)| (format!("TOWLINE_{name}"), value.clone())).into()).await;
        assert_same_log(&history(&new).await, &expected);
        let _agent = new.agent("second", &[]).await;
        let (run, _) = new.run(&steps(&["test ${{ secrets.KEY }} = the-secret-value"])).await;
        assert_eq!((run.number, run.status), (3, Status::Success));
    }
}
