//! The actions of GitHub's that Towline has built in.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Checkout,
    Cache,
    RestoreCache,
    SaveCache,
    UploadArtifact,
    DownloadArtifact,
}

impl Action {
    /// From what a step `uses`, at any version.
    pub fn named(uses: &str) -> Option<Self> {
        Some(match uses.split_once('@')?.0.to_ascii_lowercase().strip_prefix("actions/")? {
            "checkout" => Self::Checkout,
            "cache" => Self::Cache,
            "cache/restore" => Self::RestoreCache,
            "cache/save" => Self::SaveCache,
            "upload-artifact" => Self::UploadArtifact,
            "download-artifact" => Self::DownloadArtifact,
            _ => return None,
        })
    }

    /// Those that it acts on.
    pub fn inputs(self) -> &'static [&'static str] {
        match self {
            Self::Checkout => &["ref", "fetch-depth", "fetch-tags", "path", "submodules", "lfs", "clean", "repository"],
            Self::Cache => &["path", "key", "restore-keys", "fail-on-cache-miss", "lookup-only", "overwrite"],
            Self::RestoreCache => &["path", "key", "restore-keys", "fail-on-cache-miss", "lookup-only"],
            Self::SaveCache => &["path", "key", "overwrite"],
            Self::UploadArtifact => &[
                "name",
                "path",
                "if-no-files-found",
                "retention-days",
                "compression-level",
                "overwrite",
                "include-hidden-files",
            ],
            Self::DownloadArtifact => {
                &["name", "artifact-ids", "path", "pattern", "merge-multiple", "repository", "run-id"]
            }
        }
    }

    pub fn required_inputs(self) -> &'static [&'static str] {
        match self {
            Self::Cache | Self::RestoreCache | Self::SaveCache => &["path", "key"],
            Self::UploadArtifact => &["path"],
            Self::Checkout | Self::DownloadArtifact => &[],
        }
    }
}
