//! Writes lines to standard output without ever waiting for the agent.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, IoSlice, Write},
};

use super::backlog::Line;

const LINES_AT_ONCE: usize = 64;

#[derive(Default)]
pub(super) struct Outlet {
    pub(super) lines: VecDeque<Line>,
    /// Of the first line.
    written: usize,
}

impl Outlet {
    /// As much as `output` takes now.
    pub(super) fn write(&mut self, mut output: &File) {
        while !self.lines.is_empty() {
            let mut parts: Vec<_> = self.lines.iter().take(LINES_AT_ONCE).map(|line| IoSlice::new(line)).collect();
            parts[0].advance(self.written);
            match output.write_vectored(&parts) {
                Ok(length) => self.written += length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                // The agent's loss shows in what is read, or is not.
                Err(_) => *self = Self::default(),
            }
            while let Some(line) = self.lines.pop_front_if(|line| line.len() <= self.written) {
                self.written -= line.len();
            }
        }
    }
}
