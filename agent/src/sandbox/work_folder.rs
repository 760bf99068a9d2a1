//! The folder that each attempt gets on the agent's machine.

use std::{
    fs::{self, DirBuilder, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, ensure};
use nix::{
    fcntl::OFlag,
    unistd::{Gid, Uid, User},
};
use towline_protocol::AttemptId;
use walkdir::WalkDir;

use super::{SandboxConfig, empty_folder, pipes::Pipes, places::Places, worktrees::Worktrees};
use crate::data::Data;

const SEED: &str = "seed.tar";
const STAGE: &str = "stage";

pub(super) struct WorkFolders {
    pub(super) parent: PathBuf,
    /// Holds the agent's tag, since the parent may be shared.
    prefix: String,
    seed: Option<PathBuf>,
    places: Arc<Places>,
}

/// A folder that only the agent can enter, and in it the root that the sandbox can write.
pub(crate) struct WorkFolder {
    pub(super) attempt: AttemptId,
    /// Unless it has been moved to one of the `places`.
    own_path: PathBuf,
    seed: Option<PathBuf>,
    places: Arc<Places>,
}

/// Who runs in the sandbox.
pub(super) enum Access {
    Agent,
    User(Uid, Gid),
    /// A container's user, whoever that is. It gets the root as a mount, so the outer folder stays shut.
    Anyone,
}

impl WorkFolders {
    pub(super) fn new(config: &SandboxConfig, data: &Data, run_as: Option<&User>) -> anyhow::Result<Self> {
        let parent = match (&config.work_dir, run_as) {
            (Some(folder), _) => folder.clone(),
            // The data folder is private. This one is open to all and, unlike /tmp, is rarely held in memory.
            (None, Some(_)) => PathBuf::from("/var/tmp"),
            (None, None) => data.root.join("work"),
        };
        let context = || format!("cannot use the work folder `{}`", parent.display());
        let missing: Vec<_> = parent.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists()).collect();
        fs::create_dir_all(&parent).with_context(context)?;
        // Whatever the agent's umask is.
        for folder in missing.into_iter().filter(|_| run_as.is_some()) {
            fs::set_permissions(folder, Permissions::from_mode(0o755)).with_context(context)?;
        }
        let parent = fs::canonicalize(&parent).with_context(context)?;
        if let Some(user) = run_as {
            for folder in parent.ancestors() {
                let (name, shut) = (&user.name, folder.display());
                ensure!(can_enter(user, folder), "the user `{name}` cannot enter `{shut}`; choose another --work-dir");
            }
        }
        let prefix = format!("towline-{}-", data.tag());
        Ok(Self { places: Places::find(&parent, &prefix).into(), parent, prefix, seed: config.seed.clone() })
    }

    pub(super) fn of(&self, attempt: AttemptId) -> WorkFolder {
        let own_path = self.beside(&attempt.to_string());
        WorkFolder { attempt, own_path, seed: self.seed.clone(), places: self.places.clone() }
    }

    pub(super) fn beside(&self, name: &str) -> PathBuf {
        self.parent.join(format!("{}{name}", self.prefix))
    }

    pub(super) fn worktrees(&self) -> Worktrees {
        Worktrees { parent: self.parent.clone(), prefix: format!("{}worktree-", self.prefix) }
    }

    pub(super) fn existing(&self) -> Vec<WorkFolder> {
        let names = fs::read_dir(&self.parent).into_iter().flatten().flatten().map(|entry| entry.file_name());
        let attempts = names.filter_map(|name| name.to_str()?.strip_prefix(&self.prefix)?.parse().ok());
        attempts.chain(self.places.attempts()).map(|attempt| self.of(attempt)).collect()
    }
}

impl WorkFolder {
    /// For one that has just been made.
    pub(super) fn move_to_place(&self, name: &str) -> anyhow::Result<()> {
        self.places.take(self.attempt, &self.own_path, name).context("cannot name the work folder")
    }

    pub(super) fn root(&self) -> PathBuf {
        self.path().join("root")
    }

    pub(super) fn pipes(&self) -> Pipes {
        Pipes::named(&self.path(), "")
    }

    /// Where a runner that sees the root as `root` finds the seed.
    pub(super) fn seed_below(&self, root: &Path) -> Option<PathBuf> {
        self.seed.as_ref().map(|_| root.join(SEED))
    }

    pub(super) async fn create(&self, access: Access) -> anyhow::Result<()> {
        let context = || format!("cannot make the work folder `{}`", self.path().display());
        self.create_folders(&access).with_context(context)?;
        if let Some(seed) = &self.seed {
            let copy = self.root().join(SEED);
            // Only the agent's own user gets a link: through one, a job could change the next job's seed.
            if !matches!(access, Access::Agent) || fs::hard_link(seed, &copy).is_err() {
                tokio::fs::copy(seed, &copy).await.with_context(context)?;
                fs::set_permissions(&copy, Permissions::from_mode(0o444)).with_context(context)?;
            }
        }
        Ok(())
    }

    /// Where to make `name`, out of the sandbox's reach.
    pub(crate) fn stage(&self, name: &str) -> anyhow::Result<PathBuf> {
        let stage = self.path().join(STAGE);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&stage);
        made.map(|()| stage.join(name)).with_context(|| format!("cannot make `{}`", stage.display()))
    }

    /// Likewise, without what an errand that was cut short has left there or has handed over.
    pub(crate) fn stage_anew(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.stage(name)?;
        for left in [&path, &self.root().join(name)] {
            if left.symlink_metadata().is_ok() {
                // Out of the sandbox's reach first, so that no link can be put in the way.
                fs::rename(left, self.stage(&format!("left-{}", fastrand::u64(..)))?)?;
            }
        }
        Ok(path)
    }

    /// Moves what is staged into the root, for whichever user the sandbox has to read. It is one rename, which
    /// follows no link that a step may have put there.
    pub(crate) async fn hand_over(&self, name: &str) -> anyhow::Result<()> {
        let (staged, target) = (self.path().join(STAGE).join(name), self.root().join(name));
        let moved = tokio::task::spawn_blocking(move || {
            // The agent's umask has had its way with all files alike.
            if staged.metadata()?.mode() & 0o005 != 0o005 {
                for entry in WalkDir::new(&staged).into_iter().filter_entry(|entry| !entry.path_is_symlink()) {
                    let entry = entry?;
                    let mode = entry.metadata()?.mode();
                    let opened = mode | if mode & 0o100 == 0 { 0o044 } else { 0o055 };
                    fs::set_permissions(entry.path(), Permissions::from_mode(opened))?;
                }
            }
            fs::rename(staged, target)
        });
        moved.await?.context("cannot hand its files to the sandbox")
    }

    /// A file that the sandbox has written into the root. A step may have put a link or a pipe in its place.
    pub(crate) fn open(&self, name: &str) -> io::Result<fs::File> {
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
        let file = fs::File::options().read(true).custom_flags(flags.bits()).open(self.root().join(name))?;
        if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other(format!("`{name}` is no file"))) }
    }

    pub(super) async fn remove(&self) -> anyhow::Result<()> {
        let path = self.own_path.clone();
        self.places.leave(self.attempt, &path).context("cannot move the work folder")?;
        let removed = tokio::task::spawn_blocking(move || match empty_folder(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            emptied => emptied.and_then(|()| fs::remove_dir(&path)),
        });
        removed.await?.with_context(|| format!("cannot remove `{}`", self.path().display()))
    }

    fn path(&self) -> PathBuf {
        self.places.of(self.attempt).unwrap_or_else(|| self.own_path.clone())
    }

    fn create_folders(&self, access: &Access) -> io::Result<()> {
        let root = self.root();
        // Never recursive: a folder that is there already is somebody else's.
        for folder in [&self.path(), &root] {
            DirBuilder::new().mode(0o700).create(folder)?;
        }
        match *access {
            Access::Agent => Ok(()),
            Access::User(uid, gid) => {
                chown(&root, Some(uid.as_raw()), Some(gid.as_raw()))?;
                fs::set_permissions(self.path(), Permissions::from_mode(0o711))
            }
            Access::Anyone => fs::set_permissions(&root, Permissions::from_mode(0o777)),
        }
    }
}

fn can_enter(user: &User, folder: &Path) -> bool {
    fs::metadata(folder).is_ok_and(|metadata| {
        let search_bit = match (metadata.uid() == user.uid.as_raw(), metadata.gid() == user.gid.as_raw()) {
            (true, _) => 0o100,
            (false, true) => 0o010,
            (false, false) => 0o001,
        };
        metadata.mode() & search_bit != 0
    })
}
