//! One git process. Dropping it kills all that it started.

use std::{env, ffi::OsStr, fs::File, io, path::Path, process::Stdio, time::Duration};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    process::{Child, Command},
    time::timeout,
};
use towline_protocol::one_line;

use crate::{Error, Result};

const MAX_OUTPUT_BYTES: usize = 64 * 1024 * 1024;
const MAX_COMPLAINT_BYTES: usize = 2_000;
const STOCK_ADVICE: &str = " Could not read from remote repository. Please make sure you have the correct access \
                            rights and the repository exists.";
/// A connection that SSH keeps for later use also keeps standard error open.
const LAST_WORDS_PATIENCE: Duration = Duration::from_millis(200);
/// Of git's variables, those that say how to reach a host. The others could move its work, or trace its headers.
const KEPT_VARIABLES: &[&str] = &["GIT_SSH", "GIT_SSL_", "GIT_PROXY_", "GIT_EXEC_PATH", "GIT_CONFIG_GLOBAL"];

pub struct Git {
    command: Command,
    settings: usize,
}

struct Group(Child);

impl Git {
    /// For work on local files. The user's configuration is not read, so no filter of theirs runs.
    pub fn at(folder: &Path) -> Self {
        let mut git = Self::with_user_settings(folder);
        git.command.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
        git
    }

    /// Makes a repository for objects named like `sha`, in the folder that is its next argument.
    pub fn init(sha: &str) -> Self {
        let format = if sha.len() == 64 { "--object-format=sha256" } else { "--object-format=sha1" };
        Self::at(Path::new("/")).args(["init", "--quiet", "--template=", format])
    }

    pub(crate) fn with_user_settings(folder: &Path) -> Self {
        let mut command = Command::new("git");
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            let is_kept = KEPT_VARIABLES.iter().any(|kept| text.starts_with(kept));
            if text.starts_with("TOWLINE_") || (text.starts_with("GIT_") && !is_kept) {
                command.env_remove(&name);
            }
        }
        command
            .current_dir(folder)
            // A damaged repository must not be taken for a part of one around it.
            .env("GIT_CEILING_DIRECTORIES", folder.parent().unwrap_or(folder))
            .env("GIT_ALLOW_PROTOCOL", "file:git:http:https:ssh")
            .envs([("GIT_TERMINAL_PROMPT", "0"), ("GIT_ASKPASS", ""), ("LC_ALL", "C")])
            .envs([("SSH_ASKPASS", "false"), ("SSH_ASKPASS_REQUIRE", "force")])
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Self { command, settings: 0 }
            .set("core.hooksPath", "/dev/null")
            .set("protocol.version", "2")
            // In the background it would outlive the mirror's lock.
            .set("gc.autoDetach", "false")
            .set("maintenance.autoDetach", "false")
    }

    /// Without the user's home, which has `.netrc`, keys, and rules that could turn an address into another.
    pub(crate) fn without_user(mut self, protocols: &str) -> Self {
        self.command.envs(["HOME", "XDG_CONFIG_HOME", "NETRC", "GIT_CONFIG_GLOBAL"].map(|name| (name, "/dev/null")));
        self.command.env("GIT_ALLOW_PROTOCOL", protocols);
        self.set("credential.helper", "")
    }

    /// For this process alone, through its environment: arguments are there for all users to read.
    pub fn set(mut self, key: &str, value: &str) -> Self {
        let number = self.settings;
        self.settings += 1;
        self.command.env(format!("GIT_CONFIG_KEY_{number}"), key).env(format!("GIT_CONFIG_VALUE_{number}"), value);
        self.command.env("GIT_CONFIG_COUNT", self.settings.to_string());
        self
    }

    pub(crate) fn variable(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    /// A commit that it makes is Towline's.
    pub fn as_towline(self) -> Self {
        self.set("user.name", "Towline").set("user.email", "towline@localhost")
    }

    /// A commit that it makes has this time, in seconds since 1970.
    pub fn dated(mut self, seconds: u64) -> Self {
        let date = format!("@{seconds} +0000");
        self.command.env("GIT_AUTHOR_DATE", &date).env("GIT_COMMITTER_DATE", &date);
        self
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    /// A fetch of no more than it is told to, also from a shallow repository.
    pub fn fetch(self) -> Self {
        self.args([
            "fetch",
            "--quiet",
            "--no-tags",
            "--no-recurse-submodules",
            "--no-write-fetch-head",
            "--update-shallow",
        ])
    }

    /// As its standard input, so that the lock is held for as long as git runs, even if this process is killed.
    pub(crate) fn holding(mut self, lock: File) -> Self {
        self.command.stdin(lock);
        self
    }

    /// Its output as text, without the last line's end.
    pub async fn text(self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.output().await?).trim_end_matches('\n').to_owned())
    }

    pub async fn output(self) -> Result<Vec<u8>> {
        Ok(self.run(&[0]).await?.1)
    }

    /// For a command that says no by its exit code 1. Tells whether it has said yes.
    pub async fn answer(self) -> Result<(bool, String)> {
        let (is_yes, output) = self.run(&[0, 1]).await?;
        Ok((is_yes, String::from_utf8_lossy(&output).into_owned()))
    }

    async fn run(mut self, good_codes: &[i32]) -> Result<(bool, Vec<u8>)> {
        let broken = |error: io::Error| Error::Failed(format!("cannot run git: {error}"));
        let mut group = Group(self.command.spawn().map_err(broken)?);
        let pipes = group.0.stdout.take().zip(group.0.stderr.take());
        let (stdout, stderr) = pipes.ok_or_else(|| broken(io::ErrorKind::BrokenPipe.into()))?;
        let (mut output, mut complaint) = (Vec::new(), Vec::new());
        let status = {
            let mut listening = std::pin::pin!(read_tail(stderr, &mut complaint));
            let mut ending = std::pin::pin!(async {
                if stdout.take(MAX_OUTPUT_BYTES as u64 + 1).read_to_end(&mut output).await? > MAX_OUTPUT_BYTES {
                    return Err(io::Error::other(format!("it prints more than {MAX_OUTPUT_BYTES} bytes")));
                }
                group.0.wait().await
            });
            tokio::select! {
                () = &mut listening => ending.await,
                status = &mut ending => {
                    let _ = timeout(LAST_WORDS_PATIENCE, listening).await;
                    status
                }
            }
        };
        match (status.map_err(broken)?, one_line(&String::from_utf8_lossy(&complaint), MAX_COMPLAINT_BYTES)) {
            (status, _) if status.code().is_some_and(|code| good_codes.contains(&code)) => {
                Ok((status.success(), output))
            }
            (status, complaint) if complaint.is_empty() => Err(Error::Failed(format!("git ended with {status}"))),
            (_, complaint) => Err(Error::Failed(complaint.replace("fatal: ", "").replace(STOCK_ADVICE, ""))),
        }
    }
}

async fn read_tail(mut pipe: impl AsyncRead + Unpin, tail: &mut Vec<u8>) {
    while pipe.read_buf(tail).await.is_ok_and(|length| length > 0) {
        tail.drain(..tail.len().saturating_sub(MAX_COMPLAINT_BYTES));
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // No id once it has been waited for, so no other process can have taken that.
        let Some(group) = self.0.id().map(|id| Pid::from_raw(id.cast_signed())) else { return };
        let _ = killpg(group, Signal::SIGKILL);
        // Its folder is often deleted next, which a last write would spoil.
        for _ in 0..25 {
            if self.0.try_wait().is_err() || killpg(group, None).is_err() {
                return;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}
