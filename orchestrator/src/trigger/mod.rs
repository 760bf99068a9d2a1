//! From something that has happened to a repository, to its runs.

mod changes;
mod code;
mod delivery;
mod files;
mod occurrence;
mod payload;
mod poll;
mod revision;
mod start;
mod survey;

pub(crate) use self::{
    code::Code,
    delivery::WorkOffDeliveries,
    files::{WorkflowFile, workflows_at},
    occurrence::{Chain, Occurrence, Subject},
    poll::keep_polling,
    revision::CONFLICT,
    survey::{FireSchedules, SurveyRepos, probe},
};

/// The actor of a run that no person has started.
pub(crate) const OWN_ACTOR: &str = "towline";
