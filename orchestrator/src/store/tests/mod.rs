//! Each test runs on SQLite and on PostgreSQL.

use std::time::Duration;

use futures_util::future::join_all;
use tempfile::TempDir;
use towline_protocol::{
    AgentId, AgentStatus, AttemptId, ExitReason, Role, RunId, Secret, Status, StepKind, Timestamp, Transport,
    api::{Job, LogCursor, LogRecord},
    journal::{AttemptRef, Entry, JobReport, LogChunk, Report, StepReport},
    session::{Cursor, Dispatch, PROTOCOL_VERSION, REJECT_BUSY, Registration, Stop},
};

use super::{column::sql, *};
use crate::{credentials::hash, log::Logs};

mod claims;
mod groups;
mod housekeeping;
mod jobs;
mod lifecycle;
mod logs;
mod repos;
mod tokens;

const LEASE: Duration = Duration::from_secs(120);
const ONE_JOB: &str = "jobs: {a: {runs-on: linux, steps: [{run: one}, {run: two}]}}";
const RUNNING: Report = Report::Job(JobReport::RUNNING);
const SUCCESS: Report = Report::Job(JobReport::SUCCESS);

macro_rules! on_both_databases {
    ($(async fn $name:ident($bench:ident) $body:block)*) => {
        $(async fn $name($bench: Bench) $body)*

        mod sqlite {
            $(#[tokio::test(flavor = "multi_thread")]
            async fn $name() {
                super::$name(super::Bench::on(crate::Database::Sqlite).await).await;
            })*
        }

        mod needs_postgres {
            $(#[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs PostgreSQL, which tests/run starts"]
            async fn $name() {
                super::$name(super::Bench::on(super::new_postgres_database().await).await).await;
            })*
        }
    };
}
use on_both_databases;

/// An empty store and one registered agent.
struct Bench {
    store: Store,
    logs: Logs,
    connected: Connected,
    agent: AgentId,
    folder: TempDir,
}

async fn new_postgres_database() -> Database {
    let server = std::env::var("TOWLINE_TEST_POSTGRES").expect("tests/run sets TOWLINE_TEST_POSTGRES");
    let name = format!("test_{}", uuid::Uuid::now_v7().simple());
    let mut connection = driver::connect(&format!("{server}/postgres")).await.unwrap();
    driver::Query::assembled(format!("CREATE DATABASE {name}")).execute(&mut connection).await.unwrap();
    Database::Url(Secret::new(format!("{server}/{name}")))
}

/// The store takes its time from its caller, so no test sleeps.
fn at(seconds: u64) -> Timestamp {
    Timestamp::from_millis(1_800_000_000_000) + Duration::from_secs(seconds)
}

fn failure() -> JobReport {
    JobReport::failed(ExitReason::Error, "no")
}

fn output(text: &str) -> Report {
    Report::Log(LogChunk { step_index: 0, text: text.to_owned() })
}

fn submission(workflow: &str) -> Submission {
    let workflow = towline_workflow::check(workflow).workflow.unwrap();
    Submission::new(workflow, Default::default(), String::new(), Origin::default()).unwrap()
}

async fn register(store: &Store, name: &str) -> Connected {
    let registration = Registration {
        protocol_version: PROTOCOL_VERSION,
        key: None,
        name: name.to_owned(),
        labels: vec!["linux".to_owned()],
        any_label: false,
        fallback_labels: Vec::new(),
        capabilities: Vec::new(),
        slots: 1,
        draining: false,
        problem: None,
        attempts: Vec::new(),
        lease_seconds: None,
    };
    store
        .register(name, &registration, (Transport::Websocket, Lease { length: LEASE, is_own: false }), at(0))
        .await
        .unwrap()
}

impl Bench {
    async fn on(database: Database) -> Self {
        // A name that breaks a database address unless it is escaped.
        let folder = tempfile::Builder::new().prefix("a b?c#d%20").tempdir().unwrap();
        let store = Store::open(&database, folder.path(), Vault::from_hex(&"1".repeat(64)).unwrap()).await.unwrap();
        let logs = Logs::new(store.clone(), &crate::blobs::Blobs::open(None, folder.path()).await.unwrap());
        let connected = register(&store, "first").await;
        Self { store, logs, connected, agent: connected.agent, folder }
    }

    async fn submit(&self, workflow: &str) -> RunId {
        let Submitted::Run(run, _) = self.store.submit(&submission(workflow), at(0)).await.unwrap() else { panic!() };
        run
    }

    /// Claims the oldest queued job.
    async fn claim(&self, now: Timestamp) -> AttemptRef {
        let heads = self.store.queue_heads().await.unwrap();
        self.store.claim(&heads[0], self.agent, ACK_TIMEOUT, now).await.unwrap().unwrap().attempt
    }

    /// A new job that has reported `running` as entry 1.
    async fn running(&self) -> AttemptRef {
        self.submit(ONE_JOB).await;
        let attempt = self.claim(at(0)).await;
        self.report(attempt, 1, &[RUNNING]).await;
        attempt
    }

    async fn report(&self, attempt: AttemptRef, first_seq: u64, reports: &[Report]) -> Receipt {
        self.report_as(self.agent, attempt.attempt_id, first_seq, reports).await.unwrap()
    }

    async fn report_as(
        &self,
        agent: AgentId,
        attempt_id: AttemptId,
        first_seq: u64,
        reports: &[Report],
    ) -> Result<Receipt> {
        let entry = |(seq, report): (u64, &Report)| Entry { report: report.clone(), attempt_id, seq, timestamp: at(0) };
        let entries: Vec<_> = (first_seq..).zip(reports).map(entry).collect();
        self.store.report(agent, attempt_id, entries, LEASE, at(0)).await
    }

    /// Runs the oldest queued job to this end, and returns its dispatch.
    async fn finish_next(&self, outcome: JobReport) -> Dispatch {
        let heads = self.store.queue_heads().await.unwrap();
        let dispatch = self.store.claim(&heads[0], self.agent, ACK_TIMEOUT, at(0)).await.unwrap().unwrap();
        self.report(dispatch.attempt, 1, &[RUNNING, Report::Job(outcome)]).await;
        dispatch
    }

    async fn reap(&self, seconds: u64) -> usize {
        self.store.reap(at(seconds), || true).await.unwrap()
    }

    async fn job(&self, attempt: AttemptRef) -> Job {
        self.store.job(attempt.job_id).await.unwrap().unwrap()
    }

    async fn ending(&self, attempt: AttemptRef) -> (Status, Option<ExitReason>) {
        let job = self.job(attempt).await;
        (job.status, job.exit_reason)
    }

    /// The run's status, and its jobs'.
    async fn statuses(&self, run: RunId) -> (Status, Vec<Status>) {
        let run = self.store.run(run, Detail::Full).await.unwrap().unwrap();
        (run.status, run.jobs.iter().map(|job| job.status).collect())
    }

    /// The output behind `seq`.
    async fn log(&self, attempt: AttemptRef, mut seq: u64) -> String {
        let mut log = String::new();
        loop {
            let records = self.logs.read(attempt.attempt_id, seq).await.unwrap();
            let Some(&(last, _)) = records.last() else { return log };
            seq = last;
            log.extend(records.into_iter().filter_map(|(_, record)| match record {
                LogRecord::Output { text, .. } => Some(text),
                LogRecord::Step(_) => None,
            }));
        }
    }

    async fn execute(&self, statement: &'static str) {
        sql!(statement).execute(&self.store.pool).await.unwrap();
    }
}

#[tokio::test]
async fn a_copy_leaves_no_table_out() {
    let bench = Bench::on(Database::Sqlite).await;
    let tables = sql!(
        "SELECT name AS id FROM sqlite_master WHERE type = 'table'
         AND name NOT IN ('sqlite_sequence', '_sqlx_migrations', 'orchestrators') ORDER BY name"
    );
    let mut copied: Vec<_> = copy::TABLES.split(' ').collect();
    copied.sort_unstable();
    assert_eq!(column::ids::<String>(tables.fetch_all(&bench.store.pool).await.unwrap()).unwrap(), copied);
}

#[tokio::test]
async fn a_registration_that_comes_late_gives_up_no_newer_job() {
    let bench = Bench::on(Database::Sqlite).await;
    let (older, began, newer) = (bench.running().await, Began::now(), bench.running().await);
    bench.store.resume_jobs(bench.agent, &[], began, at(1)).await.unwrap();
    assert_eq!((bench.job(older).await.status, bench.job(newer).await.status), (Status::Failed, Status::Running));
}
