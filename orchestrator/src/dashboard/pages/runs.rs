//! The list of runs.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use towline_protocol::{Role, Status, Trigger, api::Run};

use super::repo_names;
use crate::{
    api::{
        App,
        input::{Paging, Query},
        problem::Result,
        runs::Filter,
    },
    dashboard::{
        frame::{Frame, Page, Visit},
        parts::{commit, empty, git_ref, moment, sentence, status, took},
    },
    store::{Detail, RunFilter},
};

const STATUSES: [Status; 7] = [
    Status::Running,
    Status::Queued,
    Status::Pending,
    Status::Success,
    Status::Failed,
    Status::Cancelled,
    Status::Expired,
];

pub(in crate::dashboard) async fn runs(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Query(paging): Query<Paging<u64>>,
    Query(filter): Query<Filter>,
) -> Result<Page> {
    let (filter, repos) = (filter.read()?, repo_names(&shared).await?);
    let runs =
        shared.store.runs(&filter, paging.cursor.unwrap_or(u64::MAX), paging.rows_to_read(), Detail::Bare).await?;
    let page = paging.page(runs, |run| run.number);
    let is_filtered = filter != RunFilter::default();
    let body = html! {
        .heading {
            div { h1 { "Runs" } }
            @if visit.may(Role::Operator) {
                @let link = |page| visit.link_with(page, &[("repo", filter.repo.as_deref())]);
                .actions {
                    @if !repos.is_empty() { a.button href=(link("start")) { "Start a workflow" } }
                    a.button href=(link("task")) { "Start a task" }
                }
            }
        }
        (filters(&visit, &filter, repos, is_filtered))
        #runs.stack data-fresh {
            .card {
                @if !page.items.is_empty() {
                    ul.list { @for run in &page.items { (row(&visit, run)) } }
                } @else if is_filtered {
                    .body.empty { h2 { "No run matches" } a href=(visit.link("")) { "Show all runs" } }
                } @else {
                    (empty("No runs yet", "Push to a repository that has been added, or queue a workflow from a file:",
                        "towline submit examples/hello.yml"))
                }
            }
            (visit.pager(page.next.as_deref()))
        }
    };
    Ok(visit.page(Frame::new("Runs", "Runs").live(""), &body))
}

pub(super) fn row(visit: &Visit, run: &Run) -> Markup {
    html! {
        li id={ "run-" (run.number) } {
            (status(run.status))
            .what {
                a.stretch.clip data-row href=(visit.link(format!("runs/{}", run.id))) {
                    (run.title.as_ref().unwrap_or(&run.name))
                }
                .facts {
                    span.clip { "#" (run.number) @if run.title.is_some() { " " (run.name) } }
                    @if let Some(repo) = &run.repo { span.clip { (repo) } }
                    span.clip { (cause(run)) }
                    @if let Some(name) = &run.git_ref { span.narrow-only { (git_ref(name)) } }
                    @if run.working_tree { span.tag { "Working tree" } }
                    @if run.awaits_approval { span.tag { "Needs approval" } }
                }
            }
            .where.wide-only {
                @if let Some(name) = &run.git_ref { (git_ref(name)) }
                @if let Some(sha) = &run.sha { (commit(sha)) }
            }
            .when { (moment(run.created_at)) (took(run.started_at, run.finished_at)) }
        }
    }
}

/// What started it, and who.
pub(super) fn cause(run: &Run) -> String {
    let what = match (run.trigger, run.event.as_deref()) {
        _ if run.rerun_of.is_some() => "Re-run".to_owned(),
        (Trigger::Webhook, Some("repository_dispatch")) | (Trigger::Event, _) => return "Event".to_owned(),
        (Trigger::Schedule, _) => return "Schedule".to_owned(),
        (Trigger::Webhook, Some(event)) => sentence(&event.replace('_', " ")),
        (Trigger::Manual | Trigger::Web, _) => "Started".to_owned(),
        (Trigger::Fork, _) => "Forked".to_owned(),
        (trigger, _) => sentence(trigger.as_str()),
    };
    run.actor
        .as_ref()
        .filter(|actor| *actor != crate::trigger::OWN_ACTOR)
        .map_or_else(|| what.clone(), |actor| format!("{what} by {actor}"))
}

fn filters(visit: &Visit, filter: &RunFilter, mut repos: Vec<String>, is_filtered: bool) -> Markup {
    repos.extend(filter.repo.clone().filter(|repo| !repos.contains(repo)));
    let choice = |name: &str, all: &str, options: Vec<String>, chosen: Option<String>| {
        html! {
            select name=(name) aria-label=(all) {
                option value="" { (all) }
                @for option in options {
                    option value=(option) selected[chosen.as_ref() == Some(&option)] {
                        (if name == "repo" { option.clone() } else { sentence(&option) })
                    }
                }
            }
        }
    };
    let others = [
        ("agent", filter.agent.clone()),
        ("path", filter.path.clone()),
        ("since", filter.since.map(|time| time.to_string())),
        ("until", filter.until.map(|time| time.to_string())),
    ];
    html! {
        form.filters data-filters role="search" autocomplete="off" {
            (choice("repo", "All repositories", repos, filter.repo.clone()))
            (choice("status", "Any status", STATUSES.map(|it| it.to_string()).into(),
                filter.status.map(|it| it.to_string())))
            (choice("trigger", "Any trigger", Trigger::ALL.iter().map(Trigger::to_string).collect(),
                filter.trigger.map(|it| it.to_string())))
            input name="ref" value=[&filter.git_ref] placeholder="Branch or tag" aria-label="Branch or tag" data-slash;
            @for (name, value) in others {
                @if let Some(value) = value {
                    input type="hidden" name=(name) value=(value); span.tag { (name) ": " (value) }
                }
            }
            @if is_filtered { a href=(visit.link("")) { "Clear" } }
        }
    }
}
