//! One module for each page. A part with `data-fresh` is brought up to date while the page is open.

mod agents;
mod conversation;
mod job;
mod repo;
mod repos;
mod run;
mod runs;
mod secrets;
mod start;
mod summary;
mod task;
mod tokens;

pub(super) use self::{
    agents::agents, job::job, repo::repo, repos::repos, run::run, runs::runs, secrets::secrets, start::start,
    task::task, tokens::tokens,
};
use crate::{Shared, api::problem::Result};

/// For a list to choose from.
async fn repo_names(shared: &Shared) -> Result<Vec<String>> {
    let mut names: Vec<_> =
        shared.store.repos(uuid::Uuid::max().into(), 1_000).await?.into_iter().map(|repo| repo.name).collect();
    names.sort();
    Ok(names)
}
