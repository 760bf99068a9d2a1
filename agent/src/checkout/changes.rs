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
    /// `files` is out of the sandbox's reach. `None` where they are as in `base`.
    pub(super) async fn of(files: &Path, mirror: &Path, base: &str) -> anyhow::Result<Option<Self>> {
        let folder = files.to_owned();
        tokio::task::spawn_blocking(move || refuse_repositories(&folder)).await??;
        let repository = files.with_extension("git");
        Git::init(base).args(["--bare"]).args([&repository]).output().await?;
        let objects = mirror.join("objects");
        fs::write(repository.join("objects/info/alternates"), objects.as_os_str().as_encoded_bytes())?;
        if mirror.join("shallow").exists() {
            fs::copy(mirror.join("shallow"), repository.join("shallow"))?;
        }

        let git = || Git::at(files).args(["--git-dir"]).args([&repository]).args(["--work-tree=."]);
        git().args(["read-tree", base]).output().await?;
        // Without the ignored files of whoever runs the agent.
        git().set("core.excludesFile", "/dev/null").args(["add", "--all"]).output().await?;
        let tree = git().args(["write-tree"]).text().await?;
        let before = git().args(["rev-parse", &format!("{base}^{{tree}}")]).text().await?;
        Ok((tree != before).then(|| Self { repository, base: base.to_owned(), tree }))
    }

    pub(crate) async fn patch(&self) -> anyhow::Result<Vec<u8>> {
        Ok(self.diff(&["--patch", "--binary"]).output().await?)
    }

    /// Such as "2 files changed, 5 insertions(+)".
    pub(crate) async fn extent(&self) -> anyhow::Result<String> {
        Ok(self.diff(&["--shortstat"]).text().await?.trim().to_owned())
    }

    pub(crate) async fn commit(&self, message: &str) -> anyhow::Result<String> {
        let git = AUTHOR.into_iter().fold(self.git(), |git, (key, value)| git.set(key, value));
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
