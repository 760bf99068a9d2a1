//! Says why a job is not running.

use std::collections::HashSet;

use towline_protocol::{Status, api::Run};

use crate::store::{Demand, Offer, Result, Store, pinned};

/// Fills in each job's `waiting_reason`.
pub(crate) async fn explain_waits(store: &Store, runs: &mut [Run]) -> Result<()> {
    let any_queued = runs.iter().flat_map(|run| &run.jobs).any(|job| job.status == Status::Queued);
    let offers = if any_queued { store.offers().await? } else { Vec::new() };
    let has_fallback = offers.iter().any(|offer| !offer.fallback_labels.is_empty());
    let known_labels = if has_fallback { Some(store.known_labels().await?) } else { None };
    for run in runs {
        let unfinished: HashSet<_> =
            run.jobs.iter().filter(|job| !job.status.is_final()).map(|job| job.key.clone()).collect();
        for job in &mut run.jobs {
            job.waiting_reason = match job.status {
                Status::Pending if run.awaits_approval => {
                    Some(format!("it is from a fork, and needs an operator's `towline approve {}`", run.number))
                }
                Status::Pending => job.waiting_reason.take().or_else(|| {
                    let needs: Vec<_> =
                        job.needs.iter().filter(|need| unfinished.contains(*need)).map(String::as_str).collect();
                    Some(format!("it needs {}", needs.join(", ")))
                }),
                Status::Queued => {
                    let (labels, capabilities) = (&job.labels, &job.capabilities);
                    Some(why_queued(Demand { labels, capabilities, known_labels: known_labels.as_deref() }, &offers))
                }
                Status::Recovering => job.agent.as_ref().map(|agent| format!("its agent {agent} is away")),
                _ => None,
            };
        }
    }
    Ok(())
}

fn why_queued(demand: Demand<'_>, offers: &[Offer]) -> String {
    let labels = demand.labels;
    if pinned(labels).is_some() {
        return "the one agent that can run it is busy or away".to_owned();
    }
    let (matching, unable): (Vec<_>, Vec<_>) =
        offers.iter().filter(|offer| offer.has_labels(demand)).partition(|it| it.missing_capability(demand).is_none());
    if matching.iter().any(|offer| !offer.draining) {
        return "every agent that can run it is busy".to_owned();
    }
    if let Some(problem) = matching.iter().find_map(|offer| offer.problem.as_ref()) {
        return format!("an agent that could run it takes no jobs: {problem}");
    }
    if !matching.is_empty() {
        return "every agent that can run it is draining".to_owned();
    }
    if let Some(missing) = unable.first().and_then(|offer| offer.missing_capability(demand)) {
        return format!("no online agent with its labels has the capability {missing}; upgrade one");
    }
    let is_offered = |label: &String| offers.iter().any(|offer| offer.has_label(label, demand.known_labels));
    let missing: Vec<_> = labels.iter().filter(|&label| !is_offered(label)).map(String::as_str).collect();
    match missing[..] {
        [] => format!("no one online agent has all of the labels {}", labels.join(", ")),
        [label] => format!("no online agent has the label {label}"),
        _ => format!("no online agent has the labels {}", missing.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn why(labels: &str, offers: &[(&str, bool)]) -> String {
        let list = |labels: &str| labels.split(' ').map(str::to_owned).collect::<Vec<_>>();
        let offer = |&(labels, draining)| Offer { labels: list(labels), draining, ..Offer::default() };
        why_queued(Demand { labels: &list(labels), ..Demand::default() }, &offers.iter().map(offer).collect::<Vec<_>>())
    }

    #[test]
    fn the_reason_names_what_is_missing() {
        assert_eq!(why("gpu linux", &[("linux", false)]), "no online agent has the label gpu");
        assert_eq!(why("gpu os-1", &[("os-*", false)]), "no online agent has the label gpu");
        assert_eq!(why("gpu linux", &[]), "no online agent has the labels gpu, linux");
        assert_eq!(why("a b", &[("a", false), ("b", false)]), "no one online agent has all of the labels a, b");
        assert_eq!(why("a", &[("a", true), ("b", false)]), "every agent that can run it is draining");
        assert_eq!(why("a", &[("a", true), ("a b", false)]), "every agent that can run it is busy");
    }
}
