//! Profiles, and what a coding agent has come to, as text.

use towline_protocol::api::{ProfileInfo, TaskFacts};

use super::{inert, table::table};

pub(crate) fn profiles(profiles: &[ProfileInfo]) -> String {
    let row = |profile: &ProfileInfo| {
        let about = profile.error.as_ref().map(|error| format!("error: {error}")).or(profile.description.clone());
        let pull = if profile.auto_pr && profile.worktree { "yes" } else { "no" };
        [&profile.name, profile.model.as_deref().unwrap_or("default"), pull, &about.unwrap_or_default()].map(inert)
    };
    table(["NAME", "MODEL", "PULL REQUEST", "ABOUT"], profiles.iter().map(row))
}

/// No lines for a job that has had none.
pub(super) fn task(
    TaskFacts { conversation: said, proposal, session_name, resumed_from, forked_from }: &TaskFacts,
) -> Vec<String> {
    let facts = [
        said.profile.as_ref().map(|name| format!("profile {name}")),
        said.model.clone(),
        said.turns.map(|turns| format!("{turns} turn{}", if turns == 1 { "" } else { "s" })),
        said.tokens.map(|tokens| format!("{} tokens in, {} out", tokens.input, tokens.output)),
        said.cost_usd.map(|cost| format!("${cost:.4}")),
    ];
    let lines = [
        Some(facts.into_iter().flatten().collect::<Vec<_>>().join(" · ")).filter(|facts| !facts.is_empty()),
        session_name.as_ref().or(said.session_id.as_ref()).map(|name| format!("session {name}")),
        resumed_from.map(|job| format!("resumes job {job}")),
        forked_from.map(|job| format!("forked from job {job}")),
        proposal.branch.as_ref().map(|branch| format!("pushed to {branch}")),
        proposal.pr_url.as_ref().map(|url| format!("pull request {url}")),
    ];
    let summary = said.summary.iter().flat_map(|summary| summary.lines()).map(|line| format!("│ {line}"));
    lines.into_iter().flatten().chain(summary).map(|line| format!("  {}", inert(&line))).collect()
}
