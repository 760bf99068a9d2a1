//! The list of repositories, and the form that adds one.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use towline_protocol::{RepoId, Role};

use crate::{
    api::{
        App,
        input::{Paging, Query},
        problem::Result,
    },
    dashboard::{
        frame::{Frame, Page, Visit},
        parts::{command, dialog, drawer, empty, git_ref, moment, state, status},
    },
    store::{Detail, RunFilter},
};

pub(in crate::dashboard) async fn repos(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Query(paging): Query<Paging<RepoId>>,
) -> Result<Page> {
    let repos = shared.store.repos(paging.cursor.unwrap_or(uuid::Uuid::max().into()), paging.rows_to_read()).await?;
    let (page, mut rows) = (paging.page(repos, |repo| repo.id), Vec::new());
    for repo in &page.items {
        let filter = RunFilter { repo: Some(repo.name.clone()), ..RunFilter::default() };
        rows.push((repo, shared.store.runs(&filter, u64::MAX, 1, Detail::Bare).await?.pop()));
    }
    let body = html! {
        .heading { div { h1 { "Repositories" } } }
        #repos.stack data-fresh {
            .card {
                @if rows.is_empty() {
                    (empty("No repositories yet", "Add one to have its pushes, pull requests and schedules built.",
                        "towline repo add https://github.com/acme/app.git --forge-token -"))
                }
                ul.list {
                    @for (repo, last) in rows {
                        li id={ "repo-" (repo.id) } {
                            .what {
                                a.stretch.clip data-row href=(visit.link(format!("repos/{}", repo.name))) {
                                    (repo.name)
                                }
                                .facts {
                                    span.clip { (repo.settings.url) }
                                    @if let Some(branch) = &repo.default_branch { (git_ref(branch)) }
                                }
                            }
                            @if repo.error.is_some() || repo.status_error.is_some() { (state("warning", "warning")) }
                            @if let Some(run) = last {
                                (status(run.status)) .when { span { "#" (run.number) } (moment(run.created_at)) }
                            }
                        }
                    }
                }
            }
            (visit.pager(page.next.as_deref()))
        }
        @if visit.may(Role::Admin) {
            (drawer("Add a repository", &html! {
                form.body.fields method="post" data-api="POST repos" data-reveal="webhook" {
                    label { "Name" input name="name" required placeholder="app"; }
                    label {
                        "Address" input name="url" required placeholder="https://github.com/acme/app.git";
                        small { "Whatever git can clone: HTTPS, SSH or a local path." }
                    }
                    label {
                        "Token" input name="token" type="password" autocomplete="off";
                        small { "For cloning over HTTPS, and for commit statuses." }
                    }
                    button.primary { "Add the repository" }
                }
            }))
            (webhook_dialog())
        }
    };
    Ok(visit.page(Frame::new("Repositories", "Repositories").live(""), &body))
}

pub(super) fn webhook_dialog() -> Markup {
    dialog(
        "webhook",
        "Add this webhook at the forge",
        &html! {
            p { "Have it send pushes, tags, pull or merge requests, and releases to:" }
            (command(html! { span data-field="webhookUrl" {} }))
            p { "Its secret is shown only now:" }
            (command(html! { span data-field="webhookSecret" {} }))
        },
    )
}
