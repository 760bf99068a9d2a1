//! Where a repository is that a job names, and with whose login it is read.

use towline_git::{Address, Login, Remote};
use towline_protocol::source::OtherRepo;

use crate::{
    Shared,
    api::problem::{Problem, Result},
    repo::Repo,
    store::Pass,
};

pub(super) struct Source {
    /// What was read with one login is kept apart from what was read with another.
    pub(super) key: String,
    address: Address,
    /// Where Towline has it, and it is open to the job.
    repo: Option<Repo>,
    /// For an error, where Towline has it and it is not.
    pub(super) advice: String,
}

impl Source {
    pub(super) async fn of_action(shared: &Shared, pass: &Pass, name: &str) -> Result<Self> {
        Self::find(shared, pass, name, below(shared.actions.base.as_str(), name)?).await
    }

    /// `address` is where it is unless Towline has it.
    async fn find(shared: &Shared, pass: &Pass, name: &str, address: Address) -> Result<Self> {
        let is_it = |repo: &Repo| {
            repo.project().is_some_and(|project| project.eq_ignore_ascii_case(name))
                || without_suffix(&repo.settings.url) == without_suffix(address.as_str())
        };
        let (open, shut): (Vec<_>, Vec<_>) =
            shared.store.all_repos().await?.into_iter().filter(is_it).partition(|repo| repo.is_open_to(&pass.repo));
        let advice = shut.first().filter(|_| !pass.repo.is_empty()).map(|repo| {
            format!("; if it is private, share it: `towline repo set {} --shared-with {}`", repo.name, pass.repo)
        });
        Ok(match open.into_iter().next() {
            Some(repo) => Self {
                key: format!("{} {}", repo.id, repo.settings.url),
                address: Address::parse(&repo.settings.url).map_err(Problem::invalid)?,
                repo: Some(repo),
                advice: String::new(),
            },
            None => Self { key: address.to_string(), address, repo: None, advice: advice.unwrap_or_default() },
        })
    }

    pub(super) async fn remote(&self, shared: &Shared) -> towline_git::Result<Remote> {
        let address = self.address.clone();
        Ok(match &self.repo {
            Some(repo) => {
                let credential = shared.tokens.credential(&shared.outbound, repo).await;
                Remote::new(address, credential.map_err(towline_git::Error::Failed)?)
            }
            None if self.may_use_machines_login(shared) => Remote { address, login: Login::Machine },
            None => Remote { address, login: Login::Anonymous },
        })
    }

    /// A folder or an SSH host can only be the operator's `--actions-url`, and has no anonymous way in.
    fn may_use_machines_login(&self, shared: &Shared) -> bool {
        self.address.http_origin().is_none() || shared.actions.local_copies.is_some()
    }
}

/// For `actions/checkout`. It is at the forge of the job's own repository, or else where actions are.
pub(crate) async fn other_repo(shared: &Shared, pass: &Pass, name: &str) -> Result<OtherRepo> {
    let own = match pass.repo_id {
        Some(id) => shared.store.repo(id).await?,
        None => None,
    };
    let server = own.and_then(|own| own.server_url()).unwrap_or_else(|| shared.actions.base.to_string());
    let address = below(&server, name)?;
    let source = Source::find(shared, pass, name, address.clone()).await?;
    let is_shared = !pass.is_fork && (source.repo.is_some() || source.may_use_machines_login(shared));
    if !is_shared {
        return Ok(OtherRepo { url: address.to_string(), shared: false, credential: None, advice: source.advice });
    }
    let credential = match source.remote(shared).await.map_err(|error| Problem::invalid(error.to_string()))?.login {
        Login::Token(credential) => Some(credential),
        _ => None,
    };
    Ok(OtherRepo { url: source.address.to_string(), shared: true, credential, advice: source.advice })
}

/// `name` has been checked.
fn below(base: &str, name: &str) -> Result<Address> {
    let separator = if base.ends_with([':', '/']) { "" } else { "/" };
    Address::parse(&format!("{base}{separator}{name}")).map_err(Problem::invalid)
}

fn without_suffix(address: &str) -> String {
    address.trim_start_matches("file://").trim_end_matches('/').trim_end_matches(".git").to_lowercase()
}
