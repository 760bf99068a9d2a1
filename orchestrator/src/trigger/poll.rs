//! Compares a repository's refs and open pull requests with what is known of them, and delivers what has been missed.

use std::{collections::HashMap, sync::Arc, time::Duration};

use serde_json::{Value as Json, json};
use towline_git::Listed;
use towline_protocol::{Forge, RepoId, Timestamp};

use super::Code;
use crate::{
    Shared,
    chore::{Chore, keep_up},
    forge, now,
    outbound::Setback,
    repo::Repo,
    store::{Finding, KnownRef, Result, Topic},
};

/// The first poll only notes where everything stands, and then one of these.
const BRANCHES_AND_TAGS: &str = "refs/";
/// In the place of a commit, it has the highest number that a poll has seen.
const PULLS: &str = "refs/pull/";
const RETRY_DELAY: Duration = Duration::from_secs(20);
/// For a webhook that is on its way, and that tells more than a poll can.
const GRACE: Duration = Duration::from_secs(3);
/// GitHub sends no webhook where more are pushed at once.
const MAX_TAGS: usize = 3;

type Known = HashMap<String, KnownRef>;

struct PollRepos;

impl Chore for PollRepos {
    const WHAT: &str = "poll a repository";
    const TOPIC: Topic = Topic::Surveys;
    type Key = RepoId;

    async fn agenda(shared: &Shared) -> Result<Vec<(RepoId, Timestamp)>> {
        shared.store.polls_due().await
    }

    async fn work(shared: &Shared, id: RepoId) -> Result<()> {
        match shared.store.repo(id).await? {
            Some(repo) => poll(shared, &repo).await,
            None => Ok(()),
        }
    }
}

/// Runs for ever, and begins with all repositories.
pub(crate) async fn keep_polling(shared: Arc<Shared>) {
    while shared.store.request_polls().await.is_err() {
        tokio::time::sleep(GRACE).await;
    }
    keep_up::<PollRepos>(shared).await;
}

pub(super) async fn poll(shared: &Shared, repo: &Repo) -> Result<()> {
    let store = &shared.store;
    let Some(interval) = repo.poll_interval() else {
        return store.note_poll(repo, None, Timestamp::from_millis(i64::MAX)).await;
    };
    // Read first: what a webhook changes afterwards is then not taken for a difference.
    let known = store.known_refs(repo.id).await?;
    let (mut findings, mut error, mut next_at) = (Vec::new(), None, now() + interval);
    match async { Code::of(shared, repo).await?.branches_and_tags().await }.await {
        Ok(listed) => findings = compare_refs(repo, &known, listed),
        Err(cause) => (error, next_at) = (Some(cause.to_string()), now() + RETRY_DELAY.min(interval)),
    }
    match compare_pulls(shared, repo, &known).await {
        Ok(more) => findings.extend(more),
        Err(setback) => {
            next_at = next_at.max(setback.pause.unwrap_or_default());
            error = error.or(Some(format!("cannot list its pull requests: {}", setback.cause)));
        }
    }
    let (missed, noted): (Vec<_>, Vec<_>) = findings.into_iter().partition(|it| it.occurrence.is_some());
    if !noted.is_empty() {
        store.record_findings(repo, &noted, now()).await?;
    }
    if !missed.is_empty() {
        tokio::time::sleep(if repo.has_webhook { GRACE } else { Duration::ZERO }).await;
        store.record_findings(repo, &missed, now()).await?;
    }
    store.note_poll(repo, error.as_deref(), next_at).await
}

fn compare_refs(repo: &Repo, known: &Known, listed: Vec<Listed>) -> Vec<Finding> {
    let (is_first, mut gone) = (!known.contains_key(BRANCHES_AND_TAGS), known.clone());
    let mut findings: Vec<_> =
        is_first.then(|| finding(known, BRANCHES_AND_TAGS, Some(KnownRef::default()))).into_iter().collect();
    for Listed { git_ref, sha, peeled } in listed {
        let before = gone.remove(&git_ref).map(|known| known.sha);
        if before.as_ref().is_some_and(|before| *before == sha || peeled.as_ref() == Some(before)) {
            continue;
        }
        let payload =
            json!({"ref": git_ref, "before": before.clone().unwrap_or_else(|| "0".repeat(sha.len())), "after": sha});
        findings.push(Finding {
            occurrence: forge::occurrence("push", payload).ok().filter(|_| !is_first),
            ..finding(known, &git_ref, Some(KnownRef { sha, peeled, labels: None }))
        });
    }
    let is_tag = |it: &&mut Finding| it.name.starts_with("refs/tags/") && it.occurrence.is_some();
    if repo.forge() == Some(Forge::Github) && findings.iter_mut().filter(is_tag).count() > MAX_TAGS {
        let why = "as on GitHub, more than three tags at once start no run; a replay builds this one";
        findings.iter_mut().filter(is_tag).for_each(|tag| tag.held = Some(why));
    }
    let gone = gone.into_keys().filter(|name| name != BRANCHES_AND_TAGS && !name.starts_with(PULLS));
    findings.into_iter().chain(gone.map(|name| finding(known, &name, None))).collect()
}

async fn compare_pulls(shared: &Shared, repo: &Repo, known: &Known) -> std::result::Result<Vec<Finding>, Setback> {
    let Some(open) = forge::open_pulls(shared, repo).await? else { return Ok(Vec::new()) };
    let (is_first, mut gone) = (!known.contains_key(PULLS), known.clone());
    let (brief, highest) = closed_unseen(known, forge::newest_pulls(shared, repo).await?);
    let mut findings: Vec<_> = highest.into_iter().collect();
    let mut add = |action: &str, before: Option<&str>, pull: Json| {
        let sha = pull["head"]["sha"].as_str().filter(|_| action != "closed").unwrap_or_default().to_owned();
        let mut payload = json!({"action": action, "number": pull["number"], "pull_request": pull});
        if action == "synchronize" {
            (payload["before"], payload["after"]) = (before.into(), sha.as_str().into());
        }
        let Ok(occurrence) = forge::occurrence("pull_request", payload) else { return };
        let noted =
            finding(known, &occurrence.lane(), Some(KnownRef { sha, peeled: None, labels: occurrence.labels() }));
        findings.push(Finding { occurrence: Some(occurrence).filter(|_| !is_first), ..noted });
    };
    for pull in open {
        match gone.remove(&format!("{PULLS}{}/merge", pull["number"])).map(|known| known.sha).as_deref() {
            None => add("opened", None, pull),
            Some("") => add("reopened", None, pull),
            Some(before) if pull["head"]["sha"] != before => add("synchronize", Some(before), pull),
            Some(_) => {}
        }
    }
    brief.into_iter().for_each(|pull| add("closed", None, pull));
    let is_above_marker = |number| highest_seen(known).is_some_and(|seen| number > seen);
    let mut forgotten = Vec::new();
    for (name, last) in gone {
        let Some(number) = name.strip_prefix(PULLS).and_then(|rest| rest.split('/').next()?.parse().ok()) else {
            continue;
        };
        match if last.sha.is_empty() { None } else { forge::pull(shared, repo, number).await? } {
            Some(pull) if pull["state"] == "closed" => add("closed", None, pull),
            // It has moved between two pages of the list.
            Some(_) => {}
            // Above the highest number, it would be taken for one that nobody has seen.
            None if is_above_marker(number) => {}
            None => forgotten.push(finding(known, &name, None)),
        }
    }
    Ok(findings.into_iter().chain(forgotten).collect())
}

/// Those that were both opened and closed since the last poll. Once there are none, the highest number moves on.
fn closed_unseen(known: &Known, mut newest: Vec<Json>) -> (Vec<Json>, Option<Finding>) {
    let number = |pull: &Json| pull["number"].as_u64().unwrap_or_default();
    let seen = highest_seen(known);
    let highest = newest.iter().map(number).chain(seen).max().unwrap_or_default();
    newest.retain(|pull| {
        pull["state"] == "closed"
            && seen.is_some_and(|seen| number(pull) > seen)
            && !known.contains_key(&format!("{PULLS}{}/merge", number(pull)))
    });
    newest.sort_by_key(number);
    let marker = KnownRef { sha: highest.to_string(), ..KnownRef::default() };
    let moved = (newest.is_empty() && seen != Some(highest)).then(|| finding(known, PULLS, Some(marker)));
    (newest, moved)
}

fn highest_seen(known: &Known) -> Option<u64> {
    known.get(PULLS)?.sha.parse().ok()
}

fn finding(known: &Known, name: &str, now: Option<KnownRef>) -> Finding {
    let known = known.get(name).map(|known| known.sha.clone());
    Finding { name: name.to_owned(), known, now, occurrence: None, held: None }
}
