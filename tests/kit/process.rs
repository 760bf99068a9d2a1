//! A child process whose output can be read at any time, and which ends with its test.

use std::{
    fs::{self, File},
    path::Path,
    process::{Child, Command, Stdio},
};

use nix::{sys::signal::kill, unistd::Pid};
use tempfile::TempDir;

use super::{Signal, eventually, until};

pub(crate) struct Process {
    child: Child,
    output: TempDir,
}

/// Another one shows that a test fails without what it tests.
pub(crate) fn binary() -> String {
    std::env::var("TOWLINE_TEST_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_towline").to_owned())
}

pub(crate) fn towline() -> Command {
    towline_at(Path::new(&binary()))
}

/// Without any setting of whoever runs the tests.
pub(crate) fn towline_at(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().stdin(Stdio::null());
    let needed = ["PATH", "HOME", "DOCKER_HOST", "CARGO_HOME", "RUSTUP_HOME"];
    command.envs(std::env::vars().filter(|(name, _)| needed.contains(&name.as_str())));
    // Their defaults are public hosts, and the user's own cache.
    let nowhere = Path::new(env!("CARGO_TARGET_TMPDIR")).join("nowhere");
    command.env("TOWLINE_ACTIONS_URL", &nowhere).env("TOWLINE_NODE_URL", &nowhere).env("XDG_CACHE_HOME", "/dev/null");
    command
}

/// What the `docker` command prints.
pub(crate) fn docker(arguments: &[&str]) -> String {
    let output = Command::new("docker").args(arguments).output().unwrap();
    assert!(output.status.success(), "docker {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        let output = tempfile::tempdir().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        Self::adopt(command.stdout(file("stdout")).stderr(file("stderr")).spawn().unwrap(), output)
    }

    /// For a child whose output goes elsewhere.
    pub(crate) fn adopt(child: Child, output: TempDir) -> Self {
        Self { child, output }
    }

    /// Runs it to its end and checks its exit code.
    pub(crate) async fn finished(command: &mut Command, code: i32) -> Self {
        let mut process = Self::start(command);
        assert_eq!(process.exit_code().await, Some(code));
        process
    }

    pub(crate) fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub(crate) fn stderr(&self) -> String {
        self.read("stderr")
    }

    pub(crate) fn pid(&self) -> i32 {
        self.child.id().cast_signed()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid()), signal).unwrap();
    }

    pub(crate) fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) async fn exit_code(&mut self) -> Option<i32> {
        eventually("the process exits", async || self.child.try_wait().unwrap()).await.code()
    }

    pub(crate) async fn wait_for(&self, text: &str) {
        until(&format!("it prints `{text}`"), async || self.stdout().contains(text) || self.stderr().contains(text))
            .await;
    }

    pub(crate) fn peak_memory_kib(&self) -> u64 {
        procfs::process::Process::new(self.pid()).unwrap().status().unwrap().vmhwm.unwrap()
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(stream)).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            for text in [self.stdout(), self.stderr()].iter().filter(|text| !text.is_empty()) {
                eprintln!(
                    "---- process {}:\n{}",
                    self.pid(),
                    &text[text.ceil_char_boundary(text.len().saturating_sub(3_000))..]
                );
            }
        }
    }
}
