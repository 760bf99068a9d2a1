//! `RUNNER_TOOL_CACHE`, where a tool is the folder `NAME/VERSION/ARCH` beside the file `ARCH.complete`.
//!
//! An action that installs a tool first deletes what is in its place, so no two jobs may fill one folder. Each takes a
//! slot: the cache's own folder, or where another job has that, one below it. A slot has links to the tools of the
//! others. It is kept, since a tool may have its own path written into its files.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read},
    iter,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use nix::unistd::{AccessFlags, access};
use towline_protocol::runner::Execution;
use walkdir::WalkDir;

const SLOTS: &str = ".towline-slots";
const MAX_SLOTS: usize = 256;
const MARKER: &str = ".complete";

pub(crate) struct ToolCache {
    pub(crate) path: PathBuf,
    /// Held for as long as the job runs.
    _slot: Option<File>,
}

impl ToolCache {
    /// `private` is for a job that gets no slot.
    pub(super) fn open(execution: &Execution, private: PathBuf) -> io::Result<Self> {
        let Some(shared) = &execution.tool_cache else { return Ok(Self { path: private, _slot: None }) };
        let slot = execution.is_trusted.then(|| take_slot(shared)).flatten();
        let (path, slot) = slot.map_or((private, None), |(path, lock)| (path, Some(lock)));
        fs::create_dir_all(&path)?;
        let others = iter::once(shared.clone()).chain(children(&shared.join(SLOTS))).filter(|other| *other != path);
        for (other, tool) in others.flat_map(|other| tools_in(&other).into_iter().map(move |it| (other.clone(), it))) {
            let (source, target) = (other.join(&tool), path.join(&tool));
            if is_complete(&target) {
                continue;
            }
            if execution.is_trusted {
                // It is only a miss where this fails, as in a folder that another user's job has made.
                let _ = replace(&target, || symlink(&source, &target));
            } else {
                // Through a link, its `pip install` would change what a trusted job runs.
                replace(&target, || copy(&source, &target))?;
            }
        }
        Ok(Self { path, _slot: slot })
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
    tools.filter(|tool| is_complete(tool)).filter_map(|tool| Some(tool.strip_prefix(slot).ok()?.to_owned())).collect()
}

fn marker_of(tool: &Path) -> PathBuf {
    let mut name = tool.as_os_str().to_owned();
    name.push(MARKER);
    name.into()
}

fn is_complete(tool: &Path) -> bool {
    tool.is_dir() && marker_of(tool).exists()
}

/// What is there is a link that leads nowhere, or was left by a job that stopped halfway.
fn replace(tool: &Path, make: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let _ = fs::remove_file(marker_of(tool));
    let _ = fs::remove_dir_all(tool);
    tool.parent().map(fs::create_dir_all).transpose()?;
    make().and_then(|()| fs::write(marker_of(tool), ""))
}

/// Links and scripts that name the tool's own folder name the copy's.
fn copy(tool: &Path, copy: &Path) -> io::Result<()> {
    let real = tool.canonicalize()?;
    let moved = |path: &Path| [tool, &real].iter().find_map(|from| Some(copy.join(path.strip_prefix(from).ok()?)));
    for entry in WalkDir::new(&real) {
        let entry = match entry {
            // A trusted job is changing the tool, as its `pip install` does.
            Err(error) if error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::NotFound) => continue,
            other => other?,
        };
        let (source, kind) = (entry.path(), entry.file_type());
        let Some(target) = moved(source) else { continue };
        let copied = if kind.is_dir() {
            fs::create_dir(&target)
        } else if kind.is_symlink() {
            fs::read_link(source).and_then(|to| symlink(moved(&to).unwrap_or(to), &target))
        } else if kind.is_file() {
            let is_program = source.parent().is_some_and(|folder| folder.ends_with("bin"));
            fs::copy(source, &target).and_then(|_| if is_program { move_script(&target, moved) } else { Ok(()) })
        } else {
            Ok(())
        };
        if let Err(error) = copied.or_else(|error| if source.exists() { Err(error) } else { Ok(()) }) {
            return Err(io::Error::new(error.kind(), format!("cannot copy `{}`: {error}", source.display())));
        }
    }
    Ok(())
}

fn move_script(file: &Path, moved: impl Fn(&Path) -> Option<PathBuf>) -> io::Result<()> {
    let mut start = [0; 3];
    if File::open(file)?.read_exact(&mut start).is_err() || start != *b"#!/" {
        return Ok(());
    }
    let Ok(script) = fs::read_to_string(file) else { return Ok(()) };
    let (interpreter, rest) = script[2..].split_at(script[2..].find([' ', '\n']).unwrap_or(script.len() - 2));
    // It may name the tool by a link from another slot.
    let real = || Some(Path::new(interpreter).parent()?.canonicalize().ok()?.join(Path::new(interpreter).file_name()?));
    let Some(interpreter) = real().and_then(|real| moved(&real)) else { return Ok(()) };
    fs::set_permissions(file, Permissions::from_mode(0o755))?;
    fs::write(file, format!("#!{}{rest}", interpreter.display()))
}
