//! The archives that this agent has had, by their hashes. Each is checked again when it is used.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::SystemTime,
};

use sha2::{Digest, Sha256};
use tokio::fs::File;
use towline_protocol::archive::Checksum;

pub(crate) struct Copies {
    folder: PathBuf,
    max_bytes: u64,
}

/// The hashes that the orchestrator has named to one attempt. Only for these does its runner get a copy: a hash is no
/// secret, and a job's image can put code into its runner.
#[derive(Default)]
pub(crate) struct Offered(Mutex<HashSet<String>>);

impl Offered {
    pub(super) fn note(&self, archive: &serde_json::Value) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend(archive["sha256"].as_str().map(str::to_owned));
    }

    pub(super) fn has(&self, checksum: &Checksum) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).contains(&checksum.sha256)
    }
}

impl Copies {
    pub(crate) fn new(folder: PathBuf, max_bytes: u64) -> Self {
        prune(&folder, max_bytes);
        Self { folder, max_bytes }
    }

    pub(super) async fn open(&self, owner: &str, checksum: &Checksum) -> Option<File> {
        let file = File::open(self.path(owner, checksum)).await.ok()?.into_std().await;
        let _ = file.set_modified(SystemTime::now());
        Some(file.into())
    }

    pub(super) async fn forget(&self, owner: &str, checksum: &Checksum) {
        let _ = tokio::fs::remove_file(self.path(owner, checksum)).await;
    }

    pub(crate) async fn clear(&self) {
        let folder = self.folder.clone();
        let _ = tokio::task::spawn_blocking(move || prune(&folder, 0)).await;
    }

    /// Nothing depends on its success.
    pub(super) async fn keep(&self, owner: &str, checksum: &Checksum, source: File) {
        let Some(room) = self.max_bytes.checked_sub(checksum.size) else { return };
        let (folder, path, size) = (self.folder.clone(), self.path(owner, checksum), checksum.size);
        let (draft, source) = (path.with_extension(fastrand::u64(..).to_string()), source.into_std().await);
        let keep = move || {
            prune(&folder, room);
            let copied = fs::create_dir_all(&folder)
                .and_then(|()| std::io::copy(&mut std::io::Read::take(source, size), &mut fs::File::create(&draft)?))
                .and_then(|_| fs::rename(&draft, path));
            copied.or_else(|_| fs::remove_file(draft))
        };
        let _ = tokio::task::spawn_blocking(keep).await;
    }

    /// With its repository, so that to know a hash is not yet to have another's archive.
    fn path(&self, owner: &str, checksum: &Checksum) -> PathBuf {
        self.folder.join(hex::encode(Sha256::digest(format!("{owner}\n{}", checksum.sha256))))
    }
}

/// Those that were used last stay.
fn prune(folder: &Path, max_bytes: u64) {
    let facts = |entry: fs::DirEntry| entry.metadata().and_then(|it| Ok((it.modified()?, it.len(), entry.path()))).ok();
    let mut files: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().filter_map(facts).collect();
    files.sort();
    let mut bytes = 0;
    for (_, size, path) in files.into_iter().rev() {
        bytes += size;
        if bytes > max_bytes {
            let _ = fs::remove_file(path);
        }
    }
}
