//! Works off the stored deliveries, one at a time for each repository, and tries again where its host is in the way.

use std::time::Duration;

use towline_git::Tip;
use towline_protocol::{DeliveryStatus, Timestamp};
use towline_workflow::{Workflow, skip_mark};

use super::{Code, Occurrence, Subject, start::Start};
use crate::{
    Shared,
    chore::{Chore, backoff},
    forge, now,
    repo::Repo,
    store::{self, Hitch, Pending, Topic},
};

/// A delivery is given up once it is this old and has had `MIN_TRIES`, which time without an orchestrator adds none to.
const COMMIT_PATIENCE: Duration = Duration::from_secs(60);
const HOST_PATIENCE: Duration = Duration::from_secs(24 * 60 * 60);
const MIN_TRIES: u32 = 6;
/// However short its window, a slot may wait this long behind other deliveries.
const SLOT_PATIENCE: Duration = Duration::from_secs(5 * 60);

pub(crate) struct WorkOffDeliveries;

/// What came of a delivery.
struct Verdict {
    status: DeliveryStatus,
    lines: Vec<String>,
    tip: Option<Tip>,
}

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Git(#[from] towline_git::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Chore for WorkOffDeliveries {
    const WHAT: &str = "work off a delivery";
    const TOPIC: Topic = Topic::Deliveries;
    type Key = String;

    async fn agenda(shared: &Shared) -> store::Result<Vec<(String, Timestamp)>> {
        shared.store.deliveries_due().await
    }

    async fn work(shared: &Shared, name: String) -> store::Result<()> {
        let store = &shared.store;
        let Some(pending) = store.next_delivery(&name, now()).await? else { return Ok(()) };
        let result = match (store.repo_named(&name).await?, &pending.occurrence) {
            (Some(repo), Ok(occurrence)) => deliver(shared, &repo, &pending, occurrence).await,
            (None, _) => Ok(Verdict::only(DeliveryStatus::Ignored, "its repository was removed".to_owned())),
            (_, Err(damage)) => Ok(Verdict::only(DeliveryStatus::Failed, damage.clone())),
        };
        let verdict = match result {
            Ok(verdict) => verdict,
            Err(error) => {
                let (hitch, patience) = match error {
                    Trouble::Git(towline_git::Error::Missing(_)) => (Hitch::Commit, COMMIT_PATIENCE),
                    _ => (Hitch::Host, HOST_PATIENCE),
                };
                if pending.tries < MIN_TRIES || now().since(pending.received_at) < patience {
                    return store
                        .postpone_delivery(pending.id, hitch, &error.to_string(), now() + backoff(pending.tries))
                        .await;
                }
                tracing::warn!("{name}: gave up delivery {}: {error}", pending.id);
                Verdict::only(DeliveryStatus::Failed, error.to_string())
            }
        };
        let tip = verdict.tip.as_ref().map(|tip| (tip.git_ref.as_str(), tip.sha.as_str()));
        store.finish_delivery(pending.id, verdict.status, &verdict.lines, tip).await
    }
}

impl Verdict {
    fn only(status: DeliveryStatus, line: String) -> Self {
        Self { status, lines: vec![line], tip: None }
    }
}

/// It may be cut off anywhere and done again: each of its runs has a key, and starts once.
async fn deliver(shared: &Shared, repo: &Repo, pending: &Pending, occurrence: &Occurrence) -> Result<Verdict, Trouble> {
    let ignored = |why| Ok(Verdict::only(DeliveryStatus::Ignored, why));
    let store = &shared.store;
    if pending.tries > 0 && !pending.is_replay && occurrence.brings_code() && store.is_overtaken(pending.id).await? {
        let why = "the host did not have its commit before a later one of its ref was built; a replay builds it anyway";
        return Ok(Verdict::only(DeliveryStatus::Failed, why.to_owned()));
    }
    match &occurrence.subject {
        Subject::Slot { slot, schedule, .. }
            if !pending.is_replay && now().since(*slot) > schedule.window().max(SLOT_PATIENCE) =>
        {
            return ignored(format!("missed: the slot of {slot} could not be started in time"));
        }
        Subject::Push { git_ref, .. } if is_default_branch(repo, occurrence, git_ref) => {
            store.request_survey(repo.id).await?
        }
        Subject::PullRequest { sha, .. } if !pending.is_replay => {
            match occurrence.actions.first().map(String::as_str) {
                Some("closed") => store.withdraw(repo.id, pending.id, "", "its pull request was closed", now()).await?,
                Some("synchronize") => {
                    store.withdraw(repo.id, pending.id, sha, "its pull request has a newer commit", now()).await?
                }
                _ => {}
            }
        }
        _ => {}
    }

    let (code, occurrence) = (Code::of(shared, repo).await?, &with_base(shared, repo, occurrence).await);
    let revision = code.revision(occurrence).await?;
    let (occurrence, tip) = (&code.complete(occurrence, &revision).await, &revision.tip);
    let message = code.message(if occurrence.merged_commit().is_some() { &tip.sha } else { revision.own() }).await?;
    let mark = skip_mark(&message).or_else(|| skip_mark(occurrence.text("head_commit", "/message")?));
    if let Some(mark) = mark.filter(|_| occurrence.brings_code()) {
        return ignored(format!("the commit's message has {mark}"));
    }
    let mut files = code.workflows(&tip.sha).await?;
    if let Subject::Slot { path, .. } = &occurrence.subject {
        files.retain(|file| file.path == *path);
    }
    let is_of_change = matches!(occurrence.subject, Subject::Push { .. } | Subject::PullRequest { .. });
    let asks_for_changes = |workflow: &Workflow| {
        workflow.filters_paths(&occurrence.event)
            || (workflow.has_functions() && workflow.listens_to(&occurrence.event) && is_of_change)
    };
    let changed_files = if files.iter().flat_map(|file| &file.workflow).any(asks_for_changes) {
        code.changed_files(occurrence, &revision).await?.map(Into::into)
    } else {
        None
    };

    let paths = files.iter().map(|file| file.path.clone()).collect();
    let start = Start {
        shared,
        code: &code,
        pending,
        occurrence,
        revision: &revision,
        message: &message,
        changed_files,
        paths,
    };
    let (has_started, mut lines) = start.all(files).await?;
    lines.extend(pending.is_polled.then(|| "no webhook has told of this change; a poll has found it".to_owned()));
    if !has_started && matches!(occurrence.subject, Subject::Slot { .. }) {
        store.request_survey(repo.id).await?;
    }
    Ok(Verdict {
        status: if has_started { DeliveryStatus::Started } else { DeliveryStatus::Ignored },
        lines,
        tip: Some(revision.tip).filter(|_| !matches!(occurrence.subject, Subject::PullRequest { .. })),
    })
}

/// GitLab's webhook does not say where the base stood, and after a fast-forward git cannot tell either.
async fn with_base(shared: &Shared, repo: &Repo, occurrence: &Occurrence) -> Occurrence {
    let mut occurrence = occurrence.clone();
    if let Subject::PullRequest { number, sha, .. } = &occurrence.subject
        && occurrence.merged_commit() == Some(sha)
        && occurrence.text("pull_request", "/base/sha").is_none()
        && let Ok(Some(pull)) = forge::pull(shared, repo, *number).await
    {
        occurrence.payload["pull_request"]["base"]["sha"] = pull["base"]["sha"].clone();
    }
    occurrence
}

/// Also where it may be, or may just have become that.
fn is_default_branch(repo: &Repo, occurrence: &Occurrence, git_ref: &str) -> bool {
    let announced = occurrence.text("repository", "/default_branch");
    let Some(branch) = git_ref.strip_prefix("refs/heads/") else { return false };
    repo.default_branch.as_ref().is_none_or(|known| known == branch) || announced == Some(branch)
}
