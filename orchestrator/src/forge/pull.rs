//! Opens a pull request, or finds the one that is open for its branch.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde_json::{Value as Json, json};
use tokio::time::{Instant, sleep};
use towline_protocol::{Forge, Secret};

use super::{app::Purpose, request::segment};
use crate::{
    Shared,
    outbound::{self, Outbound, Setback},
    repo::{Repo, Site, http_url},
};

/// Between the tries. A job waits for this, and so gives up soon.
const PAUSES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(3), Duration::from_secs(6)];
/// A forge may know a branch only some time after its push.
const BRANCH_PATIENCE: Duration = Duration::from_secs(90);
const BRANCH_PAUSE: Duration = Duration::from_secs(2);

pub(crate) struct PullRequest<'a> {
    pub(crate) head: &'a str,
    pub(crate) base: &'a str,
    pub(crate) title: &'a str,
    pub(crate) body: &'a str,
}

impl PullRequest<'_> {
    /// Its page. `None` where the repository has no forge, or nothing that lets Towline in there.
    pub(crate) async fn open(&self, shared: &Shared, repo: &Repo) -> Result<Option<String>, Setback> {
        let Some(site) = repo.site() else { return Ok(None) };
        let (mut pauses, began) = (PAUSES.into_iter(), Instant::now());
        loop {
            let Some(token) = shared.tokens.get(&shared.outbound, repo, Purpose::Propose).await? else {
                return Ok(None);
            };
            let setback = match self.create_or_find(&shared.outbound, &site, &token).await {
                Ok(page) => return Ok(Some(page)),
                Err(setback) => setback,
            };
            let pause = if misses_branch(&setback) {
                (began.elapsed() < BRANCH_PATIENCE).then_some(BRANCH_PAUSE)
            } else {
                pauses.next().filter(|_| setback.status.is_none_or(|status| status.is_server_error()))
            };
            sleep(pause.ok_or(setback)?).await;
        }
    }

    /// Each forge refuses a second one for the same branches, so a try whose answer was lost opens none.
    async fn create_or_find(&self, outbound: &Outbound, site: &Site, token: &Secret) -> Result<String, Setback> {
        let &Self { head, base, title, body } = self;
        let (route, fields) = match site.forge {
            Forge::Gitlab => (
                "merge_requests",
                json!({"source_branch": head, "target_branch": base, "title": title, "description": without_quick_actions(body)}),
            ),
            _ => ("pulls", json!({"head": head, "base": base, "title": title, "body": body})),
        };
        let refusal = match outbound::send(site.request(outbound, Method::POST, route, token)?.json(&fields)).await {
            Ok(reply) => return page_of(&reply.body).ok_or_else(|| "the answer has no address".to_owned().into()),
            Err(it) if matches!(it.status, Some(StatusCode::CONFLICT | StatusCode::UNPROCESSABLE_ENTITY)) => it,
            Err(setback) => return Err(setback),
        };
        let (head, owner) = (segment(head), segment(site.project.split('/').next().unwrap_or_default()));
        let route = match site.forge {
            Forge::Github => format!("pulls?state=open&head={owner}:{head}"),
            Forge::Gitlab => format!("merge_requests?state=opened&source_branch={head}"),
            Forge::Gitea => format!("pulls/{}/{head}", segment(base)),
        };
        match outbound::send(site.request(outbound, Method::GET, &route, token)?).await {
            Ok(reply) => page_of(&reply.body).ok_or(refusal),
            Err(setback) if setback.status == Some(StatusCode::NOT_FOUND) => Err(refusal),
            Err(setback) => Err(setback),
        }
    }
}

/// In the words of GitLab, and of GitHub.
fn misses_branch(Setback { cause, .. }: &Setback) -> bool {
    let cause = cause.to_lowercase().replace(' ', "_");
    (cause.contains("source_branch") && cause.contains("not_exist"))
        || cause.contains(r#""field":"head","code":"invalid""#)
}

/// Of the one, or of the first in a list. It becomes a link.
fn page_of(answer: &[u8]) -> Option<String> {
    let answer: Json = serde_json::from_slice(answer).ok()?;
    let pull = answer.get(0).unwrap_or(&answer);
    Some(http_url("", pull["html_url"].as_str().or(pull["web_url"].as_str())?).ok()?.into())
}

/// GitLab obeys a line such as `/merge` in a description, and a model has written this one.
fn without_quick_actions(text: &str) -> String {
    let escape = |line: &str| if line.starts_with('/') { format!("\\{line}") } else { line.to_owned() };
    text.replace('\r', "").lines().map(escape).collect::<Vec<_>>().join("\n")
}
