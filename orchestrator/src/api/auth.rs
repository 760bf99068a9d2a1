//! Lets a request through if its token has the role, and for as long as the token is in force. A browser's
//! session stands for the token with which it signed in.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::Response,
};
use subtle::ConstantTimeEq;
use towline_protocol::{Role, Secret};

use super::problem::{Problem, Result};
use crate::{
    Shared, credentials, listener, now,
    store::{Topic, Watch},
};

#[derive(Clone)]
pub(crate) struct Caller {
    /// The token's.
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) token_hash: String,
    /// The value of a browser's cookie.
    pub(crate) session: Option<Secret>,
    /// Of the token, and of the session.
    endings: Vec<Watch>,
}

impl Caller {
    pub(crate) async fn of(shared: &Shared, headers: &HeaderMap) -> Result<Self> {
        if let Some(token) = bearer_token(headers) {
            return Self::of_token(shared, credentials::hash(token)).await;
        }
        let session =
            cookie(headers, &cookie_name(shared)).ok_or_else(|| unauthorized("send `Authorization: Bearer TOKEN`"))?;
        let hash = credentials::hash(session);
        let sign_out = shared.store.watch(Topic::Revoked(hash.clone()));
        let caller = match shared.store.session(&hash, now()).await? {
            Some(token_hash) => Self::find(shared, token_hash).await?,
            None => None,
        };
        shared.rates.judge(&session_key(&hash), caller.is_some());
        let mut caller = caller.ok_or_else(|| unauthorized("the session has ended; sign in again"))?;
        caller.endings.push(sign_out);
        Ok(Self { session: Some(Secret::new(session)), ..caller })
    }

    pub(crate) async fn of_token(shared: &Shared, token_hash: String) -> Result<Self> {
        Self::find(shared, token_hash).await?.ok_or_else(|| unauthorized("the token is unknown or revoked"))
    }

    async fn find(shared: &Shared, token_hash: String) -> Result<Option<Self>> {
        let revocation = shared.store.watch(Topic::Revoked(token_hash.clone()));
        let found = if token_hash == shared.own_token_hash {
            Some((Role::Admin, "local".to_owned()))
        } else {
            shared.store.token(&token_hash).await?
        };
        shared.rates.judge(&token_hash, found.is_some());
        Ok(found.map(|(role, name)| Self { name, role, token_hash, session: None, endings: vec![revocation] }))
    }

    pub(crate) fn require(&self, needed: Role) -> Result<()> {
        let detail = || format!("this needs a token with the role {needed}, and this token's role is {}", self.role);
        if self.role.includes(needed) { Ok(()) } else { Err(Problem::new(StatusCode::FORBIDDEN, detail())) }
    }

    /// What a change must bring beside the cookie. Only the dashboard's own pages can read it.
    pub(crate) fn csrf_token(&self) -> Option<String> {
        self.session.as_ref().map(|session| credentials::hash(format!("csrf {}", session.expose())))
    }

    pub(crate) fn check_csrf(&self, given: &[u8]) -> Result<()> {
        if self.csrf_token().is_none_or(|expected| expected.as_bytes().ct_eq(given).into()) {
            return Ok(());
        }
        Err(Problem::new(
            StatusCode::FORBIDDEN,
            "a change by cookie needs its page's `X-CSRF-Token`; load the page again",
        ))
    }

    /// Whatever outlasts its handler, a socket or a download, ends on this.
    pub(crate) async fn revoked(&mut self) {
        futures_util::future::select_all(self.endings.iter_mut().map(|ending| Box::pin(ending.changed()))).await;
    }
}

pub(super) async fn require(
    State((shared, needed)): State<(Arc<Shared>, Role)>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let mut caller = Caller::of(&shared, request.headers()).await?;
    listener::sign_in(&request);
    caller.require(needed)?;
    // Any site can have a browser open a socket, and an agent's is sent secrets.
    if needed == Role::Agent && caller.session.is_some() {
        return Err(unauthorized("an agent connects with a token, and never with a cookie"));
    }
    let is_read = request.method().is_safe();
    if !is_read {
        caller.check_csrf(request.headers().get("x-csrf-token").map_or(b"", |token| token.as_bytes()))?;
    }

    request.extensions_mut().insert(caller.clone());
    // A change is finished, also the one by which a token revokes itself. A read may be a long wait.
    tokio::select! {
        response = next.run(request) => Ok(response),
        () = caller.revoked(), if is_read => Err(unauthorized("the token was revoked")),
    }
}

/// Names the token or the session that a request shows, for its allowance.
pub(crate) fn credential_key(shared: &Shared, headers: &HeaderMap) -> Option<String> {
    let session = || cookie(headers, &cookie_name(shared)).map(|session| session_key(&credentials::hash(session)));
    bearer_token(headers).map(credentials::hash).or_else(session)
}

/// No token's, or a token that is refused as a cookie would lose what it has used of its allowance.
fn session_key(hash: &str) -> String {
    format!("session {hash}")
}

/// A browser does not keep the cookies of two ports apart, so each orchestrator has a name of its own.
pub(crate) fn cookie_name(shared: &Shared) -> String {
    format!("towline_{}", &credentials::hash(&shared.public_url)[..8])
}

pub(crate) fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let pairs = headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs
        .filter_map(|pair| std::str::from_utf8(pair).ok())
        .find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn unauthorized(detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}
