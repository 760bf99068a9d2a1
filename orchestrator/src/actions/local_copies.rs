//! What `towline run` keeps of actions, since its store ends with it. Nothing depends on a write's success, and
//! several runs may use the folder at once.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use towline_protocol::source::is_sha;

use crate::credentials;

const UNUSED_LIFE: Duration = Duration::from_secs(90 * 24 * 60 * 60);

pub(super) struct LocalCopies(pub(super) PathBuf);

impl LocalCopies {
    pub(super) fn last_commit_of(&self, source: &str, git_ref: &str) -> Option<String> {
        fs::read_to_string(self.path(source, git_ref, "ref")).ok().filter(|sha| is_sha(sha))
    }

    pub(super) fn note_commit_of(&self, source: &str, git_ref: &str, sha: &str) {
        let _ = self.write(&self.path(source, git_ref, "ref"), sha.as_bytes());
    }

    /// The archive's file, and the hash that it should have.
    pub(super) fn find(&self, source: &str, sha: &str) -> Option<(PathBuf, String)> {
        let [archive, hash] = ["tar.gz", "sha256"].map(|extension| self.path(source, sha, extension));
        for file in [&archive, &hash] {
            let _ = File::open(file).ok()?.set_modified(SystemTime::now());
        }
        Some((archive, fs::read_to_string(hash).ok()?))
    }

    pub(super) fn keep(&self, source: &str, sha: &str, archive: &Path, sha256: &str) {
        let is_old = |file: &fs::DirEntry| {
            file.metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|used| used.elapsed().unwrap_or_default() > UNUSED_LIFE)
        };
        fs::read_dir(&self.0)
            .into_iter()
            .flatten()
            .flatten()
            .filter(is_old)
            .for_each(|it| drop(fs::remove_file(it.path())));
        let _ = File::open(archive)
            .and_then(|archive| self.write(&self.path(source, sha, "tar.gz"), archive))
            .and_then(|()| self.write(&self.path(source, sha, "sha256"), sha256.as_bytes()));
    }

    /// Whole or not at all.
    fn write(&self, path: &Path, mut content: impl io::Read) -> io::Result<()> {
        fs::create_dir_all(&self.0)?;
        let mut draft = tempfile::NamedTempFile::new_in(&self.0)?;
        io::copy(&mut content, draft.as_file_mut())?;
        Ok(draft.persist(path).map(drop)?)
    }

    fn path(&self, source: &str, name: &str, extension: &str) -> PathBuf {
        self.0.join(format!("{}.{extension}", credentials::hash(format!("{source}\n{name}"))))
    }
}
