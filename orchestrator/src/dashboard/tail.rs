//! What a tab is sent of a log: its end, and its outline. It asks for any other line by its number.

use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;
use towline_protocol::JobId;

use super::log_ends::{LogEnd, Order};
use crate::store::{Mark, PlacedStep, Result, Store};

pub(super) struct Tail {
    job: JobId,
    attempt: u32,
    /// The first line that the tab has not had whole.
    next_line: u64,
    steps: Option<Arc<Vec<PlacedStep>>>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "log", rename_all = "camelCase")]
pub(super) struct Frame<'a> {
    job_id: JobId,
    attempt: u32,
    /// How many lines there are, and how many of them have ended.
    total: u64,
    ended: u64,
    done: bool,
    lines: Vec<&'a RawValue>,
    marks: Vec<Mark>,
    /// Only where they have changed.
    steps: Option<&'a [PlacedStep]>,
    /// With `steps`.
    order: Option<&'a Order>,
}

impl Frame<'_> {
    pub(super) fn has_new_steps(&self) -> bool {
        self.steps.is_some()
    }
}

impl Tail {
    pub(super) fn new(job: JobId, attempt: Option<u32>, line: Option<u64>) -> Self {
        Self { job, attempt: attempt.unwrap_or(0), next_line: line.unwrap_or(1), steps: None }
    }

    pub(super) async fn frame<'a>(&mut self, store: &Store, end: &'a LogEnd) -> Result<Frame<'a>> {
        let LogEnd { attempt, total, ended, done, .. } = *end;
        if attempt != self.attempt {
            *self = Self::new(self.job, Some(attempt), None);
        }
        let from = std::mem::replace(&mut self.next_line, ended + 1).min(ended + 1);
        let lines = end.lines.iter().filter(|(number, _)| *number >= from).map(|(_, json)| &**json).collect();
        let mut frame =
            Frame { job_id: self.job, attempt, total, ended, done, lines, marks: Vec::new(), steps: None, order: None };
        let Some(id) = end.attempt_id else { return Ok(frame) };
        if end.last_mark >= from {
            frame.marks = store.marks(id, from, total).await?;
        }
        if self.steps.replace(end.steps.clone()).is_none_or(|earlier| earlier != end.steps) {
            frame.steps = Some(&end.steps);
            frame.order = Some(&end.order);
        }
        Ok(frame)
    }
}
