//! A repository: how it is set up, its schedules and its deliveries.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use towline_protocol::{
    DeliveryStatus, Role,
    api::{Delivery, Repo, Schedule},
};

use super::repos::webhook_dialog;
use crate::{
    api::{
        App,
        input::{Paging, Query, Reference},
        problem::Result,
        repos,
    },
    dashboard::{
        drawings::chart,
        frame::{Frame, Page, Visit},
        parts::{action, command, commit, drawer, encoded, git_ref, moment, note, prose, sentence, state},
    },
};

pub(in crate::dashboard) async fn repo(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Reference(name): Reference,
    Query(paging): Query<Paging<u64>>,
) -> Result<Page> {
    let (store, repo) = (&shared.store, repos::view(&shared, repos::find(&shared, &name).await?).await?);
    let deliveries =
        store.deliveries(Some(&name), None, paging.cursor.unwrap_or(u64::MAX), paging.rows_to_read()).await?;
    let (deliveries, schedules) = (paging.page(deliveries, |&(number, _)| number), store.schedules(Some(&name)).await?);
    let body = html! {
        #repo.stack data-fresh {
            .heading {
                div {
                    p.trail { a href=(visit.link("repos")) { "Repositories" } " /" }
                    h1 { (name) }
                    .facts {
                        span.clip { (repo.url) } @if let Some(branch) = &repo.default_branch { (git_ref(branch)) }
                    }
                }
                .actions {
                    a.button href=(visit.link_with("", &[("repo", Some(&name))])) { "Runs" }
                    @if visit.may(Role::Operator) {
                        a.button href=(visit.link_with("start", &[("repo", Some(&name))])) { "Start a workflow" }
                    }
                }
            }
            @if let Some(error) = &repo.error { (note("error", error)) }
            @if let Some(error) = &repo.status_error {
                (note("warning", &format!("A commit status did not arrive: {error}")))
            }
            .card { (facts(&visit, &repo, &shared.public_url)) }
        }
        @if visit.may(Role::Admin) { (drawer("Settings", &settings(&repo))) (webhook_dialog()) }
        #activity.stack data-fresh {
            (chart(store, &visit, Some(&name)).await?)
            @if !schedules.is_empty() {
                section #schedules.card { header { h2 { "Schedules" } } (schedule_table(&visit, &schedules)) }
            }
            section #deliveries.card {
                header { h2 { "Deliveries" } }
                @if deliveries.items.is_empty() {
                    .body.empty {
                        h2 { "Nothing has been delivered yet" }
                        p.quiet { "Add the webhook above at the forge, and then:" } (command("git push"))
                    }
                }
                ul.list { @for (_, it) in &deliveries.items { (delivery(&visit, it)) } }
            }
            (visit.pager(deliveries.next.as_deref()))
        }
    };
    Ok(visit.page(Frame::new(&name, "Repositories").live(""), &body))
}

fn facts(visit: &Visit, repo: &Repo, public_url: &str) -> Markup {
    let badge = format!("badges/{}.svg", repo.name);
    html! {
        dl.pairs {
            dt { "Webhook" }
            dd {
                (command(&repo.webhook_url))
                @if let Some(time) = repo.refused_at {
                    p.quiet { "A delivery with a wrong signature was refused " (moment(time)) "." }
                }
            }
            dt { "Commit statuses" }
            dd {
                @match repo.project.as_ref().zip(repo.api_url.as_ref()) {
                    _ if !repo.has_token && repo.app_id.is_none() => span.quiet {
                        "None: they need a token or a GitHub App."
                    },
                    Some((project, api)) => { "To " code { (project) } " at " code { (api) } },
                    None => span.quiet { "None until the forge and its API are known." },
                }
            }
            dt { "Badge" }
            dd.titled {
                .actions {
                    img src=(visit.link(&badge)) alt="The status of the default branch" height="20";
                    span.quiet {
                        (if repo.public_badge { "Anybody" } else { "Only those who are signed in" }) " can see it."
                    }
                    @if visit.may(Role::Admin) {
                        form data-api={ "PATCH repos/" (encoded(&repo.name)) } {
                            input type="hidden" name="publicBadge" value=(!repo.public_badge) data-json;
                            button.small { (if repo.public_badge { "Make it private" } else { "Make it public" }) }
                        }
                    }
                }
                @if repo.public_badge { (command(format!("![build]({public_url}/{badge})"))) }
            }
            @if !repo.disabled.is_empty() {
                dt { "Disabled" }
                dd.titled {
                    @for file in &repo.disabled {
                        .actions { code { (file) } (switch(visit, &repo.name, file, "DELETE", "Enable")) }
                    }
                }
            }
        }
    }
}

fn switch(visit: &Visit, repo: &str, file: &str, method: &str, label: &str) -> Markup {
    let request = format!("{method} repos/{}/disabled/{}", encoded(repo), encoded(file));
    html! { @if visit.may(Role::Operator) { (action(label, request, None)) } }
}

fn settings(repo: &Repo) -> Markup {
    let route = format!("repos/{}", encoded(&repo.name));
    html! {
        form.body.fields method="post" data-api={ "PATCH " (route) } {
            label { "Address" input name="url" placeholder=(repo.url); }
            label {
                "Token" input name="token" type="password" autocomplete="off";
                small { "What is left empty stays as it is." }
            }
            button.primary { "Save" }
        }
        .body {
            .actions {
                form data-api={ "PATCH " (route) } data-reveal="webhook"
                    data-confirm="The forge's deliveries are refused until it has the new secret. Go on?" {
                    input type="hidden" name="webhookSecret" value="" data-always;
                    button { "Make a new webhook secret" }
                }
                form data-api={ "DELETE " (route) } data-open="repos"
                    data-confirm="Remove it with its deliveries and schedules? Its runs and secrets stay." {
                    button.danger { "Remove the repository" }
                }
            }
        }
    }
}

fn schedule_table(visit: &Visit, schedules: &[Schedule]) -> Markup {
    html! {
        table.records {
            thead { tr { @for name in ["Workflow", "Schedule", "Next", "Last", "If missed", ""] { th { (name) } } } }
            tbody {
                @for schedule in schedules {
                    @let file = schedule.path.rsplit('/').next().unwrap_or_default();
                    tr {
                        td { strong { (file) } }
                        td data-name="Schedule" {
                            span {
                                @if let Some(interval) = &schedule.every { "every " (interval) }
                                @if let Some((cron, zone)) = schedule.cron.as_ref().zip(schedule.timezone.as_ref()) {
                                    code { (cron) } " " span.quiet { (zone) }
                                }
                            }
                        }
                        td data-name="Next" {
                            @match schedule.next_at { Some(time) => (moment(time)), None => "never" }
                        }
                        td.quiet data-name="Last" { @if let Some(time) = schedule.last_at { (moment(time)) } }
                        td.quiet data-name="If missed" { (schedule.missed) }
                        td.end { (switch(visit, &schedule.repo, file, "PUT", "Disable")) }
                    }
                }
            }
        }
    }
}

fn delivery(visit: &Visit, delivery: &Delivery) -> Markup {
    let shape = match delivery.status {
        DeliveryStatus::Started => "success",
        DeliveryStatus::Pending => "queued",
        DeliveryStatus::Ignored => "skipped",
        DeliveryStatus::Failed => "failed",
    };
    html! {
        li id={ "delivery-" (delivery.id) } {
            (state(delivery.status.as_str(), shape))
            .what {
                .facts {
                    strong.clip {
                        (sentence(&delivery.event.replace('_', " ")))
                        @if let Some(action) = &delivery.action { ": " (action) }
                    }
                    @if let Some(name) = &delivery.git_ref { (git_ref(name)) }
                    @if let Some(sha) = &delivery.sha { (commit(sha)) }
                    @if let Some(time) = delivery.next_try_at.filter(|_| delivery.tries > 0) {
                        span { "tried again " (moment(time)) }
                    }
                    a.underlined href=(visit.link(format!("api/v1/deliveries/{}", delivery.id))) { "Payload" }
                }
                @for line in &delivery.outcome {
                    span.outcome {
                        @match line.rsplit_once(": run ").filter(|(_, number)| number.parse::<u64>().is_ok()) {
                            Some((file, number)) => {
                                (file) ": " a href=(visit.link(format!("runs/{number}"))) { "run " (number) }
                            },
                            None => (prose(line)),
                        }
                    }
                }
            }
            .when { (moment(delivery.received_at)) }
            @if visit.may(Role::Operator) {
                (action("Replay", format!("POST deliveries/{}/replay", delivery.id), None))
            }
        }
    }
}
