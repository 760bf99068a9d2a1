//! The flags of the commands that work on a database itself.

use std::path::PathBuf;

use clap::Subcommand;
use towline_protocol::Secret;
use url::Url;

use super::values::path;

#[derive(Subcommand)]
pub(crate) enum DbCommand {
    /// Write one moment of the database into a SQLite file, also while it is in use
    Backup {
        file: PathBuf,
        /// The orchestrator's data folder [default: ~/.local/share/towline]
        #[arg(long, env = "TOWLINE_DATA", value_name = "DIR", value_parser = path)]
        data: Option<PathBuf>,
        /// A postgres:// address, instead of SQLite in the data folder
        #[arg(long, env = "TOWLINE_DATABASE_URL", value_name = "URL", hide_env_values = true)]
        database_url: Option<Secret>,
    },
    /// Copy a stopped orchestrator's SQLite database, or a backup, into a new PostgreSQL database
    Copy {
        /// The postgres:// address to copy to
        #[arg(
            long,
            visible_alias = "database-url",
            env = "TOWLINE_DATABASE_URL",
            value_name = "URL",
            hide_env_values = true
        )]
        to: Secret,
        /// The orchestrator's data folder [default: ~/.local/share/towline]
        #[arg(long, env = "TOWLINE_DATA", value_name = "DIR", value_parser = path)]
        data: Option<PathBuf>,
        /// A backup, instead of the data folder's database
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
        /// Also copy the data folder's blobs, to s3://BUCKET/PREFIX or file:///FOLDER
        #[arg(long, value_name = "URL", conflicts_with = "from")]
        blob_url: Option<Url>,
    },
}
