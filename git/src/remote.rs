//! A repository at its host, and the way in.

use std::path::Path;

use base64::{Engine, prelude::BASE64_STANDARD};
use towline_protocol::source::{GitCredential, is_ref_name, is_sha};

use crate::{Address, Error, Git, Result};

/// A host that sends nothing for this long is given up.
const STALL_SECONDS: &str = "120";

#[derive(Clone, Debug)]
pub struct Remote {
    pub address: Address,
    pub login: Login,
}

#[derive(Clone, Debug)]
pub enum Login {
    /// Whatever this machine's user has: SSH keys, or a credential helper.
    Machine,
    /// For the address's own host, over HTTP.
    Token(GitCredential),
    Anonymous,
}

/// A ref by its whole name, and the commit at which it stands.
#[derive(Clone, Debug, PartialEq)]
pub struct Tip {
    pub git_ref: String,
    pub sha: String,
}

impl Remote {
    pub fn new(address: Address, credential: Option<GitCredential>) -> Self {
        Self { address, login: credential.map_or(Login::Machine, Login::Token) }
    }

    /// A git that can reach it. The user's configuration is read, for its proxies and certificates.
    pub fn git(&self, folder: &Path) -> Git {
        let git =
            Git::with_user_settings(folder).set("http.lowSpeedLimit", "1").set("http.lowSpeedTime", STALL_SECONDS);
        match (&self.login, self.address.http_origin()) {
            (Login::Token(GitCredential { username, token }), Some(origin)) => {
                let basic = BASE64_STANDARD.encode(format!("{username}:{}", token.expose()));
                git.set(&format!("http.{origin}/.extraHeader"), &format!("Authorization: Basic {basic}"))
                    .set("credential.helper", "")
            }
            (Login::Anonymous, _) => git.set("credential.helper", ""),
            _ => git,
        }
    }

    pub async fn default_branch(&self) -> Result<Tip> {
        let listing = self.list(&["HEAD"]).await?;
        let mut heads = listing.iter().filter(|(_, name)| name == "HEAD").map(|(value, _)| value);
        if let Some((git_ref, sha)) = heads.next().and_then(|link| link.strip_prefix("ref: ")).zip(heads.next())
            && is_ref_name(git_ref)
            && is_sha(sha)
        {
            return Ok(Tip { git_ref: git_ref.to_owned(), sha: sha.clone() });
        }
        // HEAD names no branch that exists, as after `git init --bare` and a push of another.
        let branches = self.list(&["refs/heads/*"]).await?;
        let only = branches.iter().map(|(_, name)| name.as_str()).filter(|_| branches.len() == 1);
        let tip = ["refs/heads/main", "refs/heads/master"].into_iter().chain(only).find_map(|it| find(&branches, it));
        tip.ok_or_else(|| Error::Missing(format!("{} has no default branch", self.address)))
    }

    /// A whole ref, a branch or else a tag. A commit's whole name stands for itself, and has no ref.
    pub async fn resolve(&self, name: &str) -> Result<Tip> {
        if is_sha(name) {
            return Ok(Tip { git_ref: String::new(), sha: name.to_ascii_lowercase() });
        }
        if name == "HEAD" {
            return self.default_branch().await;
        }
        let missing = || Error::Missing(format!("{} has no branch or tag `{name}`", self.address));
        if !is_ref_name(name) {
            return Err(missing());
        }
        let prefixes: &[&str] = if name.starts_with("refs/") { &[""] } else { &["refs/heads/", "refs/tags/"] };
        let listing = self.list(&[name, &format!("{name}^{{}}")]).await?;
        prefixes.iter().find_map(|prefix| find(&listing, &format!("{prefix}{name}"))).ok_or_else(missing)
    }

    /// Says what git means where it wants to ask for a password.
    pub(crate) fn explain(&self, error: &Error) -> Error {
        let cause = match (error.to_string(), &self.login) {
            (cause, _) if !cause.contains("could not read Username") && !cause.contains("Authentication failed") => {
                cause
            }
            (_, Login::Token(_)) => "it refuses the token".to_owned(),
            _ => "it wants a token, or does not exist".to_owned(),
        };
        Error::Failed(format!("cannot read {}: {cause}", self.address))
    }

    /// Each line's value and name.
    async fn list(&self, patterns: &[&str]) -> Result<Vec<(String, String)>> {
        let git = self.git(Path::new("/")).args(["ls-remote", "--symref", "--", self.address.as_str()]).args(patterns);
        let listing = git.text().await.map_err(|error| self.explain(&error))?;
        let lines = listing.lines().filter_map(|line| line.split_once('\t'));
        Ok(lines.map(|(value, name)| (value.to_owned(), name.to_owned())).collect())
    }
}

/// An annotated tag is listed twice, the second time with its commit.
fn find(listing: &[(String, String)], git_ref: &str) -> Option<Tip> {
    let (sha, _) = listing.iter().rfind(|(sha, name)| is_sha(sha) && name.trim_end_matches("^{}") == git_ref)?;
    is_ref_name(git_ref).then(|| Tip { git_ref: git_ref.to_owned(), sha: sha.clone() })
}
