//! What `submit --working-tree` sends: all that differs from the last commit that has been pushed.

use std::{
    ffi::OsStr,
    fs::File,
    io::Seek,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use towline_archive::Summing;
use towline_protocol::{
    Secret,
    api::NewRun,
    archive::{Checksum, MAX_OVERLAY_BYTES, Overlay},
    human_size,
};

use crate::{
    client::Client,
    failure::Failure,
    terminal,
    working_tree::{WorkingTree, git},
};

/// Uploads the changes, and makes `request` a run of them.
pub(crate) async fn add_to(request: NewRun, tree: &WorkingTree, client: &Client) -> Result<NewRun, Failure> {
    let prepare = || {
        ensure!(tree.is_repository, "--working-tree needs a git repository");
        let (git_ref, sha) = base(tree)?;
        let sealed = seal(&tree.root, &sha)?;
        Ok((git_ref, sha, sealed))
    };
    let (git_ref, sha, (file, checksum, key)) = prepare().map_err(|error| Failure::Usage(format!("{error:#}")))?;
    let id = client.for_uploads()?.upload_overlay(file, &checksum).await?.id;
    let overlay = Some(Overlay { id, checksum, key });
    Ok(NewRun { git_ref: request.git_ref.or(git_ref), sha: Some(sha), overlay, ..request })
}

/// The branch if it has been pushed, and the newest commit of it that a remote has. Without a remote, this is the
/// repository that the fleet reads.
fn base(tree: &WorkingTree) -> anyhow::Result<(Option<String>, String)> {
    let ask = |arguments: &[&str]| git(&tree.root, arguments).map(|it| String::from_utf8_lossy(&it).trim().to_owned());
    let (branch, head) = tree.head();
    let head = head.context("the repository has no commit yet")?;
    if ask(&["remote"])?.is_empty() {
        return Ok((branch, head));
    }
    let unpushed = ask(&["rev-list", "--first-parent", "HEAD", "--not", "--remotes"])?;
    let sha = match unpushed.lines().last() {
        Some(oldest) => {
            ask(&["rev-parse", "--verify", &format!("{oldest}^")]).context("none of its commits has been pushed")?
        }
        None => head,
    };
    let pattern = |branch: &String| format!("refs/remotes/*/{}", branch.trim_start_matches("refs/heads/"));
    let is_pushed = |branch: &String| ask(&["for-each-ref", &pattern(branch)]).is_ok_and(|refs| !refs.is_empty());
    Ok((branch.filter(is_pushed), sha))
}

/// The names that are deleted, and those that are changed or new.
fn changes(root: &Path, base: &str) -> anyhow::Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let names = |arguments: &[&str]| -> anyhow::Result<Vec<_>> {
        let listing = git(root, arguments)?;
        let names = listing.split(|&byte| byte == 0).filter(|name| !name.is_empty());
        Ok(names.map(|name| PathBuf::from(OsStr::from_bytes(name))).collect())
    };
    // By git's word and not the disk's: a file that is no longer tracked may be ignored, and hold secrets.
    let differing = |filter| names(&["diff", "--name-only", "--no-renames", "-z", filter, base, "--"]);
    let mut changed =
        [differing("--diff-filter=d")?, names(&["ls-files", "-z", "--others", "--exclude-standard"])?].concat();
    for name in changed.extract_if(.., |name| root.join(name).symlink_metadata().is_ok_and(|there| there.is_dir())) {
        terminal::aside(&format!("{} is a repository of its own, and its changes are left out", name.display()));
    }
    Ok((differing("--diff-filter=D")?, changed))
}

fn seal(root: &Path, base: &str) -> anyhow::Result<(File, Checksum, Secret)> {
    let (deleted, changed) = changes(root, base)?;
    let mut file = tempfile::tempfile()?;
    let mut sum = Summing::new(&mut file);
    let key = towline_archive::overlay::write(root, &deleted, &changed, tempfile::tempfile()?, &mut sum)?;
    let (checksum, most) = (sum.checksum(), human_size(MAX_OVERLAY_BYTES));
    ensure!(
        checksum.size <= MAX_OVERLAY_BYTES,
        "the changes are larger than {most}; `git status` shows what is not ignored"
    );
    terminal::aside(&format!("{} changed or new and {} deleted on top of {base}", changed.len(), deleted.len()));
    file.rewind()?;
    Ok((file, checksum, key))
}
