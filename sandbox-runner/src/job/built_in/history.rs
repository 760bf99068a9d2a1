//! What a coding agent has done in git, which the workspace's files do not show.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

const MAX_COMMITS: &str = "--max-count=1000";

#[derive(Default)]
pub(super) struct History {
    /// Those that it has made or merged, newest first, each with its subject.
    pub(super) commits: Vec<(String, String)>,
    /// The subjects of those that only another branch, a tag or the stash has.
    pub(super) elsewhere: Vec<String>,
    /// The files that it has added, which may be ignored ones.
    pub(super) added: Vec<PathBuf>,
    /// Each submodule that it has moved, with its commit. That is all zeros for one that is gone.
    pub(super) submodules: Vec<(String, String)>,
}

impl History {
    /// Since the commit `base`. Where there is no git, it has done nothing in git.
    pub(super) fn of(root: &Path, base: &str) -> Self {
        let git = |arguments: &[&str]| {
            let mut git = Command::new("git");
            git.args(["-c", "core.fsmonitor=false", "-c", "log.showSignature=false", "--git-dir=.git"]).args(arguments);
            git.current_dir(root).stdin(Stdio::null()).output().map(|it| it.stdout).unwrap_or_default()
        };
        let log = |range: &[&str]| {
            let log =
                git(&[&["log", "--ignore-missing", MAX_COMMITS, "--format=%H %<(200,trunc)%s"], range, &["--"]]
                    .concat());
            let commit =
                |line: &str| line.split_once(' ').map(|(sha, subject)| (sha.to_owned(), subject.trim().to_owned()));
            String::from_utf8_lossy(&log).lines().filter_map(commit).collect::<Vec<_>>()
        };
        // A merge that it has resolved and not committed counts too.
        let own = ["HEAD", "MERGE_HEAD"];
        let elsewhere = log(&[&["--branches", "--tags", "refs/stash", "--not", "--remotes", base], &own[..]].concat());
        let mut history = Self {
            commits: log(&[&own[..], &["--not", base]].concat()),
            elsewhere: elsewhere.into_iter().map(|(_, subject)| subject).collect(),
            ..Self::default()
        };
        let staged =
            git(&["diff-index", "--cached", "--raw", "-z", "--no-renames", "--ignore-submodules=none", base, "--"]);
        let mut fields = staged.split(|byte| *byte == 0);
        while let Some((facts, path)) = fields.next().zip(fields.next()) {
            match String::from_utf8_lossy(facts).split(' ').collect::<Vec<_>>()[..] {
                [_, "160000", _, sha, "A" | "M"] | [":160000", _, _, sha, "D"] => {
                    history.submodules.push((String::from_utf8_lossy(path).into_owned(), sha.to_owned()));
                }
                [.., "A"] => history.added.push(OsStr::from_bytes(path).into()),
                _ => {}
            }
        }
        history
    }
}
