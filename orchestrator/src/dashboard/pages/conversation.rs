//! A job's Conversation tab: what its coding agent says, with each tool's call and result folded away.

use std::collections::{HashMap, HashSet};

use maud::{Markup, html};
use serde_json::Value as Json;
use towline_protocol::{
    MessageKind, Role, Status,
    api::{Job, Run},
    clip, json_text, one_line,
    task::Message,
};

use crate::{
    Shared,
    api::problem::Result,
    dashboard::{
        frame::Visit,
        markdown,
        parts::{icon, moment, note, status_icon},
    },
};

/// The page is asked for again with each new one.
const PAGE: usize = 200;
const MAX_FOLDED_BYTES: usize = 8_000;
const MAX_GIST_BYTES: usize = 200;

/// Its last messages, or those that come before `before`.
pub(super) async fn conversation(
    shared: &Shared,
    visit: &Visit,
    (run, job): (&Run, &Job),
    attempt: u32,
    before: Option<u64>,
) -> Result<Markup> {
    let messages = shared.store.last_messages(job.id, attempt, before.unwrap_or(u64::MAX), PAGE).await?;
    let earlier = messages.first().filter(|_| messages.len() == PAGE).map(|(seq, _)| seq);
    let inputs = if job.is_task() { shared.store.inputs(run.id).await? } else { Vec::new() };
    let prompt = inputs.iter().find(|(name, _)| name == "prompt").filter(|_| earlier.is_none());
    let of_kind = |kind| messages.iter().map(|(_, it)| it).filter(move |it| it.kind == kind);
    let results: HashMap<_, _> =
        of_kind(MessageKind::ToolResult).filter_map(|it| Some((it.tool_use_id.as_ref()?, it))).collect();
    let calls: HashSet<_> = of_kind(MessageKind::ToolUse).filter_map(|it| it.tool_use_id.as_ref()).collect();
    let is_with_its_call = |it: &Message| {
        it.kind == MessageKind::ToolResult && it.tool_use_id.as_ref().is_some_and(|id| calls.contains(id))
    };
    let (here, is_live) =
        (format!("jobs/{}?tab=conversation&attempt={attempt}", job.id), !job.status.is_final() && before.is_none());
    Ok(html! {
        #conversation.stack.conversation data-fresh data-follow[is_live] {
            (facts(visit, job))
            @if let Some(seq) = earlier {
                nav.pager { a.button href=(visit.link(format!("{here}&before={seq}"))) { "Earlier messages" } }
            }
            @if let Some((_, prompt)) = prompt { p #prompt.prompt { (prompt) } }
            ol #messages {
                @for (seq, message) in messages.iter().filter(|(_, it)| !is_with_its_call(it)) {
                    li id={ "message-" (attempt) "-" (seq) } .aside[message.parent_tool_use_id.is_some()] {
                        (entry(message, message.tool_use_id.as_ref().and_then(|id| results.get(id).copied()), is_live))
                    }
                }
            }
            @if before.is_some() {
                nav.pager { a.button href=(visit.link(&here)) { "Newest messages" } }
            } @else if is_live {
                p.quiet { (icon(job.status.as_str())) " " (if messages.is_empty() { "Starting…" } else { "Working…" }) }
            } @else if job.task.conversation.session_id.is_some() && visit.may(Role::Operator)
                && !job.labels.iter().any(|label| label == crate::launcher::LABEL) {
                (follow_up(job))
            }
        }
    })
}

fn facts(visit: &Visit, Job { task, .. }: &Job) -> Markup {
    let said = &task.conversation;
    html! {
        .facts {
            @if let Some(profile) = &said.profile { span.tag title="Profile" { (profile) } }
            @if let Some(name) = &task.session_name { span { "Session " strong { (name) } } }
            @if let Some(model) = &said.model { span { (model) } }
            @if let Some(turns) = said.turns { span { (turns) (if turns == 1 { " turn" } else { " turns" }) } }
            @if let Some(tokens) = said.tokens {
                span title={ "And " (tokens.cache_read) " read from the cache, " (tokens.cache_write) " written to it" } {
                    (tokens.input) " tokens in, " (tokens.output) " out"
                }
            }
            @if let Some(cost) = said.cost_usd { span { (format!("${cost:.2}")) } }
            @for (words, earlier) in [("Resumes", task.resumed_from), ("Forked from", task.forked_from)] {
                @if let Some(job) = earlier {
                    a.underlined href=(visit.link(format!("jobs/{job}"))) { (words) " an earlier job" }
                }
            }
        }
    }
}

fn entry(message: &Message, result: Option<&Message>, is_live: bool) -> Markup {
    html! {
        @match message.kind {
            MessageKind::System => p.quiet.system { (message.text) " · " (moment(message.timestamp)) },
            MessageKind::Assistant => .markdown.said title=(message.timestamp) { (markdown::render(&message.text)) },
            MessageKind::Error => (note("error", &message.text)),
            MessageKind::ToolUse | MessageKind::ToolResult => details.card.call title=(message.timestamp) {
                summary {
                    (icon("chevron"))
                    (message.tool.as_deref().unwrap_or("Result"))
                    code.clip { (one_line(&message.text, MAX_GIST_BYTES)) }
                    @let status = match result {
                        Some(result) if result.is_error => Status::Failed,
                        Some(_) => Status::Success,
                        None if is_live => Status::Running,
                        None => Status::Skipped,
                    };
                    (status_icon(status))
                }
                @if message.kind == MessageKind::ToolUse { (input(message)) }
                @if let Some(result) = result { pre { (clip(&result.text, MAX_FOLDED_BYTES)) } }
            },
        }
    }
}

fn input(call: &Message) -> Markup {
    html! {
        @match call.input.as_ref().and_then(Json::as_object) {
            Some(fields) => dl.pairs {
                @for (name, value) in fields { dt { (name) } dd { code { (clip(&json_text(value), MAX_FOLDED_BYTES)) } } }
            },
            None => pre { (clip(&call.text, MAX_FOLDED_BYTES)) },
        }
    }
}

fn follow_up(job: &Job) -> Markup {
    html! {
        form #follow-up.card.body data-api="POST tasks" data-open="jobs/{jobs.0.id}" {
            textarea name="prompt" rows="3" aria-label="Next prompt" placeholder="What should it do next?" {}
            .actions {
                button.primary data-send="resume" value=(job.id) title="Go on with this session" { "Resume" }
                button data-send="fork" value=(job.id) title="Branch off into a new session" { "Fork" }
            }
        }
    }
}
