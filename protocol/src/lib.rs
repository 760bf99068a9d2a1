//! The words that all parts of Towline share: ids, states, the job spec and the messages of every hop.
//!
//! Nothing here reads a clock, and only `input` reads a file.

pub mod api;
pub mod archive;
pub mod capability;
pub mod forge_text;
pub mod input;
pub mod journal;
pub mod pull;
pub mod runner;
pub mod session;
pub mod source;
pub mod spec;
pub mod task;
pub mod typescript;
pub mod uses;

mod action;
mod id;
mod secret;
mod state;
mod text;
mod time;

pub use action::Action;
pub use id::{AgentId, ArchiveId, AttemptId, DeliveryId, JobId, RepoId, RunId, SubscriptionId, TokenId};
pub use secret::Secret;
pub use state::{
    AgentStatus, CancelOutcome, DeliverySource, DeliveryStatus, EventKind, ExitReason, Forge, Level, MessageKind, Role,
    SandboxKind, Stage, Status, StepKind, Transport, Trigger, UnknownName,
};
pub use text::{clip, error_chain, human_size, json_text, matches_pattern, one_line, tail};
pub use time::{Timestamp, human_duration, parse_duration};
