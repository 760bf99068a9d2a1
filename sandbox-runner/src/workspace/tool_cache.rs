//! `RUNNER_TOOL_CACHE`, where a tool is the folder `NAME/VERSION/ARCH` beside the file `ARCH.complete`.
//!
//! An action that installs a tool first deletes what is in its place, and `pip install` changes one, so no two jobs may
//! use one folder. Each takes a slot: the cache's own folder, or where another job has that, one below it. A slot gets
//! the tools of the others, and is kept, since a tool may have its own path written into its files.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read},
    iter,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use nix::unistd::{AccessFlags, access};
use towline_protocol::runner::Execution;
use walkdir::{DirEntry, WalkDir};

const SLOTS: &str = ".towline-slots";
const MAX_SLOTS: usize = 256;
const COMPLETE: &str = ".complete";
/// Marks a copy of a tool that a job was changing. It may have half a package, so the slot's next job makes another.
const PROVISIONAL: &str = ".provisional";
const QUIET_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Files {
    /// Package managers replace a file and do not write into it, so this keeps jobs apart and takes no room.
    Linked,
    Copied,
}

pub(crate) struct ToolCache {
    pub(crate) path: PathBuf,
    /// Why it lacks tools that other slots have.
    pub(crate) faults: Vec<String>,
    /// Held for as long as the job runs.
    _slot: Option<File>,
}

impl ToolCache {
    /// `private` is for a job that gets no slot.
    pub(super) fn open(execution: &Execution, private: PathBuf) -> io::Result<Self> {
        let Some(shared) = &execution.tool_cache else {
            return Ok(Self { path: private, faults: Vec::new(), _slot: None });
        };
        let slot = execution.is_trusted.then(|| take_slot(shared)).flatten();
        let (path, slot) = slot.map_or((private, None), |(path, lock)| (path, Some(lock)));
        fs::create_dir_all(&path)?;
        let others = iter::once(shared.clone()).chain(children(&shared.join(SLOTS))).filter(|other| *other != path);
        let mut faults = Vec::new();
        for (other, tool) in others.flat_map(|other| tools_in(&other).into_iter().map(move |it| (other.clone(), it))) {
            let target = path.join(&tool);
            if !is_settled(&target) {
                // Through a hard link, a stranger could change what a trusted job runs.
                let files = if execution.is_trusted { Files::Linked } else { Files::Copied };
                if let Err(error) = adopt(&other.join(&tool), &target, files) {
                    let _ = fs::remove_dir_all(&target);
                    faults.push(format!("This job's tool cache lacks {}: {error}", tool.display()));
                }
            }
        }
        Ok(Self { path, faults, _slot: slot })
    }
}

/// Each that is whole, with its folder.
pub(crate) fn versions_of(cache: &Path, name: &str, architecture: &str) -> Vec<(String, PathBuf)> {
    let version = |folder: PathBuf| Some((folder.file_name()?.to_str()?.to_owned(), folder.join(architecture)));
    children(&cache.join(name)).filter_map(version).filter(|(_, tool)| is_complete(tool)).collect()
}

/// The first that no other job has, and that this user may write.
fn take_slot(shared: &Path) -> Option<(PathBuf, File)> {
    let slots = shared.join(SLOTS);
    // Jobs in containers are of any user. Who may get here at all is up to the folders above.
    if fs::create_dir(&slots).is_ok() {
        let _ = fs::set_permissions(&slots, Permissions::from_mode(0o777));
    }
    access(&slots, AccessFlags::W_OK).ok()?;
    (0..MAX_SLOTS).find_map(|number| {
        let path = if number == 0 { shared.to_owned() } else { slots.join(number.to_string()) };
        let _ = fs::create_dir(&path);
        let is_writable = |folder: PathBuf| access(&folder, AccessFlags::W_OK).is_ok();
        let lock = File::open(&path).ok().filter(|lock| lock.try_lock().is_ok())?;
        iter::once(path.clone()).chain(children(&path)).all(is_writable).then_some((path, lock))
    })
}

/// The folders in it, but for hidden ones.
fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let shown = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    shown.map(|entry| entry.path()).filter(|path| path.is_dir())
}

/// As paths from the slot.
fn tools_in(slot: &Path) -> Vec<PathBuf> {
    let tools = children(slot).flat_map(|name| children(&name)).flat_map(|version| children(&version));
    tools.filter(|tool| is_settled(tool)).filter_map(|tool| Some(tool.strip_prefix(slot).ok()?.to_owned())).collect()
}

fn marker(tool: &Path, suffix: &str) -> PathBuf {
    let mut name = tool.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn is_complete(tool: &Path) -> bool {
    tool.is_dir() && marker(tool, COMPLETE).exists()
}

fn is_settled(tool: &Path) -> bool {
    is_complete(tool) && !marker(tool, PROVISIONAL).exists()
}

/// Over whatever an earlier job has left at `target`.
fn adopt(source: &Path, target: &Path, files: Files) -> io::Result<()> {
    let quiet_since = SystemTime::now() - QUIET_TIME;
    let _ = (fs::remove_file(marker(target, COMPLETE)), fs::remove_file(marker(target, PROVISIONAL)));
    let _ = fs::remove_dir_all(target);
    target.parent().map(fs::create_dir_all).transpose()?;
    copy(source, target, files)?;
    let mut folders = WalkDir::new(source).into_iter().filter_entry(|it| it.depth() == 0 || it.file_type().is_dir());
    let is_quiet =
        |folder: walkdir::Result<DirEntry>| Some(folder.ok()?.metadata().ok()?.modified().ok()? < quiet_since);
    if files == Files::Linked && !folders.all(|folder| is_quiet(folder) == Some(true)) {
        fs::write(marker(target, PROVISIONAL), "")?;
    }
    fs::write(marker(target, COMPLETE), "")
}

/// Links and scripts that name the tool's own folder name the copy's.
fn copy(tool: &Path, copy: &Path, files: Files) -> io::Result<()> {
    let real = tool.canonicalize()?;
    let moved = |path: &Path| [tool, &real].iter().find_map(|from| Some(copy.join(path.strip_prefix(from).ok()?)));
    for entry in WalkDir::new(&real) {
        let entry = match entry {
            // The job that has it is changing it.
            Err(error) if error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::NotFound) => continue,
            other => other?,
        };
        let (source, kind) = (entry.path(), entry.file_type());
        let Some(target) = moved(source) else { continue };
        let copied = if kind.is_dir() {
            fs::create_dir(&target)
        } else if kind.is_symlink() {
            fs::read_link(source).and_then(|to| symlink(moved(&to).unwrap_or(to), &target))
        } else if !kind.is_file() {
            Ok(())
        } else if let Some(script) = moved_script(source, moved) {
            fs::write(&target, script).and_then(|()| fs::set_permissions(&target, Permissions::from_mode(0o755)))
        } else if files == Files::Linked && fs::hard_link(source, &target).is_ok() {
            Ok(())
        } else {
            fs::copy(source, &target).map(drop)
        };
        if let Err(error) = copied.or_else(|error| if source.exists() { Err(error) } else { Ok(()) }) {
            return Err(io::Error::new(error.kind(), format!("cannot copy `{}`: {error}", source.display())));
        }
    }
    Ok(())
}

/// The text of a program whose interpreter is part of the tool, with the copy's in its place.
fn moved_script(file: &Path, moved: impl Fn(&Path) -> Option<PathBuf>) -> Option<String> {
    let mut start = [0; 3];
    if !file.parent()?.ends_with("bin") || File::open(file).ok()?.read_exact(&mut start).is_err() || start != *b"#!/" {
        return None;
    }
    let script = fs::read_to_string(file).ok()?;
    let (interpreter, rest) = script[2..].split_at(script[2..].find([' ', '\n'])?);
    let interpreter = Path::new(interpreter);
    // It may name the tool by way of a link.
    let real = interpreter.parent()?.canonicalize().ok()?.join(interpreter.file_name()?);
    Some(format!("#!{}{rest}", moved(&real)?.display()))
}
