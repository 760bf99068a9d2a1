//! How a coding agent's run has gone, by its exit and its result together.

use std::{process::ExitStatus, time::Duration};

use towline_protocol::{ExitReason, human_duration};

use super::stream::Verdict;
use crate::job::process::describe_exit;

pub(super) enum Stop {
    Exited(Option<ExitStatus>),
    /// It had given its result, and did not exit.
    Lingered,
    Silent(Duration),
    TimedOut(Duration),
}

/// `None` for a success. The text completes "it …".
pub(super) fn judge(stop: &Stop, verdict: Option<&Verdict>, allows_denials: bool) -> Option<(ExitReason, String)> {
    let exit = match stop {
        Stop::TimedOut(limit) => {
            return Some((ExitReason::Timeout, format!("timed out after {}", human_duration(*limit))));
        }
        Stop::Silent(limit) => {
            return Some((ExitReason::Timeout, format!("said nothing for {}", human_duration(*limit))));
        }
        Stop::Lingered => None,
        Stop::Exited(exit) => (!exit.is_some_and(|exit| exit.success())).then(|| describe_exit(*exit)),
    };
    let Some(verdict) = verdict else {
        return Some((ExitReason::Error, format!("{} and gave no result", exit.as_deref().unwrap_or("ended"))));
    };
    let because = verdict.text.as_ref().map(|text| format!(": {text}")).unwrap_or_default();
    let fault = match verdict.subtype.as_str() {
        "error_max_turns" => return Some((ExitReason::MaxTurns, format!("reached its limit of turns{because}"))),
        "error_max_budget_usd" => format!("used up its budget{because}"),
        subtype if verdict.is_error || subtype != "success" => format!("reported an error{because}"),
        _ if !verdict.denials.is_empty() && !allows_denials => {
            format!("was denied the use of {}; see the profile's `allowed_tools`", verdict.denials.join(", "))
        }
        _ => format!("reported success, and then {}", exit?),
    };
    Some((ExitReason::Error, fault))
}
