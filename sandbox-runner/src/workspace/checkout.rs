//! Takes a checkout that the agent has made into the workspace, as files of the sandbox's own user.

use std::{
    fs::{self, File},
    io::{self, BufReader},
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use nix::unistd::Uid;
use walkdir::WalkDir;

use super::Workspace;

impl Workspace {
    /// For the working tree of `towline run`.
    pub(crate) fn unpack(seed: &Path, target: &Path) -> io::Result<()> {
        tar::Archive::new(BufReader::new(File::open(seed)?)).unpack(target)?;
        if target.join(".git").exists() {
            refresh_index(target);
        }
        Ok(())
    }

    /// An earlier checkout at `target` gives way. What else the job has put there stays.
    pub(crate) fn adopt(&mut self, checkout: &Path, target: &Path) -> io::Result<()> {
        if let Some(checkouts) = &mut self.checkouts {
            let earlier = checkouts.insert(target.to_owned(), list(checkout)?).unwrap_or_default();
            // A folder comes after its content, and stays unless that has left it empty.
            for path in earlier.iter().map(|path| target.join(path)) {
                let _ = if path.ends_with(".git") { remove(&path) } else { remove_if_empty(&path) };
            }
        }
        fs::create_dir_all(target)?;
        // Moved where the agent's user is also the sandbox's, and else copied.
        let is_own = checkout.metadata()?.uid() == Uid::effective().as_raw();
        remove(&target.join(".git"))?;
        merge(checkout, target, is_own)?;
        refresh_index(target);
        Ok(())
    }

    /// Leaves `target` itself, in which a server of the job's may be running.
    pub(crate) fn clean(target: &Path) -> io::Result<()> {
        fs::create_dir_all(target)?;
        fs::read_dir(target)?.try_for_each(|entry| remove(&entry?.path()))
    }
}

/// Git's index knows each file by its inode and its times, and takes a copy for a changed one until it looks.
fn refresh_index(checkout: &Path) {
    let mut refresh = Command::new("git");
    refresh.args(["update-index", "-q", "--refresh"]).current_dir(checkout);
    let _ = refresh.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status();
}

fn list(checkout: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut paths, mut entries) = (Vec::new(), WalkDir::new(checkout).min_depth(1).into_iter());
    while let Some(entry) = entries.next().transpose()? {
        if entry.file_name() == ".git" && entry.file_type().is_dir() {
            entries.skip_current_dir();
        }
        paths.extend(entry.path().strip_prefix(checkout).map(Path::to_owned));
    }
    paths.reverse();
    Ok(paths)
}

fn merge(from: &Path, to: &Path, may_move: bool) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target, kind) = (entry.path(), to.join(entry.file_name()), entry.file_type()?);
        if kind.is_dir() && target.symlink_metadata().is_ok_and(|there| there.is_dir()) {
            merge(&source, &target, may_move)?;
            continue;
        }
        remove(&target)?;
        if may_move {
            fs::rename(source, target)?;
        } else if kind.is_dir() {
            fs::create_dir(&target).and_then(|()| merge(&source, &target, may_move))?;
        } else if kind.is_symlink() {
            symlink(fs::read_link(source)?, target)?;
        } else {
            fs::copy(source, target)?;
        }
    }
    Ok(())
}

fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(there) if there.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

fn remove_if_empty(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|_| fs::remove_dir(path))
}
