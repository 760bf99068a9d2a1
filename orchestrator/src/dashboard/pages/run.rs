//! A run: its graph, its timeline, and what can be done with it.

use axum::{Extension, extract::State};
use maud::{Markup, html};
use towline_protocol::{
    ExitReason, Role, Status,
    api::{Job, Run},
    archive::Artifact,
    human_size,
};

use super::runs::cause;
use crate::{
    api::{App, input::Reference, problem::Result, reference, runs},
    dashboard::{
        drawings::{Timeline, graph, legend},
        frame::{Frame, Page, Visit},
        parts::{commit, git_ref, icon, moment, prose, sentence, status, status_icon, took},
    },
    now,
    store::Detail,
};

/// So many are taken in at a glance.
const FEW_JOBS: usize = 8;

pub(in crate::dashboard) async fn run(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Reference(run): Reference,
) -> Result<Page> {
    let run = runs::view_with(&shared, reference::run(&shared.store, &run).await?, Detail::Jobs).await?;
    let timeline = Timeline::new(&run, shared.store.moments(run.id).await?);
    let inputs =
        if run.event.as_deref() == Some("workflow_dispatch") { shared.store.inputs(run.id).await? } else { Vec::new() };
    let body = html! {
        #run.stack data-fresh {
            .heading {
                div {
                    p.trail.clip { (trail(&visit, &run)) (run.name) " #" (run.number) }
                    h1 { (run.title.as_ref().unwrap_or(&run.name)) }
                    (facts(&visit, &run))
                }
                (actions(&visit, &run))
            }
            @if run.awaits_approval {
                .note.warning {
                    (icon("warning"))
                    p {
                        "This is a pull request from a fork. An operator should read its commit, workflows included, "
                        "before it runs. It gets no secrets."
                    }
                    @if let Some(url) = &run.forge_url { a href=(url) { "Open it at the forge" } }
                }
            }
            @if run.jobs.len() > FEW_JOBS { (failures(&visit, &run)) }
            @if !inputs.is_empty() {
                section #inputs.card {
                    header { h2 { "Inputs" } }
                    dl.pairs { @for (name, value) in &inputs { dt { (name) } dd { code { (value) } } } }
                }
            }
            (graph(&visit, &run.jobs))
            section #jobs.card {
                header { h2 { "Jobs" } (legend()) }
                ul.list.timeline {
                    @for job in &run.jobs {
                        li id={ "job-" (job.id) } {
                            (status_icon(job.status))
                            .what {
                                a.stretch data-row href=(visit.link(format!("jobs/{}", job.id))) { (job.name) }
                                @if let Some(why) = why(job).filter(|_| !run.awaits_approval) {
                                    span.outcome { (prose(&why)) }
                                }
                            }
                            (timeline.track(job))
                            .when { (took(job.started_at, job.finished_at)) }
                        }
                    }
                }
            }
            (artifacts(&visit, &shared.store.artifacts(run.id, now()).await?))
        }
    };
    let title = format!("{} · {} #{}", sentence(run.status.as_str()), run.name, run.number);
    Ok(visit.page(Frame::new(&title, "Runs").live(format!("run={}", run.id)), &body))
}

fn artifacts(visit: &Visit, artifacts: &[Artifact]) -> Markup {
    html! {
        @if !artifacts.is_empty() {
            section #artifacts.card {
                header { h2 { "Artifacts" } }
                ul.list {
                    @for Artifact { archive, expires_at, .. } in artifacts {
                        li {
                            (icon("download"))
                            .what {
                                a.stretch href=(visit.link(format!("api/v1/artifacts/{}", archive.id))) {
                                    (archive.name)
                                }
                            }
                            span.quiet.wide-only { "expires " (moment(*expires_at)) }
                            .when { (human_size(archive.checksum.size)) }
                        }
                    }
                }
            }
        }
    }
}

fn failures(visit: &Visit, run: &Run) -> Markup {
    let failed: Vec<_> = run.jobs.iter().filter(|job| matches!(job.status, Status::Failed | Status::Expired)).collect();
    html! {
        @if !failed.is_empty() {
            #failures.note.error {
                (icon("failed"))
                p {
                    (failed.len()) " of " (run.jobs.len()) " jobs failed:"
                    @for job in failed.iter().take(FEW_JOBS) {
                        "\n" a href=(visit.link(format!("jobs/{}", job.id))) { (job.name) }
                    }
                }
            }
        }
    }
}

/// Why it waits, was skipped or did not succeed.
pub(super) fn why(job: &Job) -> Option<String> {
    match (&job.error, &job.waiting_reason) {
        (_, Some(reason)) => Some(format!("Waiting: {reason}")),
        (Some(error), _) if job.status == Status::Skipped => Some(format!("Skipped: {error}")),
        // It may begin with the name of a file.
        (Some(error), _) if job.exit_reason == Some(ExitReason::SetupFailed) => Some(error.clone()),
        (Some(error), _) => Some(sentence(error)),
        (None, None) => job.reused_from.map(|_| "Taken over from an earlier run".to_owned()),
    }
}

/// The way from the list to where the run's own name follows.
pub(super) fn trail(visit: &Visit, run: &Run) -> Markup {
    html! {
        a href=(visit.link("")) { "Runs" } " / "
        @if let Some(repo) = &run.repo { a href=(visit.link_with("", &[("repo", Some(repo))])) { (repo) } " / " }
    }
}

pub(super) fn actions(visit: &Visit, run: &Run) -> Markup {
    let route = |action| format!("POST runs/{}/{action}", run.id);
    let flag = |name| html! { input type="hidden" name=(name) value="true" data-json; };
    html! {
        .actions {
            @if !visit.may(Role::Operator) {
            } @else if run.status.is_final() {
                @if run.jobs.len() > 1 && !run.jobs.iter().all(|job| job.status.is_clean()) {
                    form #rerun-failed data-api=(route("rerun")) data-open="runs/{id}" {
                        (flag("failed")) button { "Re-run failed" }
                    }
                }
                form #rerun data-api=(route("rerun")) data-open="runs/{id}" { button { "Re-run all" } }
            } @else if run.status == Status::Cancelling {
                form #force data-api=(route("cancel")) data-confirm="Kill its steps at once, without their clean-up?" {
                    (flag("force")) button.danger { "Force cancel" }
                }
            } @else {
                @if run.awaits_approval { form #approve data-api=(route("approve")) { button.primary { "Approve" } } }
                form #cancel data-api=(route("cancel")) {
                    button.danger { (if run.awaits_approval { "Decline" } else { "Cancel run" }) }
                }
            }
        }
    }
}

/// Where its coding agent's changes have gone.
pub(super) fn proposal(Job { task, .. }: &Job) -> Markup {
    html! {
        @if let Some(url) = &task.proposal.pr_url {
            a.underlined href=(url) { (icon("pull")) "Pull request" }
        } @else if let Some(branch) = &task.proposal.branch {
            span { "Pushed to " code { (branch) } }
        }
    }
}

fn facts(visit: &Visit, run: &Run) -> Markup {
    html! {
        .facts {
            (status(run.status))
            span {
                @match run.rerun_of {
                    Some(earlier) => a href=(visit.link(format!("runs/{earlier}"))) { (cause(run)) },
                    None => (cause(run)),
                }
                " " (moment(run.created_at))
            }
            @if let Some(name) = &run.git_ref { (git_ref(name)) }
            @if let Some(sha) = &run.sha { a href=[&run.forge_url] { (commit(sha)) } }
            @for job in &run.jobs { (proposal(job)) }
            @if run.working_tree { span.tag { "Working tree" } }
            @if run.started_at.is_some() { span { (icon("time")) (took(run.started_at, run.finished_at)) } }
        }
    }
}
