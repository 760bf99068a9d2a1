//! Asks a repository's host which forge it is.

use reqwest::Method;
use serde_json::Value as Json;
use towline_protocol::Forge;

use crate::{Shared, outbound, repo::Repo, store::Result};

/// Each with a route that only it has, and a key of that route's answer. Gitea answers none of the others' routes.
const SIGNS: [(Forge, &str, &str, &str); 3] = [
    (Forge::Gitea, "/api/v1", "version", "version"),
    (Forge::Gitlab, "/api/v4", "version", "version"),
    (Forge::Github, "/api/v3", "meta", "verifiable_password_authentication"),
];

/// Where that is not known, and there is a token to use it with. Returns the repository as it then is.
pub(crate) async fn detect(shared: &Shared, repo: &Repo) -> Result<Repo> {
    let token = repo.secrets.as_ref().and_then(|secrets| secrets.token.as_ref());
    let Some(token) = token.filter(|_| repo.forge().is_none()) else { return Ok(repo.clone()) };
    for (forge, api, route, key) in SIGNS {
        let supposed = Repo { seen_forge: Some(forge), ..repo.clone() };
        let Some(site) = supposed.site().filter(|site| site.api_url.ends_with(api)) else { continue };
        // A token may lack the scope for the first, and then still reads its project.
        let name = if forge == Forge::Gitlab { "path_with_namespace" } else { "full_name" };
        for (url, key) in [(format!("{}/{route}", site.api_url), key), (site.url(), name)] {
            let answer = async { outbound::send(site.request_to(&shared.outbound, Method::GET, &url, token)?).await };
            let answer = answer.await.ok().and_then(|reply| serde_json::from_slice::<Json>(&reply.body).ok());
            if answer.is_some_and(|answer| !answer[key].is_null()) {
                return shared.store.note_forge(repo, forge).await.map(|()| supposed);
            }
        }
    }
    Ok(repo.clone())
}
