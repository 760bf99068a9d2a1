//! Reads the agent's commands from standard input.

use std::{
    fs::File,
    io::{self, BufRead, BufReader},
    os::fd::{AsFd, BorrowedFd},
};

use towline_protocol::runner::{Command, Execution};

pub(crate) struct Commands {
    input: BufReader<File>,
    /// The beginning of a line.
    unfinished: Vec<u8>,
}

impl Commands {
    /// Waits for the job. `None` where the agent has closed the link instead.
    pub(crate) fn await_job() -> io::Result<Option<(Box<Execution>, Self)>> {
        let mut input = BufReader::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            if input.read_until(b'\n', &mut line)? == 0 {
                return Ok(None);
            }
        }
        let Command::Execute(execution) = serde_json::from_slice(&line)? else { return Ok(None) };
        Ok(Some((execution, Self { input, unfinished: Vec::new() })))
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.input.get_ref().as_fd()
    }

    /// Some came along with the job, and so make no descriptor ready.
    pub(super) fn has_unread(&self) -> bool {
        !self.input.buffer().is_empty()
    }

    /// Reads once, and returns the commands which that completes. `None` where the agent has closed the link.
    pub(super) fn read(&mut self) -> Option<Vec<Command>> {
        let bytes = self.input.fill_buf().ok().filter(|bytes| !bytes.is_empty())?;
        let mut commands = Vec::new();
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.unfinished.extend(part);
            if part.ends_with(b"\n") {
                // It may be half a line of an agent that was killed.
                commands.extend(serde_json::from_slice(&std::mem::take(&mut self.unfinished)).ok());
            }
        }
        let length = bytes.len();
        self.input.consume(length);
        Some(commands)
    }
}
