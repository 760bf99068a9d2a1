//! The commit that a delivery has built. For a pull request that need not be its head.

use towline_git::{Merged, Result, Tip};
use towline_protocol::{Forge, api::PullRequests, one_line};

use super::{Code, Occurrence, Subject};

/// The beginning of the error of a run that cannot be built.
pub(crate) const CONFLICT: &str = "the pull request conflicts with its base";
const MAX_FILES_BYTES: usize = 1_000;

pub(super) struct Revision {
    /// It has been fetched.
    pub(super) tip: Tip,
    /// The pull request's head, where that is not `tip`.
    pub(super) head: Option<String>,
    /// The other parent, where Towline has made `tip`.
    pub(super) merged_into: Option<String>,
    /// Why there is no merge, so that `tip` is only the head.
    pub(super) conflict: Option<String>,
}

impl Revision {
    fn of(tip: Tip) -> Self {
        Self { tip, head: None, merged_into: None, conflict: None }
    }

    /// The commit that was pushed.
    pub(super) fn own(&self) -> &str {
        self.head.as_ref().unwrap_or(&self.tip.sha)
    }
}

impl Code<'_> {
    pub(super) async fn revision(&self, occurrence: &Occurrence) -> Result<Revision> {
        let tip = match occurrence.place() {
            (Some(git_ref), Some(sha)) => Tip { git_ref, sha: sha.to_owned() },
            (git_ref, _) => self.resolve(git_ref.as_deref()).await?,
        };
        let Subject::PullRequest { base, .. } = &occurrence.subject else {
            return self.fetch(tip).await.map(Revision::of);
        };
        if let Some(sha) = occurrence.merged_commit() {
            let merged = self.fetch(Tip { git_ref: base.clone(), sha: sha.to_ascii_lowercase() }).await?;
            return Ok(Revision { head: Some(tip.sha).filter(|head| *head != merged.sha), ..Revision::of(merged) });
        }
        let head = self.fetch(tip).await?;
        // One that was closed without a merge may still have something to clean up, and its base may be gone.
        if self.repo.settings.pull_requests == PullRequests::Head || occurrence.is_closed() {
            return Ok(Revision::of(head));
        }
        let base = self.fetch(self.resolve(Some(base)).await?).await?;
        if let Some(merge) = self.forges_merge(&base, &head).await {
            return Ok(Revision { head: Some(head.sha), ..Revision::of(merge) });
        }
        Ok(match self.mirror.merge(&base.sha, &head.sha).await? {
            Merged::Commit(sha) => Revision {
                tip: Tip { git_ref: head.git_ref, sha },
                head: Some(head.sha),
                merged_into: Some(base.sha),
                conflict: None,
            },
            Merged::Conflict(files) => {
                let files = if files.is_empty() { "all its history".to_owned() } else { files.join(", ") };
                let (branch, files) =
                    (base.git_ref.trim_start_matches("refs/heads/"), one_line(&files, MAX_FILES_BYTES));
                let conflict = format!("{CONFLICT} {branch}, in {files}; merge that into it, or rebase it");
                Revision { conflict: Some(conflict), ..Revision::of(head) }
            }
        })
    }

    /// GitHub makes its own in the background, so that may be missing or of earlier commits.
    async fn forges_merge(&self, base: &Tip, head: &Tip) -> Option<Tip> {
        self.repo.forge().filter(|forge| *forge == Forge::Github)?;
        let merge = self.fetch(self.resolve(Some(&head.git_ref)).await.ok()?).await.ok()?;
        let parents = self.mirror.git().args(["rev-parse", &format!("{}^@", merge.sha)]).text().await.ok()?;
        parents.lines().eq([&base.sha, &head.sha]).then_some(merge)
    }
}
