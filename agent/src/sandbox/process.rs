//! A runner as a child process: on bare metal, or in a Firecracker VM that was made for this one job.

use std::{collections::BTreeMap, env, ffi::OsString, fs::File, process::Stdio, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use async_trait::async_trait;
use nix::unistd::{Uid, User};
use tokio::{
    io::AsyncReadExt,
    process::{Child, Command},
    time::timeout,
};
use towline_protocol::{AttemptId, SandboxKind, runner};

use super::{
    Layout, Link, MAX_LAST_WORDS_BYTES, Remains, Sandbox, Whereabouts, cause_of_death,
    pipes::Pipes,
    spares::Spares,
    strays,
    work_folder::{Access, WorkFolder},
};
use crate::journal::Journal;

/// What any job inherits, with `LC_*`. The rest of the agent's environment may hold its credentials.
const INHERITED: &[&str] = &["PATH", "LANG", "LANGUAGE", "TZ"];
/// What a job inherits only where it runs as the agent's own user.
const PERSONAL: &[&str] = &["HOME", "USER", "LOGNAME", "SHELL", "TMPDIR", "CARGO_HOME", "RUSTUP_HOME"];
/// A runner exits by itself once it has reported, or where it waits for a job and its link closes.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

/// What all child processes have in common.
pub(super) struct Host {
    /// `None` is the agent's own.
    user: Option<User>,
    env: BTreeMap<OsString, OsString>,
}

/// One that has no job exits when this is dropped.
pub(super) struct Runner {
    child: Child,
    /// Of its standard input, which so outlasts each link.
    writer: File,
}

pub(super) struct ProcessSandbox {
    host: Arc<Host>,
    spares: Arc<Spares>,
    kind: SandboxKind,
    folder: WorkFolder,
    grace: Duration,
    runner: Option<Runner>,
    /// Its job has ended, and it waits for another.
    is_spare: bool,
    /// A runner that is no child of this process: its id and its start.
    adopted: Option<(u32, u64)>,
}

impl Host {
    pub(super) fn new(run_as: Option<&str>, pass_env: &[String]) -> anyhow::Result<Self> {
        let user = run_as.map(find_user).transpose()?.filter(|user| user.uid != Uid::effective());
        ensure!(user.is_none() || Uid::effective().is_root(), "--run-as needs an agent that runs as root");

        let is_inherited = |name: &str| {
            INHERITED.contains(&name)
                || name.starts_with("LC_")
                || (user.is_none() && PERSONAL.contains(&name))
                || pass_env.iter().any(|passed| passed == name)
        };
        let mut env = BTreeMap::<OsString, OsString>::new();
        if let Some(User { name, dir, .. }) = &user {
            env.extend([("HOME".into(), dir.into()), ("USER".into(), name.into()), ("LOGNAME".into(), name.into())]);
        }
        env.extend(env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_inherited)));
        Ok(Self { user, env })
    }

    pub(super) fn user(&self) -> Option<&User> {
        self.user.as_ref()
    }

    pub(super) fn start_runner(&self, pipes: &Pipes) -> anyhow::Result<(Runner, Link)> {
        let ([stdin, stdout, writer], link) = pipes.create().context("cannot make the runner's pipes")?;
        // Not the binary's path: after an upgrade that is another version, and another user may not reach it.
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("towline")
            .arg(runner::SUBCOMMAND)
            .env_clear()
            .envs(&self.env)
            .stdin(stdin)
            .stdout(stdout)
            .stderr(Stdio::piped());
        if let Some(user) = self.user() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        Ok((Runner { child: command.spawn().context("cannot start the runner")?, writer }, link))
    }
}

fn find_user(name: &str) -> anyhow::Result<User> {
    let found = name.parse().map_or_else(|_| User::from_name(name), |uid| User::from_uid(Uid::from_raw(uid)));
    found.ok().flatten().with_context(|| format!("--run-as: this machine has no user `{name}`"))
}

impl ProcessSandbox {
    pub(super) fn new(
        host: Arc<Host>,
        spares: Arc<Spares>,
        kind: SandboxKind,
        folder: WorkFolder,
        grace: Duration,
    ) -> Self {
        Self { host, spares, kind, folder, grace, runner: None, is_spare: false, adopted: None }
    }

    pub(super) fn adopting(self, runner: Option<(u32, u64)>) -> Self {
        // After a reboot another process may have both the id and the start, but not the pipes.
        Self { adopted: runner.filter(|_| self.folder.pipes().open().is_ok()), ..self }
    }

    fn runner_id(&self) -> Option<u32> {
        let adopted = self.adopted.filter(|&(id, start)| start_of(id) == Some(start)).map(|(id, _)| id);
        self.runner.as_ref().and_then(|runner| runner.child.id()).or(adopted)
    }
}

fn start_of(id: u32) -> Option<u64> {
    Some(procfs::process::Process::new(id.cast_signed()).ok()?.stat().ok()?.starttime)
}

#[async_trait]
impl Sandbox for ProcessSandbox {
    fn layout(&self) -> Layout {
        let root = self.folder.root();
        Layout { kind: self.kind, image: None, seed: self.folder.seed_below(&root), root, grace: self.grace }
    }

    async fn set_up(&mut self, _: &Journal) -> anyhow::Result<()> {
        self.folder.create(self.host.user().map_or(Access::Agent, |user| Access::User(user.uid, user.gid))).await
    }

    async fn execute(&mut self) -> anyhow::Result<Link> {
        let pipes = self.folder.pipes();
        let (runner, link) = self.spares.take(&pipes).map_or_else(|| self.host.start_runner(&pipes), Ok)?;
        self.runner = Some(runner);
        Ok(link)
    }

    fn note_spare_runner(&mut self) {
        self.is_spare = true;
    }

    async fn attach(&mut self) -> anyhow::Result<Link> {
        ensure!(self.runner.is_none(), "the pipes of a child close only at its end");
        self.folder.pipes().open().ok().context("its runner has ended")
    }

    fn whereabouts(&self) -> Whereabouts {
        let runner = self.runner_id().and_then(|id| Some((id, start_of(id)?)));
        Whereabouts::Process { kind: self.kind, grace: self.grace, runner }
    }

    async fn abort(&mut self) -> Remains {
        let (id, child) = (self.runner_id(), self.runner.take().map(|runner| runner.child));
        kill(self.folder.attempt, id, child).await
    }

    async fn tear_down(&mut self, _: bool) -> anyhow::Result<()> {
        let mut runner = self.runner.take();
        if self.is_spare {
            runner = runner.and_then(|runner| self.spares.keep(runner, &self.folder.pipes()));
        }
        if let Some(Runner { mut child, writer }) = runner {
            drop(writer);
            // Side by side: a runner that ends cleanly has ended its steps already, and writes no more.
            let (exit, removed) = tokio::join!(timeout(EXIT_PATIENCE, child.wait()), self.folder.remove());
            if exit.is_ok_and(|exit| exit.is_ok_and(|exit| exit.success())) {
                return removed;
            }
            let remains = kill(self.folder.attempt, child.id(), Some(child)).await;
            tracing::warn!("a runner did not end cleanly: {}", remains.cause);
        } else if self.adopted.is_some() {
            self.abort().await;
        }
        self.folder.remove().await
    }
}

/// With all that it has started.
async fn kill(attempt: AttemptId, runner: Option<u32>, child: Option<Child>) -> Remains {
    // Before the runner is reaped, while no other process can have its id.
    strays::kill(attempt, runner).await;
    let (mut end, mut last_words) = ("it is gone".to_owned(), Vec::new());
    if let Some(mut child) = child {
        let _ = timeout(EXIT_PATIENCE, async {
            end = child.wait().await.ok()?.to_string();
            child.stderr.take()?.take(MAX_LAST_WORDS_BYTES as u64).read_to_end(&mut last_words).await.ok()
        })
        .await;
    }
    Remains { cause: cause_of_death(&end, &last_words), out_of_memory: false }
}
