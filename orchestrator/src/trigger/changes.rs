//! Which files a push or a pull request changes. Git is asked, since a payload's lists are cut short.

use towline_git::{Error, Result, Tip};

use super::{Code, Subject};

impl Code<'_> {
    /// `None` where the range is not known. `sha` has been fetched.
    pub(super) async fn changed_files(&self, subject: &Subject, sha: &str) -> Result<Option<Vec<String>>> {
        let (before, base) = match subject {
            Subject::Push { git_ref, .. } if git_ref.starts_with("refs/tags/") => return Ok(None),
            Subject::Push { git_ref, before: Some(before), .. } => {
                (Some(Tip { git_ref: git_ref.clone(), sha: before.clone() }), None)
            }
            Subject::PullRequest { base, .. } => (None, Some(base.as_str())),
            // A new branch is compared with the default one.
            _ => (None, None),
        };
        let is_push = before.is_some();
        let other = async {
            self.fetch(match before {
                Some(before) => before,
                None => self.resolve(base).await?,
            })
            .await
        };
        let other = match other.await {
            Ok(other) => other.sha,
            Err(Error::Missing(_)) => return Ok(None),
            Err(error) => return Err(error),
        };
        let Ok(fork_point) = self.mirror.git().args(["merge-base", &other, sha]).text().await else { return Ok(None) };
        if fork_point == sha && !is_push {
            // It is a part of the other branch already, and where it began can no longer be told.
            return Ok(None);
        }
        // A forced push also changes what it takes away.
        let starts = std::iter::once(&fork_point).chain(Some(&other).filter(|&other| is_push && *other != fork_point));
        let mut files = Vec::new();
        for start in starts {
            let diff = self.mirror.git().args(["diff-tree", "-r", "-z", "--name-only", "--no-renames", start, sha]);
            let Ok(names) = diff.text().await else { return Ok(None) };
            files.extend(names.split_terminator('\0').map(str::to_owned));
        }
        Ok(Some(files))
    }
}
