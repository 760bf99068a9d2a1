//! Which files a push or a pull request changes. Git is asked, since a payload's lists are cut short.

use towline_git::{Error, Result, Tip};

use super::{Code, Occurrence, Subject, revision::Revision};

impl Code<'_> {
    /// The commit that it is compared with, which is fetched. `None` where that is not known.
    pub(super) async fn start_of(&self, occurrence: &Occurrence, revision: &Revision) -> Result<Option<String>> {
        let start = async {
            let tip = match (&occurrence.subject, occurrence.merged_commit()) {
                (Subject::Push { git_ref, before: Some(before), .. }, _) => {
                    Tip { git_ref: git_ref.clone(), sha: before.clone() }
                }
                (Subject::PullRequest { base, sha, .. }, Some(merged)) => {
                    self.fetch(Tip { git_ref: occurrence.lane(), sha: sha.clone() }).await?;
                    // After a fast-forward, only the forge knows where the base stood.
                    let told =
                        ["/merge_base", "/base/sha"].into_iter().find_map(|it| occurrence.text("pull_request", it));
                    let sha = match revision.head {
                        Some(_) => self.before_merge(merged, sha).await,
                        None => told.map(str::to_owned),
                    };
                    Tip { git_ref: base.clone(), sha: sha.unwrap_or_default() }
                }
                (Subject::PullRequest { base, .. }, None) => match revision.merged_into.clone() {
                    Some(sha) => Tip { git_ref: base.clone(), sha },
                    None => self.resolve(Some(base)).await?,
                },
                // A new branch is compared with the default one.
                _ => self.resolve(None).await?,
            };
            self.fetch(tip).await
        };
        match start.await {
            Err(Error::Missing(_)) => Ok(None),
            start => Ok(Some(start?.sha)),
        }
    }

    /// Where the base stood. A rebase has put a copy of each of the head's commits on it.
    async fn before_merge(&self, merged: &str, head: &str) -> Option<String> {
        let log = || self.mirror.git().args(["log", "--max-count=1000", "--format=%H %at %ae %s"]);
        let own = log().args([head, "--not", merged, "--"]).text().await.ok()?;
        // Not the newest, whose copy is `merged` itself.
        let mut own = own.lines().skip(1).filter_map(|line| Some(line.split_once(' ')?.1));
        let earlier = log().args(["--first-parent", "--skip=1", merged, "--"]).text().await.ok()?;
        let mut earlier = earlier.lines().filter_map(|line| line.split_once(' '));
        earlier.find(|(_, facts)| !own.any(|own| own == *facts)).map(|(sha, _)| sha.to_owned())
    }

    /// `None` where the range is not known.
    pub(super) async fn changed_files(
        &self,
        occurrence: &Occurrence,
        revision: &Revision,
    ) -> Result<Option<Vec<String>>> {
        let is_push = match &occurrence.subject {
            Subject::Push { git_ref, .. } if git_ref.starts_with("refs/tags/") => return Ok(None),
            subject => matches!(subject, Subject::Push { before: Some(_), .. }),
        };
        let Some(other) = self.start_of(occurrence, revision).await? else { return Ok(None) };
        let sha = revision.own();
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
