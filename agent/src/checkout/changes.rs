//! Turns the files that a sandbox has handed in into a patch or a commit.
//!
//! Git works in a repository that is made for this, so none of the workspace's hooks or settings is ever read.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use towline_git::{Git, Remote};
use towline_protocol::source::is_sha;
use walkdir::WalkDir;

pub(crate) struct Draft {
    /// Bare, and with the objects of the mirror.
    repository: PathBuf,
    base: String,
    /// Of the commit: the base, or what has been merged into it, or both.
    parents: Vec<String>,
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
        let draft = Self { repository, base: base.to_owned(), parents: vec![base.to_owned()], tree: String::new() };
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

    /// The commit is to have these in its history too. Returns those that become its parents beside the base.
    pub(crate) async fn merge(&mut self, commits: &[String]) -> anyhow::Result<Vec<String>> {
        let parents = self.git().args(["merge-base", "--independent", &self.base]).args(commits).text().await?;
        self.parents = parents.lines().map(str::to_owned).collect();
        self.parents.sort_by_key(|parent| *parent != self.base);
        Ok(self.parents.iter().filter(|parent| **parent != self.base).cloned().collect())
    }

    /// A commit of all zeros removes it.
    pub(crate) async fn move_submodule(&self, path: &str, commit: &str) -> anyhow::Result<()> {
        anyhow::ensure!(is_sha(commit), "the submodule `{path}` is at no commit");
        let git = self.git().args(["--work-tree=.", "update-index"]);
        let git = if commit.bytes().all(|digit| digit == b'0') {
            git.args(["--force-remove", "--", path])
        } else {
            git.args(["--add", "--replace", "--cacheinfo", &format!("160000,{commit},{path}")])
        };
        Ok(git.output().await.map(drop)?)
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
        let git = self.git().as_towline().dated(seconds).args(["commit-tree", "-m", message]);
        Ok(git.args(self.parents.iter().flat_map(|parent| ["-p", parent])).args([&self.tree]).text().await?)
    }

    pub(crate) async fn push(&self, remote: &Remote, commit: &str, branch: &str, force: bool) -> anyhow::Result<()> {
        let refspec = format!("{}{commit}:refs/heads/{branch}", if force { "+" } else { "" });
        let advice = |error: towline_git::Error| match error.to_string() {
            cause if cause.contains("without `workflows` permission") => anyhow!(
                "the changes touch .github/workflows, which a task may not change through a GitHub App. To allow it, \
                 give the App the permission for workflows, and run `towline repo set NAME --task-workflows`"
            ),
            cause => anyhow!(cause),
        };
        remote.push(&self.repository, &refspec).await.map_err(advice).with_context(|| format!("cannot push {branch}"))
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
