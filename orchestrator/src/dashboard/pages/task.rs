//! Starts a coding-agent task.

use axum::{Extension, extract::State};
use maud::html;
use serde::Deserialize;
use towline_protocol::task::DEFAULT_PROFILE;

use super::repo_names;
use crate::{
    api::{App, input::Query, problem::Result},
    dashboard::{
        frame::{Frame, Page, Visit},
        parts::note,
    },
};

#[derive(Deserialize)]
pub(in crate::dashboard) struct Choice {
    repo: Option<String>,
}

pub(in crate::dashboard) async fn task(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Query(choice): Query<Choice>,
) -> Result<Page> {
    let (repos, profiles) = (repo_names(&shared).await?, shared.store.profiles.list().await);
    let body = html! {
        .heading { div { p.trail { a href=(visit.link("")) { "Runs" } " /" } h1 { "Start a task" } } }
        @for error in profiles.iter().filter_map(|profile| profile.error.as_ref()) { (note("warning", error)) }
        .card {
            form.body.fields data-api="POST tasks" data-open="jobs/{jobs.0.id}" {
                label { "Prompt" textarea name="prompt" rows="6" required autofocus placeholder="Fix the flaky test" {} }
                label {
                    "Repository"
                    select name="repo" {
                        @for name in &repos { option value=(name) selected[choice.repo.as_ref() == Some(name)] { (name) } }
                        option value="" { "None" }
                    }
                }
                label { "Base branch" input name="baseRef" placeholder="The default branch"; }
                label {
                    "Profile"
                    select name="profile" {
                        @for profile in profiles.iter().filter(|profile| profile.error.is_none()) {
                            option value=(profile.name) selected[profile.name == DEFAULT_PROFILE] {
                                (profile.name) @if let Some(text) = &profile.description { ": " (text) }
                            }
                        }
                    }
                }
                label { "Session name" input name="sessionName"; small { "To resume it by. It needs none." } }
                button.primary { "Start the task" }
            }
        }
    };
    Ok(visit.page(Frame::new("Start a task", "Runs"), &body))
}
