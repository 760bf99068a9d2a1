//! Where a row stands among the composite actions of its job.

use towline_protocol::api::{Job, Step};

/// Deeper than actions nest. It also ends a circle of parents, which only a faulty agent reports.
const MAX_DEPTH: usize = 10;

/// The rows of the actions that `step` is within, the outermost first, and then `step`.
pub(super) fn chain<'a>(job: &'a Job, step: &'a Step) -> Vec<&'a Step> {
    let parent = |step: &&Step| step.parent.and_then(|parent| job.steps.iter().find(|other| other.index == parent));
    let mut chain: Vec<_> = std::iter::successors(Some(step), parent).take(MAX_DEPTH + 1).collect();
    chain.reverse();
    chain
}

/// Such as `outer › inner`.
pub(super) fn full_name(job: &Job, step: &Step) -> String {
    chain(job, step).iter().map(|step| step.name.as_str()).collect::<Vec<_>>().join(" › ")
}
