//! A task's checkout: on a branch of its own, perhaps prepared earlier, and with what an earlier job has left unpushed.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use towline_git::Git;
use towline_protocol::{
    runner::Fetched,
    source::{CheckoutOptions, Source},
    task::{PATCH_FILE, TaskSpec},
};

use super::Job;
use crate::archives::Archives;

/// Enough for `git log` and `git blame` to say something.
const DEPTH: u32 = 100;
/// The staged folder with the patch that the task goes on from.
const EARLIER: &str = "earlier";

impl Job<'_> {
    /// Where its changes go.
    pub(super) fn branch(&self) -> String {
        let earlier = self.dispatch.job.task.as_ref().and_then(|task| task.branch.clone());
        earlier.unwrap_or_else(|| self.dispatch.attempt.job_id.branch())
    }

    /// The one that its workspace began with.
    pub(super) fn earlier_patch(&self) -> anyhow::Result<Option<PathBuf>> {
        let file = self.shared.sandboxes.folder_of(self.dispatch).stage(EARLIER)?.join(PATCH_FILE);
        Ok(self.dispatch.job.task.as_ref().is_some_and(|task| task.patch.is_some()).then_some(file))
    }

    /// For a later task.
    pub(super) async fn prepare_worktree(&self, source: &Source, life: Duration) -> anyhow::Result<()> {
        let folder = self.shared.sandboxes.folder_of(self.dispatch).stage("worktree")?;
        self.shared.mirrors.check_out(source, &options(), &folder).await?;
        self.shared
            .sandboxes
            .worktrees
            .keep(self.dispatch.attempt.job_id, &folder, life)
            .context("cannot keep the worktree")
    }

    pub(super) async fn make_worktree(&self, source: &Source, task: &TaskSpec, folder: &Path) -> anyhow::Result<()> {
        match task.worktree {
            Some(id) if self.shared.sandboxes.worktrees.take(id, folder) => {}
            prepared => {
                if prepared.is_some() {
                    self.journal.say("The prepared worktree is gone, so a new one is made").await;
                }
                self.shared.mirrors.check_out(source, &options(), folder).await?;
            }
        }
        Git::at(folder).args(["checkout", "--quiet", "--no-track", "-B", &self.branch()]).output().await?;
        // So that the coding agent can compare with it and merge it, for which it has no credential.
        if let Some(base) = &task.base_branch
            && let Err(error) = self.shared.mirrors.add_branch(source, base, DEPTH, folder).await
        {
            self.journal.say(&format!("The worktree has no origin/{base}: {error:#}")).await;
        }
        let Some(patch) = &task.patch else { return Ok(()) };

        let (packed, unpacked) =
            (folder.with_extension("packed"), self.shared.sandboxes.folder_of(self.dispatch).stage(EARLIER)?);
        let archives = Archives::of(self.shared, self.dispatch)?;
        if archives.fetch(patch.id, &patch.checksum, &packed, None).await? != Fetched::Whole {
            bail!("the artifact {}, which has the earlier job's changes, is gone or damaged", patch.name);
        }
        let target = unpacked.clone();
        tokio::task::spawn_blocking(move || towline_archive::unpack(std::fs::File::open(packed)?, &target)).await??;
        let file = unpacked.join(PATCH_FILE);
        anyhow::ensure!(
            file.symlink_metadata().is_ok_and(|it| it.is_file()),
            "the artifact {} has no patch",
            patch.name
        );
        let applied = Git::at(folder).args(["apply", "--whitespace=nowarn", "--"]).args([file]).output().await;
        applied
            .map(drop)
            .with_context(|| format!("cannot apply the earlier job's changes, the artifact {}", patch.name))
    }
}

fn options() -> CheckoutOptions {
    CheckoutOptions { depth: DEPTH, ..CheckoutOptions::default() }
}
