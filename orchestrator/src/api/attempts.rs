//! The routes by which an attempt reaches caches and artifacts.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{FromRequestParts, RawPathParams, State},
    http::{StatusCode, request::Parts},
};
use towline_protocol::{
    ArchiveId, RunId,
    api::Page,
    archive::{
        Archive, Artifact, CacheQuery, KEY_HEADER, MAX_ARCHIVE_BYTES, NewArchive, OtherRun, Upload, check_artifact_name,
    },
    human_size,
};

use super::{
    App,
    archives::{check_checksum, receive},
    input::{Body, Query, Reference},
    problem::{Problem, Result},
    reference,
};
use crate::{
    Shared, now,
    store::{Detail, Pass},
};

const MAX_FOR_A_JOB: u64 = 500;

impl FromRequestParts<Arc<Shared>> for Pass {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self> {
        let path = RawPathParams::from_request_parts(parts, shared).await.ok();
        let attempt = path.and_then(|path| path.iter().next()?.1.parse().ok());
        let pass = match attempt.zip(parts.headers.get(KEY_HEADER)) {
            Some((attempt, key)) => shared.store.pass(attempt, key.as_bytes()).await?,
            None => None,
        };
        pass.ok_or_else(|| {
            Problem::new(StatusCode::FORBIDDEN, "this needs the `X-Attempt-Key` of an attempt that has not ended")
        })
    }
}

/// The cache entry that fits best, or null
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/cache-lookups", params(("X-Attempt-Key" = String, Header)),
    request_body = CacheQuery, responses((status = 200, body = Option<Archive>))
)]
pub(super) async fn find_cache(
    State(shared): App,
    pass: Pass,
    Body(query): Body<CacheQuery>,
) -> Result<Json<Option<Archive>>> {
    query.check().map_err(Problem::invalid)?;
    Ok(Json(shared.store.find_cache(&pass, &query, now()).await?))
}

/// The cache entry that would keep the attempt from saving one under the first key, or null
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/own-cache-lookups", params(("X-Attempt-Key" = String, Header)),
    request_body = CacheQuery, responses((status = 200, body = Option<Archive>))
)]
pub(super) async fn find_own_cache(
    State(shared): App,
    pass: Pass,
    Body(query): Body<CacheQuery>,
) -> Result<Json<Option<Archive>>> {
    query.check().map_err(Problem::invalid)?;
    Ok(Json(shared.store.find_own_cache(&pass, &query).await?))
}

/// The artifacts of the attempt's run, or of another
#[utoipa::path(
    get, path = "/api/v1/attempts/{id}/artifacts", params(("X-Attempt-Key" = String, Header), OtherRun),
    responses((status = 200, body = Page<Artifact>))
)]
pub(super) async fn artifacts(
    State(shared): App,
    pass: Pass,
    Query(OtherRun { run, repository }): Query<OtherRun>,
) -> Result<Json<Page<Artifact>>> {
    let run = match run {
        Some(run) => other_run(&shared, &pass, &run, repository.as_deref()).await?,
        None => pass.run,
    };
    Ok(Json(Page { items: shared.store.artifacts(run, now()).await?, next: None }))
}

async fn other_run(Shared { store, .. }: &Shared, pass: &Pass, given: &str, repository: Option<&str>) -> Result<RunId> {
    let id = reference::run(store, given).await?;
    let repo = store.run(id, Detail::Bare).await?.and_then(|run| run.repo).unwrap_or_default();
    let project = store.repo_named(&repo).await?.and_then(|repo| repo.project()).unwrap_or_else(|| repo.clone());
    // Numbers count the runs of all repositories, so a wrong one is mostly another's.
    if !repository.map_or(repo == pass.repo, |name| name.eq_ignore_ascii_case(&project)) {
        return Err(Problem::invalid(format!("run {given} is not of {}", repository.unwrap_or("this repository"))));
    } else if !store.may_read_runs_of(pass, &repo).await? {
        let why = if pass.is_fork { "this run is of a fork" } else { "its repository is not shared with this one" };
        return Err(Problem::new(StatusCode::FORBIDDEN, format!("the artifacts of run {given} are closed: {why}")));
    }
    // Its UUID names one run, and its `github.run_id` also its re-runs.
    Ok(if given.parse::<u64>().is_ok() { store.last_rerun(id).await? } else { id })
}

/// Announce a cache entry or an artifact
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/archives", params(("X-Attempt-Key" = String, Header)),
    request_body = NewArchive, responses((status = 200, body = Upload))
)]
pub(super) async fn announce(State(shared): App, pass: Pass, Body(new): Body<NewArchive>) -> Result<Json<Upload>> {
    let (store, rules) = (&shared.store, shared.housekeeping);
    check_checksum(&new.checksum, MAX_ARCHIVE_BYTES)?;
    let life = if let Some(version) = &new.cache_version {
        may_change_caches(&pass)?;
        CacheQuery { version: version.clone(), keys: vec![new.name.clone()] }.check().map_err(Problem::invalid)?;
        if new.checksum.size > rules.max_cache_bytes {
            let room = human_size(rules.max_cache_bytes);
            return Err(Problem::invalid(format!(
                "it is larger than the {room} that a repository's caches have together"
            )));
        }
        None
    } else {
        check_artifact_name(&new.name).map_err(Problem::invalid)?;
        let asked = new.retention_days.map(|days| Duration::from_secs(24 * 60 * 60) * days);
        // A session can be resumed for as long as its run is kept.
        (!new.transcript).then(|| asked.unwrap_or(Duration::MAX).min(rules.keep_artifacts_for))
    };
    Ok(Json(match store.namesake(&pass, &new, now()).await? {
        Some((id, true)) => stored(&shared, id),
        Some(_) => Upload::Taken,
        None if store.archives_of_job(&pass).await? >= MAX_FOR_A_JOB => {
            return Err(Problem::invalid(format!("a job has at most {MAX_FOR_A_JOB} artifacts and caches")));
        }
        None => Upload::Wanted { id: store.announce(&pass, &new, life, now()).await? },
    }))
}

/// Send what has been announced
#[utoipa::path(
    put, path = "/api/v1/attempts/{id}/archives/{archive}", params(("X-Attempt-Key" = String, Header)),
    request_body(content_type = "application/gzip"), responses((status = 200, body = Upload))
)]
pub(super) async fn upload(
    State(shared): App,
    pass: Pass,
    Reference((_, id)): Reference<(String, ArchiveId)>,
    body: axum::body::Body,
) -> Result<Json<Upload>> {
    let store = &shared.store;
    let new = store.announced(&pass, id).await?.ok_or_else(|| Problem::not_found("announced archive", id))?;
    receive(&shared, id, &new.checksum, body).await?;
    let has_name = store.shelve(&pass, id, &new, shared.housekeeping.max_cache_bytes, now()).await?;
    Ok(Json(if has_name { stored(&shared, id) } else { Upload::Taken }))
}

/// A cache entry, an artifact, an action or the run's overlay; 410 where its blob is damaged
#[utoipa::path(
    get, path = "/api/v1/attempts/{id}/archives/{archive}", params(("X-Attempt-Key" = String, Header)),
    responses((status = 200, content_type = "application/gzip"))
)]
pub(super) async fn download(
    State(shared): App,
    pass: Pass,
    Reference((_, id)): Reference<(String, ArchiveId)>,
) -> Result<axum::body::Body> {
    let find = async || shared.store.readable(&pass, id, now()).await?.ok_or_else(|| Problem::not_found("archive", id));
    let sent = shared.blobs.send(&find().await?).await;
    if sent.is_err() {
        // One that was replaced a moment ago is not damaged.
        find().await?;
    }
    sent
}

/// Evict a cache entry that is damaged
#[utoipa::path(
    delete, path = "/api/v1/attempts/{id}/archives/{archive}", params(("X-Attempt-Key" = String, Header)),
    responses((status = 204))
)]
pub(super) async fn evict(
    State(shared): App,
    pass: Pass,
    Reference((_, id)): Reference<(String, ArchiveId)>,
) -> Result<StatusCode> {
    may_change_caches(&pass)?;
    if shared.store.readable(&pass, id, now()).await?.is_some() {
        shared.store.evict(id).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

fn may_change_caches(pass: &Pass) -> Result<()> {
    let refusal = || Problem::new(StatusCode::FORBIDDEN, "a run of a fork or a working tree changes no cache");
    pass.is_trusted.then_some(()).ok_or_else(refusal)
}

fn stored(shared: &Shared, id: ArchiveId) -> Upload {
    Upload::Stored { id, url: format!("{}/api/v1/artifacts/{id}", shared.public_url) }
}
