//! What caches and artifacts share. The runner packs and unpacks, as the sandbox's user, and the agent moves the file.

use std::{
    cell::RefCell,
    env,
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Component, Path, PathBuf},
};

use serde::de::DeserializeOwned;
use towline_archive::{Packer, Summing, unpack};
use towline_protocol::{
    archive::{Archive, Checksum, MAX_ARCHIVE_BYTES, NewArchive, Upload},
    human_size,
    runner::{Errand, Fetched, Transfer, archive_file},
};

use super::{Setback, Turn};
use crate::patterns::{self, Patterns};

/// An archive's file, which fails as soon as `go_on` does.
pub(super) struct Watched<'w> {
    file: File,
    written: u64,
    go_on: GoOn<'w>,
}

/// A file in the sandbox's root that is removed however its errand ends.
pub(super) struct Parcel(PathBuf);

/// Fails once the step is cancelled or out of time.
pub(super) type GoOn<'g> = &'g dyn Fn() -> io::Result<()>;
pub(super) type Packing<'p, 'w> = Packer<&'p mut Summing<Watched<'w>>>;

impl Turn<'_, '_> {
    pub(super) fn request<T: DeserializeOwned>(&mut self, transfer: Transfer) -> Result<T, Setback> {
        Ok(serde_json::from_value(*self.ask(Errand::Archive(transfer))?.reply).map_err(|error| error.to_string())?)
    }

    /// `None` where `fill` adds nothing.
    pub(super) fn send(
        &mut self,
        level: u32,
        fill: impl FnOnce(&mut Packing<'_, '_>, GoOn<'_>) -> io::Result<()>,
        describe: impl FnOnce(Checksum) -> NewArchive,
    ) -> Result<Option<(Upload, Checksum)>, Setback> {
        let (_parcel, checksum, true) = self.pack_parcel(level, fill)? else { return Ok(None) };
        Ok(Some((self.request(Transfer::Store(describe(checksum.clone())))?, checksum)))
    }

    /// The file of the next errand, and whether there is anything in it.
    pub(super) fn pack_parcel(
        &mut self,
        level: u32,
        fill: impl FnOnce(&mut Packing<'_, '_>, GoOn<'_>) -> io::Result<()>,
    ) -> Result<(Parcel, Checksum, bool), Setback> {
        let parcel = self.next_parcel();
        let packed = self.watched(|go_on| {
            let file = File::create_new(&parcel.0)?;
            // The agent may be another user.
            file.set_permissions(Permissions::from_mode(0o644))?;
            let mut sum = Summing::new(Watched { file, written: 0, go_on });
            let mut packer = Packer::new(&mut sum, level);
            fill(&mut packer, go_on)?;
            let has_files = packer.entries() > 0;
            packer.finish()?;
            io::Result::Ok((sum.checksum(), has_files))
        })?;
        let (checksum, has_files) = packed.map_err(|error| error.to_string())?;
        Ok((parcel, checksum, has_files))
    }

    /// `unpack` is called only for one that is whole, and its error is the inner one.
    pub(super) fn receive(
        &mut self,
        archive: &Archive,
        is_cache: bool,
        unpack: impl FnOnce(Watched<'_>) -> io::Result<()>,
    ) -> Result<io::Result<Fetched>, Setback> {
        let parcel = self.next_parcel();
        let fetched = self.request(Transfer::Fetch { archive: archive.clone(), is_cache })?;
        if fetched != Fetched::Whole {
            return Ok(Ok(fetched));
        }
        let unpacked = self.watched(|go_on| unpack(Watched { file: File::open(&parcel.0)?, written: 0, go_on }))?;
        Ok(unpacked.map(|()| fetched))
    }

    /// One that the agent has put into the sandbox's root. The inner error is why it cannot be unpacked.
    pub(in crate::job) fn unpack_file(&mut self, name: &str, folder: &Path) -> Result<io::Result<()>, Setback> {
        let parcel = Parcel(self.job.execution.root.join(name));
        self.watched(|go_on| unpack(Watched { file: File::open(&parcel.0)?, written: 0, go_on }, folder))
    }

    /// They may lie anywhere, and begin with `~` or `..`.
    pub(super) fn patterns(&self, text: &str) -> Result<Patterns, String> {
        let spell_out = |line: &str| {
            let pattern = line.trim_start_matches('!');
            format!("{}{}", &line[..line.len() - pattern.len()], self.locate(pattern).display())
        };
        Patterns::parse(&self.job.state.workspace.path, patterns::lines(text).map(spell_out))
    }

    pub(super) fn locate(&self, written: &str) -> PathBuf {
        let (start, rest) = match Path::new(written).strip_prefix("~") {
            Ok(rest) => {
                let own = self.job.state.process_env(&self.scope).remove("HOME").map(PathBuf::from);
                (own.or_else(env::home_dir).unwrap_or_default(), rest)
            }
            Err(_) => (PathBuf::new(), Path::new(written)),
        };
        let mut path = PathBuf::new();
        for part in self.job.state.workspace.path.join(start).join(rest).components() {
            if part == Component::ParentDir { _ = path.pop() } else { path.push(part) }
        }
        path
    }

    /// The outer error is why `work` had to stop.
    fn watched<T>(&mut self, work: impl FnOnce(GoOn<'_>) -> T) -> Result<T, Setback> {
        let turn = RefCell::new(self);
        let result = work(&|| turn.borrow_mut().go_on().map_err(|_| io::Error::other("it was stopped")));
        turn.into_inner().go_on().map(|()| result)
    }

    fn next_parcel(&self) -> Parcel {
        Parcel(self.job.execution.root.join(archive_file(self.job.errands + 1)))
    }
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (self.go_on)().and_then(|()| self.file.read(buffer))
    }
}

impl Write for Watched<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.written > MAX_ARCHIVE_BYTES {
            return Err(io::Error::other(format!("the archive is larger than {}", human_size(MAX_ARCHIVE_BYTES))));
        }
        (self.go_on)().and_then(|()| self.file.write(bytes)).inspect(|&length| self.written += length as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
