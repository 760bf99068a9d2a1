//! Starts runners as child processes.

use std::{collections::BTreeMap, env, ffi::OsString, fs::File, path::PathBuf, process::Stdio, sync::Arc};

use anyhow::{Context, ensure};
use nix::unistd::{Uid, User};
use tokio::process::{Child, Command};
use towline_protocol::runner;

use super::{Link, pipes::Pipes, spares::Spares};

/// What any job inherits, with `LC_*`. The rest of the agent's environment may hold its credentials.
const INHERITED: &[&str] = &["PATH", "LANG", "LANGUAGE", "TZ"];
/// What a job inherits only where it runs as the agent's own user.
const PERSONAL: &[&str] = &["HOME", "USER", "LOGNAME", "SHELL", "TMPDIR", "CARGO_HOME", "RUSTUP_HOME"];

/// What all child processes have in common.
pub(super) struct Host {
    /// `None` is the agent's own.
    user: Option<User>,
    env: BTreeMap<OsString, OsString>,
    pub(super) spares: Arc<Spares<Runner>>,
}

/// One that has no job exits when this is dropped.
pub(super) struct Runner {
    pub(super) child: Child,
    /// Of its standard input, which so outlasts each link.
    pub(super) writer: File,
}

impl Host {
    pub(super) fn new(run_as: Option<&str>, pass_env: &[String], spares: PathBuf) -> anyhow::Result<Self> {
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
        Ok(Self { user, env, spares: Arc::new(Spares::new(spares)) })
    }

    pub(super) fn user(&self) -> Option<&User> {
        self.user.as_ref()
    }

    /// One that waits, or else a new one.
    pub(super) fn runner_on(&self, pipes: &Pipes, owner: &str) -> anyhow::Result<(Runner, Link)> {
        self.spares.take(pipes, owner).map_or_else(|| self.start_runner(pipes), Ok)
    }

    /// What fails here fails again for the job, which says why.
    pub(super) fn start_spare_runner(&self) {
        let pipes = self.spares.new_pipes();
        if let Ok((runner, _)) = self.start_runner(&pipes) {
            self.spares.add(runner, pipes, None);
        }
    }

    fn start_runner(&self, pipes: &Pipes) -> anyhow::Result<(Runner, Link)> {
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
