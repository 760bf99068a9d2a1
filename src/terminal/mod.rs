//! What people see.

mod caches;
mod diagnostics;
mod live;
mod nesting;
mod prompt;
mod repos;
mod screen;
mod table;
mod tasks;
mod views;

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
};

use console::{Style, style};
use serde::Serialize;
use towline_protocol::{Status, api::Page};

pub(crate) use self::{
    caches::caches,
    diagnostics::diagnostics,
    live::{Choice, Destination, LiveView},
    prompt::read_hidden,
    repos::{deliveries, repo, repos, schedules, warn_of_repo, webhook_form, webhooks},
    tasks::profiles,
    views::{agents, artifacts, run, runs, settings, tokens},
};
use crate::failure::Failure;

/// One line of a command's result. Unlike `println!`, it does not panic on a closed pipe.
pub(crate) fn print(text: impl Display) -> Result<(), Failure> {
    writeln!(io::stdout(), "{text}").map_err(Failure::from_output)
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    print(serde_json::to_string_pretty(value).map_err(Failure::internal)?)
}

/// As JSON, as a table, or else with a word on how to fill it.
pub(crate) fn listing<T: Serialize>(
    page: &Page<T>,
    json: bool,
    table: fn(&[T]) -> String,
    if_empty: &str,
) -> Result<(), Failure> {
    if json {
        print_json(page)
    } else if page.items.is_empty() {
        aside(if_empty);
        Ok(())
    } else {
        print(table(&page.items))
    }
}

/// A word to the person that is no part of the result.
pub(crate) fn aside(text: &str) {
    let _ = writeln!(io::stderr(), "{}", style(text).for_stderr().yellow());
}

pub(crate) fn finding(status: Status, subject: &str, fact: &str, advice: Option<&str>) -> String {
    let ((sign, colour), advice) = (mark(status), advice.map(|advice| format!("\n  {}", style(advice).dim())));
    format!("{} {subject}: {}{}", colour.apply_to(sign), inert(fact), advice.unwrap_or_default())
}

pub(crate) fn is_interactive() -> bool {
    io::stdout().is_terminal()
}

/// A sign beside the colour, so that neither is needed alone.
fn mark(status: Status) -> (&'static str, Style) {
    match status {
        Status::Success => ("✓", Style::new().green()),
        Status::Failed | Status::Expired => ("✗", Style::new().red()),
        Status::Cancelled | Status::Cancelling => ("⊘", Style::new().yellow()),
        Status::Running | Status::Claimed => ("▶", Style::new().cyan()),
        Status::Recovering => ("↻", Style::new().yellow()),
        Status::Pending | Status::Queued => ("·", Style::new().dim()),
        Status::Skipped => ("-", Style::new().dim()),
    }
}

/// Text from an agent or a workflow, without what could steer the terminal.
pub(crate) fn inert(text: &str) -> String {
    text.replace(char::is_control, " ")
}
