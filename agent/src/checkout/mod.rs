//! Makes checkouts from the agent's mirrors, in a folder that no sandbox can reach until they are whole.

mod changes;
mod submodules;
mod tree;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use sha2::{Digest, Sha256};
use towline_git::{Address, Error, Git, Merged, Mirror, Remote, Tip};
use towline_protocol::source::{CheckoutOptions, CheckoutRequest, GitCredential, Merge, Source, Sparse, Submodules};

pub(crate) use self::changes::Draft;
use self::tree::Tree;

/// Between the tries of a fetch. A commit may be announced a moment before its host gives it out.
const PAUSES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(4)];
const UNUSED_MIRROR_LIFE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

pub(crate) struct Mirrors(PathBuf);

/// One checkout of a run's repository, with its submodules.
struct Checkout<'a> {
    mirrors: &'a Mirrors,
    source: &'a Source,
    options: &'a CheckoutOptions,
    remote: Remote,
}

impl Mirrors {
    pub(crate) fn open(folder: PathBuf) -> Self {
        Mirror::prune(&folder, |_, unused_for| unused_for > UNUSED_MIRROR_LIFE);
        Self(folder)
    }

    pub(crate) async fn clear(&self) {
        let folder = self.0.clone();
        let _ = tokio::task::spawn_blocking(move || Mirror::prune(&folder, |_, _| true)).await;
    }

    /// Makes `folder`, and returns what stands in it.
    pub(crate) async fn check_out(
        &self,
        source: &Source,
        options: &CheckoutOptions,
        folder: &Path,
    ) -> anyhow::Result<Tip> {
        let request = CheckoutRequest { options: options.clone(), ..CheckoutRequest::default() };
        self.check_out_from(source, remote_of(source, source.credential.clone())?, &request, folder).await
    }

    /// Likewise, with the login that has been chosen for `request`.
    pub(crate) async fn check_out_from(
        &self,
        source: &Source,
        remote: Remote,
        CheckoutRequest { options, sparse, .. }: &CheckoutRequest,
        folder: &Path,
    ) -> anyhow::Result<Tip> {
        let result = Checkout { mirrors: self, source, options, remote }.make(folder, sparse.as_ref()).await;
        result.map_err(|error| match &source.credential_error {
            Some(cause) => anyhow!("{error:#} ({cause})"),
            None => error,
        })
    }

    /// Of changes to the run's commit, in a new repository at `folder`.
    pub(crate) async fn draft(&self, source: &Source, folder: PathBuf) -> anyhow::Result<Draft> {
        let remote = remote_of(source, source.credential.clone())?;
        let mirror = self.of(&source.repo, &remote.address);
        make_merge(&mirror, &remote, source).await?;
        mirror.fetch_commit(&remote, &source.sha, &source.git_ref).await?;
        Draft::new(folder, mirror.path(), &source.sha).await
    }

    /// Those of `commits` that a branch or a tag of the host leads to.
    pub(crate) async fn published(&self, source: &Source, commits: &[&str]) -> anyhow::Result<Vec<String>> {
        let remote = remote_of(source, source.credential.clone())?;
        let mirror = self.of(&source.repo, &remote.address);
        persist(async || mirror.fetch_all(&remote, &source.sha).await).await?;
        let list = || mirror.git().args(["rev-list", "--ignore-missing"]).args(commits);
        let known = list().args(["--no-walk"]).text().await?;
        let stray = list().args(["--not", "--branches", "--tags"]).text().await?;
        Ok(known.lines().filter(|sha| !stray.contains(sha)).map(str::to_owned).collect())
    }

    /// Adds `origin/NAME` to a checkout, as it stands at the host now.
    pub(crate) async fn add_branch(
        &self,
        source: &Source,
        name: &str,
        depth: u32,
        folder: &Path,
    ) -> anyhow::Result<()> {
        let remote = remote_of(source, source.credential.clone())?;
        let (mirror, tip) =
            (self.of(&source.repo, &remote.address), remote.resolve(&format!("refs/heads/{name}")).await?);
        mirror.fetch_commit(&remote, &tip.sha, &tip.git_ref).await?;
        let fetch = Git::at(folder).fetch().args([&format!("--depth={depth}"), "--"]).args([mirror.path()]);
        Ok(fetch.args([format!("+{}:refs/remotes/origin/{name}", tip.sha)]).output().await.map(drop)?)
    }

    /// Each repository has mirrors of its own, so that none gets from the cache what its credential could not fetch.
    fn of(&self, owner: &str, address: &Address) -> Mirror {
        Mirror::new(&self.0, &hex::encode(&Sha256::digest(format!("{owner}\n{address}"))[..16]))
    }
}

impl Checkout<'_> {
    async fn make(&self, folder: &Path, sparse: Option<&Sparse>) -> anyhow::Result<Tip> {
        let Source { repo, sha, git_ref, .. } = self.source;
        // Few forges have a pull request's own ref, and a fork's newer commit has not been approved.
        let is_own = |name: &str| name == git_ref && (name.starts_with("refs/pull/") || self.source.fork);
        let tip = match self.options.git_ref.as_deref().filter(|name| !is_own(name)) {
            Some(name) => persist(async || self.remote.resolve(name).await).await?,
            None => Tip { git_ref: git_ref.clone(), sha: sha.clone() },
        };
        let mirror = self.mirrors.of(repo, &self.remote.address);
        let (options, is_fork) = (self.options, self.source.fork);
        self.fill(Tree { folder, mirror: &mirror, remote: &self.remote, tip: &tip, options, sparse, is_fork }).await?;
        if self.options.submodules != Submodules::None {
            self.add_submodules(folder).await?;
        }
        Ok(tip)
    }

    async fn fill(&self, tree: Tree<'_>) -> anyhow::Result<()> {
        let Tree { mirror, remote, tip, options, .. } = tree;
        let once = async || {
            persist(async || {
                if options.depth == 0 || options.tags {
                    mirror.fetch_all(remote, &tip.sha).await?;
                }
                if tip.sha == self.source.sha {
                    make_merge(mirror, remote, self.source).await?;
                }
                mirror.fetch_commit(remote, &tip.sha, &tip.git_ref).await
            })
            .await?;
            tree.make().await
        };
        let result = match once().await {
            Err(error) if mirror.discard_if_damaged(&error).await => {
                let _ = tokio::fs::remove_dir_all(tree.folder).await;
                once().await
            }
            other => other,
        };
        result
            .map_err(|error| match error {
                Error::Missing(what) => anyhow!("{what}; a force-push may have removed it"),
                other => other.into(),
            })
            .with_context(|| format!("cannot check out {}", tip.sha))
    }
}

/// Where the run's commit is one that the orchestrator has made.
async fn make_merge(mirror: &Mirror, remote: &Remote, source: &Source) -> towline_git::Result<()> {
    let Some(Merge { base, head }) = &source.merge else { return Ok(()) };
    for parent in [base, head] {
        mirror.fetch_commit(remote, parent, &source.git_ref).await?;
    }
    match mirror.merge(base, head).await? {
        Merged::Commit(sha) if sha == source.sha => Ok(()),
        _ => Err(Error::Failed(format!(
            "this agent's git merges {head} into {base} otherwise than the orchestrator's; give them the same version"
        ))),
    }
}

async fn persist<T, F>(attempt: impl Fn() -> F) -> towline_git::Result<T>
where
    F: Future<Output = towline_git::Result<T>>,
{
    for pause in PAUSES {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(_) => tokio::time::sleep(pause).await,
        }
    }
    attempt().await
}

pub(crate) fn remote_of(source: &Source, credential: Option<GitCredential>) -> anyhow::Result<Remote> {
    Ok(Remote::new(Address::parse(&source.url).map_err(anyhow::Error::msg)?, credential))
}
