//! Caches, artifacts and overlays: what is said of them beside their bytes.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{ArchiveId, JobId, Secret, Timestamp, spec::check_name};

/// As it is stored.
pub const MAX_ARCHIVE_BYTES: u64 = 10 << 30;
pub const MAX_OVERLAY_BYTES: u64 = 256 << 20;
/// Has the dispatch's `attemptKey`.
pub const KEY_HEADER: &str = "x-attempt-key";
pub const SOURCE_ARTIFACT: &str = "__source__";
/// Stands in for the cache entry in a run that may save none.
pub const DEPENDENCIES_ARTIFACT: &str = "__dependencies__";
const MAX_CACHE_KEYS: usize = 10;
const MAX_CACHE_KEY_CHARACTERS: usize = 512;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Checksum {
    /// In lower-case hexadecimal.
    pub sha256: String,
    pub size: u64,
}

/// One that is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Archive {
    pub id: ArchiveId,
    /// A cache's key, or an artifact's name.
    pub name: String,
    #[serde(flatten)]
    pub checksum: Checksum,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Artifact {
    #[serde(flatten)]
    pub archive: Archive,
    pub job_id: JobId,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CacheQuery {
    /// Stands for the paths. Only an entry with the same one fits.
    pub version: String,
    /// In the order of preference. Each also matches the keys that begin with it.
    pub keys: Vec<String>,
}

/// One that is stored.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheEntry {
    pub id: ArchiveId,
    pub key: String,
    pub repo: Option<String>,
    /// Of the run that saved it.
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub size: u64,
    pub created_at: Timestamp,
    pub used_at: Timestamp,
}

/// Whose artifacts an attempt asks for. By default those of its own run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OtherRun {
    /// Its `github.run_id`, or its id.
    pub run: Option<String>,
    /// Its `github.repository`, where that is not the attempt's own.
    pub repository: Option<String>,
}

/// What an attempt is about to upload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewArchive {
    pub name: String,
    /// With it, it is a cache entry.
    pub cache_version: Option<String>,
    /// It is a coding agent's session, which only a job that goes on from it can read. Otherwise it is an artifact.
    #[serde(default)]
    pub transcript: bool,
    #[serde(flatten)]
    pub checksum: Checksum,
    #[serde(default)]
    pub overwrite: bool,
    pub retention_days: Option<u32>,
    /// The artifact of its name whose files it has too. It takes that one's place, and no other's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extends: Option<ArchiveId>,
}

/// How an upload stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "state", rename_all = "camelCase")]
pub enum Upload {
    /// Its bytes are to be sent.
    Wanted {
        id: ArchiveId,
    },
    Stored {
        id: ArchiveId,
        url: String,
    },
    /// Another has its name.
    Taken,
}

/// Changes to a run's commit that are in no repository.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Overlay {
    pub id: ArchiveId,
    #[serde(flatten)]
    pub checksum: Checksum,
    pub key: Secret,
}

impl NewArchive {
    pub fn artifact(name: String, checksum: Checksum) -> Self {
        Self {
            name,
            cache_version: None,
            transcript: false,
            checksum,
            overwrite: true,
            retention_days: None,
            extends: None,
        }
    }
}

impl CacheQuery {
    pub fn check(&self) -> Result<(), String> {
        check_name(&self.version).map_err(|fault| format!("a cache's version {fault}"))?;
        if self.keys.len() > MAX_CACHE_KEYS {
            return Err(format!("a cache is looked for under at most {MAX_CACHE_KEYS} keys"));
        }
        let is_valid = |key: &String| {
            (1..=MAX_CACHE_KEY_CHARACTERS).contains(&key.chars().count()) && !key.contains(char::is_control)
        };
        let rule = || format!("a cache's key is one line of 1 to {MAX_CACHE_KEY_CHARACTERS} characters");
        self.keys.iter().all(is_valid).then_some(()).ok_or_else(rule)
    }
}

/// Whether it is one of the two that a `__build__` job makes, which no one gets who has not named it.
pub fn is_own_artifact(name: &str) -> bool {
    [SOURCE_ARTIFACT, DEPENDENCIES_ARTIFACT].contains(&name)
}

/// It becomes the name of a folder.
pub fn check_artifact_name(name: &str) -> Result<(), String> {
    check_name(name).map_err(|fault| format!("an artifact's name {fault}"))?;
    if name.contains(['/', '\\', '"', ':', '<', '>', '|', '*', '?']) || [".", ".."].contains(&name) {
        return Err(r#"an artifact's name has none of / \ " : < > | * ? and is not . or .."#.to_owned());
    }
    Ok(())
}
