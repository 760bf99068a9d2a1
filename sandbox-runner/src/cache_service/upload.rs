//! An entry that comes in pieces, in any order.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    sync::{Mutex, PoisonError},
};

use towline_archive::Summing;
use towline_protocol::archive::{CacheQuery, Checksum};

const MAX_PIECES: usize = 100_000;

/// Its file is removed with it.
pub(super) struct PendingUpload {
    pub(super) query: CacheQuery,
    pub(super) file: PathBuf,
    pieces: Mutex<Vec<Range<u64>>>,
}

impl PendingUpload {
    pub(super) fn create(query: CacheQuery, file: PathBuf) -> io::Result<Self> {
        // The agent may be another user.
        File::create_new(&file)?.set_permissions(Permissions::from_mode(0o644))?;
        Ok(Self { query, file, pieces: Mutex::default() })
    }

    pub(super) fn write(&self, range: Range<u64>, body: &mut dyn Read) -> io::Result<()> {
        let (mut file, length) = (File::options().write(true).open(&self.file)?, range.end - range.start);
        file.seek(SeekFrom::Start(range.start))?;
        if io::copy(&mut body.take(length), &mut file)? < length || body.read(&mut [0])? > 0 {
            return Err(io::Error::other("a piece is not as long as its Content-Range says"));
        }
        let mut pieces = self.pieces.lock().unwrap_or_else(PoisonError::into_inner);
        if pieces.len() == MAX_PIECES {
            return Err(io::Error::other(format!("an entry comes in at most {MAX_PIECES} pieces")));
        }
        pieces.push(range);
        Ok(())
    }

    /// Fails unless every one of its `size` bytes has come, and no more.
    pub(super) fn checksum(&self, size: u64) -> io::Result<Checksum> {
        let mut pieces = self.pieces.lock().unwrap_or_else(PoisonError::into_inner);
        pieces.sort_by_key(|piece| piece.start);
        if pieces.iter().try_fold(0, |end, piece| (piece.start <= end).then(|| piece.end.max(end))) != Some(size) {
            return Err(io::Error::other(format!("the pieces that have come do not make up its {size} bytes")));
        }
        let mut sum = Summing::default();
        io::copy(&mut File::open(&self.file)?, &mut sum)?;
        Ok(sum.checksum())
    }
}

impl Drop for PendingUpload {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.file);
    }
}
