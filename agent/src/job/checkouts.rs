//! A job's checkouts: of which repository, and with whose login.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, path::Path, time::Duration};

use anyhow::{Context, anyhow, ensure};
use serde_json::json;
use towline_git::{Address, Login, Remote, Tip};
use towline_protocol::{
    Secret,
    runner::Answer,
    session::JOB_TOKEN,
    source::{CheckoutOptions, CheckoutRequest, GitCredential, OtherRepo, Source, SshLogin, TOKEN_USER, is_sha},
};

use super::Job;
use crate::{
    archives::{Archives, apply_overlay},
    checkout::remote_of,
};

/// A checkout that takes longer is worth a line in the log.
const SLOW: Duration = Duration::from_secs(5);

impl Job<'_> {
    /// What the workspace starts from.
    pub(super) async fn first_checkout(&self) -> anyhow::Result<Option<Answer>> {
        if let Some((source, life)) = self.dispatch.source.as_ref().zip(self.dispatch.job.keeps_worktree_ms) {
            return self.prepare_worktree(source, Duration::from_millis(life)).await.map(|()| None);
        }
        let Some(source) = self.dispatch.source.as_ref().filter(|_| self.dispatch.job.starts_checked_out()) else {
            return Ok(None);
        };
        let request = CheckoutRequest::default();
        let mut checkout = std::pin::pin!(self.check_out(0, &request));
        if let Ok(result) = tokio::time::timeout(SLOW, &mut checkout).await {
            return result.map(Some);
        }
        self.journal.say(&format!("Fetching {} from {}", source.sha, source.url)).await;
        checkout.await.map(Some)
    }

    /// The reply is the address of its repository.
    pub(super) async fn check_out(&self, id: u32, request: &CheckoutRequest) -> anyhow::Result<Answer> {
        let (work, name) = (self.shared.sandboxes.folder_of(self.dispatch), format!("checkout-{id}"));
        let staged = work.stage_anew(&name)?;
        let (tip, address) = match &request.repository {
            Some(other) => self.check_out_other(other, request, &staged).await?,
            None => self.check_out_own(request, &staged).await?,
        };
        work.hand_over(&name).await?;
        Ok(Answer {
            folder: Some(name),
            outputs: vec![("ref".to_owned(), tip.git_ref), ("commit".to_owned(), tip.sha)],
            reply: json!(address.as_str()).into(),
        })
    }

    async fn check_out_own(&self, request: &CheckoutRequest, folder: &Path) -> anyhow::Result<(Tip, Address)> {
        let source = self.dispatch.source.as_ref().context("the run has no repository")?;
        let remote = with_given_login(remote_of(source, source.credential.clone())?, request, folder)?;
        // A working tree stands in for its own ref, wherever that has moved to, and for no other.
        let own = [&*source.git_ref, source.git_ref.trim_start_matches("refs/heads/"), &source.sha];
        let git_ref = request.options.git_ref.clone();
        let has_overlay = source.overlay.is_some() && git_ref.as_deref().is_none_or(|name| own.contains(&name));
        let options = CheckoutOptions { git_ref: git_ref.filter(|_| !has_overlay), ..request.options.clone() };
        let tip = match &self.dispatch.job.task {
            Some(task) => {
                self.make_worktree(source, task, folder).await?;
                Tip { git_ref: source.git_ref.clone(), sha: source.sha.clone() }
            }
            None => {
                let request = CheckoutRequest { options, ..request.clone() };
                self.shared.mirrors.check_out_from(source, remote.clone(), &request, folder).await?
            }
        };
        if has_overlay {
            apply_overlay(self.shared, self.dispatch, folder).await?;
        }
        Ok((tip, remote.address))
    }

    async fn check_out_other(
        &self,
        name: &str,
        request: &CheckoutRequest,
        folder: &Path,
    ) -> anyhow::Result<(Tip, Address)> {
        let OtherRepo { url, shared, credential, advice } =
            Archives::of(self.shared, self.dispatch)?.post("repositories", &json!({"repository": name})).await?;
        let address = Address::parse(&url).map_err(anyhow::Error::msg)?;
        let remote = match self.dispatch.secrets.get(JOB_TOKEN) {
            _ if shared => Remote::new(address, credential),
            Some(token) if address.http_origin().is_some() => {
                Remote { address, login: Login::OnlyToken(credential_of(token)) }
            }
            _ => Remote { address, login: Login::Anonymous },
        };
        let remote = with_given_login(remote, request, folder)?;

        // The host is asked in any case: the mirror may have the commit from a job that had a better login.
        let git_ref = request.options.git_ref.as_deref();
        let tip = remote.resolve(git_ref.filter(|name| !is_sha(name)).unwrap_or("HEAD")).await;
        let Tip { git_ref: whole_ref, sha } =
            tip.map_err(|error| anyhow!("cannot check out {name}: {error}{advice}"))?;
        let own = self.dispatch.source.as_ref();
        let source = Source {
            repo: format!("{}\nanother", own.map_or("", |own| &own.repo)),
            url,
            sha,
            git_ref: whole_ref,
            fork: own.is_some_and(|own| own.fork),
            overlay: None,
            merge: None,
            credential: None,
            credential_error: None,
        };
        let options = CheckoutOptions {
            git_ref: git_ref.filter(|name| is_sha(name)).map(str::to_owned),
            ..request.options.clone()
        };
        let request = CheckoutRequest { options, ..request.clone() };
        Ok((self.shared.mirrors.check_out_from(&source, remote.clone(), &request, folder).await?, remote.address))
    }
}

/// The step's `ssh-key` or `token`, if it has one. The key's files go beside `folder`, out of the sandbox's reach.
fn with_given_login(remote: Remote, request: &CheckoutRequest, folder: &Path) -> anyhow::Result<Remote> {
    match (&request.ssh, &request.token) {
        (Some(ssh), _) => {
            let (key, hosts) = (folder.with_extension("key"), folder.with_extension("hosts"));
            for (path, text) in [(&key, &ssh.key_file()), (&hosts, &ssh.known_hosts)] {
                fs::File::options()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(path)?
                    .write_all(text.as_bytes())?;
            }
            Ok(Remote { address: over_ssh(remote.address, ssh)?, login: Login::Ssh(ssh.command(&key, &hosts)) })
        }
        (None, Some(token)) if remote.address.http_origin().is_some() => {
            let is_open_to_job = matches!(remote.login, Login::Machine | Login::Token(_));
            let login = if is_open_to_job { Login::Token } else { Login::OnlyToken };
            Ok(Remote { login: login(credential_of(token)), ..remote })
        }
        _ => Ok(remote),
    }
}

fn over_ssh(address: Address, ssh: &SshLogin) -> anyhow::Result<Address> {
    ensure!(!address.is_local(), "`ssh-key` is for a repository at a host, and this one is a folder");
    let Some((host, path)) = address.host().zip(address.path()).filter(|_| address.http_origin().is_some()) else {
        return Ok(address);
    };
    let user = ssh.user.as_deref().unwrap_or("git");
    ensure!(user.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)), "`ssh-user` is no name");
    Address::parse(&format!("{user}@{host}:{path}.git")).map_err(anyhow::Error::msg)
}

fn credential_of(token: &Secret) -> GitCredential {
    GitCredential { username: TOKEN_USER.to_owned(), token: token.clone() }
}
