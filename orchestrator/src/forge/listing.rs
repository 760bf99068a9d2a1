//! Reads a repository's pull requests from its forge's API, in the shape that they have in GitHub's payloads.

use reqwest::{Method, StatusCode};
use serde_json::Value as Json;
use towline_protocol::Forge;

use super::{app::Purpose, gitea, gitlab};
use crate::{
    Shared,
    outbound::{self, Setback},
    repo::{Repo, Site},
};

/// Gitea gives no more by default.
const PAGE_SIZE: usize = 50;
const MAX_PAGES: usize = 40;
const MAX_PAGE_BYTES: usize = 16 * 1024 * 1024;

/// `None` where the repository has no forge, or nothing that lets Towline in there.
pub(crate) async fn open_pulls(shared: &Shared, repo: &Repo) -> Result<Option<Vec<Json>>, Setback> {
    let Some(site) = repo.site() else { return Ok(None) };
    let (route, mut pulls) =
        (if site.forge == Forge::Gitlab { "merge_requests?state=opened" } else { "pulls?state=open" }, Vec::new());
    for page in 1..=MAX_PAGES {
        let route = format!("{route}&page={page}&per_page={PAGE_SIZE}&limit={PAGE_SIZE}");
        let Some(answer) = get(shared, repo, &site, &route).await? else { return Ok(None) };
        let Json::Array(listed) = answer else { return Err("the answer is no list".to_owned().into()) };
        // A short page need not be the last, since a server may have a lower limit.
        let is_last = listed.len() < 10;
        pulls.extend(listed.into_iter().filter(Json::is_object).map(|pull| reshaped(&site, pull)));
        if is_last {
            return Ok(Some(pulls));
        }
    }
    Err(format!("there are more than {MAX_PAGES} pages of open pull requests").into())
}

/// One page of them, open or closed.
pub(crate) async fn newest_pulls(shared: &Shared, repo: &Repo) -> Result<Vec<Json>, Setback> {
    let Some(site) = repo.site() else { return Ok(Vec::new()) };
    let route = if site.forge == Forge::Gitlab { "merge_requests" } else { "pulls" };
    let route = format!("{route}?state=all&per_page={PAGE_SIZE}&limit={PAGE_SIZE}");
    let Some(Json::Array(listed)) = get(shared, repo, &site, &route).await? else { return Ok(Vec::new()) };
    Ok(listed.into_iter().filter(Json::is_object).map(|pull| reshaped(&site, pull)).collect())
}

/// `None` also where there is no such pull request.
pub(crate) async fn pull(shared: &Shared, repo: &Repo, number: u64) -> Result<Option<Json>, Setback> {
    let Some(site) = repo.site() else { return Ok(None) };
    let route = format!("{}/{number}", if site.forge == Forge::Gitlab { "merge_requests" } else { "pulls" });
    match get(shared, repo, &site, &route).await {
        Err(setback) if setback.status == Some(StatusCode::NOT_FOUND) => Ok(None),
        answer => Ok(answer?.filter(Json::is_object).map(|pull| reshaped(&site, pull))),
    }
}

async fn get(shared: &Shared, repo: &Repo, site: &Site, route: &str) -> Result<Option<Json>, Setback> {
    let Some(token) = shared.tokens.get(&shared.outbound, repo, Purpose::List).await? else { return Ok(None) };
    let reply = outbound::send_for(site.request(&shared.outbound, Method::GET, route, &token)?, MAX_PAGE_BYTES).await?;
    serde_json::from_slice(&reply.body).map(Some).map_err(|_| "the answer is no JSON".to_owned().into())
}

fn reshaped(site: &Site, mut pull: Json) -> Json {
    match site.forge {
        Forge::Gitlab => return gitlab::listed_pull(&pull, &site.project),
        Forge::Gitea => gitea::reshape_pull(&mut pull),
        Forge::Github => pull["merged"] = (pull["merged"] == true || pull["merged_at"].is_string()).into(),
    }
    pull
}
