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

/// The branch as its remote knows it, and the newest commit of it that a remote has. Without a remote, this is the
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
    // A new branch may follow the one that it began from, as which it must not run.
    let upstream =
        branch.as_ref().map(|branch| ask(&["for-each-ref", "--format=%(upstream:remoteref)", branch])).transpose()?;
    Ok((branch.filter(|branch| Some(branch) == upstream.as_ref()), sha))
}

fn seal(root: &Path, base: &str) -> anyhow::Result<(File, Checksum, Secret)> {
    let tracked = git(root, &["diff", "--name-only", "--no-renames", "-z", base, "--"])?;
    let new = git(root, &["ls-files", "-z", "--others", "--exclude-standard"])?;
    let (mut deleted, mut changed) = (Vec::new(), Vec::new());
    for name in [tracked, new].concat().split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let name = PathBuf::from(OsStr::from_bytes(name));
        let is_behind_link =
            name.ancestors().skip(1).any(|folder| !folder.as_os_str().is_empty() && root.join(folder).is_symlink());
        match root.join(&name).symlink_metadata() {
            Ok(there) if !there.is_dir() && !is_behind_link => changed.push(name),
            Ok(_) if root.join(&name).join(".git").exists() => {
                terminal::aside(&format!(
                    "{} is a repository of its own, and its changes are left out",
                    name.display()
                ));
            }
            _ => deleted.push(name),
        }
    }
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
