//! An orchestrator and its agents.

use std::{
    fs,
    net::SocketAddr,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::PathBuf,
    process::Command,
};

use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Executor, PgConnection, SqliteConnection, sqlite::SqliteConnectOptions,
};
use tempfile::TempDir;

use super::*;

pub(crate) const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests";

pub(crate) struct Fleet {
    pub(crate) orchestrator: Process,
    pub(crate) address: SocketAddr,
    pub(crate) agent_token: String,
    pub(crate) http: reqwest::Client,
    flags: Vec<String>,
    variables: Vec<(String, String)>,
    folder: TempDir,
}

impl Fleet {
    /// With one agent, named `first`.
    pub(crate) async fn start() -> (Self, Process) {
        let fleet = Self::without_agent(&[]).await;
        let agent = fleet.agent("first", &[]).await;
        (fleet, agent)
    }

    pub(crate) async fn without_agent(flags: &[&str]) -> Self {
        Self::new(flags, Vec::new()).await
    }

    /// Without an agent, and with a variable for the orchestrator.
    pub(crate) async fn with_variable(name: &str, value: &str) -> Self {
        Self::new(&[], vec![(name.to_owned(), value.to_owned())]).await
    }

    /// Without an agent, on a database of its own.
    pub(crate) async fn on_postgres() -> Self {
        Self::with_variable("TOWLINE_DATABASE_URL", &new_postgres_database().await).await
    }

    /// Without an agent, and with its blobs in a bucket of its own.
    pub(crate) async fn on_s3() -> (Self, String) {
        let server = std::env::var("TOWLINE_TEST_S3").expect("tests/run sets TOWLINE_TEST_S3");
        let bucket = format!("test-{}", uuid::Uuid::now_v7().simple());
        let mut fleet = Self::without_agent(&[]).await;
        fleet.http.put(format!("{server}/{bucket}")).send().await.unwrap().error_for_status().unwrap();
        fleet.add_flag(&format!("--blob-url=s3://{bucket}/ci"));
        let variables =
            [("ENDPOINT", &*server), ("ALLOW_HTTP", "true"), ("ACCESS_KEY_ID", "a"), ("SECRET_ACCESS_KEY", "b")];
        fleet.variables.extend(variables.map(|(name, value)| (format!("AWS_{name}"), value.to_owned())));
        fleet.restart_orchestrator().await;
        (fleet, format!("{server}/{bucket}"))
    }

    /// The files of the archives in its blob folder.
    pub(crate) fn archives(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.path("orchestrator/blobs/archives")).into_iter().flatten();
        files.map(|file| file.unwrap().path()).collect()
    }

    pub(crate) async fn new(flags: &[&str], variables: Vec<(String, String)>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("out")).unwrap();
        for (path, mode) in [(folder.path().to_owned(), 0o755), (folder.path().join("out"), 0o777)] {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        let (address, data) = (own_address(), folder.path().join("orchestrator"));
        let mut all_flags = vec![format!("--listen={address}"), format!("--data={}", data.display())];
        all_flags.extend(flags.iter().map(|&flag| flag.to_owned()));
        // A fresh connection each time: one from before a restart would fail.
        let http = client_builder().pool_max_idle_per_host(0).timeout(DEADLINE);
        let orchestrator = start_orchestrator(towline(), &all_flags, &variables).await;
        let mut fleet = Self {
            orchestrator,
            address,
            agent_token: String::new(),
            http: http.build().unwrap(),
            flags: all_flags,
            variables,
            folder,
        };
        fleet.agent_token = fleet.token("agent").await.token.expose().to_owned();
        fleet
    }

    pub(crate) async fn restart_orchestrator(&mut self) {
        self.orchestrator.kill();
        self.orchestrator = start_orchestrator(towline(), &self.flags, &self.variables).await;
    }

    /// In a mount namespace of its own, in which `script` has run.
    pub(crate) async fn restart_orchestrator_with_mounts(&mut self, script: &str) {
        self.orchestrator.kill();
        self.orchestrator = start_orchestrator(self.with_mounts(script), &self.flags, &self.variables).await;
    }

    /// What it says where it refuses to start again.
    pub(crate) async fn refusal_to_start(&mut self) -> String {
        self.orchestrator.kill();
        let mut command = towline();
        Process::finished(command.arg("orchestrator").args(&self.flags).envs(self.variables.clone()), 3).await.stderr()
    }

    /// From its next start on.
    pub(crate) fn add_flag(&mut self, flag: &str) {
        self.flags.push(flag.to_owned());
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A file in the folder that bare-metal steps know as `$OUT`.
    pub(crate) fn out(&self, name: &str) -> PathBuf {
        self.path("out").join(name)
    }

    pub(crate) fn read_out(&self, name: &str) -> String {
        fs::read_to_string(self.out(name)).unwrap_or_default()
    }

    /// Lets a step pass that waits for `$OUT/name`.
    pub(crate) fn open_gate(&self, name: &str) {
        fs::write(self.out(name), "").unwrap();
    }

    pub(crate) async fn wait_for_out(&self, name: &str) {
        until(&format!("a step writes `{name}`"), async || !self.read_out(name).is_empty()).await;
    }

    /// Its data folder has its name.
    pub(crate) fn agent_command(&self, name: &str) -> Command {
        self.as_agent(towline(), name)
    }

    fn as_agent(&self, mut towline: Command, name: &str) -> Command {
        towline.args(["agent", "--name", name, "--pass-env", "OUT", "--data"]).arg(self.path(name));
        towline.env("TOWLINE_URL", self.url()).env("TOWLINE_TOKEN", &self.agent_token).env("OUT", self.path("out"));
        towline
    }

    /// An agent that runs as `nobody`, in this group.
    pub(crate) fn unprivileged_agent_command(&self, name: &str, group: u32) -> Command {
        const NOBODY: u32 = 65_534;
        // A copy, since the checkout may be shut to others. `cp` makes it: a file that this process had open
        // for writing could be inherited by another test's child, and would then be too busy to execute.
        let copy = self.path("towline");
        assert!(Command::new("cp").arg(super::binary()).arg(&copy).status().unwrap().success());
        fs::create_dir(self.path(name)).unwrap();
        chown(self.path(name), Some(NOBODY), None).unwrap();
        let mut command = self.as_agent(towline_at(&copy), name);
        command.uid(NOBODY).gid(group).env("PATH", "/usr/bin:/bin").current_dir("/");
        command
    }

    /// An agent in a mount namespace of its own, in which `script` has run.
    pub(crate) fn agent_command_with_mounts(&self, name: &str, script: &str) -> Command {
        fs::create_dir_all(self.path(name)).unwrap();
        self.as_agent(self.with_mounts(script), name)
    }

    fn with_mounts(&self, script: &str) -> Command {
        let mut unshare = towline_at("unshare".as_ref());
        unshare.args(["--mount", "sh", "-ec", &format!("{script}; exec \"$@\""), "-", &super::binary()]);
        unshare.current_dir(self.folder.path());
        unshare
    }

    pub(crate) async fn agent_metric(&self, health: SocketAddr, name: &str) -> u64 {
        let metrics = self.http.get(format!("http://{health}/metrics")).send().await.unwrap().text().await.unwrap();
        metrics.lines().find_map(|line| line.strip_prefix(&format!("towline_agent_{name} "))).unwrap().parse().unwrap()
    }

    /// The orchestrator's SQLite file, to look at or to break.
    pub(crate) async fn database(&self) -> SqliteConnection {
        let file = SqliteConnectOptions::new().filename(self.path("orchestrator/towline.db"));
        file.busy_timeout(DEADLINE).connect().await.unwrap()
    }

    pub(crate) async fn agent(&self, name: &str, flags: &[&str]) -> Process {
        Self::connected(self.agent_command(name).args(flags)).await
    }

    pub(crate) async fn connected(agent: &mut Command) -> Process {
        let agent = Process::start(agent);
        agent.wait_for("connected to").await;
        agent
    }

    pub(crate) fn cli(&self, arguments: &[&str]) -> Command {
        let mut command = towline();
        command
            .args(arguments)
            .env("TOWLINE_URL", self.url())
            .env("TOWLINE_TOKEN", ADMIN_TOKEN)
            .current_dir(self.folder.path());
        command
    }

    /// What a command prints that must succeed. `words` has spaces between.
    pub(crate) async fn say(&self, words: &str) -> String {
        Process::finished(&mut self.cli(&words.split(' ').collect::<Vec<_>>()), 0).await.stdout()
    }

    /// Kills an agent and its runners on bare metal, so that no job of its can be taken over.
    pub(crate) fn kill_with_runners(&self, name: &str, agent: &mut Process) {
        agent.kill();
        for file in fs::read_dir(self.path(name).join("custody")).unwrap() {
            let text = fs::read_to_string(file.unwrap().path()).unwrap();
            // With fewer lines it has not begun, and with more it has ended.
            let [_, record] = text.lines().collect::<Vec<_>>()[..] else { continue };
            let record: Value = serde_json::from_str(record).unwrap();
            let runner = record["sandbox"]["Process"]["runner"][0].as_i64().unwrap().try_into().unwrap();
            nix::sys::signal::kill(nix::unistd::Pid::from_raw(runner), super::Signal::SIGKILL).unwrap();
        }
    }

    #[track_caller]
    pub(crate) fn assert_no_work_folder(&self, agent: &str) {
        assert_eq!(names_in(&self.path(agent).join("work")), [""; 0]);
    }
}

/// Its address.
pub(crate) async fn new_postgres_database() -> String {
    let server = std::env::var("TOWLINE_TEST_POSTGRES").expect("tests/run sets TOWLINE_TEST_POSTGRES");
    let name = format!("test_{}", uuid::Uuid::now_v7().simple());
    let mut connection = PgConnection::connect(&format!("{server}/postgres")).await.unwrap();
    connection.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    format!("{server}/{name}")
}

async fn start_orchestrator(mut towline: Command, flags: &[String], variables: &[(String, String)]) -> Process {
    let orchestrator = Process::start(
        towline.arg("orchestrator").args(flags).envs(variables.to_vec()).env("TOWLINE_ADMIN_TOKEN", ADMIN_TOKEN),
    );
    orchestrator.wait_for("listening on").await;
    orchestrator
}
