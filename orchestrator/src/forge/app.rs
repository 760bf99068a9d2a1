//! The token for each use of a repository: its own, or one that is made for its GitHub App.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use reqwest::{Method, StatusCode};
use ring::{
    rand::SystemRandom,
    signature::{RSA_PKCS1_SHA256, RsaKeyPair},
};
use rustls_pki_types::{PrivateKeyDer, pem::PemObject};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value as Json, json};
use towline_protocol::{
    RepoId, Secret, Timestamp,
    source::{GitCredential, TOKEN_USER},
};

use super::request::github_request;
use crate::{
    now,
    outbound::{self, Outbound, Setback},
    repo::Repo,
};

/// A token lasts an hour. One that is handed to a job has at least this left.
const MARGIN: Duration = Duration::from_secs(45 * 60);
/// A failure to make one stands for this long, so that a queue of jobs does not ask again for each.
const FAILURE_LIFE: Duration = Duration::from_secs(10);

/// An App's token can do only what it is made for, in one repository.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Clone,
    Report,
    Push,
    Propose,
    List,
}

#[derive(Default)]
pub(crate) struct Tokens(Mutex<Cache>);

/// Each with the time until which it stands.
/// The number counts the repository's edits, which another orchestrator may have made.
type Cache = HashMap<(RepoId, u64, Purpose), (Result<Secret, Setback>, Timestamp)>;

#[derive(Deserialize)]
struct Installation {
    id: u64,
    permissions: Option<Permissions>,
}

/// `read` or `write`, by the names of GitHub's API.
pub(super) type Permissions = BTreeMap<String, String>;

#[derive(Deserialize)]
pub(super) struct InstallationToken {
    pub(super) token: Secret,
    pub(super) expires_at: Timestamp,
}

impl Tokens {
    /// For git over HTTP.
    pub(crate) async fn credential(&self, outbound: &Outbound, repo: &Repo) -> Result<Option<GitCredential>, String> {
        self.get(outbound, repo, Purpose::Clone).await.map(|token| credential(repo, token)).map_err(|it| it.cause)
    }

    /// Only an agent gets it, and never a sandbox.
    pub(crate) async fn push_credential(
        &self,
        outbound: &Outbound,
        repo: &Repo,
    ) -> Result<Option<GitCredential>, Setback> {
        self.get(outbound, repo, Purpose::Push).await.map(|token| credential(repo, token))
    }

    /// `None` where the forge would have to be asked.
    pub(crate) fn credential_at_hand(&self, repo: &Repo) -> Option<Result<Option<GitCredential>, Setback>> {
        Some(self.at_hand(repo, Purpose::Clone)?.map(|token| credential(repo, token)))
    }

    pub(super) fn forget(&self, repo: RepoId) {
        self.cache().retain(|(owner, ..), _| *owner != repo);
    }

    pub(super) async fn get(
        &self,
        outbound: &Outbound,
        repo: &Repo,
        purpose: Purpose,
    ) -> Result<Option<Secret>, Setback> {
        if let Some(known) = self.at_hand(repo, purpose) {
            return known;
        }
        let (token, good_until) = match make(outbound, repo, |_| purpose.permissions(repo)).await {
            Ok(made) => (Ok(made.token), (made.expires_at - MARGIN).max(now() + FAILURE_LIFE)),
            Err(Setback { cause, status, pause }) => {
                // Whatever was wrong with this request, the one that needs the token is only not let in.
                let status = status.filter(StatusCode::is_client_error).map(|_| StatusCode::FORBIDDEN);
                let setback =
                    Setback { cause: format!("cannot get a token of the GitHub App: {cause}"), status, pause };
                (Err(setback), pause.unwrap_or_default().max(now() + FAILURE_LIFE))
            }
        };
        self.cache().retain(|_, (_, good_until)| *good_until > now());
        self.cache().insert((repo.id, repo.edits, purpose), (token.clone(), good_until));
        token.map(Some)
    }

    fn at_hand(&self, repo: &Repo, purpose: Purpose) -> Option<Result<Option<Secret>, Setback>> {
        let is_over_http = repo.settings.url.starts_with("http");
        match repo.secrets() {
            _ if matches!(purpose, Purpose::Clone | Purpose::Push) && !is_over_http => Some(Ok(None)),
            Err(cause) => Some(Err(cause.into())),
            Ok(secrets) if secrets.app_key.is_none() => Some(Ok(secrets.token.clone())),
            Ok(_) => {
                let (token, good_until) = self.cache().get(&(repo.id, repo.edits, purpose))?.clone();
                (now() < good_until).then(|| token.map(Some))
            }
        }
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Purpose {
    fn permissions(self, repo: &Repo) -> Json {
        match self {
            Self::Clone => json!({"contents": "read"}),
            Self::Report => json!({"statuses": "write"}),
            Self::List => json!({"pull_requests": "read"}),
            Self::Push if repo.settings.task_workflows => json!({"contents": "write", "workflows": "write"}),
            Self::Push => json!({"contents": "write"}),
            // Without the first, GitHub says that the branches cannot be read.
            Self::Propose => json!({"contents": "read", "pull_requests": "write"}),
        }
    }
}

impl Setback {
    /// While its App's forge is down or its limit is used up, a job is better off in the queue.
    pub(crate) fn passes_for(&self, repo: &Repo) -> bool {
        repo.secrets().is_ok_and(|secrets| secrets.app_key.is_some()) && (self.status.is_none() || self.pause.is_some())
    }
}

pub(crate) fn check_app_key(pem: &Secret) -> Result<(), String> {
    read_key(pem).map(drop)
}

fn credential(repo: &Repo, token: Option<Secret>) -> Option<GitCredential> {
    let username = repo.settings.username.as_deref().filter(|_| repo.settings.app_id.is_none());
    token.map(|token| GitCredential { username: username.unwrap_or(TOKEN_USER).to_owned(), token })
}

/// `choose` is given what the App's installation may do, where the forge says that.
pub(super) async fn make(
    outbound: &Outbound,
    repo: &Repo,
    choose: impl FnOnce(Option<&Permissions>) -> Json,
) -> Result<InstallationToken, Setback> {
    let app = repo.settings.app_id.as_ref().zip(repo.secrets()?.app_key.as_ref()).zip(repo.site());
    let ((app_id, key), site) = app.ok_or_else(|| "the repository has no `apiUrl` and `project`".to_owned())?;
    let proof = web_token(app_id, key, now())?;
    let url = format!("{}/installation", site.url());
    let Installation { id, permissions } = ask(github_request(outbound, Method::GET, &url, &proof)?).await?;

    let permissions = choose(permissions.as_ref());
    let body = json!({"repositories": [site.project.rsplit('/').next()], "permissions": permissions});
    let url = format!("{}/app/installations/{id}/access_tokens", site.api_url);
    ask(github_request(outbound, Method::POST, &url, &proof)?.json(&body)).await
}

async fn ask<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> Result<T, Setback> {
    // The parser's words could quote a token.
    serde_json::from_slice(&outbound::send(request).await?.body)
        .map_err(|_| "the answer is not GitHub's".to_owned().into())
}

/// By which an App proves itself. GitHub allows ten minutes, and advises a minute for clocks that differ.
fn web_token(app_id: &str, pem: &Secret, now: Timestamp) -> Result<Secret, String> {
    let (key, seconds) = (read_key(pem)?, now.millis() / 1_000);
    let parts =
        [json!({"alg": "RS256", "typ": "JWT"}), json!({"iat": seconds - 60, "exp": seconds + 480, "iss": app_id})];
    let text = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let mut signature = vec![0; key.public().modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature)
        .map_err(|_| "its key cannot sign")?;
    Ok(Secret::new(format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))))
}

fn read_key(pem: &Secret) -> Result<RsaKeyPair, String> {
    let key = match PrivateKeyDer::from_pem_slice(pem.expose().as_bytes()) {
        Ok(PrivateKeyDer::Pkcs1(key)) => RsaKeyPair::from_der(key.secret_pkcs1_der()).ok(),
        Ok(PrivateKeyDer::Pkcs8(key)) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok(),
        _ => None,
    };
    key.ok_or_else(|| "`appKey` must be the text of the .pem file that GitHub made: a private RSA key".to_owned())
}
