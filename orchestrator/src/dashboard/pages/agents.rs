//! The agents, what waits for them, and how to add one.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use towline_protocol::{
    AgentStatus, Role,
    api::{Agent, JobName},
};

use crate::{
    api::{
        App,
        input::{Paging, Query},
        problem::Result,
    },
    dashboard::{
        drawings::chart,
        frame::{Frame, Page, Visit},
        parts::{action, command, dialog, empty, moment, state, status_icon, tags, took},
    },
};

pub(in crate::dashboard) async fn agents(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Query(paging): Query<Paging<u32>>,
) -> Result<Page> {
    let (store, skipped) = (&shared.store, paging.cursor.unwrap_or(0));
    let (agents, queues) = (store.roster(skipped, paging.rows_to_read()).await?, store.queues().await?);
    let page = paging.page(agents, |_| skipped.saturating_add(paging.rows_to_read() as u32 - 1));
    let join = |token: Markup| html! { "TOWLINE_URL=" (shared.public_url) " TOWLINE_TOKEN=" (token) " towline agent" };
    let body = html! {
        .heading { div { h1 { "Agents" } } }
        #agents.stack data-fresh {
            .card {
                @if page.items.is_empty() {
                    (empty("No agent has connected yet",
                        "Make a token for agents, and start one with it as shown below.",
                            "towline token create workers --role agent"))
                } @else {
                    table.records {
                        thead {
                            tr {
                                @for name in ["Agent", "Status", "Slots", "Current job", "Last job", "Last seen", ""] {
                                    th { (name) }
                                }
                            }
                        }
                        tbody { @for agent in &page.items { (row(&visit, agent)) } }
                    }
                }
            }
            (visit.pager(page.next.as_deref()))
            @if !queues.is_empty() {
                section #queue.card {
                    header { h2 { "Queue" } a href=(visit.link("?status=queued")) { "Show the runs" } }
                    ul.list {
                        @for queue in &queues {
                            li {
                                .what { (tags(&queue.labels)) }
                                span.quiet {
                                    (queue.depth) " waiting, the oldest for " (took(Some(queue.oldest), None))
                                }
                            }
                        }
                    }
                }
            }
            (chart(store, &visit, None).await?)
        }
        section.card {
            header {
                h2 { "Join an agent" }
                @if visit.may(Role::Admin) {
                    form data-api="POST tokens" data-reveal="joined" {
                        input type="hidden" name="name" value="workers";
                        input type="hidden" name="role" value="agent";
                        button.small { "Make a token for it" }
                    }
                }
            }
            .body {
                p.quiet {
                    "Run this on the machine, with a token of the role agent. " code { "--label" }
                    " and " code { "--slots" } " say which jobs it takes, and how many."
                }
                (command(join(html! { "…" })))
            }
        }
        (dialog("joined", "Join an agent",
            &html! {
                p { "The token in this command is shown only now." }
                (command(join(html! { span data-field="token" {} })))
            }))
    };
    Ok(visit.page(Frame::new("Agents", "Agents").live(""), &body))
}

fn row(visit: &Visit, agent: &Agent) -> Markup {
    let job = |job: &JobName| {
        html! {
            a.job href=(visit.link(format!("jobs/{}", job.id))) {
                (status_icon(job.status)) span.clip { "#" (job.run_number) " " (job.name) }
            }
        }
    };
    let shape = match agent.status {
        AgentStatus::Online => "success",
        AgentStatus::Draining => "cancelling",
        AgentStatus::Offline => "cancelled",
    };
    html! {
        tr id={ "agent-" (agent.id) } {
            td {
                .titled {
                    a data-row href=(visit.link_with("", &[("agent", Some(&agent.name))])) { (agent.name) }
                    (tags(&agent.labels))
                }
            }
            td data-name="Status" { (state(agent.status.as_str(), shape)) @if let Some(problem) = &agent.problem { div { (problem) } } }
            td.tight data-name="Slots" { (agent.active_jobs) " of " (agent.slots) }
            td data-name="Current job" {
                @if !agent.jobs.is_empty() { div { @for held in &agent.jobs { (job(held)) } } }
            }
            td data-name="Last job" { @if let Some(last) = &agent.last_job { (job(last)) } }
            td.quiet data-name="Last seen" {
                @if agent.status == AgentStatus::Offline { (moment(agent.since)) } @else { "now" }
            }
            td.end {
                @if !visit.may(Role::Operator) {
                } @else if agent.drained {
                    (action("Resume", format!("DELETE agents/{}/drain", agent.id), None))
                } @else if agent.status == AgentStatus::Online {
                    (action("Drain", format!("PUT agents/{}/drain", agent.id), None))
                }
            }
        }
    }
}
