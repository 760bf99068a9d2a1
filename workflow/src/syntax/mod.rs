//! What a workflow and an action may say. One description serves both the checker and the JSON Schema for editors.

mod action;
mod advice;
mod events;
mod graph;
mod json_schema;
mod shape;
mod validate;
mod workflow;

pub use self::json_schema::json_schema;
pub(crate) use self::{
    action::read_manifest,
    validate::{Findings, Notation, validate},
};

/// "; did you mean …?" where one of `candidates` is close to `written`, else nothing.
pub(crate) fn suggestion<'a>(written: &str, candidates: impl Iterator<Item = &'a str>) -> String {
    let written = written.to_lowercase();
    candidates
        .filter(|candidate| candidate.len().abs_diff(written.len()) <= 2)
        .map(|candidate| (strsim::osa_distance(&written, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, candidate)| distance <= (candidate.len() / 3).min(2))
        .min()
        .map(|(_, candidate)| format!("; did you mean `{candidate}`?"))
        .unwrap_or_default()
}
