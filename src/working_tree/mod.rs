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
use url::Url;

pub(crate) use self::git_folder::History;
use crate::terminal;

/// What git says of a working tree, as far as it has any.
pub(crate) struct Facts {
    pub(crate) git_ref: Option<String>,
    pub(crate) sha: Option<String>,
    /// That remote's address, without a login.
    pub(crate) origin: Option<String>,
}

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
    pub(crate) fn head(&self) -> (Option<String>, Option<String>) {
        let answer =
            self.is_repository.then(|| git(&self.root, &["rev-parse", "HEAD", "--symbolic-full-name", "HEAD"]).ok());
        let answer = String::from_utf8_lossy(&answer.flatten().unwrap_or_default()).into_owned();
        let mut lines = answer.lines().map(str::to_owned);
        let sha = lines.next();
        (lines.next().filter(|name| name.starts_with("refs/")), sha)
    }

    /// Writes the files as a tar file in `scratch`, which is itself left out, and returns its path.
    pub(crate) fn pack(&self, scratch: &Path, history: History) -> anyhow::Result<(PathBuf, Facts)> {
        let path = scratch.join("working-tree.tar");
        let mut archive = tar::Builder::new(BufWriter::new(File::create(&path)?));
        archive.follow_symlinks(false);
        archive.sparse(false);
        let git_folder = scratch.join("git");
        let list = || if self.is_repository { listed_by_git(&self.root) } else { walk(&self.root) };
        let (files, (facts, made)) = side_by_side(list, || {
            let facts = self.facts();
            let made = self.is_repository.then(|| git_folder::make(&self.root, &facts, history, &git_folder));
            (facts, made)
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
        Ok((path, facts))
    }

    fn facts(&self) -> Facts {
        let origin = || {
            let origin =
                self.is_repository.then(|| git(&self.root, &["config", "--get", "remote.origin.url"]).ok())??;
            let address = String::from_utf8_lossy(&origin).trim().to_owned();
            let Ok(mut url) = Url::parse(&address) else { return Some(address) };
            let _ = (url.scheme().starts_with("http").then(|| url.set_username("")), url.set_password(None));
            Some(url.into())
        };
        let (origin, (git_ref, sha)) = side_by_side(origin, || self.head());
        Facts { git_ref, sha, origin }
    }
}

/// Each starts git, and a short run would notice them one after the other.
fn side_by_side<A: Send, B>(one: impl FnOnce() -> A + Send, other: impl FnOnce() -> B) -> (A, B) {
    thread::scope(|scope| {
        let (one, other) = (scope.spawn(one), other());
        (one.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), other)
    })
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
