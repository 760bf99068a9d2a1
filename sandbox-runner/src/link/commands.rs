//! Reads the agent's commands from standard input.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufRead, BufReader},
    os::fd::{AsFd, BorrowedFd},
};

use towline_protocol::runner::{Command, Execution};

pub(crate) struct Commands {
    input: BufReader<File>,
    /// The beginning of a line.
    unfinished: Vec<u8>,
    /// Of the last read.
    lines: VecDeque<Vec<u8>>,
}

impl Commands {
    pub(crate) fn open() -> io::Result<Self> {
        let input = BufReader::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
        Ok(Self { input, unfinished: Vec::new(), lines: VecDeque::new() })
    }

    /// `None` where the agent has closed the link instead, or is another than the one that had a job to give.
    pub(crate) fn await_job(&mut self) -> io::Result<Option<Box<Execution>>> {
        loop {
            match self.lines.pop_front().as_deref().map(<[u8]>::trim_ascii) {
                None if !self.read() => return Ok(None),
                None | Some([]) => {}
                Some(line) => match serde_json::from_slice(line)? {
                    Command::Execute(execution) => return Ok(Some(execution)),
                    Command::Resume { .. } => return Ok(None),
                    // It was meant for the job before.
                    _ => {}
                },
            }
        }
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.input.get_ref().as_fd()
    }

    /// The next of those that have been read. Half a line of an agent that was killed is passed over.
    pub(super) fn pop(&mut self) -> Option<Command> {
        std::iter::from_fn(|| self.lines.pop_front()).find_map(|line| serde_json::from_slice(&line).ok())
    }

    /// Reads once, and tells whether an agent is at the other end.
    pub(super) fn read(&mut self) -> bool {
        let bytes = self.input.fill_buf().unwrap_or_default();
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.unfinished.extend(part);
            if part.ends_with(b"\n") {
                self.lines.push_back(std::mem::take(&mut self.unfinished));
            }
        }
        let length = bytes.len();
        self.input.consume(length);
        length > 0
    }
}
