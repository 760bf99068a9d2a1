//! The routes of deliveries.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use towline_protocol::api::{Delivery, Page};
use utoipa::IntoParams;

use super::{
    App,
    input::{PageParams, Paging, Query, Reference, check_text, parsed},
    problem::{Problem, Result},
    repos, warnings,
};
use crate::{Shared, now, store::Arrival, trigger::Occurrence};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    repo: Option<String>,
    status: Option<String>,
}

/// List deliveries
#[utoipa::path(
    get, path = "/api/v1/deliveries", params(PageParams, Filter),
    responses((status = 200, body = Page<Delivery>))
)]
pub(super) async fn list(
    State(shared): App,
    Query(paging): Query<Paging<u64>>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Delivery>>> {
    check_text("repo", filter.repo.as_deref())?;
    warnings::check_repo(&shared, filter.repo.as_deref()).await?;
    let (status, before) = (parsed("status", filter.status.as_deref())?, paging.cursor.unwrap_or(u64::MAX));
    let deliveries = shared.store.deliveries(filter.repo.as_deref(), status, before, paging.rows_to_read()).await?;
    let Page { items, next } = paging.page(deliveries, |&(number, _)| number);
    Ok(Json(Page { items: items.into_iter().map(|(_, delivery)| delivery).collect(), next }))
}

/// A delivery with its payload
#[utoipa::path(get, path = "/api/v1/deliveries/{id}", responses((status = 200, body = Delivery)))]
pub(super) async fn get(State(shared): App, Reference(id): Reference) -> Result<Json<Delivery>> {
    let (delivery, occurrence) = find(&shared, &id).await?;
    Ok(Json(Delivery { payload: Some(occurrence.payload.into()), ..delivery }))
}

/// Make a new delivery of the same event, which starts its runs again
#[utoipa::path(post, path = "/api/v1/deliveries/{id}/replay", responses((status = 202, body = Delivery)))]
pub(super) async fn replay(State(shared): App, Reference(id): Reference) -> Result<(StatusCode, Json<Delivery>)> {
    let (earlier, occurrence) = find(&shared, &id).await?;
    let repo = repos::find(&shared, earlier.repo.as_deref().unwrap_or("for this delivery")).await?;
    let arrival = Arrival {
        repo: &repo.name,
        source: earlier.source,
        external_id: None,
        replay_of: Some(earlier.id),
        occurrence: &occurrence,
    };
    let id = shared
        .store
        .receive(arrival, &[], now())
        .await?
        .map_err(|full| Problem::new(StatusCode::TOO_MANY_REQUESTS, full))?;
    Ok((StatusCode::ACCEPTED, Json(find(&shared, &id.to_string()).await?.0)))
}

async fn find(shared: &Shared, id: &str) -> Result<(Delivery, Occurrence)> {
    let missing = || Problem::not_found("delivery", id);
    shared.store.delivery(id.parse().map_err(|_| missing())?).await?.ok_or_else(missing)
}
