//! Finds a run or a job by what people type: its id, the beginning of its id, or a run's number.

use std::ops::RangeInclusive;

use axum::http::StatusCode;
use towline_protocol::{JobId, RunId};
use uuid::Uuid;

use super::problem::{Problem, Result};
use crate::store::Store;

pub(crate) async fn run(store: &Store, reference: &str) -> Result<RunId> {
    // A UUIDv7 begins with 0 until the year 2527, and a number never does.
    let number = reference.parse().ok().filter(|_| !reference.starts_with('0'));
    let found = match (number, ids_beginning(reference)) {
        (Some(number), _) => store.run_numbered(number).await?,
        (None, Some(range)) => store.runs_within(range).await?,
        (None, None) => Vec::new(),
    };
    only_one(&found, "run", reference)
}

pub(crate) async fn job(store: &Store, reference: &str) -> Result<JobId> {
    let found = match ids_beginning(reference) {
        Some(range) => store.jobs_within(range).await?,
        None => Vec::new(),
    };
    only_one(&found, "job", reference)
}

fn ids_beginning<T: From<Uuid>>(prefix: &str) -> Option<RangeInclusive<T>> {
    let digits = prefix.replace('-', "");
    let first = Uuid::try_parse(&format!("{digits:0<32}")).ok().filter(|_| !digits.is_empty())?;
    let last = Uuid::try_parse(&format!("{digits:f<32}")).ok()?;
    Some(first.into()..=last.into())
}

fn only_one<T: Copy>(found: &[T], what: &str, reference: &str) -> Result<T> {
    match found {
        [] => Err(Problem::not_found(what, reference)),
        [id] => Ok(*id),
        _ => Err(Problem::new(StatusCode::CONFLICT, format!("more than one {what} begins with {reference}"))),
    }
}
