//! Secrets and variables. A secret's value is on no page.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use towline_protocol::{Role, api::Setting, one_line};

use super::repo_names;
use crate::{
    api::{App, problem::Result},
    dashboard::{
        frame::{Frame, Page, Visit},
        parts::{action, drawer, empty, encoded, moment},
    },
    store::Kind,
};

const MAX_SHOWN_BYTES: usize = 200;

pub(in crate::dashboard) async fn secrets(State(shared): App, Extension(visit): Extension<Visit>) -> Result<Page> {
    let repos = repo_names(&shared).await?;
    let body = html! {
        @for (kind, title, advice) in [
            (Kind::Secret, "Secrets", "A job gets those that it names, and they are masked in its log."),
            (Kind::Variable, "Variables", "A workflow reads them as vars.NAME. They are not masked."),
        ] {
            @let (noun, settings) = (kind.noun(), shared.store.settings(kind, None).await?);
            .heading { div { h1 { (title) } } }
            .card id={ (noun) "s" } data-fresh {
                @if settings.is_empty() {
                    (empty(&format!("No {noun}s yet"), advice, &format!("towline {noun} set NAME")))
                } @else {
                    table.records {
                        thead { tr { @for name in ["Name", "Value", "For", "Changed", ""] { th { (name) } } } }
                        tbody { @for setting in &settings { (row(&visit, noun, setting)) } }
                    }
                }
            }
            @if visit.may(Role::Admin) { (drawer(&format!("Set a {noun}"), &form(noun, &repos))) }
        }
    };
    Ok(visit.page(Frame::new("Secrets", "Secrets"), &body))
}

fn row(visit: &Visit, noun: &str, Setting { name, repo, value, updated_at }: &Setting) -> Markup {
    let request = format!("DELETE {noun}s/{}?repo={}", encoded(name), encoded(repo.as_deref().unwrap_or_default()));
    html! {
        tr {
            td { code { strong { (name) } } }
            td data-name="Value" {
                @match value {
                    Some(value) => code { (one_line(value, MAX_SHOWN_BYTES)) }, None => span.quiet { "hidden" }
                }
            }
            td data-name="For" { (repo.as_deref().unwrap_or("All repositories")) }
            td.quiet data-name="Changed" { (moment(*updated_at)) }
            td.end {
                @if visit.may(Role::Admin) { (action("Delete", request, Some(&format!("Delete the {noun} {name}?")))) }
            }
        }
    }
}

fn form(noun: &str, repos: &[String]) -> Markup {
    html! {
        form.body.fields method="post" data-api={ "PUT " (noun) "s/{name}" } autocomplete="off" {
            label {
                "Name" input name="name" required pattern="[A-Za-z_][A-Za-z0-9_]*" title="Letters, digits and _";
                small { "One of the same name is replaced." }
            }
            label { "Value" textarea name="value" rows="3" spellcheck="false" data-always {} }
            label {
                "For" select name="repo" {
                    option value="" { "All repositories" } @for repo in repos { option { (repo) } }
                }
            }
            button.primary { "Save the " (noun) }
        }
    }
}
