//! Reads an archive that anybody may have made. Nothing is written through a link, and no folder is replaced.

use std::{
    cell::Cell,
    collections::HashSet,
    fs::{self, File, Permissions},
    io::{self, BufReader, ErrorKind, Read},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Component, Path, PathBuf},
};

use filetime::FileTime;
use flate2::bufread::GzDecoder;
use tar::{Archive, Entry, EntryType};

use crate::{BUFFER_BYTES, Tally, about, invalid};

/// What comes before a file's content is read into memory.
const MAX_HEADER_BYTES: u64 = 64 * 1024;
/// Folders and new paths are remembered to the end.
const MAX_NAMES_BYTES: usize = 256 << 20;
const DRAFT: &str = ".towline-draft";

#[derive(Default)]
struct Placer {
    /// The last that is known to be a real folder, all the way from `/`.
    folder: PathBuf,
    /// What was not there before, without what lies in it.
    new: HashSet<PathBuf>,
    /// They get their modes and times when their content is in place.
    folders: Vec<(PathBuf, u32, FileTime)>,
}

struct Rationed<'a, R> {
    inner: R,
    left: &'a Cell<u64>,
}

/// If it fails, what it has added is gone again. A file that it has replaced is whole.
pub fn unpack(archive: impl Read, folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder).map_err(about(folder))?;
    let root = folder.canonicalize()?;
    extract(archive, |name| Some(root.join(name)))
}

/// Likewise, for names that begin with the number of their root. A root may itself be a file.
pub fn unpack_numbered(archive: impl Read, roots: &[PathBuf]) -> io::Result<()> {
    // The links that lead to a root are the job's own, and are resolved before the archive can add any.
    let resolve = |root: &PathBuf| {
        let known =
            root.ancestors().find_map(|part| Some(part.canonicalize().ok()?.join(root.strip_prefix(part).ok()?)));
        known.unwrap_or_else(|| root.clone())
    };
    let roots: Vec<_> = roots.iter().map(resolve).collect();
    extract(archive, |name| {
        let mut parts = name.iter();
        let root = roots.get(parts.next()?.to_str()?.parse::<usize>().ok()?)?;
        Some(root.iter().chain(parts).collect())
    })
}

fn extract(archive: impl Read, place: impl Fn(&Path) -> Option<PathBuf>) -> io::Result<()> {
    let (left, mut placer) = (Cell::new(MAX_HEADER_BYTES), Placer::default());
    let inner = GzDecoder::new(BufReader::with_capacity(BUFFER_BYTES, archive));
    let mut tar = Archive::new(Rationed { inner: BufReader::with_capacity(BUFFER_BYTES, inner), left: &left });
    let (mut tally, mut names_bytes) = (Tally::default(), 0);
    let placed = tar.entries()?.try_for_each(|entry| {
        let mut entry = entry?;
        let name = entry.path()?.into_owned();
        tally.add(entry.size())?;
        // Git notes its commit there.
        if entry.header().entry_type().is_pax_global_extensions() {
            return Ok(());
        }
        names_bytes += name.as_os_str().len();
        if names_bytes > MAX_NAMES_BYTES {
            return Err(invalid("its names are too long together"));
        }
        left.set(entry.size() + MAX_HEADER_BYTES);
        let target = inside(&name).and_then(|name| place(&name));
        let target = target.ok_or_else(|| invalid("it lies outside the archive's folder"));
        target.and_then(|target| placer.place(&mut entry, target)).map_err(about(&name))?;
        left.set(MAX_HEADER_BYTES);
        Ok(())
    });
    // Its last bytes are gzip's own check.
    let placed = placed.and_then(|()| io::copy(&mut tar.into_inner(), &mut io::sink()));
    placed.inspect_err(|_| placer.take_back())?;
    for (folder, mode, time) in placer.folders.iter().rev() {
        // One that was there may be another user's.
        let _ = filetime::set_file_mtime(folder, *time);
        let _ = fs::set_permissions(folder, Permissions::from_mode(*mode));
    }
    Ok(())
}

/// `None` for a name that is absolute or goes upward.
pub(crate) fn inside(name: &Path) -> Option<PathBuf> {
    let parts = name.components().filter(|part| *part != Component::CurDir);
    parts.map(|part| matches!(part, Component::Normal(_)).then_some(part)).collect()
}

impl Placer {
    fn place(&mut self, entry: &mut Entry<'_, impl Read>, target: PathBuf) -> io::Result<()> {
        let (kind, mode, time) = (entry.header().entry_type(), entry.header().mode()? & 0o777, time_of(entry)?);
        if kind.is_dir() {
            self.enter(&target)?;
            let _ = fs::set_permissions(&target, Permissions::from_mode(mode | 0o700));
            self.folders.push((target, mode, time));
            return Ok(());
        }
        if !matches!(kind, EntryType::Regular | EntryType::Symlink) {
            return Err(invalid("it is no file, folder or symbolic link"));
        }
        self.enter(target.parent().unwrap_or(&target))?;
        let draft = match target.symlink_metadata() {
            Ok(there) if there.is_dir() => return Err(self.clash(&target, "a folder is in its place")),
            Ok(_) => {
                self.folder.join(format!("{DRAFT}-{:x}", getrandom::u64().map_err(|error| invalid(error.to_string()))?))
            }
            Err(_) => target.clone(),
        };
        self.note_new(&draft);
        if kind.is_symlink() {
            symlink(entry.link_name()?.unwrap_or_default(), &draft)?;
        } else {
            let mut file = File::create_new(&draft)?;
            if io::copy(entry, &mut file)? != entry.size() {
                return Err(invalid("it is cut short"));
            }
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        filetime::set_symlink_file_times(&draft, time, time)?;
        if draft != target {
            fs::rename(&draft, target)?;
            self.new.remove(&draft);
        }
        Ok(())
    }

    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        let unknown: Vec<_> = folder.ancestors().take_while(|part| !self.folder.starts_with(part)).collect();
        for part in unknown.into_iter().rev() {
            match part.symlink_metadata() {
                Ok(there) if there.is_dir() => {}
                Ok(_) => return Err(self.clash(part, "it lies behind a link or a file")),
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    fs::create_dir(part).map(|()| self.note_new(part))?
                }
                Err(error) => return Err(error),
            }
        }
        folder.clone_into(&mut self.folder);
        Ok(())
    }

    /// Only what the archive has itself put in the way is its own fault.
    fn clash(&self, obstacle: &Path, fault: &str) -> io::Error {
        if self.is_new(obstacle) { invalid(fault) } else { io::Error::new(ErrorKind::AlreadyExists, fault) }
    }

    fn is_new(&self, path: &Path) -> bool {
        path.ancestors().any(|part| self.new.contains(part))
    }

    fn note_new(&mut self, path: &Path) {
        if !self.is_new(path) {
            self.new.insert(path.to_owned());
        }
    }

    fn take_back(&self) {
        for path in &self.new {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
        }
    }
}

fn time_of(entry: &mut Entry<'_, impl Read>) -> io::Result<FileTime> {
    let seconds = entry.header().mtime()?.try_into().unwrap_or(0);
    let exact = entry.pax_extensions()?.into_iter().flatten().flatten().find(|it| it.key() == Ok("mtime"));
    let nanoseconds = exact.and_then(|it| format!("{:0<9.9}", it.value().ok()?.split_once('.')?.1).parse().ok());
    Ok(FileTime::from_unix_time(seconds, nanoseconds.unwrap_or(0)))
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.left.set(self.left.get().checked_sub(length as u64).ok_or_else(|| invalid("a header is too long"))?);
        Ok(length)
    }
}
