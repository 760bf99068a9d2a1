//! From something that has happened to a repository, to its runs.

mod changes;
mod code;
mod delivery;
mod files;
mod occurrence;
mod start;
mod survey;

pub(crate) use self::{
    code::Code,
    delivery::WorkOffDeliveries,
    occurrence::{Chain, Occurrence, Subject},
    survey::{FireSchedules, SurveyRepos, probe},
};
