//! A repository's commits, read from the orchestrator's own mirror.

use std::time::Duration;

use serde_json::{Map, Value as Json, json};
use towline_git::{Address, Error, Listed, Merged, Mirror, Remote, Result, Tip};
use towline_protocol::{human_duration, one_line, spec::MAX_NAME_BYTES};
use towline_workflow::Launch;

use crate::{Shared, repo::Repo, store::Origin};

const MAX_SQUASH_CANDIDATES: usize = 20;
/// Enough for the first fetch of a large repository. A host that only stalls is given up much sooner.
const TIME_LIMIT: Duration = Duration::from_secs(60 * 60);

pub(crate) struct Code<'a> {
    pub(crate) repo: &'a Repo,
    pub(super) remote: Remote,
    pub(super) mirror: Mirror,
}

impl<'a> Code<'a> {
    pub(crate) async fn of(shared: &Shared, repo: &'a Repo) -> Result<Self> {
        let address = Address::parse(&repo.settings.url).map_err(Error::Failed)?;
        let credential = shared.tokens.credential(&shared.outbound, repo).await.map_err(Error::Failed)?;
        Ok(Self {
            repo,
            remote: Remote::new(address, credential),
            mirror: Mirror::new(&shared.mirrors, &repo.id.to_string()),
        })
    }

    /// Where `name` stands at the host now; without it, the default branch.
    pub(crate) async fn resolve(&self, name: Option<&str>) -> Result<Tip> {
        // In a clone that somebody works in, HEAD is only what they are at now.
        let has_working_tree =
            self.remote.address.as_path().is_some_and(|path| path.join(".git").exists() || path.ends_with(".git"));
        if let Some(first_seen) = self.repo.default_branch.as_ref().filter(|_| name.is_none() && has_working_tree)
            && let Ok(tip) = self.remote.resolve(&format!("refs/heads/{first_seen}")).await
        {
            return Ok(tip);
        }
        in_time(self.remote.resolve(name.unwrap_or("HEAD"))).await
    }

    pub(super) async fn branches_and_tags(&self) -> Result<Vec<Listed>> {
        in_time(self.remote.branches_and_tags()).await
    }

    /// Whether `base` has had all the changes of `head`, as after a squash merge.
    pub(crate) async fn contains(&self, base: Tip, head: Tip) -> Result<bool> {
        let (base, head) = (self.fetch(base).await?.sha, self.fetch(head).await?.sha);
        // Later commits may have changed the same lines again, so it is looked for among those of one of its files.
        let git = || self.mirror.git().args(["--literal-pathspecs"]);
        let files = git().args(["diff", "--name-only", "-z", &format!("{base}...{head}")]).text().await;
        let files = files.unwrap_or_default();
        let file = files.split_terminator('\0').next().unwrap_or(".");
        let commits = git().args(["rev-list", "--reverse", &format!("{head}..{base}"), "--", file]).text().await?;
        for commit in [base.as_str()].into_iter().chain(commits.lines().take(MAX_SQUASH_CANDIDATES)) {
            if let Ok(Merged::Commit(merge)) = self.mirror.merge(commit, &head).await
                && git().args(["diff-tree", "--quiet", commit, &merge]).answer().await?.0
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Brings the commit into the mirror. Of a tag's own object, the result has the commit.
    pub(crate) async fn fetch(&self, tip: Tip) -> Result<Tip> {
        Ok(Tip { sha: in_time(self.mirror.fetch_commit(&self.remote, &tip.sha, &tip.git_ref)).await?, ..tip })
    }

    pub(crate) async fn message(&self, sha: &str) -> Result<String> {
        let commit = self.mirror.git().args(["cat-file", "commit", sha]).text().await?;
        Ok(commit.split_once("\n\n").map(|(_, message)| message.to_owned()).unwrap_or_default())
    }

    /// What a run has of the repository and the commit, whatever starts it.
    pub(crate) fn origin(&self, tip: &Tip, message: &str) -> Origin {
        let name = ["refs/heads/", "refs/tags/"].into_iter().find_map(|prefix| tip.git_ref.strip_prefix(prefix));
        Origin {
            repo_id: Some(self.repo.id),
            status_ref: name.map(str::to_owned),
            title: message.lines().next().map(|subject| one_line(subject, MAX_NAME_BYTES)).filter(|it| !it.is_empty()),
            forge_url: self.repo.page_of_commit(&tip.sha),
            ..Origin::default()
        }
    }

    /// What the `github` context has of the repository and the commit, whatever starts the run.
    pub(crate) fn launch(&self, tip: &Tip, mut payload: Map<String, Json>) -> Launch {
        let full_name = self.repo.project().unwrap_or_else(|| self.repo.name.clone());
        let (owner, name) = full_name.rsplit_once('/').unwrap_or(("", &full_name));
        payload.entry("repository").or_insert_with(|| {
            json!({
                "name": name,
                "full_name": full_name,
                "owner": {"login": owner},
                "default_branch": self.repo.default_branch,
                "html_url": self.repo.server_url().map(|server| format!("{server}/{full_name}")),
            })
        });
        Launch {
            payload,
            repo: Some(full_name),
            git_ref: Some(tip.git_ref.clone()),
            sha: Some(tip.sha.clone()),
            server_url: self.repo.server_url(),
            api_url: self.repo.api_url(),
            repo_url: Some(self.repo.settings.url.clone()),
            ..Launch::default()
        }
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Error::Failed(format!("git took longer than {}", human_duration(TIME_LIMIT)));
    tokio::time::timeout(TIME_LIMIT, work).await.map_err(late)?
}
