//! A job's Summary tab: what it has reported beside its log.

use maud::{Markup, html};
use towline_protocol::{Level, Status, api::Job, journal::Annotation};

use crate::{
    dashboard::{
        frame::Visit,
        markdown,
        nesting::full_name,
        parts::{icon, millis, moment, prose, sentence, state, status, tags, took},
    },
    store::Try,
};

pub(super) fn summary(visit: &Visit, job: &Job, tries: &[Try]) -> Markup {
    let annotations: Vec<_> =
        job.steps.iter().flat_map(|step| step.annotations.iter().map(|it| (full_name(job, step), it))).collect();
    html! {
        @if !annotations.is_empty() {
            (section("Annotations", html! { ul.list { @for (step, it) in annotations { (annotation(&step, it)) } } }))
        }
        @for step in &job.steps {
            @if let Some(text) = &step.summary {
                (section(&full_name(job, step), html! { .body.markdown { (markdown::render(text)) } }))
            }
        }
        @if !job.outputs.is_empty() {
            (section("Outputs", html! { dl.pairs { @for (name,
                value) in &job.outputs { dt { (name) } dd { code { (value) } } } } }))
        }
        @if !job.rules.is_empty() { (section("Rules", rules(job))) }
        (section("Context", context(job)))
        @if !tries.is_empty() { (section("Attempts", attempts(visit, job, tries))) }
    }
}

fn section(title: &str, body: Markup) -> Markup {
    html! { section.card { header { h2.clip { (title) } } (body) } }
}

fn annotation(step_name: &str, annotation: &Annotation) -> Markup {
    let shape = if annotation.level == Level::Error { "failed" } else { annotation.level.as_str() };
    html! {
        li {
            (state(annotation.level.as_str(), shape))
            .what {
                @if let Some(title) = &annotation.title { strong { (title) } }
                span.message { (annotation.message) }
                .facts {
                    @if let Some(file) = &annotation.file {
                        code { (file) @if let Some(line) = annotation.line { ":" (line) } }
                    }
                    span.clip { (step_name) }
                }
            }
        }
    }
}

fn rules(job: &Job) -> Markup {
    html! {
        ul.list {
            @for rule in &job.rules {
                li {
                    @let (shape, word) = if rule.passed { ("success", "Met") } else { ("skipped", "Not met") };
                    span class={ "status " (shape) } { (icon(shape)) span { (word) } }
                    .what { (rule.name) @if let Some(error) = &rule.error { span.outcome { "It " (prose(error)) } } }
                    .when { (millis(rule.duration_ms)) }
                }
            }
        }
    }
}

fn context(job: &Job) -> Markup {
    html! {
        dl.pairs {
            dt { "Job" } dd { code { (job.id) } }
            @if !job.labels.is_empty() { dt { "Runs on" } dd { (tags(&job.labels)) } }
            @if !job.needs.is_empty() { dt { "Needs" } dd { (tags(&job.needs)) } }
            @if let Some(matrix) = &job.matrix { dt { "Matrix" } dd { code { (matrix) } } }
            @if let Some(reason) = job.exit_reason { dt { "Exit reason" } dd { code { (reason) } } }
            @if let Some(context) = &job.context {
                dt { "Sandbox" }
                dd { (sentence(&context.sandbox.as_str().replace('-', " "))) ", " (context.os) " " (context.arch) }
                @if let Some(image) = &context.image { dt { "Image" } dd { code { (image) } } }
                dt { "Workspace" } dd { code { (context.working_directory) } }
                @if let Some(git_ref) = &context.git_ref { dt { "Ref" } dd { code { (git_ref) } } }
                dt { "Variables" }
                dd { details { summary { (context.env_names.len()) " names" } (tags(&context.env_names)) } }
            }
        }
    }
}

fn attempts(visit: &Visit, job: &Job, tries: &[Try]) -> Markup {
    html! {
        ul.list {
            @for Try { number, agent, claimed_at, end } in tries {
                li {
                    @match end.as_ref().map(|end| end.status) {
                        None => (status(job.status)),
                        Some(Status::Queued | Status::Pending) => span.status.warning {
                            (icon("recovering")) span { "Requeued" }
                        },
                        Some(other) => (status(other)),
                    }
                    .what {
                        a.stretch href=(visit.link(format!("jobs/{}?attempt={number}", job.id))) {
                            "Attempt " (number) " on " (agent)
                        }
                        @if let Some(detail) = end.as_ref().and_then(|end| end.detail.as_ref()) {
                            span.outcome { (prose(&sentence(detail))) }
                        }
                    }
                    .when { (moment(*claimed_at)) (took(Some(*claimed_at), end.as_ref().map(|end| end.at))) }
                }
            }
        }
    }
}
