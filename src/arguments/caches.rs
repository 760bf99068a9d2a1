//! The flags of `cache`.

use clap::{ArgGroup, Subcommand};

use super::{Connection, ListArgs};

#[derive(Subcommand)]
pub(crate) enum CacheCommand {
    /// List cache entries, newest first
    List {
        /// Only those of this repository
        #[arg(long)]
        repo: Option<String>,
        /// Only those whose key begins with this
        #[arg(long, value_name = "PREFIX")]
        key: Option<String>,
        #[command(flatten)]
        list: ListArgs,
    },
    /// Delete one entry, those with a key, or all
    #[command(group = ArgGroup::new("which").required(true))]
    Delete {
        #[arg(value_name = "KEY|ID", group = "which")]
        reference: Option<String>,
        /// All entries, or with --repo all of that repository
        #[arg(long, group = "which")]
        all: bool,
        /// Only those of this repository
        #[arg(long)]
        repo: Option<String>,
        #[command(flatten)]
        connection: Connection,
    },
}
