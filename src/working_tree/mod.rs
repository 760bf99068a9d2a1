//! The files that `towline run` gives its jobs: the working tree, less what git ignores.

mod git_folder;

use std::{
    collections::BTreeSet,
    env,
    ffi::OsStr,
    fs::{self, File},
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use anyhow::{Context, bail};
use ignore::WalkBuilder;

pub(crate) use self::git_folder::History;
use crate::terminal;

/// A branch and a commit.
type Head = (Option<String>, Option<String>);

pub(crate) struct WorkingTree {
    /// The top of the repository, or the current folder where there is none.
    pub(crate) root: PathBuf,
    pub(crate) is_repository: bool,
}

impl WorkingTree {
    pub(crate) fn here() -> anyhow::Result<Self> {
        let here = env::current_dir().context("cannot find the current folder")?;
        let top = here.ancestors().find(|folder| is_repository(folder));
        Ok(Self { is_repository: top.is_some(), root: top.unwrap_or(&here).to_owned() })
    }

    /// The branch and the commit that are checked out, as far as there are any.
    pub(crate) fn head(&self) -> Head {
        let answer =
            self.is_repository.then(|| git(&self.root, &["rev-parse", "HEAD", "--symbolic-full-name", "HEAD"]).ok());
        let answer = String::from_utf8_lossy(&answer.flatten().unwrap_or_default()).into_owned();
        let mut lines = answer.lines().map(str::to_owned);
        let sha = lines.next();
        (lines.next().filter(|name| name.starts_with("refs/")), sha)
    }

    /// Writes the files as a tar file in `scratch`, which is itself left out, and returns its path and their head.
    pub(crate) fn pack(&self, scratch: &Path, history: History) -> anyhow::Result<(PathBuf, Head)> {
        let path = scratch.join("working-tree.tar");
        let mut archive = tar::Builder::new(BufWriter::new(File::create(&path)?));
        archive.follow_symlinks(false);
        archive.sparse(false);
        let git_folder = scratch.join("git");
        let (files, head, made) = thread::scope(|scope| {
            let files = scope.spawn(|| if self.is_repository { listed_by_git(&self.root) } else { walk(&self.root) });
            let head = self.head();
            let made = self.is_repository.then(|| git_folder::make(&self.root, &head, history, &git_folder));
            (files.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), head, made)
        });
        match made {
            Some(Ok(())) => archive.append_dir_all(".git", &git_folder)?,
            Some(Err(error)) => terminal::aside(&format!("The workspace gets no .git: {error:#}")),
            None => {}
        }
        for file in files?.iter().filter(|file| !file.starts_with(scratch)) {
            let added = match fs::symlink_metadata(file) {
                // Deleted, and not yet committed.
                Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(()),
                Ok(kind) if !(kind.is_file() || kind.is_dir() || kind.is_symlink()) => Ok(()),
                _ => archive.append_path_with_name(file, file.strip_prefix(&self.root)?),
            };
            added.with_context(|| format!("cannot copy `{}`", file.display()))?;
        }
        archive.into_inner()?.flush()?;
        Ok((path, head))
    }
}

fn is_repository(folder: &Path) -> bool {
    let git = folder.join(".git");
    git.is_file() || git.join("HEAD").exists()
}

/// Only git knows which files are tracked although a rule ignores them.
fn listed_by_git(repository: &Path) -> anyhow::Result<BTreeSet<PathBuf>> {
    let listing = git(repository, &["ls-files", "-z", "--cached", "--others", "--exclude-standard"])?;
    let mut files = BTreeSet::new();
    for name in listing.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let path = repository.join(OsStr::from_bytes(name));
        // A submodule is listed as one entry.
        if !path.is_symlink() && is_repository(&path) {
            files.extend(listed_by_git(&path)?);
        }
        files.insert(path);
    }
    Ok(files)
}

fn walk(folder: &Path) -> anyhow::Result<BTreeSet<PathBuf>> {
    let mut walk = WalkBuilder::new(folder);
    walk.standard_filters(false).git_ignore(true).require_git(false).filter_entry(|entry| entry.file_name() != ".git");
    walk.build().skip(1).map(|entry| Ok(entry?.into_path())).collect()
}

pub(crate) fn git(folder: &Path, arguments: &[&str]) -> anyhow::Result<Vec<u8>> {
    let output = Command::new("git").current_dir(folder).args(arguments).output().context("cannot start git")?;
    if !output.status.success() {
        bail!("git {} failed: {}", arguments.join(" "), String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(output.stdout)
}
