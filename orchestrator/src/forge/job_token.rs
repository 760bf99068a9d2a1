//! A job's `GITHUB_TOKEN`, where its repository has a GitHub App: made for its `permissions`, and revoked at its end.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde_json::{Value as Json, json};
use towline_protocol::{Timestamp, TokenId, session::JobToken};

use super::{
    app::{Permissions, make},
    request::github_request,
};
use crate::{
    Shared,
    chore::Chore,
    now, outbound,
    repo::Repo,
    store::{Pass, Result, Topic},
};

/// All that a workflow can ask for. An App may have more, such as `administration`, and no job gets that.
const SCOPES: [&str; 15] = [
    "actions",
    "artifact_metadata",
    "attestations",
    "checks",
    "contents",
    "deployments",
    "discussions",
    "issues",
    "models",
    "packages",
    "pages",
    "pull_requests",
    "repository_projects",
    "security_events",
    "statuses",
];
const RETRY_DELAY: Duration = Duration::from_secs(20);

pub(crate) struct RevokeJobTokens;

/// A forge that refuses makes no error: most actions work without a token.
pub(crate) async fn make_job_token(shared: &Shared, pass: &Pass, repo: &Repo) -> Result<JobToken> {
    let (written, mut permissions, mut lacking) =
        (shared.store.permissions(pass).await?, Permissions::new(), Vec::new());
    let choose = |granted: Option<&Permissions>| {
        (permissions, lacking) = narrow(&written, granted, pass.may_write);
        json!(permissions)
    };
    match make(&shared.outbound, repo, choose).await {
        Ok(made) => {
            shared.store.add_job_token(pass, &repo.api_url().unwrap_or_default(), &made.token, made.expires_at).await?;
            let warning = format!("GITHUB_TOKEN lacks what the GitHub App does not have: {}", lacking.join(", "));
            Ok(JobToken { token: Some(made.token), permissions, warning: (!lacking.is_empty()).then_some(warning) })
        }
        Err(setback) => {
            let warning = format!("GITHUB_TOKEN is empty, since the GitHub App gave none: {}", setback.cause);
            Ok(JobToken { warning: Some(warning), ..JobToken::default() })
        }
    }
}

/// What to ask the forge for, which refuses a request for more than the App has. Also what the job asks for in vain.
fn narrow(written: &Json, granted: Option<&Permissions>, may_write: bool) -> (Permissions, Vec<String>) {
    // Without any permission, a token would have all of the App's.
    let (mut permissions, mut lacking) = (Permissions::from([("metadata".to_owned(), "read".to_owned())]), Vec::new());
    for scope in SCOPES {
        let key = scope.replace('_', "-");
        let asked = match written {
            Json::Null if scope == "contents" || (scope == "packages" && granted.is_some()) => "read",
            Json::String(all) => all.trim_end_matches("-all"),
            other => other[&key].as_str().unwrap_or("none"),
        };
        let asked = if asked == "write" && !may_write { "read" } else { asked };
        let level = match (asked, granted.map_or(Some("write"), |all| all.get(scope).map(String::as_str))) {
            ("write", Some("write" | "admin")) => Some("write"),
            ("read" | "write", Some(_)) => Some("read"),
            _ => None,
        };
        permissions.extend(level.map(|level| (scope.to_owned(), level.to_owned())));
        if written.is_object() && level.unwrap_or("none") != asked {
            lacking.push(format!("`{key}: {asked}`"));
        }
    }
    (permissions, lacking)
}

impl Chore for RevokeJobTokens {
    const WHAT: &str = "revoke jobs' tokens";
    const TOPIC: Topic = Topic::Overview;
    const REST: Duration = Duration::from_millis(500);
    type Key = TokenId;

    async fn agenda(shared: &Shared) -> Result<Vec<(TokenId, Timestamp)>> {
        shared.store.job_tokens_due().await
    }

    async fn work(Shared { store, outbound, .. }: &Shared, id: TokenId) -> Result<()> {
        let Some((api_url, token)) = store.job_token(id, now()).await? else { return store.forget_job_token(id).await };
        let url = format!("{api_url}/installation/token");
        match async { outbound::send(github_request(outbound, Method::DELETE, &url, &token)?).await }.await {
            // With 401 the forge says that it is no longer valid.
            Err(setback) if setback.status != Some(StatusCode::UNAUTHORIZED) => {
                tracing::warn!("cannot revoke a job's token, and tries again until it expires: {}", setback.cause);
                store.postpone_revocation(id, setback.pause.unwrap_or_default().max(now() + RETRY_DELAY)).await
            }
            _ => store.forget_job_token(id).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_has_what_both_the_job_and_the_app_allow() {
        let granted =
            json!({"contents": "write", "issues": "read", "pull_requests": "write", "administration": "write"});
        let granted: Permissions = serde_json::from_value(granted).unwrap();
        let narrowed = |written: Json, may_write| {
            let (mut permissions, lacking) = narrow(&written, Some(&granted), may_write);
            assert_eq!(permissions.remove("metadata").as_deref(), Some("read"));
            (json!(permissions), lacking.join(" "))
        };
        assert_eq!(narrowed(Json::Null, true), (json!({"contents": "read"}), String::new()));
        assert_eq!(narrowed(json!({}), true), (json!({}), String::new()));
        assert_eq!(
            narrowed(json!("write-all"), true),
            (json!({"contents": "write", "issues": "read", "pull_requests": "write"}), String::new())
        );
        let some = json!({"pull-requests": "write", "issues": "write", "pages": "read", "contents": "none"});
        assert_eq!(
            narrowed(some.clone(), true),
            (json!({"issues": "read", "pull_requests": "write"}), "`issues: write` `pages: read`".to_owned())
        );
        assert_eq!(narrowed(some, false).0, json!({"issues": "read", "pull_requests": "read"}));
    }
}
