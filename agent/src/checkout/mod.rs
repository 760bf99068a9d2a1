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
use towline_git::{Address, Error, Mirror, Remote, Tip};
use towline_protocol::source::{CheckoutOptions, CheckoutRequest, GitCredential, Source, Sparse, Submodules};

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
        mirror.fetch_commit(&remote, &source.sha, &source.git_ref).await?;
        Draft::new(folder, mirror.path(), &source.sha).await
    }

    /// Each repository has mirrors of its own, so that none gets from the cache what its credential could not fetch.
    fn of(&self, owner: &str, address: &Address) -> Mirror {
        Mirror::new(&self.0, &hex::encode(&Sha256::digest(format!("{owner}\n{address}"))[..16]))
    }
}

impl Checkout<'_> {
    async fn make(&self, folder: &Path, sparse: Option<&Sparse>) -> anyhow::Result<Tip> {
        let Source { repo, sha, git_ref, .. } = self.source;
        let tip = match self.options.git_ref.as_deref().filter(|&name| name != git_ref) {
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
