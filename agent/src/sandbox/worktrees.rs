//! Checkouts that wait for their task. A folder's time of change is when it expires, so that holds across restarts.

use std::{
    fs::{self, DirBuilder, File},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use towline_protocol::JobId;

use super::empty_folder;

/// Beside the work folders, so that one rename moves a checkout. Each is in a folder that only the agent can enter.
pub(crate) struct Worktrees {
    pub(super) parent: PathBuf,
    pub(super) prefix: String,
}

impl Worktrees {
    pub(crate) fn keep(&self, id: JobId, checkout: &Path, life: Duration) -> io::Result<()> {
        let folder = self.folder(id);
        // An earlier attempt may have left one.
        remove(&folder);
        DirBuilder::new().mode(0o700).create(&folder)?;
        fs::rename(checkout, folder.join("tree"))?;
        File::open(&folder)?.set_modified(SystemTime::now() + life)?;
        remove_after(folder, life);
        Ok(())
    }

    /// Tells whether it was there.
    pub(crate) fn take(&self, id: JobId, target: &Path) -> bool {
        let folder = self.folder(id);
        // The parent may be open to all.
        let is_own = folder.symlink_metadata().is_ok_and(|it| it.is_dir() && is_own(&it));
        is_own && fs::rename(folder.join("tree"), target).is_ok() && fs::remove_dir(folder).is_ok()
    }

    /// For those of an earlier process.
    pub(super) fn set_timers(&self) {
        for entry in fs::read_dir(&self.parent).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(&self.prefix)
                && let Ok(metadata) = entry.metadata()
                && metadata.is_dir()
                && is_own(&metadata)
            {
                let left = metadata.modified().ok().and_then(|end| end.duration_since(SystemTime::now()).ok());
                remove_after(entry.path(), left.unwrap_or_default());
            }
        }
    }

    fn folder(&self, id: JobId) -> PathBuf {
        self.parent.join(format!("{}{id}", self.prefix))
    }
}

fn is_own(metadata: &fs::Metadata) -> bool {
    std::os::unix::fs::MetadataExt::uid(metadata) == nix::unistd::Uid::effective().as_raw()
}

fn remove_after(folder: PathBuf, life: Duration) {
    tokio::spawn(async move {
        tokio::time::sleep(life).await;
        tokio::task::spawn_blocking(move || {
            // First out of a task's reach, so that none gets half of it.
            let _ = fs::rename(folder.join("tree"), folder.join("expired"));
            remove(&folder);
        });
    });
}

fn remove(folder: &Path) {
    let _ = empty_folder(folder).and_then(|()| fs::remove_dir(folder));
}
