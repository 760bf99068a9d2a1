//! Turns the files that a sandbox has handed in into a patch or a commit.
//!
//! Git works in a repository that is made for this, so none of the workspace's hooks or settings is ever read.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context;
use towline_git::{Git, Remote};
use walkdir::WalkDir;

const AUTHOR: [(&str, &str); 2] = [("user.name", "Towline"), ("user.email", "towline@localhost")];

pub(crate) struct Draft {
    /// Bare, and with the objects of the mirror.
    repository: PathBuf,
    base: String,
    tree: String,
}

impl Draft {
    /// It begins as `base` is.
    pub(super) async fn new(repository: PathBuf, mirror: &Path, base: &str) -> anyhow::Result<Self> {
        Git::init(base).args(["--bare"]).args([&repository]).output().await?;
        let objects = mirror.join("objects");
        fs::write(repository.join("objects/info/alternates"), objects.as_os_str().as_encoded_bytes())?;
        if mirror.join("shallow").exists() {
            fs::copy(mirror.join("shallow"), repository.join("shallow"))?;
        }
        let draft = Self { repository, base: base.to_owned(), tree: String::new() };
        draft.git().args(["read-tree", base]).output().await?;
        Ok(draft)
    }

    pub(crate) async fn apply(&self, patch: &Path) -> anyhow::Result<()> {
        Ok(self
            .git()
            .args(["apply", "--cached", "--whitespace=nowarn", "--"])
            .args([patch])
            .output()
            .await
            .map(drop)?)
    }

    /// Both are out of the sandbox's reach. Tells whether the result differs from the base.
    pub(crate) async fn take(&mut self, files: &Path, deleted: &Path) -> anyhow::Result<bool> {
        let folder = files.to_owned();
        tokio::task::spawn_blocking(move || refuse_repositories(&folder)).await??;
        let git = || {
            Git::at(files).args(["--git-dir"]).args([&self.repository]).args(["--work-tree=.", "--literal-pathspecs"])
        };
        let list = deleted.symlink_metadata()?;
        if list.is_file() && list.len() > 0 {
            let remove = ["rm", "--quiet", "--force", "--cached", "--ignore-unmatch", "--pathspec-file-nul"];
            git().args(remove).args(["--pathspec-from-file"]).args([deleted]).output().await?;
        }
        if files.read_dir()?.next().is_some() {
            git().args(["add", "--force", "--ignore-removal", "."]).output().await?;
        }
        self.tree = git().args(["write-tree"]).text().await?;
        Ok(self.tree != self.git().args(["rev-parse", &format!("{}^{{tree}}", self.base)]).text().await?)
    }

    /// Whether a file of the base has this text. Git gets it in a file, since anybody can see an argument.
    pub(crate) async fn had(&self, text: &str) -> anyhow::Result<bool> {
        fs::write(self.repository.join("sought"), text)?;
        Ok(self
            .git()
            .args(["grep", "--quiet", "--text", "--fixed-strings", "-f", "sought", &self.base])
            .output()
            .await
            .is_ok())
    }

    pub(crate) async fn write_patch(&self, file: &Path) -> anyhow::Result<()> {
        Ok(self.diff(&["--patch", "--binary", &format!("--output={}", file.display())]).output().await.map(drop)?)
    }

    /// Such as "2 files changed, 5 insertions(+)".
    pub(crate) async fn extent(&self) -> anyhow::Result<String> {
        Ok(self.diff(&["--shortstat"]).text().await?.trim().to_owned())
    }

    pub(crate) async fn commit(&self, message: &str, seconds: u64) -> anyhow::Result<String> {
        let git = AUTHOR.into_iter().fold(self.git().dated(seconds), |git, (key, value)| git.set(key, value));
        Ok(git.args(["commit-tree", "-p", &self.base, "-m", message, &self.tree]).text().await?)
    }

    pub(crate) async fn push(&self, remote: &Remote, commit: &str, branch: &str, force: bool) -> anyhow::Result<()> {
        let refspec = format!("{}{commit}:refs/heads/{branch}", if force { "+" } else { "" });
        remote.push(&self.repository, &refspec).await.with_context(|| format!("cannot push {branch}"))
    }

    fn diff(&self, flags: &[&str]) -> Git {
        self.git().args(["diff-tree", "-r"]).args(flags).args([&self.base, &self.tree])
    }

    fn git(&self) -> Git {
        Git::at(&self.repository).args(["--git-dir=."])
    }
}

/// The runner leaves them out. In one, git would read that repository's own settings.
fn refuse_repositories(files: &Path) -> anyhow::Result<()> {
    for entry in WalkDir::new(files) {
        anyhow::ensure!(!entry?.file_name().eq_ignore_ascii_case(".git"), "there is a `.git` among the files");
    }
    Ok(())
}
