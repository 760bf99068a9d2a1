//! Sends the outbox of commit statuses.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde_json::{Value as Json, json};
use towline_protocol::{Forge, RepoId, Status, Timestamp};

use super::app::Purpose;
use crate::{
    Shared,
    chore::{Chore, backoff},
    now,
    outbound::{self, Setback},
    repo::{Repo, Site},
    store::{CommitStatus, Result, Topic},
};

const PATIENCE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// GitHub's limits, in characters. GitLab's are no lower.
const MAX_DESCRIPTION: usize = 140;
const MAX_CONTEXT: usize = 255;

pub(crate) struct SendStatuses;

impl Chore for SendStatuses {
    const WHAT: &str = "send a commit status";
    const TOPIC: Topic = Topic::Statuses;
    type Key = RepoId;

    async fn agenda(shared: &Shared) -> Result<Vec<(RepoId, Timestamp)>> {
        shared.store.statuses_due().await
    }

    async fn work(shared: &Shared, id: RepoId) -> Result<()> {
        let store = &shared.store;
        let Some((repo, status)) = store.repo(id).await?.zip(store.next_status(id, now()).await?) else {
            return Ok(());
        };
        let is_gitlab = repo.forge() == Some(Forge::Gitlab);
        if store.is_outdated(&status, is_gitlab).await? {
            return store.settle_status(id, status.id, repo.status_error.as_deref(), None, None).await;
        }
        let fork = if is_gitlab { store.fork_of(status.run).await? } else { None };
        match send(shared, &repo, &status, fork).await {
            Ok(pause) => store.settle_status(id, status.id, None, None, pause).await,
            Err(setback) => {
                if setback.status == Some(StatusCode::UNAUTHORIZED) {
                    shared.tokens.forget(id);
                }
                let gives_up = setback.is_final() || (status.tries > 10 && now().since(status.created_at) > PATIENCE);
                let error = format!("{} of {}: {}", status.context, status.sha, setback.cause);
                tracing::warn!(
                    "{}: {} the status {error}",
                    repo.name,
                    if gives_up { "gave up" } else { "cannot send" }
                );
                let again_at = (!gives_up).then(|| now() + backoff(status.tries));
                store.settle_status(id, status.id, Some(&error), again_at, setback.pause).await
            }
        }
    }
}

/// Returns the time until which the rate limit is used up, if it is.
async fn send(
    shared: &Shared,
    repo: &Repo,
    status: &CommitStatus,
    fork: Option<Json>,
) -> std::result::Result<Option<Timestamp>, Setback> {
    // Otherwise an admin has taken these away since.
    let Some(site) = repo.site() else { return Ok(None) };
    let forge = site.forge;
    let Some(token) = shared.tokens.get(&shared.outbound, repo, Purpose::Report).await? else { return Ok(None) };

    let mut body = json!({
        "state": state(forge, status.status),
        if forge == Forge::Gitlab { "name" } else { "context" }: fit(&status.context, MAX_CONTEXT),
        "description": fit(&status.description, MAX_DESCRIPTION),
        "target_url": shared.page_of(status.run),
    });
    if let Some(git_ref) = status.git_ref.as_deref().filter(|_| forge == Forge::Gitlab) {
        // Without it, GitLab takes no status for a commit that is on no branch.
        body["ref"] = git_ref.into();
    }
    let post = async |site: &Site, body: &Json| {
        let request = site.request(&shared.outbound, Method::POST, &format!("statuses/{}", status.sha), &token)?;
        outbound::send(request.json(body)).await
    };
    // GitLab shows a merge request the statuses of its source branch, in the fork. The token may not reach that.
    let mut result = None;
    if let Some((id, branch)) = fork.as_ref().and_then(|head| head["repo"]["id"].as_u64().zip(head["ref"].as_str())) {
        let mut body = body.clone();
        body["ref"] = branch.into();
        let is_refused =
            |setback: &Setback| matches!(setback.status, Some(StatusCode::FORBIDDEN | StatusCode::NOT_FOUND));
        result = Some(post(&Site { project: id.to_string(), ..site.clone() }, &body).await)
            .filter(|result| !result.as_ref().is_err_and(is_refused));
    }
    match if let Some(result) = result { result } else { post(&site, &body).await } {
        Ok(reply) => Ok(reply.pause),
        // GitLab refuses `pending` for a check that is under way, which then says as much already.
        Err(setback) if !status.status.is_final() && setback.cause.contains("Cannot transition status") => Ok(None),
        Err(setback) => Err(setback),
    }
}

fn state(forge: Forge, status: Status) -> &'static str {
    let is_gitlab = forge == Forge::Gitlab;
    match status {
        Status::Success => "success",
        Status::Running if is_gitlab => "running",
        _ if !status.is_final() => "pending",
        Status::Cancelled if is_gitlab => "canceled",
        _ if is_gitlab => "failed",
        Status::Failed => "failure",
        _ => "error",
    }
}

/// GitHub also refuses characters of four bytes, such as most emoji.
fn fit(text: &str, max_characters: usize) -> String {
    let characters: Vec<_> = text.chars().filter(|character| character.len_utf8() < 4).collect();
    match characters.len() {
        length if length <= max_characters => characters.iter().collect(),
        _ => characters[..max_characters - 1].iter().chain(['…'].iter()).collect(),
    }
}
