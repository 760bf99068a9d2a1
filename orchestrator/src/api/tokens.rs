//! The routes of tokens.

use axum::{Json, extract::State, http::StatusCode};
use towline_protocol::{
    TokenId,
    api::{CreatedToken, NewToken, Page, Token},
};
use uuid::Uuid;

use super::{
    App,
    input::{Body, Paging, Query, Reference, check_text},
    problem::{Problem, Result},
};
use crate::now;

pub(super) async fn create(
    State(shared): App,
    Body(request): Body<NewToken>,
) -> Result<(StatusCode, Json<CreatedToken>)> {
    check_text("name", Some(&request.name))?;
    Ok((StatusCode::CREATED, Json(shared.store.create_token(&request.name, request.role, now()).await?)))
}

pub(super) async fn list(State(shared): App, Query(paging): Query<Paging<TokenId>>) -> Result<Json<Page<Token>>> {
    let tokens = shared.store.tokens(paging.cursor.unwrap_or(Uuid::max().into()), paging.rows_to_read()).await?;
    Ok(Json(paging.page(tokens, |token| token.id)))
}

pub(super) async fn revoke(State(shared): App, Reference(reference): Reference) -> Result<StatusCode> {
    match reference.parse() {
        Ok(id) if shared.store.revoke_token(id, now()).await? => Ok(StatusCode::NO_CONTENT),
        _ => Err(Problem::not_found("token", reference)),
    }
}
