//! The link to a child process: two named pipes, which a later process of the agent can open again.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use nix::{
    fcntl::{FcntlArg, fcntl},
    sys::stat::Mode,
    unistd::mkfifo,
};
use tokio::net::unix::pipe::OpenOptions;
use towline_protocol::journal::MAX_CHUNK_BYTES;

use super::Link;

pub(super) const COMMANDS: &str = "commands";

pub(super) struct Pipes {
    commands: PathBuf,
    events: PathBuf,
}

impl Pipes {
    pub(super) fn named(folder: &Path, prefix: &str) -> Self {
        Self { commands: folder.join(format!("{prefix}{COMMANDS}")), events: folder.join(format!("{prefix}events")) }
    }

    /// Returns the runner's standard input and output, a writer that keeps that input from ending, and a link.
    pub(super) fn create(&self) -> io::Result<([File; 3], Link)> {
        // Opened both ways, a pipe waits for no other end, and a write to it never fails for want of a reader.
        let both_ways = |path: &Path| {
            mkfifo(path, Mode::S_IRUSR | Mode::S_IWUSR)?;
            File::options().read(true).write(true).open(path)
        };
        let (_opener, stdout) = (both_ways(&self.commands)?, both_ways(&self.events)?);
        // One write then takes a chunk. Where the kernel refuses, it only takes several.
        let _ = fcntl(&stdout, FcntlArg::F_SETPIPE_SZ(MAX_CHUNK_BYTES as i32));
        let stdin = File::open(&self.commands)?;
        Ok(([stdin, stdout, File::options().write(true).open(&self.commands)?], self.open()?))
    }

    /// Those who have them open keep them.
    pub(super) fn move_to(&self, other: &Self) -> io::Result<()> {
        let moved = fs::rename(&self.commands, &other.commands).and_then(|()| fs::rename(&self.events, &other.events));
        moved.inspect_err(|_| other.remove())
    }

    /// As far as they exist.
    pub(super) fn remove(&self) {
        let _ = (fs::remove_file(&self.commands), fs::remove_file(&self.events));
    }

    /// Fails where the runner has ended. In this order, a later end shows as the end of its output.
    pub(super) fn open(&self) -> io::Result<Link> {
        let output = OpenOptions::new().open_receiver(&self.events)?;
        Ok(Link { input: Box::pin(OpenOptions::new().open_sender(&self.commands)?), output: Box::pin(output) })
    }
}
