//! What a coding agent has done in git, which the workspace's files do not show.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use towline_protocol::source::is_sha;

use crate::job::survey::Index;

const MAX_COMMITS: &str = "--max-count=1000";
/// A merge that it has resolved and not committed counts too.
const OWN: [&str; 2] = ["HEAD", "MERGE_HEAD"];

#[derive(Default)]
pub(super) struct History {
    /// Those that it has made or merged, newest first, each with its subject.
    pub(super) commits: Vec<(String, String)>,
    /// What does not arrive as it may have meant it.
    pub(super) remarks: Vec<String>,
    /// Why the files are no result.
    pub(super) unfinished: Option<String>,
    pub(super) index: Index,
    /// Each submodule that it has moved, with its commit. That is all zeros for one that is gone.
    pub(super) submodules: Vec<(String, String)>,
}

struct Repository<'a>(&'a Path);

impl History {
    /// Since the commit `base`. Where there is no git, it has done nothing in git.
    pub(super) fn of(root: &Path, base: &str) -> Self {
        let git = Repository(root);
        let commits = git.log(&[&OWN[..], &["--not", base]].concat());
        let has_head = !git.log(&["--max-count=1", "HEAD"]).is_empty();
        let missing = if has_head { git.log(&[&[base, "--not"], &OWN[..]].concat()) } else { Vec::new() };
        // A commit that was rebased or picked has kept its subject.
        let is_lost = |(_, subject): &&(String, String)| commits.iter().all(|(_, own)| own != subject);
        let elsewhere = git.elsewhere(base);
        let elsewhere = elsewhere
            .iter()
            .filter(is_lost)
            .map(|(_, subject)| format!("The commit `{subject}` is not handed in, since HEAD does not have it"));
        let undone = missing.iter().filter(is_lost).map(|(_, subject)| {
            format!("HEAD no longer has the commit `{subject}`, which the task began with, so the changes may undo it")
        });
        let remarks = elsewhere.chain(undone).collect();
        let mut history = Self { commits, remarks, unfinished: git.unfinished(), ..Self::default() };
        history.read_index(&git, base, has_head && missing.is_empty());
        history
    }

    /// Unless HEAD `has_base`, the index also lacks files that were never removed.
    fn read_index(&mut self, git: &Repository<'_>, base: &str, has_base: bool) {
        let staged =
            git.run(&["diff-index", "--cached", "--raw", "-z", "--no-renames", "--ignore-submodules=none", base, "--"]);
        let mut fields = staged.split(|byte| *byte == 0);
        while let Some((facts, name)) = fields.next().zip(fields.next()) {
            let (facts, path) = (String::from_utf8_lossy(facts), PathBuf::from(OsStr::from_bytes(name)));
            let facts: Vec<_> = facts.split(' ').collect();
            match facts[..] {
                [":100644" | ":000000", "100755", ..] => git.set_mode(&path, 0o755),
                [":100755", "100644", ..] => git.set_mode(&path, 0o644),
                _ => {}
            }
            match facts[..] {
                [_, "160000", _, sha, "A" | "M"] | [":160000", _, _, sha, "D"] => {
                    self.submodules.push((path.to_string_lossy().into_owned(), sha.to_owned()));
                }
                [.., "A"] => self.index.added.push(path),
                [.., "D"] if has_base => self.index.removed.extend([path]),
                _ => {}
            }
        }
        let listed = git.run(&["ls-files", "-t", "-z"]);
        let skipped = listed.split(|byte| *byte == 0).filter_map(|entry| entry.strip_prefix(b"S "));
        self.index.skipped = skipped.map(|name| OsStr::from_bytes(name).into()).collect();
    }
}

impl Repository<'_> {
    fn run(&self, arguments: &[&str]) -> Vec<u8> {
        let mut git = Command::new("git");
        git.args(["-c", "core.fsmonitor=false", "-c", "log.showSignature=false", "--git-dir=.git"]).args(arguments);
        git.current_dir(self.0).stdin(Stdio::null()).output().map(|it| it.stdout).unwrap_or_default()
    }

    fn text(&self, arguments: &[&str]) -> String {
        String::from_utf8_lossy(&self.run(arguments)).into_owned()
    }

    fn log(&self, range: &[&str]) -> Vec<(String, String)> {
        let log = [&["log", "--ignore-missing", MAX_COMMITS, "--format=%H %<(200,trunc)%s"], range, &["--"]].concat();
        let commit =
            |line: &str| line.split_once(' ').map(|(sha, subject)| (sha.to_owned(), subject.trim().to_owned()));
        self.text(&log).lines().filter_map(commit).collect()
    }

    /// The commits that only another branch, a tag or the stash has, or that a detached HEAD has left.
    fn elsewhere(&self, base: &str) -> Vec<(String, String)> {
        let moves = self.text(&["reflog", MAX_COMMITS, "--format=%gs"]);
        let left = moves.lines().filter_map(|line| line.strip_prefix("checkout: moving from ")?.split(' ').next());
        let mut range = vec!["--branches", "--tags", "refs/stash"];
        range.extend(left.filter(|name| is_sha(name)).chain(["--not", "--remotes", base]).chain(OWN));
        self.log(&range)
    }

    fn unfinished(&self) -> Option<String> {
        let unmerged = self.run(&["diff-index", "--cached", "--name-only", "--diff-filter=U", "-z", "HEAD", "--"]);
        // One that it has mended and not added is done.
        let has_markers = |name: &&OsStr| {
            !self.run(&["grep", "--no-index", "-l", "^<<<<<<< ", "--", &name.to_string_lossy()]).is_empty()
        };
        let mut names = unmerged.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(OsStr::from_bytes);
        let is_rebasing = ["rebase-merge", "rebase-apply"].iter().any(|name| self.0.join(".git").join(name).exists());
        match names.find(has_markers) {
            Some(name) => Some(format!("the coding agent has left a conflict in {} unresolved", name.display())),
            None => is_rebasing.then(|| "the coding agent has left a rebase unfinished".to_owned()),
        }
    }

    /// As `git update-index --chmod` has set it, without touching the file.
    fn set_mode(&self, name: &Path, mode: u32) {
        let path = self.0.join(name);
        // Not through a link, which may lead to a file that only the runner may change.
        let is_own = self.0.canonicalize().is_ok_and(|root| path.canonicalize().is_ok_and(|it| it == root.join(name)));
        if is_own && path.is_file() {
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(mode));
        }
    }
}
