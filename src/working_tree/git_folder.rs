//! The `.git` that `towline run` gives its jobs. It is made anew, so that it has none of the user's settings, hooks or
//! credentials, and refers to nothing outside the workspace.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, ensure};
use towline_protocol::api::NewRun;

use super::{Facts, git, side_by_side};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum History {
    /// As `actions/checkout` gives by default.
    LastCommit,
    /// With all branches and tags.
    Whole,
}

impl History {
    pub(crate) fn needed_by(request: &NewRun) -> Self {
        let text = serde_json::json!([request.workflow, request.compiled]).to_string();
        if text.contains("fetch-depth") || text.contains("fetch-tags") { Self::Whole } else { Self::LastCommit }
    }
}

pub(super) fn make(root: &Path, facts: &Facts, history: History, folder: &Path) -> anyhow::Result<()> {
    let Facts { git_ref, sha, origin } = facts;
    for inner in ["objects/pack", "refs/heads", "refs/tags", "hooks", "info"] {
        fs::create_dir_all(folder.join(inner))?;
    }
    let head = match (git_ref, sha) {
        (None, Some(sha)) => sha.clone(),
        _ => format!("ref: {}", git_ref.as_deref().unwrap_or("refs/heads/main")),
    };
    fs::write(folder.join("HEAD"), format!("{head}\n"))?;
    fs::write(folder.join("config"), config(origin.as_deref(), sha.as_deref()))?;
    let Some(sha) = sha else { return Ok(()) };
    let (index, commits) = side_by_side(
        || write_index(root, sha, folder),
        || copy_commits(root, (git_ref.as_deref(), sha), history, folder),
    );
    index.and(commits)
}

fn config(origin: Option<&str>, sha: Option<&str>) -> String {
    let mut config = match sha.map(str::len) {
        Some(64) => "[core]\n\trepositoryformatversion = 1\n[extensions]\n\tobjectformat = sha256\n".to_owned(),
        _ => "[core]\n\trepositoryformatversion = 0\n".to_owned(),
    };
    if let Some(address) = origin {
        let address = address.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        config +=
            &format!("[remote \"origin\"]\n\turl = \"{address}\"\n\tfetch = +refs/heads/*:refs/remotes/origin/*\n");
    }
    config
}

/// Of the commit, so that what is not committed shows as a change.
fn write_index(root: &Path, sha: &str, folder: &Path) -> anyhow::Result<()> {
    let mut command = Command::new("git");
    command.current_dir(root).env("GIT_INDEX_FILE", folder.join("index"));
    for setting in ["core.splitIndex", "core.sparseCheckout", "core.fsmonitor", "core.untrackedCache"] {
        command.args(["-c", &format!("{setting}=false")]);
    }
    finish(command.args(["-c", "core.hooksPath=/dev/null", "read-tree", sha]), "")
}

fn copy_commits(
    root: &Path,
    (git_ref, sha): (Option<&str>, &str),
    history: History,
    folder: &Path,
) -> anyhow::Result<()> {
    let (mut refs, shallow) = match history {
        History::LastCommit => (String::new(), format!("{sha}\n")),
        History::Whole => {
            let refs = git(root, &["for-each-ref", "--format=%(objectname) %(refname)", "refs/tags", "refs/remotes"])?;
            let own_shallow = String::from_utf8(git(root, &["rev-parse", "--git-path", "shallow"])?)?;
            let shallow = fs::read_to_string(root.join(own_shallow.trim_end())).unwrap_or_default();
            (String::from_utf8_lossy(&refs).into_owned(), shallow)
        }
    };
    refs.extend(git_ref.map(|name| format!("{sha} {name}\n")));
    fs::write(folder.join("packed-refs"), &refs)?;
    if !shallow.is_empty() {
        fs::write(folder.join("shallow"), &shallow)?;
    }
    let tips = refs.lines().filter_map(|line| line.split(' ').next()).chain([sha]).map(|tip| format!("{tip}\n"));
    let wanted: String = shallow.lines().map(|commit| format!("--shallow {commit}\n")).chain(tips).collect();

    // Not straight to a file, which git would first write into the user's repository.
    let mut packing = Command::new("git");
    packing.current_dir(root).args(["pack-objects", "--quiet", "--revs", "--window=0", "--compression=1", "--stdout"]);
    let pack = folder.join("objects/pack/pack-1.pack");
    finish(packing.stdout(fs::File::create(&pack)?), &wanted)?;
    let format = if sha.len() == 64 { "--object-format=sha256" } else { "--object-format=sha1" };
    finish(Command::new("git").current_dir(root).args(["index-pack", format]).arg(pack).stdout(Stdio::null()), "")
}

fn finish(command: &mut Command, input: &str) -> anyhow::Result<()> {
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().context("cannot start git")?;
    // Where it has ended early, its status says why.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "git failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
