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
    /// Over HTTP, with nothing of this machine's user.
    Anonymous,
    /// Likewise, but for this token: a job has brought it, and it may be no good.
    OnlyToken(GitCredential),
    /// Over SSH, by this command for a shell, and with nothing of this machine's user.
    Ssh(String),
}

/// A ref by its whole name, and the commit at which it stands.
#[derive(Clone, Debug, PartialEq)]
pub struct Tip {
    pub git_ref: String,
    pub sha: String,
}

pub struct Listed {
    pub git_ref: String,
    pub sha: String,
    /// The commit, where `sha` is an annotated tag's own.
    pub peeled: Option<String>,
}

impl Remote {
    pub fn new(address: Address, credential: Option<GitCredential>) -> Self {
        Self { address, login: credential.map_or(Login::Machine, Login::Token) }
    }

    /// A git that can reach it. The user's configuration is read, for its proxies and certificates.
    pub fn git(&self, folder: &Path) -> Git {
        let git = self.without_token(folder);
        let Some((credential, origin)) = self.token() else { return git };
        let basic = BASE64_STANDARD.encode(format!("{}:{}", credential.username, credential.token.expose()));
        git.set(&format!("http.{origin}/.extraHeader"), &format!("Authorization: Basic {basic}"))
            .set("credential.helper", "")
            // Git would take the header along to wherever it is sent.
            .set("http.followRedirects", "false")
    }

    /// For git-lfs, which would send an extra header beside the one that the host gives it for each download.
    pub fn git_for_lfs(&self, folder: &Path) -> Git {
        let git = self.without_token(folder);
        let Some((credential, origin)) = self.token() else { return git };
        let helper = r#"!f() { printf 'username=%s\npassword=%s\n' "$LFS_USER" "$LFS_TOKEN"; }; f"#;
        git.set("credential.helper", "")
            .set(&format!("credential.{origin}.helper"), helper)
            .variable("LFS_USER", &credential.username)
            .variable("LFS_TOKEN", credential.token.expose())
    }

    /// With the origin that it is for.
    fn token(&self) -> Option<(&GitCredential, String)> {
        let (Login::Token(credential) | Login::OnlyToken(credential)) = &self.login else { return None };
        Some((credential, self.address.http_origin()?))
    }

    fn without_token(&self, folder: &Path) -> Git {
        let git =
            Git::with_user_settings(folder).set("http.lowSpeedLimit", "1").set("http.lowSpeedTime", STALL_SECONDS);
        match &self.login {
            Login::Anonymous | Login::OnlyToken(_) => git.without_user("http:https"),
            Login::Ssh(command) => git.without_user("ssh").variable("GIT_SSH_COMMAND", command),
            Login::Machine | Login::Token(_) => git,
        }
    }

    pub async fn branches_and_tags(&self) -> Result<Vec<Listed>> {
        let mut refs = Vec::<Listed>::new();
        for (sha, name) in self.list(&["refs/heads/*", "refs/tags/*"]).await?.into_iter().filter(|(sha, _)| is_sha(sha))
        {
            match (name.strip_suffix("^{}"), refs.last_mut()) {
                (Some(tag), Some(last)) if last.git_ref == tag => last.peeled = Some(sha),
                // A pattern also matches the end of a name.
                _ if is_ref_name(&name) && ["refs/heads/", "refs/tags/"].iter().any(|it| name.starts_with(it)) => {
                    refs.push(Listed { git_ref: name, sha, peeled: None });
                }
                _ => {}
            }
        }
        Ok(refs)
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
        tip.ok_or_else(|| Error::Missing(format!("{} has no default branch yet", self.address)))
    }

    /// A whole ref, a branch or else a tag. A commit's whole name stands for itself, and has no ref.
    pub async fn resolve(&self, name: &str) -> Result<Tip> {
        self.resolve_among(name, &["refs/heads/", "refs/tags/"]).await
    }

    /// Likewise, but a tag wins over a branch of its name, as for an action on GitHub.
    pub async fn resolve_version(&self, name: &str) -> Result<Tip> {
        self.resolve_among(name, &["refs/tags/", "refs/heads/"]).await
    }

    async fn resolve_among(&self, name: &str, prefixes: &[&str]) -> Result<Tip> {
        if is_sha(name) {
            return Ok(Tip { git_ref: String::new(), sha: name.to_ascii_lowercase() });
        }
        if name == "HEAD" {
            return self.default_branch().await;
        }
        let is_short_sha = name.len() >= 7 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
        let hint = if is_short_sha { "; a commit needs its whole SHA" } else { "" };
        let missing = || Error::Missing(format!("{} has no branch or tag `{name}`{hint}", self.address));
        if !is_ref_name(name) {
            return Err(missing());
        }
        let prefixes = if name.starts_with("refs/") { &[""] } else { prefixes };
        let at_gitlab = name.replacen("refs/pull/", "refs/merge-requests/", 1);
        let listing = self.list(&[name, &format!("{name}^{{}}"), &at_gitlab]).await?;
        let tip = prefixes.iter().find_map(|prefix| find(&listing, &format!("{prefix}{name}")));
        tip.or_else(|| Some(Tip { git_ref: name.to_owned(), ..find(&listing, &at_gitlab)? })).ok_or_else(missing)
    }

    /// From the bare repository in `folder`.
    pub async fn push(&self, folder: &Path, refspec: &str) -> Result<()> {
        let flags = ["--git-dir=.", "push", "--quiet", "--no-verify", "--no-follow-tags", "--no-signed", "--"];
        let command = |address: &str| {
            Ok(self.git(folder).set("advice.pushUpdateRejected", "false").args(flags).args([address, refspec]))
        };
        self.run(command).await.map(drop).map_err(|error| Error::Failed(self.cause_of(&error)))
    }

    /// Runs what `command` makes of an address. GitLab redirects one that lacks `.git`, which a token does not follow.
    pub(crate) async fn run(&self, command: impl Fn(&str) -> Result<Git>) -> Result<String> {
        let address = self.address.as_str().trim_end_matches('/');
        match command(self.address.as_str())?.text().await {
            Err(error) if is_redirect(&error) && !address.ends_with(".git") => {
                command(&format!("{address}.git"))?.text().await
            }
            other => other,
        }
    }

    pub(crate) fn explain(&self, error: &Error) -> Error {
        Error::Failed(format!("cannot read {}: {}", self.address, self.cause_of(error)))
    }

    /// Says what git means where it wants to ask for a password.
    fn cause_of(&self, error: &Error) -> String {
        match (error.to_string(), &self.login) {
            _ if is_redirect(error) => {
                "it redirects, and a token goes only to its own address; give the new one".to_owned()
            }
            (cause, _) if !cause.contains("could not read Username") && !cause.contains("Authentication failed") => {
                cause
            }
            (_, Login::Token(_) | Login::OnlyToken(_)) => "it refuses the token".to_owned(),
            _ => "it wants a token, or does not exist".to_owned(),
        }
    }

    /// Each line's value and name.
    async fn list(&self, patterns: &[&str]) -> Result<Vec<(String, String)>> {
        let command =
            |address: &str| Ok(self.git(Path::new("/")).args(["ls-remote", "--symref", "--", address]).args(patterns));
        let listing = self.run(command).await.map_err(|error| self.explain(&error))?;
        let lines = listing.lines().filter_map(|line| line.split_once('\t'));
        Ok(lines.map(|(value, name)| (value.to_owned(), name.to_owned())).collect())
    }
}

/// An annotated tag is listed twice, the second time with its commit.
fn find(listing: &[(String, String)], git_ref: &str) -> Option<Tip> {
    let (sha, _) = listing.iter().rfind(|(sha, name)| is_sha(sha) && name.trim_end_matches("^{}") == git_ref)?;
    is_ref_name(git_ref).then(|| Tip { git_ref: git_ref.to_owned(), sha: sha.clone() })
}

fn is_redirect(error: &Error) -> bool {
    error.to_string().contains("URL returned error: 30")
}
