//! What a step `uses`, and what is said on the way to an action's code and its Node.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Action, ArchiveId, archive::Archive, source::is_ref_name};

/// For the files of an action's repository together.
pub const MAX_ACTION_BYTES: u64 = 512 << 20;
/// For one job, with those that its composite actions use.
pub const MAX_ACTION_REPOS: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub enum Uses<'a> {
    BuiltIn(Action),
    /// `owner/repo/path@ref`. The path may be empty.
    Remote(ActionRepo, &'a str),
    /// `./path`, in the workspace.
    Local(&'a str),
    /// `$/path`, in the repository of the file that names it.
    Own(&'a str),
    /// `docker://image`.
    Docker,
}

/// A repository of actions, at a tag, a branch or a commit.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct ActionRepo {
    /// `owner/repo`.
    pub repository: String,
    #[serde(rename = "ref")]
    pub git_ref: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ActionRequest {
    #[serde(flatten)]
    pub repo: ActionRepo,
    /// The archive of an earlier answer, which did not match its checksum.
    pub damaged: Option<ArchiveId>,
}

/// The commit that an action's ref stands for in one run.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ResolvedAction {
    pub sha: String,
    pub archive: Archive,
    /// Such as that its tag has moved.
    pub warning: Option<String>,
}

/// Where an agent gets a Node for a job's actions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum NodeSource {
    /// The agent's own, for a container.
    Machine,
    /// The newest of this major version, unless one has been downloaded before.
    Download(u32),
}

/// This machine's, as Node's downloads and the tool cache name it.
pub fn node_architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "x64",
        "aarch64" => "arm64",
        other => other,
    }
}

impl<'a> Uses<'a> {
    pub fn parse(uses: &'a str) -> Result<Self, String> {
        let no_action = || format!("`{uses}` is no action: that is written `owner/repo@version`, `./path` or `$/path`");
        let below = |path: &'a str| match path.trim_matches(['/', '\\']) {
            path if path.split(['/', '\\']).any(|part| part == "..") => {
                Err(format!("the path of `{uses}` leads out of its repository"))
            }
            path => Ok(path),
        };
        if let Some(action) = Action::named(uses) {
            return Ok(Self::BuiltIn(action));
        } else if let Some(path) = uses.strip_prefix("./").or_else(|| uses.strip_prefix(".\\")) {
            return Ok(Self::Local(path.trim_start_matches('/')));
        } else if let Some(path) = uses.strip_prefix("$/") {
            return below(path).map(Self::Own);
        } else if uses.starts_with("docker://") {
            return Ok(Self::Docker);
        }
        let (name, git_ref) = uses.split_once('@').ok_or_else(no_action)?;
        let next_part = |text: &'a str| {
            let text = text.trim_start_matches(['/', '\\']);
            text.split_once(['/', '\\']).unwrap_or((text, ""))
        };
        let (owner, rest) = next_part(name);
        let (repo, path) = next_part(rest);
        if repo.is_empty() || git_ref.is_empty() || git_ref.contains('@') {
            return Err(no_action());
        }
        Ok(Self::Remote(
            ActionRepo { repository: format!("{owner}/{repo}"), git_ref: git_ref.to_owned() },
            below(path)?,
        ))
    }
}

impl ActionRepo {
    /// Both parts go into an address and onto git's command line.
    pub fn check(&self) -> Result<(), String> {
        check_repository(&self.repository, 2)?;
        is_ref_name(&self.git_ref).then_some(()).ok_or_else(|| format!("`{}` is no tag or branch", self.git_ref))
    }
}

/// `owner/name`, or with GitLab's subgroups up to `most_parts` parts.
pub fn check_repository(name: &str, most_parts: usize) -> Result<(), String> {
    let is_part = |part: &str| {
        (1..=100).contains(&part.len())
            && part.contains(|it| it != '.')
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let is_valid = (2..=most_parts).contains(&name.split('/').count()) && name.split('/').all(is_part);
    is_valid
        .then_some(())
        .ok_or_else(|| "a repository is written `owner/name`, in letters, digits and - _ .".to_owned())
}

impl fmt::Display for ActionRepo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.repository, self.git_ref)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repo(repository: &str, git_ref: &str) -> ActionRepo {
        ActionRepo { repository: repository.to_owned(), git_ref: git_ref.to_owned() }
    }

    #[test]
    fn each_form_is_told_apart() {
        for (text, uses) in [
            ("Actions/Checkout@v4", Uses::BuiltIn(Action::Checkout)),
            ("acme/tools@release/v1", Uses::Remote(repo("acme/tools", "release/v1"), "")),
            ("acme/tools/a/b/@v1", Uses::Remote(repo("acme/tools", "v1"), "a/b")),
            ("./", Uses::Local("")),
            ("./../beside", Uses::Local("../beside")),
            ("$/.github/setup", Uses::Own(".github/setup")),
            ("docker://busybox", Uses::Docker),
        ] {
            assert_eq!(Uses::parse(text), Ok(uses));
        }
        for text in ["acme/tools", "tools@v1", "acme/tools@", "acme/tools@a@b", "acme/tools/../x@v1", "$/../x"] {
            assert!(Uses::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_repository_is_never_a_way_out_of_its_base_or_an_option() {
        assert_eq!(repo("acme/.github", "v1.2").check(), Ok(()));
        for (name, git_ref) in [("../etc", "v1"), ("a/b?x", "v1"), ("a/b/c", "v1"), ("a/b", "--all"), ("a/b", "x:y")] {
            assert!(repo(name, git_ref).check().is_err(), "{name}@{git_ref}");
        }
    }
}
