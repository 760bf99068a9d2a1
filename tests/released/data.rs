//! The data folders of a release, under this build.

use std::{fs, path::Path};

use reqwest::Method;
use sha2::{Digest, Sha256};

use super::Release;
use crate::kit::*;

/// An orchestrator on a release's data.
struct Upgraded {
    fleet: Fleet,
    /// The release's `answers.json`.
    record: Value,
}

impl Upgraded {
    async fn from(release: &Release) -> Self {
        let mut upgraded = Self::unpack(release).await;
        upgraded.fleet.restart_orchestrator().await;
        upgraded
    }

    /// The orchestrator is stopped, and has not seen the data yet. The folder `fresh` has a new database.
    async fn unpack(release: &Release) -> Self {
        let mut fleet = Fleet::without_agent(&[]).await;
        fleet.orchestrator.kill();
        fs::copy(release.folder.join("data.tar.gz"), fleet.path("data.tar.gz")).unwrap();
        run_in(&fleet.path(""), "tar -xzf data.tar.gz --no-same-owner; mv orchestrator fresh; mv o orchestrator");
        assert_names_no_server(&fleet.path("orchestrator"));
        let record = release.json("answers.json");
        fleet.agent_token = record["tokens"]["agent"].as_str().unwrap().to_owned();
        Self { fleet, record }
    }

    fn answers(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.record["answers"].as_object().unwrap().iter().map(|(route, answer)| (&route[1..], answer))
    }

    /// `key` is one of `answers.json` that has a run's id.
    async fn run(&self, key: &str) -> Run {
        Fleet::answer(self.fleet.get(&format!("runs/{}", self.record[key].as_str().unwrap())), 200).await
    }

    async fn body(&self, route: &str) -> Vec<u8> {
        let response = self.fleet.get(route).send().await.unwrap();
        assert_eq!(response.status(), 200, "{route}");
        response.bytes().await.unwrap().into()
    }

    /// Nothing is left out: the answers have no address, and their times are stored ones.
    async fn assert_same_answers(&self) {
        for (route, released) in self.answers() {
            let body = self.body(route).await;
            let found = match released.as_object().unwrap().keys().next().unwrap().as_str() {
                "json" => json!({"json": serde_json::from_slice::<Value>(&body).unwrap()}),
                "lines" => json!({"lines": json_lines(&body)}),
                _ => json!({"sha256": sha256(&body)}),
            };
            assert_has_all_of(&found, released, route);
        }
    }

    /// Starts the released agent's successor, on the data folder that has the journal.
    async fn assert_journal_arrives(&self, transport: &str) {
        let (fleet, run) = (&self.fleet, self.run("undeliveredRun").await);
        assert!(!run.status.is_final());

        let _agent = fleet.agent("a", &["--transport", transport]).await;
        let run = fleet.finish(&run).await;
        assert_eq!((run.status, run.jobs[0].attempt), (Status::Success, 1), "{}", error_of(&run));
        assert_same_log(&fleet.log(&run).await, &format!("READY\n{}", numbered_output(1_000)));
        let steps: Vec<_> = run.jobs[0].steps.iter().map(|step| (step.status, step.exit_code)).collect();
        assert_eq!(steps, [(Status::Success, Some(0))]);
        until("the journal is gone", async || names_in(&fleet.path("a/journals")).is_empty()).await;
    }

    async fn rerun(&self, id: &str, body: Value) -> Run {
        self.fleet.finish(&Fleet::answer(self.fleet.post(&format!("runs/{id}/rerun")).json(&body), 201).await).await
    }
}

/// An orchestrator calls its repositories and outgoing webhooks as soon as it starts.
fn assert_names_no_server(data: &Path) {
    let urls = "SELECT settings ->> 'url' FROM repos UNION SELECT settings ->> 'apiUrl' FROM repos
                UNION SELECT url FROM subscriptions";
    for url in column(data, urls) {
        assert!(url.starts_with('/'), "the data names {url}, which is no folder");
    }
}

/// The first column of what a query finds in a data folder's database, without its nulls.
fn column(data: &Path, query: &str) -> Vec<String> {
    let database = rusqlite::Connection::open(data.join("towline.db")).unwrap();
    let mut statement = database.prepare(query).unwrap();
    statement.query_map([], |row| row.get::<_, Option<String>>(0)).unwrap().filter_map(Result::unwrap).collect()
}

/// A later release may add fields, but no items.
fn assert_has_all_of(found: &Value, released: &Value, place: &str) {
    match (found, released) {
        (Value::Object(found), Value::Object(released)) => {
            for (key, released) in released {
                let found = found.get(key).unwrap_or_else(|| panic!("{place} has lost `{key}`"));
                assert_has_all_of(found, released, &format!("{place}.{key}"));
            }
        }
        (Value::Array(found), Value::Array(released)) if found.len() == released.len() => {
            for (index, (found, released)) in found.iter().zip(released).enumerate() {
                assert_has_all_of(found, released, &format!("{place}[{index}]"));
            }
        }
        _ => assert_eq!(found, released, "{place}"),
    }
}

fn json_lines(text: &[u8]) -> Vec<Value> {
    serde_json::Deserializer::from_slice(text).into_iter().map(Result::unwrap).collect()
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// What two runs of one workflow have in common. The times, the ids and whether a cache is saved may differ.
fn outline(run: &Value) -> Value {
    let pick = |from: &Value, keys: &[&str]| keys.iter().map(|&key| (key, from[key].clone())).collect::<Value>();
    let job = |job: &Value| {
        let step = |step| pick(step, &["index", "kind", "name", "exitCode", "error", "annotations", "summary"]);
        let mut outline = pick(job, &["name", "status", "error", "matrix", "outputs"]);
        outline["steps"] = job["steps"].as_array().unwrap().iter().map(step).collect();
        outline
    };
    run["jobs"].as_array().unwrap().iter().map(job).collect()
}

#[tokio::test]
async fn released_data_gives_the_same_answers_logs_and_artifacts() {
    for release in Release::all() {
        let mut upgraded = Upgraded::from(&release).await;
        upgraded.assert_same_answers().await;
        // The first start has migrated it, and the second reads what that has left.
        upgraded.fleet.restart_orchestrator().await;
        upgraded.assert_same_answers().await;

        let viewer = upgraded.record["tokens"]["viewer"].as_str().unwrap();
        Fleet::answer::<Value>(upgraded.fleet.request_as(viewer, Method::GET, "runs"), 200).await;
        Fleet::answer::<Value>(upgraded.fleet.request_as(viewer, Method::GET, "tokens"), 403).await;
    }
}

#[tokio::test]
async fn a_released_database_is_migrated_to_the_schema_of_a_new_one() {
    for release in Release::all() {
        let Upgraded { mut fleet, .. } = Upgraded::from(&release).await;
        fleet.orchestrator.kill();
        let (migrated, fresh) = (fleet.path("orchestrator"), fleet.path("fresh"));
        for query in [
            "SELECT version || ' ' || hex(checksum) FROM _sqlx_migrations ORDER BY version",
            "SELECT sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite_stat%' ORDER BY name",
            "PRAGMA integrity_check",
            "PRAGMA foreign_key_check",
        ] {
            assert_eq!(column(&migrated, query), column(&fresh, query), "{query}");
        }
    }
}

#[tokio::test]
async fn released_secrets_and_variables_reach_a_job() {
    for release in Release::all() {
        let Upgraded { fleet, .. } = Upgraded::from(&release).await;
        let _agent = fleet.agent("new", &[]).await;
        // The repository itself is not part of the data.
        run_in(&fleet.path(""), "git init -q -b main app; git -C app commit -q --allow-empty -m start");
        let moved = fleet.request_as(ADMIN_TOKEN, Method::PATCH, "repos/app").json(&json!({"url": fleet.path("app")}));
        Fleet::answer::<Value>(moved, 200).await;

        let env = json!({"VALUES": "${{ secrets.WORD }} ${{ secrets.OWN }} ${{ vars.REGION }}"});
        let workflow = job_with(json!({"env": env}), &["echo $VALUES | tee $OUT/values"]);
        let run = fleet.finish(&fleet.submit_at("main", &workflow.to_string()).await).await;
        assert_eq!(run.status, Status::Success, "{}", error_of(&run));
        assert_eq!(fleet.read_out("values"), "kept-across-releases of-one-repository nørd\n");
        assert_eq!(fleet.log(&run).await, "*** *** nørd\n");
    }
}

#[tokio::test]
async fn a_released_cache_is_restored() {
    for release in Release::all() {
        let Upgraded { fleet, .. } = Upgraded::from(&release).await;
        // The released agent has copies of its own, and a new one has only the orchestrator's.
        for agent in ["new", "a"] {
            let _agent = fleet.agent(agent, &["--label", &format!("only-{agent}")]).await;
            let restore = action("cache/restore", json!({"path": "kept", "key": "kept", "fail-on-cache-miss": true}));
            let mut job = job_of(json!([restore, "cat kept"]));
            job["runs-on"] = json!(format!("only-{agent}"));
            let (run, log) = fleet.run(&json!({"jobs": {"a": job}})).await;
            assert_eq!(run.status, Status::Success, "{}\n{log}", error_of(&run));
            assert_eq!(fleet.log_part(&run, "step=1").await, "cached\n");
        }
    }
}

#[tokio::test]
async fn a_released_run_can_be_rerun() {
    for release in Release::all() {
        let upgraded = Upgraded::from(&release).await;
        let _agent = upgraded.fleet.agent("new", &[]).await;
        // The others need a commit that the data lacks, or a coding agent.
        let runs = upgraded.answers().map(|(_, answer)| &answer["json"]);
        let runs: Vec<_> = runs.filter(|run| run["jobs"].is_array() && run["repo"].is_null()).collect();
        assert!(!runs.is_empty());
        for released in runs {
            let again = upgraded.rerun(released["id"].as_str().unwrap(), json!({})).await;
            let again = serde_json::from_slice(&upgraded.body(&format!("runs/{}", again.id)).await).unwrap();
            assert_has_all_of(&outline(&again), &outline(released), &format!("the re-run of {}", released["number"]));
        }

        // The job that is run again prints an output of one that is taken over.
        let failed = upgraded.run("failedRun").await;
        let again = upgraded.rerun(&failed.id.to_string(), json!({"failed": true})).await;
        assert_eq!(statuses(&again), statuses(&failed));
        for (job, released) in again.jobs.iter().zip(&failed.jobs) {
            assert_eq!(job.reused_from, (released.status == Status::Success).then_some(released.id));
            let log = upgraded.body(&format!("jobs/{}/log", job.reused_from.unwrap_or(job.id))).await;
            assert_eq!(sha256(&log), upgraded.record["answers"][format!("/jobs/{}/log", released.id)]["sha256"]);
        }
    }
}

#[tokio::test]
async fn a_released_journal_arrives_whole() {
    for release in Release::all() {
        for transport in ["websocket", "poll"] {
            Upgraded::from(&release).await.assert_journal_arrives(transport).await;
        }
    }
}

mod needs_postgres {
    use super::*;

    /// The copy has the release's schema, so the orchestrator's start migrates released rows on PostgreSQL.
    #[tokio::test]
    #[ignore = "needs PostgreSQL, which tests/run starts"]
    async fn a_copy_of_released_data_gives_the_same_answers_and_takes_its_journal() {
        for release in Release::all() {
            let (mut upgraded, url) = (Upgraded::unpack(&release).await, new_postgres_database().await);
            let fleet = &mut upgraded.fleet;
            let blobs = format!("--blob-url=file://{}", fleet.path("blobs").display());
            fleet.say(&format!("db copy --data orchestrator --to {url} {blobs}")).await;
            let key = fs::read_to_string(fleet.path("orchestrator/secrets.key")).unwrap();
            fs::remove_dir_all(fleet.path("orchestrator")).unwrap();
            for flag in [format!("--database-url={url}"), format!("--secrets-key={}", key.trim()), blobs] {
                fleet.add_flag(&flag);
            }
            fleet.restart_orchestrator().await;
            upgraded.assert_same_answers().await;
            upgraded.assert_journal_arrives("websocket").await;
        }
    }
}
