//! What an orchestrator is started with, and why it may not start.

use std::{io, net::SocketAddr, num::NonZeroU32, path::PathBuf};

use towline_protocol::{Secret, spec::Retry};
use url::Url;

use crate::{Certificate, Collector, Housekeeping, Leases, store};

pub struct Config {
    pub listen: SocketAddr,
    /// Where forges and people reach it. By default `listen`.
    pub public_url: Option<Url>,
    /// Holds the mirrors, and the database and the blobs unless those are elsewhere.
    pub data: PathBuf,
    pub database: Database,
    /// `s3:` or `file:`.
    pub blob_url: Option<Url>,
    pub certificate: Option<Certificate>,
    pub leases: Leases,
    /// For a job without a `retry` of its own.
    pub default_retry: Option<Retry>,
    /// Of agents that pull.
    pub max_held_requests: u32,
    /// A second, for each token.
    pub max_request_rate: Option<NonZeroU32>,
    pub admin_token: Option<Secret>,
    /// Encrypts secrets. Without it a key is made and kept in the data folder.
    pub secrets_key: Option<Secret>,
    pub housekeeping: Housekeeping,
    /// The folder of the coding agents' profiles. It need not exist.
    pub profiles: Option<PathBuf>,
    /// Gets a trace of each run.
    pub collector: Option<Collector>,
}

/// Further settings. It gains fields, so begin with its default.
#[derive(Default)]
#[non_exhaustive]
pub struct Options {
    /// The action `owner/repo` is the git repository below this address or absolute path. By default GitHub.
    pub actions_url: Option<String>,
    /// Patterns for `owner/repo` or `owner/repo@ref`. Without any, every action is allowed.
    pub allowed_actions: Vec<String>,
    /// For one user's orchestrator whose store ends with it. Actions are kept there, and read with that user's logins.
    pub action_folder: Option<PathBuf>,
}

pub enum Database {
    Sqlite,
    /// For a store that is deleted at exit: nothing waits for the disk, and logs stay where they are.
    Throwaway,
    Url(Secret),
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot use the data folder `{}`", path.display())]
    Data { path: PathBuf, source: io::Error },
    #[error("another orchestrator is using the data folder `{}`; stop it, or give this one its own --data and --listen", .0.display())]
    DataInUse(PathBuf),
    #[error("cannot listen on {address}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot use the certificate: {0}")]
    Certificate(String),
    #[error("cannot use the address of actions: {0}")]
    ActionsUrl(String),
    #[error("cannot use the key for secrets")]
    SecretsKey(#[source] io::Error),
    #[error("cannot use the blob store")]
    Blobs(#[source] Box<dyn std::error::Error + Send + Sync>),
    #[error("cannot open the store")]
    Store(#[source] Box<dyn std::error::Error + Send + Sync>),
}

impl From<store::Error> for StartError {
    fn from(error: store::Error) -> Self {
        Self::Store(error.into())
    }
}
