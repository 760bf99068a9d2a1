//! One repository's files and `.git`, made from its mirror. Nothing in it refers to the mirror or to a credential.

use std::{fs, path::Path};

use towline_git::{Error, Git, Mirror, Remote, Result, Tip};
use towline_protocol::source::{CheckoutOptions, Sparse, is_ref_name};

/// Not `required`, and not as a `process`, so that git also works in a sandbox that has no git-lfs.
const LFS_FILTER: [(&str, &str); 2] =
    [("filter.lfs.clean", "git-lfs clean -- %f"), ("filter.lfs.smudge", "git-lfs smudge -- %f")];

#[derive(Clone, Copy)]
pub(super) struct Tree<'a> {
    pub(super) folder: &'a Path,
    /// It has the commit.
    pub(super) mirror: &'a Mirror,
    pub(super) remote: &'a Remote,
    pub(super) tip: &'a Tip,
    pub(super) options: &'a CheckoutOptions,
    pub(super) sparse: Option<&'a Sparse>,
    pub(super) is_fork: bool,
}

impl Tree<'_> {
    pub(super) async fn make(self) -> Result<()> {
        let sha = &self.tip.sha;
        let name = |prefix| self.tip.git_ref.strip_prefix(prefix).filter(|name| is_ref_name(name) && *name != "HEAD");
        Git::init(sha).args([self.folder]).output().await?;
        self.git().args(["remote", "add", "--", "origin", self.remote.address.as_str()]).output().await?;
        self.copy_objects(name("refs/heads/"), name("refs/tags/").is_some()).await?;

        if let Some(Sparse { patterns, is_cone }) = self.sparse {
            let mode = if *is_cone { "--cone" } else { "--no-cone" };
            self.git().args(["sparse-checkout", "init", mode]).output().await?;
            self.git().args(["sparse-checkout", "set", "--"]).args(patterns).output().await?;
        }
        let mut checkout = self.git();
        if self.options.lfs {
            self.fetch_large_files().await?;
            checkout = checkout.set("filter.lfs.process", "git-lfs filter-process").set("filter.lfs.required", "true");
        }
        checkout = checkout.args(["checkout", "--quiet", "--force"]);
        checkout = match name("refs/heads/") {
            Some(branch) => checkout.args(["--track", "-B", branch, &format!("refs/remotes/origin/{branch}")]),
            None => checkout.args(["--detach", sha]),
        };
        checkout.args(["--"]).output().await?;

        let head = self.git().args(["rev-parse", "--verify", "HEAD"]).text().await?;
        if head != *sha {
            return Err(Error::Failed(format!("HEAD is {head} instead")));
        }
        // Tools that install a hook expect these, and git-lfs has made hooks of its own.
        let _ = fs::remove_dir_all(self.folder.join(".git/hooks"));
        for folder in [".git/hooks", ".git/info"] {
            fs::create_dir_all(self.folder.join(folder)).map_err(|error| Error::Failed(error.to_string()))?;
        }
        Ok(())
    }

    async fn copy_objects(self, branch: Option<&str>, is_tag: bool) -> Result<()> {
        let (Tip { git_ref, sha }, CheckoutOptions { depth, tags, .. }) = (self.tip, self.options);
        let fetch = |refspecs: &[&str]| {
            let git = self.git().set("fetch.unpackLimit", "1").fetch().args(["--no-auto-gc"]);
            let git = git.args((*depth > 0).then(|| format!("--depth={depth}")));
            git.args(["--"]).args([self.mirror.path()]).args(refspecs).output()
        };
        if *depth == 0 {
            fetch(&["+refs/heads/*:refs/remotes/origin/*", "+refs/tags/*:refs/tags/*"]).await?;
        } else if *tags {
            fetch(&["+refs/tags/*:refs/tags/*"]).await?;
        }
        // The run's own ref stands at the run's commit, wherever it has gone since.
        let own = match branch {
            Some(branch) => format!("+{sha}:refs/remotes/origin/{branch}"),
            None if is_tag && self.mirror.fetch_tag(self.remote, git_ref, sha).await => format!("+{git_ref}:{git_ref}"),
            None if is_tag => format!("+{sha}:{git_ref}"),
            None => sha.clone(),
        };
        fetch(&[&own]).await.map(drop)
    }

    async fn fetch_large_files(self) -> Result<()> {
        let installed = self.git().args(["lfs", "version"]).output().await;
        installed.map_err(|_| Error::Failed("`lfs` needs git-lfs on the agent".to_owned()))?;
        // It finds `.lfsconfig` in the index. A fork does not get to say where the token is sent.
        if !self.is_fork {
            self.git().args(["read-tree", &self.tip.sha]).output().await?;
        }
        let fetch = self.remote.git_for_lfs(self.folder).args(["lfs", "fetch", "origin", &self.tip.sha]);
        fetch.output().await.map_err(|error| Error::Failed(format!("git-lfs: {error}")))?;
        for (key, value) in LFS_FILTER {
            self.git().args(["config", key, value]).output().await?;
        }
        Ok(())
    }

    fn git(self) -> Git {
        Git::at(self.folder)
    }
}
