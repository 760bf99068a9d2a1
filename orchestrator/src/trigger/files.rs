//! A commit's workflows. Of those in TypeScript only the lock file is read.

use towline_git::{Error, Result, Tip};
use towline_protocol::{
    api::Diagnostic,
    one_line,
    spec::{MAX_NAME_BYTES, check_name},
    typescript::{Compiled, LOCK_FILE, REMEDY, is_source},
};
use towline_workflow::{FOLDERS, Lock, MAX_LOCK_BYTES, MAX_WORKFLOW_BYTES, Workflow, check_compiled, is_yaml};

use super::Code;
use crate::{Shared, repo::Repo};

const MAX_WORKFLOWS: usize = 100;

/// What a file holds, or why that cannot be had.
type Content<T> = std::result::Result<T, String>;

pub(crate) struct WorkflowFile {
    /// With `#` and its name for a named export.
    pub(crate) path: String,
    /// Empty where it is no text.
    pub(super) text: String,
    pub(crate) workflow: std::result::Result<Workflow, Vec<Diagnostic>>,
}

enum Unchecked {
    Yaml(Vec<u8>),
    Compiled(Compiled),
}

impl Code<'_> {
    /// Of a commit that has been fetched, in the order of their names.
    pub(crate) async fn workflows(&self, sha: &str) -> Result<Vec<WorkflowFile>> {
        let files = self.read_workflows(sha).await;
        if let Err(error) = &files {
            self.mirror.discard_if_damaged(error).await;
        }
        files
    }

    async fn read_workflows(&self, sha: &str) -> Result<Vec<WorkflowFile>> {
        let listing = self.mirror.git().args(["ls-tree", "-z", "--long", sha, "--", LOCK_FILE]);
        let listing = listing.args(FOLDERS.map(|it| format!("{it}/"))).text().await?;
        let entries: Vec<_> = listing.split('\0').filter_map(|entry| entry.split_once('\t')).collect();
        let Some(folder) = FOLDERS.into_iter().find(|folder| entries.iter().any(|(_, path)| path.starts_with(folder)))
        else {
            return Ok(Vec::new());
        };
        let lock = match entries.iter().find(|(_, path)| *path == LOCK_FILE) {
            Some((facts, _)) => self.read_blob(facts, LOCK_FILE, MAX_LOCK_BYTES, 1).await?,
            None => Err(format!("the commit has no {LOCK_FILE}; {REMEDY}")),
        };
        let lock = off_the_runtime(|| Lock::parse(&lock?)).await?;

        let mut found = Vec::new();
        for (facts, path) in entries.into_iter().filter(|(_, path)| path.starts_with(folder)) {
            if found.len() > MAX_WORKFLOWS {
                break;
            } else if path.rsplit('/').next().is_some_and(towline_protocol::input::is_litter) {
                continue;
            } else if is_yaml(path) {
                // UTF-16 takes twice the bytes.
                let bytes = self.read_blob(facts, "the workflow", MAX_WORKFLOW_BYTES, 2).await?;
                found.push((path.to_owned(), bytes.map(Unchecked::Yaml)));
            } else if is_source(path) && folder == FOLDERS[0] {
                match lock.as_ref().map_err(String::clone).and_then(|lock| lock.workflows_of(path)) {
                    Ok(all) => found.extend(all.into_iter().map(|it| (it.module.path(), Ok(Unchecked::Compiled(it))))),
                    Err(fault) => found.push((path.to_owned(), Err(fault))),
                }
            }
        }
        found.truncate(MAX_WORKFLOWS + 1);
        if let Some((_, last)) = found.get_mut(MAX_WORKFLOWS) {
            *last = Err(format!(
                "a repository has at most {MAX_WORKFLOWS} workflows; this one and all after it are left out"
            ));
        }
        off_the_runtime(|| found.into_iter().map(|(path, content)| WorkflowFile::new(&path, content)).collect()).await
    }

    /// `facts` is its part of a listing. Its encoding may make it `growth` times as large as its text.
    async fn read_blob(&self, facts: &str, what: &str, max_bytes: usize, growth: usize) -> Result<Content<Vec<u8>>> {
        let fits = |size: &str| size.parse().is_ok_and(|size: usize| size <= growth * (max_bytes + 1));
        Ok(match facts.split_whitespace().collect::<Vec<_>>()[..] {
            ["100644" | "100755", _, id, size] if fits(size) => {
                Ok(self.mirror.git().args(["cat-file", "blob", id]).output().await?)
            }
            ["100644" | "100755", ..] => Err(format!("{what} is larger than {max_bytes} bytes")),
            _ => Err(format!("{what} is a link or a folder, and no file")),
        })
    }
}

impl WorkflowFile {
    fn new(path: &str, content: Content<Unchecked>) -> Self {
        let content = check_name(path).map_err(|fault| format!("the file's name {fault}")).and(content);
        let (text, workflow) = match content {
            Ok(Unchecked::Compiled(compiled)) => (compiled.plan["on"].to_string(), check_compiled(&compiled).workflow),
            Ok(Unchecked::Yaml(bytes)) => match towline_workflow::decode(&bytes) {
                Ok(text) => (text.clone(), towline_workflow::check(&text).workflow),
                Err(fault) => (String::new(), Err(vec![fault])),
            },
            Err(message) => (String::new(), Err(vec![Diagnostic { line: 1, column: 1, message }])),
        };
        Self { path: one_line(path, MAX_NAME_BYTES), text, workflow }
    }

    /// With or without its folder, and its export.
    pub(crate) fn is_called(&self, name: &str) -> bool {
        let export_left_out = |own: &str| own.strip_prefix(name).is_some_and(|rest| rest.starts_with('#'));
        [&self.path, self.name()].into_iter().any(|own| own == name || export_left_out(own))
    }

    /// Without its folder.
    pub(crate) fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

async fn off_the_runtime<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Failed("reading a workflow failed".to_owned()))
}

/// Of where `name` stands at the host now; without it, of the default branch.
pub(crate) async fn workflows_at(shared: &Shared, repo: &Repo, name: Option<&str>) -> Result<(Tip, Vec<WorkflowFile>)> {
    let code = Code::of(shared, repo).await?;
    let tip = code.fetch(code.resolve(name).await?).await?;
    code.workflows(&tip.sha).await.map(|files| (tip, files))
}
