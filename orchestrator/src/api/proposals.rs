//! The routes by which an agent turns a coding agent's changes into a pull request.

use axum::{Json, extract::State, http::StatusCode};
use towline_protocol::{
    clip,
    forge_text::{inert, without_skip_marks},
    one_line,
    source::{GitCredential, is_sha},
    task::{Proposal, Pushed},
};

use super::{
    App,
    input::Body,
    problem::{Problem, Result},
};
use crate::{
    Shared,
    forge::{self, PullRequest},
    now,
    outbound::Setback,
    repo::Repo,
    store::{Destination, Pass},
    trigger::Code,
};

/// Below each forge's own.
const MAX_TITLE_BYTES: usize = 200;
const MAX_DESCRIPTION_BYTES: usize = 50_000;

/// What lets the attempt's agent push, or null where git needs nothing
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/push-credential", params(("X-Attempt-Key" = String, Header)),
    responses((status = 200, body = Option<GitCredential>))
)]
pub(super) async fn push_credential(State(shared): App, pass: Pass) -> Result<Json<Option<GitCredential>>> {
    let (_, repo) = destination(&shared, &pass).await?;
    shared.tokens.push_credential(&shared.outbound, &repo).await.map(Json).map_err(failure("cannot push"))
}

/// Record a push, and open its pull request unless there is one
#[utoipa::path(
    post, path = "/api/v1/attempts/{id}/pull-request", params(("X-Attempt-Key" = String, Header)),
    request_body = Pushed, responses((status = 200, body = Proposal))
)]
pub(super) async fn pull_request(State(shared): App, pass: Pass, Body(pushed): Body<Pushed>) -> Result<Json<Proposal>> {
    let (Destination { branch, base, pr_url, .. }, repo) = destination(&shared, &pass).await?;
    if !is_sha(&pushed.commit) {
        return Err(Problem::invalid("`commit` must be the whole name of a commit"));
    }
    let branch = if pushed.own_branch { pass.job.branch() } else { branch };
    let mut proposal = Proposal { branch: Some(branch.clone()), commit: Some(pushed.commit), pr_url };
    shared.store.propose(&pass, &proposal, now()).await?;
    let repo = forge::detect(&shared, &repo).await?;
    if proposal.pr_url.is_none() && repo.site().is_some() {
        let open = async {
            let base = match base {
                Some(base) => base,
                None => default_branch(&shared, &repo).await.map_err(|error| error.to_string())?,
            };
            let text = clip(&inert(&pushed.body), MAX_DESCRIPTION_BYTES);
            let body = format!("{text}\n\n---\nMade by a coding agent in {}", shared.page_of(pass.run));
            let title = one_line(&without_skip_marks(&pushed.title), MAX_TITLE_BYTES);
            PullRequest { head: &branch, base: &base, title: &title, body: &body }.open(&shared, &repo).await
        };
        proposal.pr_url = open.await.map_err(failure("cannot open the pull request"))?;
        shared.store.propose(&pass, &proposal, now()).await?;
    }
    Ok(Json(proposal))
}

async fn default_branch(shared: &Shared, repo: &Repo) -> towline_git::Result<String> {
    let tip = Code::of(shared, repo).await?.resolve(None).await?;
    Ok(tip.git_ref.trim_start_matches("refs/heads/").to_owned())
}

async fn destination(shared: &Shared, pass: &Pass) -> Result<(Destination, Repo)> {
    let refusal = || Problem::new(StatusCode::FORBIDDEN, "only a coding agent's job on a repository's own code pushes");
    let destination = shared.store.destination(pass).await?.ok_or_else(refusal)?;
    let repo =
        shared.store.repo(destination.repo).await?.ok_or_else(|| Problem::invalid("its repository was removed"))?;
    Ok((destination, repo))
}

/// Not a 5xx, after which the agent would ask again.
fn failure(what: &str) -> impl Fn(Setback) -> Problem {
    move |setback| Problem::new(StatusCode::FAILED_DEPENDENCY, format!("{what}: {}", setback.cause))
}
