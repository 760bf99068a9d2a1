//! Keeps each repository's schedules those of its default branch, and fires them.

use std::time::Duration;

use towline_git::Tip;
use towline_protocol::{RepoId, Timestamp};

use super::Code;
use crate::{
    Shared,
    chore::Chore,
    now,
    repo::Repo,
    store::{Result, Topic},
};

/// A push to the default branch asks for a survey at once. These are for repositories without a webhook.
const INTERVAL: Duration = Duration::from_secs(10 * 60);
const RETRY_DELAY: Duration = Duration::from_secs(60);
/// Whoever adds a repository waits no longer to hear whether it can be read.
const PROBE_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct SurveyRepos;
pub(crate) struct FireSchedules;

impl Chore for SurveyRepos {
    const WHAT: &str = "read a repository's schedules";
    const TOPIC: Topic = Topic::Surveys;
    type Key = RepoId;

    async fn agenda(shared: &Shared) -> Result<Vec<(RepoId, Timestamp)>> {
        shared.store.surveys_due().await
    }

    async fn work(shared: &Shared, id: RepoId) -> Result<()> {
        let store = &shared.store;
        let Some(repo) = store.repo(id).await? else { return Ok(()) };
        let read = async {
            let code = Code::of(shared, &repo).await?;
            let tip = code.fetch(code.resolve(None).await?).await?;
            code.workflows(&tip.sha).await.map(|files| (tip, files))
        };
        let (tip, files) = match read.await {
            Ok(found) => found,
            Err(error) => return store.note_survey(&repo, Err(&error.to_string()), Some(now() + RETRY_DELAY)).await,
        };
        let (disabled, mut found, mut unreadable) = (store.disabled_workflows(id).await?, Vec::new(), Vec::new());
        for file in files.into_iter().filter(|file| !disabled.iter().any(|name| name == file.name())) {
            match file.workflow {
                Ok(workflow) => found.extend(workflow.schedules().into_iter().map(|it| (file.path.clone(), it))),
                Err(_) => unreadable.push(file.path),
            }
        }
        store.set_schedules(id, &found, &unreadable, now()).await?;
        store.note_survey(&repo, Ok(branch(&tip)), Some(now() + INTERVAL)).await
    }
}

impl Chore for FireSchedules {
    const WHAT: &str = "fire a schedule";
    const TOPIC: Topic = Topic::Schedules;
    type Key = String;

    async fn agenda(shared: &Shared) -> Result<Vec<(String, Timestamp)>> {
        shared.store.schedules_due().await
    }

    async fn work(shared: &Shared, id: String) -> Result<()> {
        shared.store.fire(&id, now()).await
    }
}

/// Notes the default branch of a repository that has just been added or changed, or why it cannot be read.
pub(crate) async fn probe(shared: &Shared, repo: &Repo) -> Result<()> {
    let ask = async { Code::of(shared, repo).await?.resolve(None).await };
    match tokio::time::timeout(PROBE_PATIENCE, ask).await {
        Ok(Ok(tip)) => shared.store.note_survey(repo, Ok(branch(&tip)), None).await,
        Ok(Err(error)) => shared.store.note_survey(repo, Err(&error.to_string()), None).await,
        Err(_) => Ok(()),
    }
}

fn branch(tip: &Tip) -> &str {
    tip.git_ref.strip_prefix("refs/heads/").unwrap_or(&tip.git_ref)
}
