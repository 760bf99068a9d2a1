//! What is known of a workflow in TypeScript outside its sandbox.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Of the lock file, of the plans in it, and of what a content hash covers.
pub const SCHEMA_VERSION: u32 = 1;
/// It holds `package.json`, and is what a job without a checkout gets.
pub const FOLDER: &str = ".towline";
pub const LOCK_FILE: &str = ".towline/towline.lock.json";
/// How every complaint about the lock file begins, and ends.
pub const OUT_OF_DATE: &str = "lock file is out of date";
pub const REMEDY: &str = "run `towline compile` and commit what it writes";

/// The job that packs the source and installs the dependencies.
pub const BUILD_JOB: &str = "__build__";
/// The job that works out the run's own values. Those of a job have its key after this.
pub const INIT_JOB: &str = "__init__";
/// How the key of a job begins that generates others. They are its output `jobs`.
pub const DYNAMIC_JOB: &str = "__dynamic__";

/// Where a workflow's functions are. Paths are from the top of the repository.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Module {
    pub source: String,
    pub export: String,
    /// SHA-256 over the schema version, the source, its imports and its assets.
    pub content_hash: String,
    /// The repository's own files that the source has loaded.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub imports: Vec<String>,
    /// Patterns for the other files that its plan depends on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub assets: Vec<String>,
    /// It imports one from npm, and so needs `node_modules`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub packages: bool,
}

/// An entry of the lock file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Compiled {
    #[serde(flatten)]
    pub module: Module,
    /// A workflow in YAML's syntax, with the keys that only the compiler writes.
    #[schema(value_type = Object)]
    pub plan: serde_json::Value,
}

/// A step of [`BUILD_JOB`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum BuildStep {
    Source,
    Dependencies,
}

impl Module {
    /// What tells it from the other workflows of its repository: `ci.ts`, or `ci.ts#deploy`.
    pub fn path(&self) -> String {
        if self.export == "default" { self.source.clone() } else { format!("{}#{}", self.source, self.export) }
    }
}

/// Whether a file's name is that of TypeScript with code in it.
pub fn is_source(name: &str) -> bool {
    name.ends_with(".ts") && !name.ends_with(".d.ts")
}
