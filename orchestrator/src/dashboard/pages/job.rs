//! A job: its steps beside its log, or its summary.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use serde::Deserialize;
use towline_protocol::{
    Status, StepKind,
    api::{Job, Run, Step},
};

use super::{
    conversation::conversation,
    run::{actions, proposal, trail, why},
    summary::summary,
};
use crate::{
    api::{
        App,
        input::{Query, Reference},
        problem::{Problem, Result},
        reference, runs,
    },
    dashboard::{
        frame::{Frame, Page, Visit},
        nesting::{chain, full_name},
        parts::{commit, git_ref, icon, millis, note, sentence, status, status_icon, took},
    },
    store::Detail,
};

const MAX_SIBLINGS: usize = 50;
const TABS: [&str; 3] = ["conversation", "log", "summary"];

#[derive(Deserialize)]
pub(in crate::dashboard) struct View {
    tab: Option<String>,
    attempt: Option<u32>,
    /// In the conversation.
    before: Option<u64>,
}

pub(in crate::dashboard) async fn job(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Reference(job): Reference,
    Query(View { tab, attempt, before }): Query<View>,
) -> Result<Page> {
    let (store, id) = (&shared.store, reference::job(&shared.store, &job).await?);
    let mut job = store.job(id).await?.ok_or_else(|| Problem::not_found("job", id))?;
    let run = runs::view_with(&shared, job.run_id, Detail::Jobs).await?;
    job.waiting_reason = run.jobs.iter().find(|other| other.id == id).and_then(|it| it.waiting_reason.clone());
    let earlier = attempt.filter(|&number| number != job.attempt);
    let tries = store.tries(id).await?;
    if let Some(number) = earlier {
        job = store.job_at(job, number).await?.ok_or_else(|| Problem::not_found("attempt", number))?;
        let own = tries.iter().find(|it| it.number == number);
        (job.started_at, job.finished_at) = (own.map(|it| it.claimed_at), own.and_then(|it| Some(it.end.as_ref()?.at)));
    }

    let (here, attempt_text) = (format!("jobs/{id}"), attempt.map(|number| number.to_string()));
    let link = |tab| visit.link_with(&here, &[("tab", tab), ("attempt", attempt_text.as_deref())]);
    let raw = visit.link_with(&format!("api/v1/{here}/log"), &[("attempt", attempt_text.as_deref())]);
    let tabs = if job.task.conversation.profile.is_some() { &TABS[..] } else { &TABS[1..] };
    // A workflow's job may get a conversation while its log is being read.
    let first = if job.is_task() { tabs[0] } else { "log" };
    let tab = tabs.iter().copied().find(|&known| tab.as_deref() == Some(known)).unwrap_or(first);
    let body = html! {
        #job.stack data-fresh {
            (heading(&visit, &run, &job))
            @if let Some(number) = earlier {
                .note.notice {
                    (icon("notice"))
                    p { "This is attempt " (number) " of " (job.attempt) "." }
                    a href=(visit.link(&here)) { "Show the last" }
                }
            } @else if let Some(original) = job.reused_from {
                .note.notice {
                    (icon("notice"))
                    p { "Its result was taken over from an earlier run." }
                    a href=(visit.link(format!("jobs/{original}"))) { "Show that job's log" }
                }
            } @else if let Some(why) = why(&job) {
                (note(if matches!(job.status, Status::Failed | Status::Expired) { "error" } else { "notice" }, &why))
            }
        }
        nav #tabs.tabs.job-tabs data-fresh aria-label="Views of the job" {
            @for &name in tabs {
                a href=(link(Some(name).filter(|&name| name != first))) aria-current=[(name == tab).then_some("page")] {
                    (sentence(name))
                }
            }
        }
        @if tab == "conversation" {
            (conversation(&shared, &visit, (&run, &job), earlier.unwrap_or(job.attempt), before).await?)
        } @else if tab == "summary" {
            #summary.stack data-fresh { (summary(&visit, &job, &tries)) }
        } @else {
            .workbench {
                (steps(&visit, &run, &job))
                (log(&job, earlier.is_some(), &raw))
            }
        }
    };
    let title = format!("{} · {} · {} #{}", sentence(job.status.as_str()), job.name, run.name, run.number);
    let subject = format!("run={}&job={id}&attempt={}", run.id, attempt_text.unwrap_or_default());
    Ok(visit.page(Frame::new(&title, "Runs").live(subject), &body))
}

fn heading(visit: &Visit, run: &Run, job: &Job) -> Markup {
    html! {
        .heading {
            div {
                p.trail.clip {
                    (trail(visit, run)) a href=(visit.link(format!("runs/{}", run.id))) { (run.name) " #" (run.number) }
                }
                h1 { (run.title.as_ref().filter(|_| job.is_task()).unwrap_or(&job.name)) }
                .facts {
                    (status(job.status))
                    @if job.started_at.is_some() { span { (icon("time")) (took(job.started_at, job.finished_at)) } }
                    @if let Some(agent) = &job.agent { span.clip { "on " (agent) } }
                    @if job.attempt > 1 { span { (job.attempt) " attempts" } }
                    @if let Some(name) = &run.git_ref { (git_ref(name)) }
                    @if let Some(sha) = &run.sha { a href=[&run.forge_url] { (commit(sha)) } }
                    (proposal(job))
                }
            }
            (actions(visit, run))
        }
    }
}

fn steps(visit: &Visit, run: &Run, job: &Job) -> Markup {
    let part = |step: &Step| match chain(job, step)[0].kind {
        StepKind::Init => "Init",
        StepKind::Step | StepKind::Post => "Steps",
        _ => "Hooks",
    };
    html! {
        nav #steps.card.steps data-fresh aria-label="Steps" {
            @for rows in job.steps.chunk_by(|one, other| part(one) == part(other)) {
                h2 { (part(&rows[0])) }
                @for step in rows {
                    a data-row href={ "#step-" (step.index) } title=(full_name(job, step)) {
                        @for _ in 1..chain(job, step).len() { span.indent {} }
                        (status_icon(step.status))
                        span.clip { (step.name) }
                        @if step.tolerated { span.tag { "allowed" } }
                        @if let Some(tries @ 2..) = step.attempt { span.tag { "try " (tries) } }
                        span.quiet { @if let Some(duration) = step.duration_ms { (millis(duration)) } }
                    }
                }
            }
            @if (2..=MAX_SIBLINGS).contains(&run.jobs.len()) {
                .siblings {
                    h2 { "Jobs of this run" }
                    @for other in &run.jobs {
                        a href=(visit.link(format!("jobs/{}", other.id)))
                            aria-current=[(other.id == job.id).then_some("page")] {
                            (status_icon(other.status))
                            span.clip { (other.name) }
                        }
                    }
                }
            }
        }
    }
}

/// The script fills it.
fn log(job: &Job, is_earlier: bool, raw: &str) -> Markup {
    let tool = |id: &str, shape: &str, label: &str, key: &str, is_pressed: bool| {
        html! {
            button.plain id=(id) aria-pressed=(is_pressed) aria-label=(label) title={ (label) " (" (key) ")" } {
                (icon(shape)) span.wide-only { (label) }
            }
        }
    };
    html! {
        section #log.card data-job=(job.id) data-status=(if is_earlier { Status::Failed } else { job.status })
            aria-label="Log" {
            header {
                input type="search" placeholder="Search the log" aria-label="Search the log" maxlength="250" data-slash;
                output {}
                button.plain #previous aria-label="Previous match" title="Previous match (N)" { (icon("chevron")) }
                button.plain #next aria-label="Next match" title="Next match (n)" { (icon("chevron")) }
                (tool("timestamps", "time", "Timestamps", "t", false))
                (tool("follow", "follow", "Follow", "f", true))
                a.button.plain href=(raw) download={ (job.key) ".log" } aria-label="Raw log" {
                    (icon("download")) span.wide-only { "Raw log" }
                }
            }
            .scroll tabindex="0" role="group" aria-label="Lines" { .spacer { .rows {} } }
            p.hint.waiting { "Nothing has been written yet." }
            p.hint.nothing { "This job has no log." }
        }
    }
}
