//! Adds what GitHub tells of a pull request's change, and the others leave to be worked out from its earlier state.

use std::time::Duration;

use serde_json::Value as Json;
use tokio::time::timeout;
use towline_protocol::Forge;

use crate::{
    Shared,
    repo::Repo,
    store::KnownRef,
    trigger::{Occurrence, Subject},
};

const MAX_LABELS: usize = 100;
/// Gitea waits 5 s for the answer to its webhook.
const PATIENCE: Duration = Duration::from_secs(3);

/// Gitea lists none where all were replaced, so it is asked. Without an answer in time, they count as removed.
pub(crate) async fn complete_labels(shared: &Shared, repo: &Repo, occurrence: &mut Occurrence) {
    if let Subject::PullRequest { number, .. } = occurrence.subject
        && repo.forge() == Some(Forge::Gitea)
        && occurrence.actions.first().is_some_and(|action| action == "labeled")
        && occurrence.labels().is_none_or(|labels| labels.is_empty())
        && let Ok(Ok(Some(mut pull))) = timeout(PATIENCE, super::pull(shared, repo, number)).await
    {
        occurrence.payload["pull_request"]["labels"] = pull["labels"].take();
    }
}

/// As on GitHub, each label that has come or gone is an event of its own. Returns the first, and the others.
pub(crate) fn tell_changes(mut occurrence: Occurrence, known: Option<KnownRef>) -> (Occurrence, Vec<Occurrence>) {
    let Subject::PullRequest { sha, .. } = &occurrence.subject else { return (occurrence, Vec::new()) };
    let (known, action) = (known.unwrap_or_default(), occurrence.actions.first().map_or("", String::as_str));
    if action == "synchronize" {
        let before = Some(known.sha).filter(|before| !before.is_empty() && before != sha);
        occurrence.payload.entry("before").or_insert(before.into());
        occurrence.payload.entry("after").or_insert(sha.as_str().into());
    }
    if !["labeled", "unlabeled"].contains(&action) || occurrence.payload.get("label").is_some_and(Json::is_object) {
        return (occurrence, Vec::new());
    }
    let told = occurrence.payload.get("changes").and_then(|changes| changes["labels"]["previous"].as_array().cloned());
    let mut previous =
        told.filter(|told| !told.is_empty() || known.labels.is_none()).or(known.labels).unwrap_or_default();
    let current = occurrence.labels().unwrap_or_default();
    let lacks = |labels: &[Json], label: &Json| labels.iter().all(|other| name_of(other) != name_of(label));
    // Gitea tells of the labels that a pull request was opened with only afterwards.
    if previous.len() == current.len() && !current.iter().any(|label| lacks(&previous, label)) {
        previous.clear();
    }
    let gone = previous.iter().filter(|label| lacks(&current, label)).map(|label| ("unlabeled", label));
    let come = current.iter().filter(|label| lacks(&previous, label)).map(|label| ("labeled", label));
    let mut events = gone.chain(come).filter(|(_, label)| label.is_object()).take(MAX_LABELS).map(|(action, label)| {
        let (mut event, mut named) =
            (Occurrence { actions: vec![action.to_owned()], ..occurrence.clone() }, label.clone());
        named["name"] = name_of(label).clone();
        event.payload.extend([("action".to_owned(), action.into()), ("label".to_owned(), named)]);
        event
    });
    (events.next().unwrap_or_else(|| occurrence.clone()), events.collect())
}

/// GitLab calls it a title.
fn name_of(label: &Json) -> &Json {
    label.get("name").unwrap_or(&label["title"])
}
