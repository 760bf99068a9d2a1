//! When each job of a run waited for an agent, and when it ran.

use std::collections::HashMap;

use maud::{Markup, html};
use towline_protocol::{
    JobId, Status, Timestamp,
    api::{Job, Run},
    human_duration,
};

use super::percent;
use crate::{now, store::Moment};

/// Of the track, so that the shortest job still shows.
const MIN_WIDTH: f64 = 0.4;

pub(in crate::dashboard) struct Timeline {
    start: Timestamp,
    end: Timestamp,
    /// For each job, from when it waited (`Some(false)`), ran (`Some(true)`) or did neither.
    changes: HashMap<JobId, Vec<(Timestamp, Option<bool>)>>,
}

impl Timeline {
    pub(in crate::dashboard) fn new(run: &Run, moments: Vec<Moment>) -> Self {
        let mut changes = HashMap::<_, Vec<_>>::new();
        for Moment { job, status, at, .. } in moments {
            let runs = match status {
                Status::Queued | Status::Claimed => Some(false),
                Status::Running | Status::Recovering | Status::Cancelling => Some(true),
                _ => None,
            };
            let changes = changes.entry(job).or_default();
            if changes.last().is_none_or(|&(_, before)| before != runs) {
                changes.push((at, runs));
            }
        }
        Self { start: run.created_at, end: run.finished_at.unwrap_or_else(now), changes }
    }

    pub(in crate::dashboard) fn track(&self, job: &Job) -> Markup {
        let changes = self.changes.get(&job.id).map_or(&[][..], Vec::as_slice);
        let ends = changes.iter().skip(1).map(|&(at, _)| at).chain([self.end]);
        let spans: Vec<_> =
            changes.iter().zip(ends).filter_map(|(&(from, runs), to)| Some((from, to, runs?))).collect();
        let place = |time: Timestamp| {
            100.0 * time.since(self.start).as_secs_f64() / self.end.since(self.start).as_secs_f64().max(0.001)
        };
        let words = |&(from, to, runs): &(Timestamp, Timestamp, bool)| {
            format!("{} {}", if runs { "ran" } else { "waited" }, human_duration(to.since(from)))
        };
        let label = spans.iter().map(words).collect::<Vec<_>>().join(", ");
        html! {
            svg class={ "track " (job.status) } role="img"
                aria-label=(if label.is_empty() { "it has not been queued" } else { &label }) {
                @for span @ &(from, to, runs) in &spans {
                    rect class=(if runs { "worked" } else { "waited" }) x=(percent(place(from).min(100.0 - MIN_WIDTH)))
                        width=(percent((place(to) - place(from)).max(MIN_WIDTH))) height="100%" rx="2" {
                            title { (words(span)) }
                        }
                }
            }
        }
    }
}
