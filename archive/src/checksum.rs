//! The SHA-256 and the size of what passes by.

use std::io::{self, Write};

use ring::digest::{Context, SHA256};
use towline_protocol::archive::Checksum;

pub struct Summing<W = io::Sink> {
    inner: W,
    /// ring's, which is also fast on a processor without SHA instructions.
    hash: Context,
    size: u64,
}

impl Default for Summing {
    fn default() -> Self {
        Self::new(io::sink())
    }
}

impl<W> Summing<W> {
    pub fn new(inner: W) -> Self {
        Self { inner, hash: Context::new(&SHA256), size: 0 }
    }

    /// Counts bytes that go elsewhere, and returns the size so far.
    pub fn add(&mut self, bytes: &[u8]) -> u64 {
        self.hash.update(bytes);
        self.size += bytes.len() as u64;
        self.size
    }

    pub fn checksum(self) -> Checksum {
        Checksum { sha256: hex::encode(self.hash.finish()), size: self.size }
    }
}

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).inspect(|&length| _ = self.add(&bytes[..length]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
