//! The routes of a log by its lines.

use axum::{Json, extract::State};
use serde::Deserialize;
use towline_protocol::{
    AttemptId,
    api::{LogLine, Page},
};
use utoipa::IntoParams;

use super::{
    App,
    input::{Query, Reference},
    problem::{Problem, Result},
    reference,
};
use crate::{Shared, log::Lines};

const MAX_LIMIT: usize = 1_000;
const MAX_SOUGHT_BYTES: usize = 1_000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Part {
    /// By default the last.
    attempt: Option<u32>,
    /// The first line's number, from 1; a page's `next`.
    from: Option<u64>,
    /// 1,000 at most, and by default.
    limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct End {
    /// The last lines, instead of those from `from`.
    #[serde(default)]
    tail: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Sought {
    /// Plain text, in any case.
    q: String,
}

/// Lines of a log, as a terminal would have left them
#[utoipa::path(
    get, path = "/api/v1/jobs/{id}/log/lines", params(Part, End),
    responses((status = 200, body = Page<LogLine>))
)]
pub(super) async fn lines(
    State(shared): App,
    Reference(job): Reference,
    Query(part): Query<Part>,
    Query(End { tail }): Query<End>,
) -> Result<Json<Page<LogLine>>> {
    let (from, limit) = part.window();
    let Some((attempt, total)) = part.log(&shared, &job).await?.filter(|&(_, total)| from <= total) else {
        return Ok(Json(Page { items: Vec::new(), next: None }));
    };
    let from = if tail { total.saturating_sub(limit as u64) + 1 } else { from };
    let last = from + limit as u64 - 1;
    let items = Lines::before(&shared.logs, attempt, from).await?.read(&shared.logs, from..=last, u64::MAX).await?;
    Ok(Json(Page { items, next: (last < total).then(|| (last + 1).to_string()) }))
}

/// The numbers of the lines that have a text
#[utoipa::path(
    get, path = "/api/v1/jobs/{id}/log/search", params(Sought, Part),
    responses((status = 200, body = Page<u64>))
)]
pub(super) async fn search(
    State(shared): App,
    Reference(job): Reference,
    Query(part): Query<Part>,
    Query(Sought { q }): Query<Sought>,
) -> Result<Json<Page<u64>>> {
    if q.len() > MAX_SOUGHT_BYTES {
        return Err(Problem::invalid(format!("`q` has at most {MAX_SOUGHT_BYTES} bytes")));
    }
    let (from, limit) = part.window();
    let mut items = match part.log(&shared, &job).await? {
        Some((attempt, _)) => shared.logs.search(attempt, &q, from, limit + 1).await?,
        None => Vec::new(),
    };
    let next = items.get(limit).map(u64::to_string);
    items.truncate(limit);
    Ok(Json(Page { items, next }))
}

impl Part {
    fn window(&self) -> (u64, usize) {
        (self.from.unwrap_or(1).max(1), self.limit.unwrap_or(MAX_LIMIT).clamp(1, MAX_LIMIT))
    }

    /// With how many lines it has. `None` before the job's first attempt.
    async fn log(&self, shared: &Shared, job: &str) -> Result<Option<(AttemptId, u64)>> {
        let id = reference::job(&shared.store, job).await?;
        match (shared.store.extent(id, self.attempt).await?.and_then(|(_, extent)| extent), self.attempt) {
            (None, Some(number @ 1..)) => Err(Problem::not_found("attempt", format!("{number} of job {id}"))),
            (extent, _) => Ok(extent.map(|it| (it.id, it.total))),
        }
    }
}
