//! Starts a repository's workflow by hand, with a form made from its inputs.

use std::collections::HashMap;

use axum::{
    Extension,
    extract::{RawQuery, State},
};
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value as Json;

use super::repo_names;
use crate::{
    Shared,
    api::{App, input::Query, problem::Result, repos},
    dashboard::{
        frame::{Frame, Page, Visit},
        parts::{commit, empty, git_ref, note, sentence},
    },
    trigger::workflows_at,
};

#[derive(Deserialize)]
pub(in crate::dashboard) struct Choice {
    repo: Option<String>,
    #[serde(rename = "ref")]
    git_ref: Option<String>,
    path: Option<String>,
    /// As `inputs.NAME`, in place of their defaults.
    #[serde(skip)]
    inputs: HashMap<String, String>,
}

pub(in crate::dashboard) async fn start(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Query(mut choice): Query<Choice>,
    RawQuery(query): RawQuery,
) -> Result<Page> {
    // Here an empty value counts: it is an input that has been emptied.
    choice.inputs = url::form_urlencoded::parse(query.unwrap_or_default().as_bytes()).into_owned().collect();
    let names = repo_names(&shared).await?;
    let body = html! {
        .heading { div { p.trail { a href=(visit.link("")) { "Runs" } " /" } h1 { "Start a workflow" } } }
        @match choice.repo.as_ref().or(names.first()) {
            Some(name) => (forms(&shared, name, &names, &choice).await?),
            None => .card {
                (empty("No repositories yet", "A workflow is started from a repository, or from a file:",
                    "towline submit FILE"))
            },
        }
    };
    Ok(visit.page(Frame::new("Start a workflow", "Runs"), &body))
}

async fn forms(shared: &Shared, name: &str, names: &[String], choice: &Choice) -> Result<Markup> {
    let repo = repos::find(shared, name).await?;
    let found = workflows_at(shared, &repo, choice.git_ref.as_deref()).await;
    let files = found.as_ref().map_or(&[][..], |(_, files)| files);
    let chosen = files.iter().find(|file| choice.path.as_deref() == Some(file.name())).or(files.first());
    Ok(html! {
        form.filters data-filters autocomplete="off" {
            select name="repo" aria-label="Repository" {
                @for other in names { option selected[other == name] { (other) } }
            }
            input name="ref" value=[&choice.git_ref]
                placeholder=(repo.default_branch.as_deref().unwrap_or("Branch or tag"))
                    aria-label="Branch, tag or commit" data-slash;
            @if !files.is_empty() {
                select name="path" aria-label="Workflow" {
                    @for file in files {
                        option value=(file.name()) selected[chosen.is_some_and(|it| it.path == file.path)] {
                            (file.name())
                        }
                    }
                }
            }
            button { "Show" }
        }
        @match (&found, chosen.map(|file| (file, &file.workflow))) {
            (Err(error), _) => (note("error", &error.to_string())),
            (_, None) => (note("notice", "This commit has no workflow.")),
            (_, Some((file, Err(errors)))) => @for error in errors {
                (note("error", &error.in_file(file.name())))
            },
            (Ok((tip, _)), Some((file, Ok(workflow)))) => .card {
                header {
                    h2.clip { (workflow.name.as_deref().unwrap_or(file.name())) }
                    .facts { @if !tip.git_ref.is_empty() { (git_ref(&tip.git_ref)) } (commit(&tip.sha)) }
                }
                form.body.fields data-api="POST runs" data-open="runs/{id}" {
                    // With its commit, so that what runs is what this form was made from.
                    @for (field, value) in
                        [("repo", name), ("ref", &tip.git_ref), ("sha", &tip.sha), ("path", &file.path)] {
                        input type="hidden" name=(field) value=(value);
                    }
                    @for (name, declared) in workflow.inputs() { (input(name, declared, choice)) }
                    @if workflow.inputs().next().is_none() { p.quiet { "It has no inputs." } }
                    button.primary { "Start the run" }
                }
            },
        }
    })
}

fn input(name: &str, declared: &Json, choice: &Choice) -> Markup {
    let (field, default) = (format!("inputs.{name}"), declared["default"].as_str().unwrap_or_default());
    let (kind, is_required) = (declared["type"].as_str().unwrap_or_default(), declared["required"] == true);
    let value = choice.inputs.get(&field).map_or(default, String::as_str);
    let is_true = |text: &str| text.eq_ignore_ascii_case("true");
    html! {
        label {
            @match kind {
                "boolean" => {
                    input type="checkbox" name=(field) checked[is_true(value)] data-default=(is_true(default)); (name)
                },
                "choice" => {
                    (name)
                    select name=(field) data-default=(default) {
                        @for option in declared["options"].as_array().into_iter().flatten().filter_map(Json::as_str) {
                            option value=(option) selected[option == value] { (option) }
                        }
                    }
                },
                _ => {
                    span { (name) @if is_required { span.quiet { " (required)" } } }
                    input name=(field) value=(value) data-default=(default) required[is_required] data-always
                        type=(if kind == "number" { "number" } else { "text" })
                            step=[(kind == "number").then_some("any")];
                },
            }
            @if let Some(description) = declared["description"].as_str() { small { (sentence(description)) } }
        }
    }
}
