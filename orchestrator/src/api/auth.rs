//! Lets a request through if its token has the role, and for as long as the token is in force.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::Response,
};
use towline_protocol::Role;

use super::problem::{Problem, Result};
use crate::{
    Shared, credentials,
    store::{Topic, Watch},
};

#[derive(Clone)]
pub(crate) struct Caller {
    /// The token's.
    pub(crate) name: String,
    pub(crate) token_hash: String,
    revocation: Watch,
}

impl Caller {
    /// Whatever outlasts its handler, a socket or a download, ends on this.
    pub(crate) async fn revoked(&mut self) {
        self.revocation.changed().await;
    }
}

pub(super) async fn require(
    State((shared, needed)): State<(Arc<Shared>, Role)>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let unauthorized = |detail| Problem::new(StatusCode::UNAUTHORIZED, detail);
    let token = bearer_token(request.headers()).ok_or_else(|| unauthorized("send `Authorization: Bearer TOKEN`"))?;
    let token_hash = credentials::hash(token);
    let revocation = shared.store.watch(Topic::Revoked(token_hash.clone()));
    let (role, name) = if token_hash == shared.own_token_hash {
        (Role::Admin, "local".to_owned())
    } else {
        shared.store.token(&token_hash).await?.ok_or_else(|| unauthorized("the token is unknown or revoked"))?
    };
    let mut caller = Caller { name, token_hash, revocation };
    if !role.includes(needed) {
        let detail = format!("this needs a token with the role {needed}, and this token's role is {role}");
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }

    request.extensions_mut().insert(caller.clone());
    // A change is finished, also the one by which a token revokes itself. A read may be a long wait.
    let is_read = request.method().is_safe();
    tokio::select! {
        response = next.run(request) => Ok(response),
        () = caller.revoked(), if is_read => Err(unauthorized("the token was revoked")),
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
