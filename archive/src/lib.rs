//! Caches, artifacts and overlays as gzipped tar files, written and read as streams.

mod checksum;
pub mod cipher;
pub mod overlay;
mod pack;
mod unpack;

#[cfg(test)]
mod tests;

use std::{io, path::Path};

pub use crate::{
    checksum::Summing,
    pack::{FAST, Packer},
    unpack::{unpack, unpack_numbered},
};

const MAX_ENTRIES: usize = 1_000_000;
const MAX_UNPACKED_BYTES: u64 = 100 << 30;
const BUFFER_BYTES: usize = 256 * 1024;

fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("`{}`: {error}", path.display()))
}

fn invalid(fault: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, fault.into())
}

/// Counts what goes into an archive or comes out of one.
#[derive(Default)]
struct Tally {
    entries: usize,
    bytes: u64,
}

impl Tally {
    fn add(&mut self, bytes: u64) -> io::Result<()> {
        (self.entries, self.bytes) = (self.entries + 1, self.bytes.saturating_add(bytes));
        if self.entries > MAX_ENTRIES || self.bytes > MAX_UNPACKED_BYTES {
            return Err(invalid(format!(
                "an archive holds at most {MAX_ENTRIES} files and {} GiB",
                MAX_UNPACKED_BYTES >> 30
            )));
        }
        Ok(())
    }
}
