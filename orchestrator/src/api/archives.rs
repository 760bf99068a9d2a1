//! The routes by which people get artifacts, and send the changes of a working tree.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use towline_protocol::{
    ArchiveId,
    api::Page,
    archive::{Archive, Artifact, Checksum, MAX_OVERLAY_BYTES},
    human_size,
};

use super::{
    App,
    input::{Query, Reference},
    problem::{Problem, Result},
    reference,
};
use crate::{Shared, now};

/// A run's artifacts, by their names and all on one page
#[utoipa::path(get, path = "/api/v1/runs/{id}/artifacts", responses((status = 200, body = Page<Artifact>)))]
pub(super) async fn list(State(shared): App, Reference(run): Reference) -> Result<Json<Page<Artifact>>> {
    let run = reference::run(&shared.store, &run).await?;
    Ok(Json(Page { items: shared.store.artifacts(run, now()).await?, next: None }))
}

/// An artifact, as a gzipped tar file
#[utoipa::path(get, path = "/api/v1/artifacts/{id}", responses((status = 200, content_type = "application/gzip")))]
pub(super) async fn download(State(shared): App, Reference(id): Reference<ArchiveId>) -> Result<impl IntoResponse> {
    let archive = shared.store.artifact(id, now()).await?.ok_or_else(|| Problem::not_found("artifact", id))?.archive;
    let name = utf8_percent_encode(&archive.name, NON_ALPHANUMERIC);
    let headers = [
        (header::CONTENT_TYPE, "application/gzip".to_owned()),
        (header::CONTENT_LENGTH, archive.checksum.size.to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{name}.tar.gz")),
    ];
    Ok((headers, shared.blobs.send(&archive).await?))
}

/// Upload the encrypted changes of a working tree, for a run to name
#[utoipa::path(
    post, path = "/api/v1/overlays", params(Checksum), request_body(content_type = "application/octet-stream"),
    responses((status = 201, body = Archive))
)]
pub(super) async fn add_overlay(
    State(shared): App,
    Query(checksum): Query<Checksum>,
    body: Body,
) -> Result<(StatusCode, Json<Archive>)> {
    check_checksum(&checksum, MAX_OVERLAY_BYTES)?;
    let id = shared.store.announce_overlay(&checksum, now()).await?;
    receive(&shared, id, &checksum, body).await?;
    Ok((StatusCode::CREATED, Json(Archive { id, name: String::new(), checksum })))
}

/// The blob of an archive that has been announced. Where that fails, the archive is deleted.
pub(super) async fn receive(shared: &Shared, id: ArchiveId, checksum: &Checksum, body: Body) -> Result<()> {
    let received = shared.blobs.receive(id, checksum, body).await;
    if received.is_err() {
        shared.store.delete_archives(vec![id]).await?;
    }
    received
}

pub(super) fn check_checksum(Checksum { sha256, size }: &Checksum, max_bytes: u64) -> Result<()> {
    if sha256.len() != 64 || !sha256.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')) {
        return Err(Problem::invalid("`sha256` is 64 hexadecimal digits in lower case"));
    }
    let too_large =
        || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("it is larger than {}", human_size(max_bytes)));
    (*size <= max_bytes).then_some(()).ok_or_else(too_large)
}
