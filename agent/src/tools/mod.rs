//! What outlives jobs for their actions: the tool cache, and the Nodes that run them.

mod download;
mod elf;
mod node;

use std::{
    fs::{self, DirBuilder, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, lchown},
    path::{Path, PathBuf},
};

use anyhow::Context;
use nix::unistd::{Uid, User};
use sha2::{Digest, Sha256};
use towline_protocol::session::Dispatch;

use self::node::Nodes;
use crate::Options;

/// Where a container sees the agent's own folders, as on GitHub.
const CACHE_MOUNT: &str = "/__t";
const NODES_MOUNT: &str = "/__e";

pub(crate) struct Tools {
    folder: PathBuf,
    /// The operator's tool cache, for all jobs.
    given_cache: Option<PathBuf>,
    /// Of jobs outside containers, where that is not the agent's own.
    user: Option<User>,
    pub(crate) nodes: Nodes,
}

/// A folder of the agent's that a container gets.
pub(crate) struct Share {
    pub(crate) source: PathBuf,
    pub(crate) target: PathBuf,
    pub(crate) is_read_only: bool,
}

impl Tools {
    /// Nothing is made in `folder` before a job needs it.
    pub(crate) fn new(options: &Options, folder: PathBuf, user: Option<&User>) -> anyhow::Result<Self> {
        let open = |given: &PathBuf| {
            let is_new = !given.exists();
            let cache = fs::create_dir_all(given).and_then(|()| given.canonicalize());
            let cache = cache.and_then(|cache| hand_to(user.filter(|_| is_new), &cache).map(|()| cache));
            cache.with_context(|| format!("cannot use the tool cache `{}`", given.display()))
        };
        Ok(Self {
            nodes: Nodes::new(folder.clone(), options.node_url.as_deref()),
            folder,
            given_cache: options.tool_cache.as_ref().map(open).transpose()?,
            user: user.cloned(),
        })
    }

    /// As the job sees it. Without one its runner uses a folder that ends with the job.
    pub(crate) fn cache_of(&self, dispatch: &Dispatch, in_container: bool) -> Option<PathBuf> {
        self.cache(dispatch, in_container).map(|share| share.target)
    }

    pub(crate) fn shares_for(&self, dispatch: &Dispatch) -> Vec<Share> {
        let nodes = dispatch.job.uses_actions().then(|| self.nodes.folder().inspect_err(complain).ok()).flatten();
        let nodes = nodes.map(|source| Share { source, target: NODES_MOUNT.into(), is_read_only: true });
        nodes.into_iter().chain(self.cache(dispatch, true)).collect()
    }

    fn cache(&self, dispatch: &Dispatch, in_container: bool) -> Option<Share> {
        let is_read_only = !dispatch.is_trusted();
        let share = |source: PathBuf, target: PathBuf| Share { source, target, is_read_only };
        // An untrusted job copies all of it, which is worth its time only where it is likely to be used.
        match &self.given_cache {
            Some(given) if !is_read_only || dispatch.job.uses_tool_cache() => Some(share(given.clone(), given.clone())),
            _ if !dispatch.job.uses_tool_cache() => None,
            _ if in_container => {
                let cache = self.cache_of_repository(dispatch).inspect_err(complain).ok()?;
                Some(share(cache, CACHE_MOUNT.into()))
            }
            _ => {
                let cache = make_folder(&self.folder, "cache", 0o755).inspect_err(complain).ok()?;
                hand_to(self.user.as_ref(), &cache).inspect_err(complain).ok()?;
                Some(share(cache.clone(), cache))
            }
        }
    }

    /// Containers keep repositories apart, and so does their tool cache.
    fn cache_of_repository(&self, dispatch: &Dispatch) -> io::Result<PathBuf> {
        let repo = dispatch.source.as_ref().map_or("", |source| &source.repo);
        // A container's user is anybody, so the folder around it is shut.
        let all = make_folder(&self.folder, "containers", 0o700)?;
        make_folder(&all, &hex::encode(&Sha256::digest(repo)[..16]), 0o777)
    }
}

/// With this mode, whatever the umask. `parent` may lie in a folder that is open to all, so it must be the agent's.
fn make_folder(parent: &Path, name: &str, mode: u32) -> io::Result<PathBuf> {
    if !parent.exists() {
        DirBuilder::new().recursive(true).mode(0o700).create(parent)?;
        fs::set_permissions(parent, Permissions::from_mode(0o711))?;
    }
    if parent.symlink_metadata()?.uid() != Uid::effective().as_raw() {
        return Err(io::Error::other(format!("`{}` is another user's", parent.display())));
    }
    let folder = parent.join(name);
    match fs::create_dir(&folder) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(folder),
        made => made.and_then(|()| fs::set_permissions(&folder, Permissions::from_mode(mode))).map(|()| folder),
    }
}

fn hand_to(user: Option<&User>, folder: &Path) -> io::Result<()> {
    user.map_or(Ok(()), |user| lchown(folder, Some(user.uid.as_raw()), Some(user.gid.as_raw())))
}

fn complain(error: &io::Error) {
    tracing::warn!("cannot use the folder for actions' tools, so a job goes without what is there: {error}");
}
