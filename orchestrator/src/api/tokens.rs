//! The routes of tokens.

use axum::{Extension, Json, extract::State, http::StatusCode};
use towline_protocol::{
    Secret, TokenId,
    api::{CreatedToken, NewSignInLink, NewToken, Page, SignInLink, Token},
};
use uuid::Uuid;

use super::{
    App, Caller,
    input::{PageParams, Paging, Query, Reference, Written, check_text},
    problem::{Problem, Result},
};
use crate::now;

/// Make a token
#[utoipa::path(post, path = "/api/v1/tokens", request_body = NewToken, responses((status = 201, body = CreatedToken)))]
pub(super) async fn create(
    State(shared): App,
    Written(request): Written<NewToken>,
) -> Result<(StatusCode, Json<CreatedToken>)> {
    check_text("name", Some(&request.name))?;
    Ok((StatusCode::CREATED, Json(shared.store.create_token(&request.name, request.role, now()).await?)))
}

/// List tokens
#[utoipa::path(get, path = "/api/v1/tokens", params(PageParams), responses((status = 200, body = Page<Token>)))]
pub(super) async fn list(State(shared): App, Query(paging): Query<Paging<TokenId>>) -> Result<Json<Page<Token>>> {
    let tokens = shared.store.tokens(paging.cursor.unwrap_or(Uuid::max().into()), paging.rows_to_read()).await?;
    Ok(Json(paging.page(tokens, |token| token.id)))
}

/// Revoke a token
#[utoipa::path(delete, path = "/api/v1/tokens/{id}", responses((status = 204)))]
pub(super) async fn revoke(State(shared): App, Reference(reference): Reference) -> Result<StatusCode> {
    match reference.parse() {
        Ok(id) if shared.store.revoke_token(id, now()).await? => Ok(StatusCode::NO_CONTENT),
        _ => Err(Problem::not_found("token", reference)),
    }
}

/// Make a link that signs a browser in with this token's role, once and within ten minutes
#[utoipa::path(
    post, path = "/api/v1/sign-in-links", request_body = NewSignInLink,
    responses((status = 201, body = SignInLink))
)]
pub(super) async fn sign_in_link(
    State(shared): App,
    Extension(caller): Extension<Caller>,
    Written(NewSignInLink { next }): Written<NewSignInLink>,
) -> Result<(StatusCode, Json<SignInLink>)> {
    if caller.session.is_some() {
        // Or a session could outlast its own end.
        return Err(Problem::new(StatusCode::FORBIDDEN, "a link is made with a token, and never with a cookie"));
    }
    let next = next.as_deref().unwrap_or("/");
    if !is_own_page(next) {
        return Err(Problem::invalid("`next` is a page of the dashboard, such as /runs/12"));
    }
    let is_own = caller.token_hash == shared.own_token_hash;
    let lasting = if is_own { shared.store.admin_token_hash().await? } else { None };
    let code = shared.store.open_session(&lasting.unwrap_or(caller.token_hash), Some(next), now()).await?;
    let url = Secret::new(format!("{}/sign-in?code={}", shared.public_url, code.expose()));
    Ok((StatusCode::CREATED, Json(SignInLink { url })))
}

/// So that signing in leads to no other site.
pub(crate) fn is_own_page(next: &str) -> bool {
    let is_plain = next.len() <= 2_000 && next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    // Below a prefix, what lies above it is another site too.
    let path = next.split(['?', '#']).next().unwrap_or_default().to_ascii_lowercase().replace("%2e", ".");
    is_plain && next.starts_with('/') && !next.starts_with("//") && !path.split('/').any(|part| part == "..")
}
