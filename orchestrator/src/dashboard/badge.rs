//! A repository's status as an image, for its README.

use axum::{
    extract::State,
    http::{HeaderMap, header},
    response::IntoResponse,
};
use maud::html;
use serde::Deserialize;
use towline_protocol::{Role, Status, one_line};

use crate::{
    api::{
        App, Caller,
        input::{Query, Reference, check_text},
        problem::{Problem, Result},
        repos,
    },
    store::{Detail, RunFilter},
};

/// So many are looked through for one that says something about the branch.
const RUNS_READ: usize = 50;

#[derive(Deserialize)]
pub(super) struct Of {
    workflow: Option<String>,
    branch: Option<String>,
}

pub(super) async fn badge(
    State(shared): App,
    Reference(file): Reference,
    Query(of): Query<Of>,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    // A private one looks like one that does not exist.
    let missing = || Problem::not_found("public badge", &file);
    let repo = repos::find(&shared, file.strip_suffix(".svg").ok_or_else(missing)?).await;
    let repo = repo.map_err(|problem| if problem.status.is_client_error() { missing() } else { problem })?;
    if !repo.settings.public_badge {
        Caller::of(&shared, &headers).await.and_then(|caller| caller.require(Role::Viewer)).map_err(|_| missing())?;
    }
    check_text("workflow", of.workflow.as_deref())?;
    check_text("branch", of.branch.as_deref())?;

    let label = one_line(of.workflow.as_deref().map_or("build", |file| file.split('.').next().unwrap_or(file)), 40);
    let git_ref = Some(format!("refs/heads/{}", of.branch.or(repo.default_branch).unwrap_or_default()));
    let filter =
        RunFilter { repo: Some(repo.name), git_ref, path: of.workflow, are_final: true, ..RunFilter::default() };
    let mut runs = shared.store.runs(&filter, u64::MAX, RUNS_READ, Detail::Bare).await?;
    runs.retain(|run| run.path.is_some() && run.status != Status::Cancelled);
    // The last word of each workflow on the last commit.
    let (sha, mut seen) = (runs.first().and_then(|run| run.sha.clone()), std::collections::HashSet::new());
    runs.retain(|run| run.sha == sha && seen.insert(run.path.clone()));
    let (word, colour) = match runs.iter().all(|run| run.status == Status::Success) {
        _ if runs.is_empty() => ("no runs", "#6b7683"),
        true => ("passing", "#1a7f45"),
        false => ("failing", "#c62f3a"),
    };

    let [left, right] = [&*label, word].map(|text| text.chars().count() * 13 / 2 + 14);
    let image = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(left + right) height="20" role="img"
            aria-label={ (label) ": " (word) } {
            rect width=(left + right) height="20" rx="3" fill=(colour) {}
            path d={ "M3 0H" (left) "V20H3a3 3 0 0 1-3-3V3a3 3 0 0 1 3-3" } fill="#3d4755" {}
            g fill="#fff" font-family="Verdana,DejaVu Sans,sans-serif" font-size="11" text-anchor="middle" {
                text x=(left / 2) y="14" { (label) }
                text x=(left + right / 2) y="14" { (word) }
            }
        }
    };
    Ok(([(header::CONTENT_TYPE, "image/svg+xml")], image.into_string()))
}
