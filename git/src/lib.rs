//! Runs git, so that it asks nobody, runs none of a repository's code, and leaves no credential anywhere.

mod address;
mod command;
mod merge;
mod mirror;
mod remote;
mod snapshot;

pub use crate::{
    address::Address,
    command::Git,
    merge::Merged,
    mirror::Mirror,
    remote::{Listed, Login, Remote, Tip},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The remote has answered, and has no such thing.
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;
