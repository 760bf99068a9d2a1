//! The code that a job starts from.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{Secret, archive::Overlay};

/// The user's name beside a job's token. GitHub wants this one, and the other forges take any.
pub const TOKEN_USER: &str = "x-access-token";
/// GitLab's subgroups go this deep.
pub const MAX_REPOSITORY_PARTS: usize = 22;

/// A commit of a repository. Only the agent sees it, never the sandbox.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    pub repo: String,
    pub url: String,
    pub sha: String,
    #[serde(rename = "ref")]
    pub git_ref: String,
    /// The commit is a stranger's: nothing that it names is fetched with a credential.
    #[serde(default)]
    pub fork: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overlay: Option<Overlay>,
    /// Where the host does not have `sha`, since it is the merge of these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merge: Option<Merge>,
    pub credential: Option<GitCredential>,
    /// Why there is no credential although there should be one.
    pub credential_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Merge {
    pub base: String,
    pub head: String,
}

impl Source {
    pub fn set_credential(&mut self, credential: Result<Option<GitCredential>, String>) {
        (self.credential, self.credential_error) = (credential.clone().unwrap_or_default(), credential.err());
    }
}

/// For HTTP's basic authentication.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct GitCredential {
    pub username: String,
    pub token: Secret,
}

/// The inputs of `actions/checkout` that git has a part in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckoutOptions {
    /// Instead of the run's commit.
    pub git_ref: Option<String>,
    /// 0 is the whole history of every branch and tag.
    pub depth: u32,
    pub tags: bool,
    pub submodules: Submodules,
    pub lfs: bool,
}

/// All inputs of `actions/checkout` that the agent acts on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CheckoutRequest {
    pub options: CheckoutOptions,
    /// `owner/name`, where it is not the run's own.
    pub repository: Option<String>,
    /// Instead of the repository's own credential.
    pub token: Option<Secret>,
    pub ssh: Option<SshLogin>,
    pub sparse: Option<Sparse>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SshLogin {
    pub user: Option<String>,
    pub key: Secret,
    /// Beside those that the machine knows.
    pub known_hosts: String,
    /// A host that is not known is refused.
    pub is_strict: bool,
}

impl SshLogin {
    /// SSH reads no key whose last line has no end.
    pub fn key_file(&self) -> String {
        format!("{}\n", self.key.expose().trim().replace("\r\n", "\n"))
    }

    /// For git to give to a shell. The files hold the key and the known hosts. No configuration is read, since that
    /// could add the machine's own keys and open connections.
    pub fn command(&self, key: &Path, known_hosts: &Path) -> String {
        let word = |text: String| format!("'{}'", text.replace('\'', r"'\''"));
        let hosts = format!("UserKnownHostsFile=\"{}\" ~/.ssh/known_hosts", known_hosts.display());
        format!(
            "ssh -F /dev/null -i {} -o IdentitiesOnly=yes -o BatchMode=yes -o StrictHostKeyChecking={} -o {}",
            word(key.display().to_string()),
            if self.is_strict { "yes" } else { "no" },
            word(hosts)
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sparse {
    pub patterns: Vec<String>,
    /// The patterns are folders.
    pub is_cone: bool,
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct RepositoryName {
    /// `owner/name`.
    pub repository: String,
}

/// Where a repository is that a job names beside its own.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct OtherRepo {
    pub url: String,
    /// Towline has it, and it is shared with the job's, so it is read as a job of its own would read it.
    pub shared: bool,
    pub credential: Option<GitCredential>,
    /// To be added to an error. It may be empty.
    pub advice: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Submodules {
    None,
    Direct,
    Recursive,
}

impl Default for CheckoutOptions {
    fn default() -> Self {
        Self { git_ref: None, depth: 1, tags: false, submodules: Submodules::None, lfs: false }
    }
}

/// A whole object name, of SHA-1 or SHA-256.
pub fn is_sha(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Git's rules for the name of a ref, by which it is also never an option, a pattern or a refspec.
pub fn is_ref_name(name: &str) -> bool {
    let is_part = |part: &str| !part.is_empty() && !part.starts_with('.') && !part.ends_with(".lock");
    name.len() <= crate::spec::MAX_NAME_BYTES
        && !name.starts_with(['-', '+'])
        && !name.ends_with('.')
        && !name.contains(|it: char| it.is_control() || " ~^:?*[\\".contains(it))
        && !name.contains("..")
        && !name.contains("@{")
        && name.split('/').all(is_part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ref_is_never_an_option_a_pattern_or_a_refspec() {
        assert!(["main", "refs/heads/fix/ü$(x);'", "v1.0", "refs/heads/-x"].into_iter().all(is_ref_name));
        for name in ["", "-x", "+a", "a:b", "a*", "a..b", "a b", "a\n", "a/", "/a", "a.lock", "a/.b", "a@{1}", "a^"] {
            assert!(!is_ref_name(name), "{name}");
        }
    }
}
