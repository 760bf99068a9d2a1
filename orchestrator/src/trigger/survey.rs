//! Keeps each repository's schedules those of its default branch, and fires them.

use std::time::Duration;

use towline_protocol::{RepoId, Timestamp};

use super::{poll::poll, workflows_at};
use crate::{
    Shared,
    chore::Chore,
    forge, now,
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
        match shared.store.repo(id).await? {
            Some(repo) => survey(shared, &repo).await.map(drop),
            None => Ok(()),
        }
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

/// For a repository that has just been added or changed. What takes longer is left to the chores. Returns the names of
/// its workflows.
pub(crate) async fn probe(shared: &Shared, repo: &Repo) -> Result<Vec<String>> {
    let probe = async {
        let names = survey(shared, repo).await?;
        // So that the first poll that builds anything has all that is pushed from now on.
        if let Some(repo) = shared.store.repo(repo.id).await?.filter(|repo| !repo.has_webhook) {
            poll(shared, &repo).await?;
        }
        Ok(names)
    };
    tokio::time::timeout(PROBE_PATIENCE, probe).await.unwrap_or(Ok(Vec::new()))
}

async fn survey(shared: &Shared, repo: &Repo) -> Result<Vec<String>> {
    let store = &shared.store;
    let (found, detected) = tokio::join!(workflows_at(shared, repo, None), forge::detect(shared, repo));
    detected?;
    let (tip, files) = match found {
        Ok(found) => found,
        Err(error) => {
            store.note_survey(repo, None, Some(&error.to_string()), now() + RETRY_DELAY).await?;
            return Ok(Vec::new());
        }
    };
    let disabled = store.disabled_workflows(repo.id).await?;
    let (mut found, mut unreadable, mut fault) = (Vec::new(), Vec::new(), None);
    for file in files.iter().filter(|file| !disabled.iter().any(|name| name == file.name())) {
        match &file.workflow {
            Ok(workflow) => found.extend(workflow.schedules().into_iter().map(|it| (file.path.clone(), it))),
            Err(errors) => {
                unreadable.push(file.path.clone());
                fault = fault.or(errors.first().map(|it| it.in_file(file.name())));
            }
        }
    }
    store.set_schedules(repo.id, &found, &unreadable, now()).await?;
    store.note_survey(repo, tip.git_ref.strip_prefix("refs/heads/"), fault.as_deref(), now() + INTERVAL).await?;
    Ok(files.iter().map(|file| file.name().to_owned()).collect())
}
