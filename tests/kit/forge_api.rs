//! The status APIs of GitHub, GitLab and Gitea, and GitHub's for Apps, for the project `acme/app`. Each refuses
//! what its documentation says that it refuses. `/hook` takes outgoing webhooks.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime},
};

use axum::{
    Json,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ring::signature::{RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey};
use towline_protocol::Timestamp;

use super::{FORGE_TOKEN, Value, forge_pulls::Pulls, json};

#[derive(Default)]
pub(crate) struct Api {
    pub(crate) statuses: Vec<Posted>,
    pub(crate) pulls: Pulls,
    pub(crate) hooks: Vec<(HeaderMap, Vec<u8>)>,
    /// The answers to the next requests.
    pub(crate) failures: VecDeque<u16>,
    /// Requests are over the limit until then.
    pub(crate) limited_until: Option<SystemTime>,
    pub(crate) requests_over_limit: usize,
    /// The public key of the App 42, as DER. With it, the plain token is refused.
    pub(crate) app_key: Option<Vec<u8>>,
    /// Each is named after its permissions.
    pub(crate) app_tokens: Vec<String>,
    pub(crate) revoked_tokens: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Posted {
    pub(crate) path: String,
    pub(crate) sha: String,
    pub(crate) state: String,
    pub(crate) context: String,
    pub(crate) description: String,
    pub(crate) target_url: String,
}

impl Api {
    pub(super) fn allows(&self, token: &str, permission: &str) -> bool {
        match self.app_key {
            None => token == FORGE_TOKEN,
            Some(_) if self.revoked_tokens.iter().any(|revoked| revoked == token) => false,
            Some(_) => self.app_tokens.iter().any(|made| made == token) && token.contains(permission),
        }
    }

    pub(super) fn answer(&mut self, method: &Method, uri: &Uri, headers: &HeaderMap, body: &[u8]) -> Response {
        let path = uri.path();
        // A poll comes whenever it likes, and must not take the failure that is meant for another request.
        let is_poll = uri.query().is_some_and(|query| query.contains("&limit="));
        if let Some(status) = self.failures.pop_front_if(|_| !is_poll) {
            return refuse(status, "as the test has asked");
        }
        if let Some(until) = self.limited_until.filter(|&until| SystemTime::now() < until) {
            self.requests_over_limit += 1;
            let reset = (Timestamp::from(until).millis() / 1_000 + 1).to_string();
            let limit = [("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", &reset)];
            return (limit, refuse(403, "API rate limit exceeded")).into_response();
        }
        let header = |name| headers.get(name).map_or("", |value| value.to_str().unwrap());
        let is_github = path.starts_with("/api/v3/");
        if is_github && (header("user-agent").is_empty() || header("x-github-api-version") != "2022-11-28") {
            return refuse(403, "a request needs a User-Agent and a known version");
        }
        let json = serde_json::from_slice(body)
            .ok()
            .filter(|_| header("content-type") == "application/json")
            .unwrap_or_default();
        let bearer = header("authorization").strip_prefix("Bearer ").unwrap_or_default();
        if path.contains("/pulls") || path.contains("/merge_requests") {
            let tokens = [("/api/v3/", bearer), ("/api/v4/", header("private-token"))];
            let token = tokens.into_iter().find(|(api, _)| path.starts_with(api)).map(|(_, token)| token);
            let token = token.or(header("authorization").strip_prefix("token ")).unwrap_or_default();
            let is_let_in = self.allows(token, "pull_requests=write");
            return if is_let_in { self.pulls.answer(method, uri, &json) } else { refuse(401, "Bad credentials") };
        }
        let (route, sha) = path.rsplit_once('/').unwrap();
        let (token, states) = match (method.as_str(), route) {
            ("POST", "") if sha == "hook" => {
                self.hooks.push((headers.clone(), body.to_vec()));
                return StatusCode::NO_CONTENT.into_response();
            }
            ("POST", "/api/v3/repos/acme/app/statuses") => (bearer, "error failure pending success"),
            ("POST", "/api/v1/repos/acme/app/statuses") => (
                header("authorization").strip_prefix("token ").unwrap_or_default(),
                "pending success error failure warning",
            ),
            // The second is a fork of it.
            ("POST", "/api/v4/projects/acme%2Fapp/statuses" | "/api/v4/projects/77/statuses") => {
                (header("private-token"), "pending running success failed canceled skipped")
            }
            _ => return self.as_app(method, path, bearer, &json),
        };
        if !self.allows(token, "statuses") {
            return refuse(401, "Bad credentials");
        }
        self.take_status(path, sha, states, &json)
    }

    fn take_status(&mut self, path: &str, sha: &str, states: &str, body: &Value) -> Response {
        let (is_github, is_gitlab) = (path.starts_with("/api/v3/"), path.starts_with("/api/v4/"));
        let text = |key: &str| body[key].as_str().unwrap_or_default().to_owned();
        let posted = Posted {
            path: path.to_owned(),
            sha: sha.to_owned(),
            state: text("state"),
            context: text(if is_gitlab { "name" } else { "context" }),
            description: text("description"),
            target_url: text("target_url"),
        };
        let last = self.statuses.iter().rfind(|it| (&it.sha, &it.context) == (&posted.sha, &posted.context));
        let transition = (last.map_or("", |last| last.state.as_str()), posted.state.as_str());
        if !states.split(' ').any(|state| state == posted.state)
            || sha.len() != 40
            || !posted.target_url.starts_with("http")
        {
            refuse(if is_gitlab { 400 } else { 422 }, "Validation Failed")
        } else if posted.description.chars().count() > if is_github { 140 } else { 255 } {
            refuse(422, "description is too long")
        } else if is_github && posted.description.chars().any(|it| it.len_utf8() == 4) {
            refuse(422, "description doesn't accept 4-byte Unicode")
        } else if is_gitlab && text("ref").is_empty() {
            // As for a commit that is on no branch.
            refuse(404, "404 References for commit Not Found")
        } else if is_gitlab && matches!(transition, ("pending" | "running", "pending") | ("running", "running")) {
            refuse(400, "Cannot transition status via :enqueue from :pending")
        } else {
            self.statuses.push(posted);
            (StatusCode::CREATED, Json(json!({"id": self.statuses.len()}))).into_response()
        }
    }

    fn as_app(&mut self, method: &Method, path: &str, proof: &str, body: &Value) -> Response {
        let is_valid = self.is_app(proof).is_some();
        match (method.as_str(), path) {
            ("GET", "/api/v3/repos/acme/app/installation") if is_valid => {
                let granted =
                    json!({"contents": "write", "statuses": "write", "pull_requests": "write", "metadata": "read"});
                Json(json!({"id": 7, "permissions": granted})).into_response()
            }
            ("DELETE", "/api/v3/installation/token") if self.allows(proof, "") => {
                self.revoked_tokens.push(proof.to_owned());
                StatusCode::NO_CONTENT.into_response()
            }
            ("POST", "/api/v3/app/installations/7/access_tokens")
                if is_valid && body["repositories"] == json!(["app"]) =>
            {
                let permissions = body["permissions"].as_object().unwrap().iter();
                let permissions: Vec<_> =
                    permissions.map(|(name, level)| format!("{name}={}", level.as_str().unwrap())).collect();
                self.app_tokens.push(format!("ghs_{}_{}", permissions.concat(), self.app_tokens.len()));
                let expires_at = Timestamp::from(SystemTime::now() + Duration::from_secs(3_600));
                (StatusCode::CREATED, Json(json!({"token": self.app_tokens.last(), "expires_at": expires_at})))
                    .into_response()
            }
            _ => refuse(if is_valid || !path.contains("installation") { 404 } else { 401 }, "Not Found"),
        }
    }

    /// A JSON Web Token of RS256, from the past, that ends within ten minutes.
    fn is_app(&self, proof: &str) -> Option<()> {
        let (text, signature) = proof.rsplit_once('.')?;
        let key = UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, self.app_key.as_ref()?);
        key.verify(text.as_bytes(), &BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
        let mut parts = text
            .split('.')
            .map(|part| serde_json::from_slice::<Value>(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok());
        let (header, claims, now) =
            (parts.next()??, parts.next()??, Timestamp::from(SystemTime::now()).millis() / 1_000);
        let is_in_time = claims["iat"].as_i64()? <= now && (now..=now + 600).contains(&claims["exp"].as_i64()?);
        (header["alg"] == "RS256" && claims["iss"] == "42" && is_in_time).then_some(())
    }
}

pub(super) fn refuse(status: u16, message: &str) -> Response {
    (StatusCode::from_u16(status).unwrap(), Json(json!({"message": message}))).into_response()
}
