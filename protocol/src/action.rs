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
            Self::Checkout => &[
                "ref",
                "fetch-depth",
                "fetch-tags",
                "path",
                "submodules",
                "lfs",
                "clean",
                "repository",
                "token",
                "persist-credentials",
                "ssh-key",
                "ssh-known-hosts",
                "ssh-strict",
                "ssh-user",
                "sparse-checkout",
                "sparse-checkout-cone-mode",
                "filter",
            ],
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

    /// Whether an input is acted on, or is about something that Towline does in another way with the same result.
    pub fn knows_input(self, name: &str) -> bool {
        let needless =
            ["show-progress", "set-safe-directory", "upload-chunk-size", "enableCrossOsArchive", "github-token"];
        self.inputs().iter().chain(&needless).any(|known| known.eq_ignore_ascii_case(name))
    }

    pub fn required_inputs(self) -> &'static [&'static str] {
        match self {
            Self::Cache | Self::RestoreCache | Self::SaveCache => &["path", "key"],
            Self::UploadArtifact => &["path"],
            Self::Checkout | Self::DownloadArtifact => &[],
        }
    }
}
