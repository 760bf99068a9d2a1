//! Writes an archive.

use std::{
    fs::{self, File, Metadata},
    io::{self, BufWriter, Read, Write},
    os::unix::fs::MetadataExt,
    path::Path,
};

use flate2::{Compression, write::GzEncoder};
use tar::{Builder, EntryType, Header};

use crate::{BUFFER_BYTES, Tally, about, invalid};

/// The level of compression at which a job waits least.
pub const FAST: u32 = 1;

pub struct Packer<W: Write> {
    tar: Builder<BufWriter<GzEncoder<W>>>,
    tally: Tally,
}

impl<W: Write> Packer<W> {
    /// `level` is from 0 to 9.
    pub fn new(target: W, level: u32) -> Self {
        let gzip = GzEncoder::new(target, Compression::new(level.min(9)));
        Self { tar: Builder::new(BufWriter::with_capacity(BUFFER_BYTES, gzip)), tally: Tally::default() }
    }

    /// A file, a link, or a folder without its content. Sockets, pipes and devices are passed over.
    pub fn add(&mut self, path: &Path, name: &Path, follows_link: bool) -> io::Result<()> {
        let metadata = if follows_link { path.metadata() } else { path.symlink_metadata() };
        metadata.and_then(|metadata| self.append(path, name, &metadata)).map_err(about(path))
    }

    pub fn entries(&self) -> usize {
        self.tally.entries
    }

    pub fn finish(self) -> io::Result<W> {
        self.tar.into_inner()?.into_inner()?.finish()
    }

    fn append(&mut self, path: &Path, name: &Path, metadata: &Metadata) -> io::Result<()> {
        let (kind, size) = match metadata.file_type() {
            kind if kind.is_file() => (EntryType::Regular, metadata.len()),
            kind if kind.is_dir() => (EntryType::Directory, 0),
            kind if kind.is_symlink() => (EntryType::Symlink, 0),
            _ => return Ok(()),
        };
        self.tally.add(size)?;
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_size(size);
        header.set_mode(metadata.mode() & 0o777);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(metadata.mtime().try_into().unwrap_or(0));
        // Build tools compare times that lie less than a second apart.
        let time = format!("{}.{:09}", metadata.mtime().max(0), metadata.mtime_nsec());
        self.tar.append_pax_extensions([("mtime", time.as_bytes())])?;
        match kind {
            EntryType::Symlink => self.tar.append_link(&mut header, name, fs::read_link(path)?),
            EntryType::Directory => self.tar.append_data(&mut header, name, io::empty()),
            _ => {
                // What is appended meanwhile, as to a server's log, is left out: the size has been written.
                let mut content = File::open(path)?.take(size);
                self.tar.append_data(&mut header, name, &mut content)?;
                if content.limit() == 0 { Ok(()) } else { Err(invalid("it shrank while it was read")) }
            }
        }
    }
}
