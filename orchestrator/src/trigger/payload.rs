//! Fills the keys that GitHub's payloads have, and that another forge or a poll has left out, from git.

use serde_json::{Value as Json, json};
use towline_git::Tip;

use super::{Code, Occurrence, Subject, revision::Revision};

const MAX_COMMITS: &str = "--max-count=100";
const MAX_MESSAGE_BYTES: usize = 5_000;

impl Code<'_> {
    /// What git cannot tell stays out.
    pub(super) async fn complete(&self, occurrence: &Occurrence, revision: &Revision) -> Occurrence {
        let (mut payload, sha) = (Json::Object(occurrence.payload.clone()), revision.own());
        match &occurrence.subject {
            Subject::Push { git_ref, before, .. } => {
                if payload["head_commit"].is_null() {
                    payload["head_commit"] = self.commits(&["--max-count=1", sha]).await.pop().into();
                }
                let mut forced = false;
                if let Some(before) = before.clone().filter(|_| payload["forced"].is_null())
                    && let Ok(before) = self.fetch(Tip { git_ref: git_ref.clone(), sha: before }).await
                {
                    let is_ancestor = self.mirror.git().args(["merge-base", "--is-ancestor", &before.sha, sha]);
                    forced = is_ancestor.answer().await.is_ok_and(|(is_ancestor, _)| !is_ancestor);
                    if payload["commits"].is_null() {
                        payload["commits"] = self.commits(&[MAX_COMMITS, sha, "--not", &before.sha]).await.into();
                    }
                }
                fill(&mut payload, "forced", forced.into());
                fill(&mut payload, "commits", json!([]));
            }
            Subject::PullRequest { .. } => self.complete_pull(&mut payload["pull_request"], occurrence, revision).await,
            _ => {}
        }
        Occurrence { payload: payload.as_object().cloned().unwrap_or_default(), ..occurrence.clone() }
    }

    async fn complete_pull(&self, pull: &mut Json, occurrence: &Occurrence, revision: &Revision) {
        let is_merge = revision.head.is_some();
        if is_merge {
            pull["merge_commit_sha"] = revision.tip.sha.as_str().into();
        }
        // Gitea gives a merged one the base as the merge has left it, so that a diff with that would be empty.
        let is_stale = occurrence.merged_commit().is_some() && pull["merge_base"].is_string();
        if pull["base"]["sha"].is_string() && !is_stale && !pull["commits"].is_null() {
            return;
        }
        let Ok(Some(base)) = self.start_of(occurrence, revision).await else { return };
        if is_stale || !pull["base"]["sha"].is_string() {
            pull["base"]["sha"] = base.as_str().into();
        }
        let count = self.mirror.git().args(["rev-list", "--count", revision.own(), "--not", &base]).text().await;
        fill(pull, "commits", count.ok().and_then(|count| count.parse::<u64>().ok()).into());
    }

    /// The oldest first.
    async fn commits(&self, range: &[&str]) -> Vec<Json> {
        let log = self.mirror.git().args(["log", "-z", "--reverse", "--format=%H%n%cI%n%an%n%ae%n%cn%n%ce%n%B"]);
        let commit = |entry: &str| {
            let [id, time, author, author_email, committer, committer_email, message] =
                entry.splitn(7, '\n').collect::<Vec<_>>().try_into().ok()?;
            Some(json!({
                "id": id,
                "message": towline_protocol::clip(message.trim_end(), MAX_MESSAGE_BYTES),
                "timestamp": time,
                "url": self.repo.page_of_commit(id),
                "author": {"name": author, "email": author_email},
                "committer": {"name": committer, "email": committer_email},
            }))
        };
        log.args(range).args(["--"]).text().await.unwrap_or_default().split('\0').filter_map(commit).collect()
    }
}

fn fill(object: &mut Json, key: &str, value: Json) {
    if object[key].is_null() {
        object[key] = value;
    }
}
