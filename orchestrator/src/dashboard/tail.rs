//! What a tab is sent of a log: its end, and its outline. It asks for any other line by its number.

use serde::Serialize;
use towline_protocol::{JobId, Status, api::LogLine};

use crate::{
    Shared,
    log::Lines,
    store::{Mark, PlacedStep, Result},
};

/// More than a screen holds.
const TAIL_LINES: u64 = 150;
/// Further behind, it is quicker to look the place up than to read on.
const MAX_READ_THROUGH: u64 = 2_000;

pub(super) struct Tail {
    job: JobId,
    pinned: Option<u32>,
    attempt: u32,
    /// The first line that the tab has not had whole.
    next_line: u64,
    lines: Option<Lines>,
    /// What the last frame was made of: the log's last entry, the job's status, and whether it is done.
    told: Option<(u64, Status, bool)>,
    steps: Option<Vec<PlacedStep>>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "log", rename_all = "camelCase")]
pub(super) struct Frame {
    job_id: JobId,
    attempt: u32,
    /// How many lines there are, and how many of them have ended.
    total: u64,
    ended: u64,
    done: bool,
    lines: Vec<LogLine>,
    marks: Vec<Mark>,
    /// Only where they have changed.
    steps: Option<Vec<PlacedStep>>,
}

impl Frame {
    pub(super) fn has_new_steps(&self) -> bool {
        self.steps.is_some()
    }
}

impl Tail {
    pub(super) fn new(job: JobId, pinned: Option<u32>, attempt: Option<u32>, line: Option<u64>) -> Self {
        Self {
            job,
            pinned,
            attempt: attempt.unwrap_or(0),
            next_line: line.unwrap_or(1),
            lines: None,
            told: None,
            steps: None,
        }
    }

    /// `None` where nothing is new.
    pub(super) async fn next(&mut self, Shared { store, logs, .. }: &Shared) -> Result<Option<Frame>> {
        let Some((status, extent)) = store.extent(self.job, self.pinned).await? else { return Ok(None) };
        let (attempt, seq) = extent.as_ref().map_or((0, 0), |extent| (extent.number, extent.seq));
        if attempt != self.attempt {
            *self = Self::new(self.job, self.pinned, Some(attempt), None);
        }
        let is_over = extent.as_ref().is_some_and(|extent| extent.is_over);
        let done = status.is_final() || (is_over && self.pinned.is_some());
        if self.told.replace((seq, status, done)) == Some((seq, status, done)) {
            return Ok(None);
        }
        let mut frame = Frame {
            job_id: self.job,
            attempt,
            total: 0,
            ended: 0,
            done,
            lines: Vec::new(),
            marks: Vec::new(),
            steps: None,
        };
        let Some(extent) = extent else { return Ok(Some(frame)) };
        (frame.total, frame.ended) = (extent.ended + u64::from(extent.has_open_line), extent.ended);

        let from = self.next_line.max(frame.total.saturating_sub(TAIL_LINES)).min(extent.ended + 1);
        let mut lines = match self.lines.take().filter(|lines| lines.number() + MAX_READ_THROUGH >= from) {
            Some(lines) => lines,
            None => Lines::before(logs, extent.id, from).await?,
        };
        frame.lines = lines.read(logs, from..=u64::MAX, seq).await?;
        frame.marks = store.marks(extent.id, self.next_line, frame.total).await?;
        (self.lines, self.next_line) = (Some(lines), extent.ended + 1);

        let mut steps = store.placed_steps(extent.id).await?;
        for step in steps.iter_mut().filter(|step| is_over && !step.status.is_final()) {
            // Its attempt ended before it could report.
            step.status = if status == Status::Cancelled { status } else { Status::Failed };
        }
        if self.steps.as_ref() != Some(&steps) {
            frame.steps = Some(self.steps.insert(steps).clone());
        }
        Ok(Some(frame))
    }
}
