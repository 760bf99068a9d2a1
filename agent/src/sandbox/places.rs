//! Names for work folders that are the same from job to job.
//!
//! A cache or a virtual environment fits only the very paths that it was made at, so a job needs the workspace's path
//! that it had before. Its folder is still a new one, which is moved to such a name for as long as the job runs.

use std::{
    collections::HashMap,
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
};

use nix::unistd::Uid;
use towline_protocol::AttemptId;

/// Short, since the path of a socket below it has at most 107 bytes.
const PREFIX: &str = "tl-";
/// In a folder that has been moved: its own name, by which a later process knows whose it is.
const OWN_NAME: &str = "name";
/// Of one name, for jobs that run at once.
const MAX_PLACES: usize = 1_000;

/// Where the folders are that have been moved.
pub(super) struct Places(Mutex<HashMap<AttemptId, PathBuf>>);

impl Places {
    /// With those that an earlier process has left in `parent`, whose own names begin with `prefix`.
    pub(super) fn find(parent: &Path, prefix: &str) -> Self {
        let attempt_in = |entry: fs::DirEntry| {
            // `parent` may be open to all.
            let is_own = entry.file_name().to_str()?.starts_with(PREFIX)
                && entry.metadata().is_ok_and(|it| it.is_dir() && it.uid() == Uid::effective().as_raw());
            let name = is_own.then(|| fs::read_to_string(entry.path().join(OWN_NAME)).ok())??;
            Some((name.strip_prefix(prefix)?.parse().ok()?, entry.path()))
        };
        Self(Mutex::new(fs::read_dir(parent).into_iter().flatten().flatten().filter_map(attempt_in).collect()))
    }

    pub(super) fn of(&self, attempt: AttemptId) -> Option<PathBuf> {
        self.moved().get(&attempt).cloned()
    }

    pub(super) fn attempts(&self) -> Vec<AttemptId> {
        self.moved().keys().copied().collect()
    }

    /// To the first free place of this name. Where there is none, the folder stays.
    pub(super) fn take(&self, attempt: AttemptId, folder: &Path, name: &str) -> io::Result<()> {
        // With it the folder is not empty, so no other agent's can be moved over it.
        fs::write(folder.join(OWN_NAME), folder.file_name().unwrap_or_default().as_encoded_bytes())?;
        let mut places = (0..MAX_PLACES).map(|number| folder.with_file_name(format!("{PREFIX}{name}-{number}")));
        if let Some(place) = places.find(|place| fs::rename(folder, place).is_ok()) {
            self.moved().insert(attempt, place);
        }
        Ok(())
    }

    /// Back to `folder`, before it is emptied: the place is free from then on.
    pub(super) fn leave(&self, attempt: AttemptId, folder: &Path) -> io::Result<()> {
        self.moved().remove(&attempt).map_or(Ok(()), |place| fs::rename(place, folder))
    }

    fn moved(&self) -> MutexGuard<'_, HashMap<AttemptId, PathBuf>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
