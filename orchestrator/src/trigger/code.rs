//! A repository's commits and workflows, read from the orchestrator's own mirror.

use std::time::Duration;

use serde_json::{Map, Value as Json, json};
use towline_git::{Address, Error, Mirror, Remote, Result, Tip};
use towline_protocol::{
    api::Diagnostic,
    human_duration, one_line,
    spec::{MAX_NAME_BYTES, check_name},
};
use towline_workflow::{FOLDERS, Launch, MAX_WORKFLOW_BYTES, Workflow};

use crate::{Shared, repo::Repo, store::Origin};

/// Enough for the first fetch of a large repository. A host that only stalls is given up much sooner.
const TIME_LIMIT: Duration = Duration::from_secs(60 * 60);
const MAX_WORKFLOWS: usize = 100;

pub(crate) struct Code<'a> {
    pub(crate) repo: &'a Repo,
    pub(super) remote: Remote,
    pub(super) mirror: Mirror,
}

pub(crate) struct WorkflowFile {
    pub(crate) path: String,
    /// Empty where it is no text.
    pub(super) text: String,
    pub(crate) workflow: std::result::Result<Workflow, Vec<Diagnostic>>,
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

    /// Brings the commit into the mirror. Of a tag's own object, the result has the commit.
    pub(crate) async fn fetch(&self, tip: Tip) -> Result<Tip> {
        Ok(Tip { sha: in_time(self.mirror.fetch_commit(&self.remote, &tip.sha, &tip.git_ref)).await?, ..tip })
    }

    /// Of a commit that has been fetched, in the order of their names.
    pub(crate) async fn workflows(&self, sha: &str) -> Result<Vec<WorkflowFile>> {
        let files = self.read_workflows(sha).await;
        if let Err(error) = &files {
            self.mirror.discard_if_damaged(error).await;
        }
        files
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
            ..Launch::default()
        }
    }

    async fn read_workflows(&self, sha: &str) -> Result<Vec<WorkflowFile>> {
        let listing =
            self.mirror.git().args(["ls-tree", "-z", "--long", sha, "--"]).args(FOLDERS.map(|it| format!("{it}/")));
        let listing = listing.text().await?;
        let entries: Vec<_> = listing.split('\0').filter_map(|entry| entry.split_once('\t')).collect();
        let folder = FOLDERS.into_iter().find(|folder| entries.iter().any(|(_, path)| path.starts_with(folder)));
        let is_workflow = |path: &str| {
            path.starts_with(folder.unwrap_or_default()) && (path.ends_with(".yml") || path.ends_with(".yaml"))
        };

        let mut files = Vec::new();
        for (facts, path) in entries.into_iter().filter(|(_, path)| is_workflow(path)).take(MAX_WORKFLOWS + 1) {
            let fits = |size: &str| size.parse().is_ok_and(|size: usize| size <= 2 * MAX_WORKFLOW_BYTES + 2);
            let bytes = match (check_name(path), &facts.split_whitespace().collect::<Vec<_>>()[..]) {
                _ if files.len() == MAX_WORKFLOWS => Err(format!(
                    "a repository has at most {MAX_WORKFLOWS} workflows; this one and all after it are left out"
                )),
                (Err(fault), _) => Err(format!("the file's name {fault}")),
                (_, ["100644" | "100755", _, id, size]) if fits(size) => {
                    Ok(self.mirror.git().args(["cat-file", "blob", id]).output().await?)
                }
                (_, ["100644" | "100755", ..]) => {
                    Err(format!("the workflow is larger than {MAX_WORKFLOW_BYTES} bytes"))
                }
                _ => Err("this is a link or a folder, and no file".to_owned()),
            };
            let path = one_line(path, MAX_NAME_BYTES);
            let file = tokio::task::spawn_blocking(|| WorkflowFile::new(path, bytes)).await;
            files.push(file.map_err(|_| Error::Failed("reading a workflow failed".to_owned()))?);
        }
        Ok(files)
    }
}

impl WorkflowFile {
    fn new(path: String, bytes: std::result::Result<Vec<u8>, String>) -> Self {
        let text = bytes
            .map_err(|message| Diagnostic { line: 1, column: 1, message })
            .and_then(|it| towline_workflow::decode(&it));
        match text {
            Ok(text) => Self { path, workflow: towline_workflow::check(&text).workflow, text },
            Err(fault) => Self { path, text: String::new(), workflow: Err(vec![fault]) },
        }
    }

    /// Without its folder.
    pub(crate) fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Error::Failed(format!("git took longer than {}", human_duration(TIME_LIMIT)));
    tokio::time::timeout(TIME_LIMIT, work).await.map_err(late)?
}
