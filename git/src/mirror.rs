//! A bare copy of a remote, which only ever is a cache. It is written under a lock of the OS, and read without.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use tokio::task::spawn_blocking;
use towline_protocol::source::{is_ref_name, is_sha};
use walkdir::WalkDir;

use crate::{Error, Git, Remote, Result};

const ALL_REFS: [&str; 2] = ["+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"];
/// How git speaks of a repository that a crash or a full disk has broken.
const SIGNS_OF_DAMAGE: &[&str] =
    &["corrupt", "is empty", "bad object", "bad config", "not a git repository", "unresolved deltas"];

pub struct Mirror {
    path: PathBuf,
}

impl Mirror {
    /// `folder` is absolute. Nothing is made before the first fetch.
    pub fn new(folder: &Path, name: &str) -> Self {
        Self { path: folder.join(format!("{name}.git")) }
    }

    /// Deletes the mirrors in `folder` that are `unwanted`, by their names and the time since their last use.
    pub fn prune(folder: &Path, unwanted: impl Fn(&str, Duration) -> bool) {
        for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".lock"))
                && let Ok(lock) = File::open(&path)
                && let Ok(used) = lock.metadata().and_then(|lock| lock.modified())
                && unwanted(name, used.elapsed().unwrap_or_default())
                && lock.try_lock().is_ok()
                && remove(&Self::new(folder, name).path).is_ok()
            {
                let _ = fs::remove_file(&path);
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn git(&self) -> Git {
        Git::at(&self.path)
    }

    /// Fetches the object `sha` unless it is here, and returns the commit that it is or tags. `git_ref` is where
    /// to look for it at a host that gives out only the tips of refs.
    pub async fn fetch_commit(&self, remote: &Remote, sha: &str, git_ref: &str) -> Result<String> {
        let missing = || Error::Missing(format!("{} has no commit {sha}", remote.address));
        if !is_sha(sha) {
            return Err(missing());
        }
        if let Some(commit) = self.whole_commit(sha).await {
            let _ = File::open(self.lock_path()).and_then(|lock| lock.set_modified(SystemTime::now()));
            return Ok(commit);
        }
        let lock = self.lock().await?;
        if let Some(commit) = self.whole_commit(sha).await {
            return Ok(commit);
        }
        // At most 256 refs, which keep recent commits from being pruned and tell the host what is here.
        if self.fetch(&lock, remote, sha, &[&format!("+{sha}:refs/towline/{}", &sha[..2])]).await.is_err() {
            let number =
                git_ref.strip_prefix("refs/pull/").and_then(|rest| rest.split('/').next()?.parse::<u64>().ok());
            let of_pull = |number| {
                ["pull", "merge-requests"].map(|kind| format!("+refs/{kind}/{number}/*:refs/{kind}/{number}/*"))
            };
            let of_pull: Vec<_> = number.into_iter().flat_map(of_pull).collect();
            let refspecs: Vec<_> = ALL_REFS.into_iter().chain(of_pull.iter().map(String::as_str)).collect();
            self.fetch(&lock, remote, sha, &refspecs).await?;
        }
        self.whole_commit(sha).await.ok_or_else(missing)
    }

    /// Brings every branch and tag up to date. `sha` is any object's name, for the kind of its hash.
    pub async fn fetch_all(&self, remote: &Remote, sha: &str) -> Result<()> {
        self.fetch(&self.lock().await?, remote, sha, &ALL_REFS).await
    }

    /// Tells whether the mirror has, or could get, `tag` as a name for `commit`.
    pub async fn fetch_tag(&self, remote: &Remote, tag: &str, commit: &str) -> bool {
        let is_here = async || self.whole_commit(tag).await.is_some_and(|tagged| tagged == commit);
        let fetch = async || self.fetch(&self.lock().await?, remote, commit, &[&format!("+{tag}:{tag}")]).await;
        is_ref_name(tag) && (is_here().await || (fetch().await.is_ok() && is_here().await))
    }

    /// A fetch that was killed can leave a commit without its files.
    async fn whole_commit(&self, name: &str) -> Option<String> {
        let name = format!("{name}^{{commit}}");
        let commit = self.git().args(["rev-parse", "--verify", "--quiet", &name]).text().await.ok()?;
        let check = self.git().args(["rev-list", "--quiet", "--objects", &commit, "--not", "--all"]);
        check.output().await.ok().map(|_| commit)
    }

    /// For a mirror that a reader has found damaged. Tells whether `error` says so, and a new try may help.
    pub async fn discard_if_damaged(&self, error: &Error) -> bool {
        is_damage(error) && self.lock().await.is_ok_and(|_lock| remove(&self.path).is_ok())
    }

    async fn fetch(&self, lock: &File, remote: &Remote, sha: &str, refspecs: &[&str]) -> Result<()> {
        let command = |address: &str| {
            let git = remote.git(&self.path).holding(lock.try_clone().map_err(|error| self.unusable(&error))?);
            Ok(git.args(["--git-dir=."]).fetch().args(["--prune", "--", address]).args(refspecs))
        };
        let once = async || {
            self.prepare(sha).await?;
            remote.run(command).await
        };
        let result = match once().await {
            Err(error) if is_damage(&error) && remove(&self.path).is_ok() => once().await,
            other => other,
        };
        result.map(drop).map_err(|error| remote.explain(&error))
    }

    /// Under the lock, so whatever git's own locks are left are those of a git that was killed.
    async fn prepare(&self, sha: &str) -> Result<()> {
        if self.path.exists() {
            let path = self.path.clone();
            let _ = spawn_blocking(move || remove_leftovers(&path)).await;
            return Ok(());
        }
        let draft = self.path.with_extension("new");
        remove(&draft).map_err(|error| self.unusable(&error))?;
        Git::init(sha).args(["--bare"]).args([&draft]).output().await?;
        fs::rename(&draft, &self.path).map_err(|error| self.unusable(&error))
    }

    pub(crate) async fn lock(&self) -> Result<File> {
        let path = self.lock_path();
        let locked = spawn_blocking(move || {
            path.parent().map(fs::create_dir_all).transpose()?;
            let lock = File::create(&path)?;
            lock.lock().map(|()| lock)
        });
        locked.await.unwrap_or_else(|error| Err(error.into())).map_err(|error| self.unusable(&error))
    }

    fn lock_path(&self) -> PathBuf {
        self.path.with_extension("lock")
    }

    fn unusable(&self, error: &io::Error) -> Error {
        Error::Failed(format!("cannot use the mirror `{}`: {error}", self.path.display()))
    }
}

fn is_damage(error: &Error) -> bool {
    // What the host says of its own copy is no reason to delete this one.
    let complaint = error.to_string();
    let own = complaint.split("remote:").next().unwrap_or_default();
    // Nor is a word in an address or in the name of a ref.
    let own = own.split(' ').filter(|word| !word.contains(['/', '\'', '@'])).collect::<Vec<_>>().join(" ");
    SIGNS_OF_DAMAGE.iter().any(|sign| own.contains(sign))
}

fn remove(folder: &Path) -> io::Result<()> {
    fs::remove_dir_all(folder)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn remove_leftovers(mirror: &Path) {
    let is_loose_objects = |entry: &walkdir::DirEntry| {
        entry.depth() == 2 && entry.file_name().len() == 2 && entry.path().starts_with(mirror.join("objects"))
    };
    for entry in WalkDir::new(mirror).into_iter().filter_entry(|entry| !is_loose_objects(entry)).flatten() {
        let is_half_pack = entry.file_name().as_encoded_bytes().starts_with(b"tmp_")
            && entry.path().starts_with(mirror.join("objects"));
        if is_half_pack || entry.path().extension().is_some_and(|extension| extension == "lock") {
            let _ = fs::remove_file(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_git_says_of_the_mirror_itself_is_damage() {
        let is = |complaint: &str| is_damage(&Error::Failed(complaint.to_owned()));
        assert!(is("error: object file objects/ab/cd is empty") && is("not a git repository: '.'"));
        assert!(!is("unable to access 'http://a.test/anti-corruption/': 503") && !is("remote: corrupt pack"));
    }
}
