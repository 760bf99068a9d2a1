//! How long the last runs waited and took.

use std::time::Duration;

use maud::{Markup, html};
use towline_protocol::human_duration;

use super::{legend, percent};
use crate::{
    dashboard::{frame::Visit, parts::moment},
    store::{Detail, Result, RunFilter, Store},
};

const RUNS: usize = 40;
/// Fewer runs would make bars wider than they are high.
const MIN_PLACES: usize = 16;

/// Nothing before a run has ended.
pub(in crate::dashboard) async fn chart(store: &Store, visit: &Visit, repo: Option<&str>) -> Result<Markup> {
    let filter = RunFilter { repo: repo.map(str::to_owned), are_final: true, ..RunFilter::default() };
    let runs = store.runs(&filter, u64::MAX, RUNS, Detail::Bare).await?;
    let spans = runs
        .iter()
        .rev()
        .filter_map(|run| Some((run, run.started_at?.since(run.created_at), run.finished_at?.since(run.started_at?))));
    let spans: Vec<_> = spans.collect();
    let Some(longest) = spans.iter().map(|&(_, wait, time)| wait + time).max() else { return Ok(html! {}) };
    let height = |span: Duration| 100.0 * span.as_secs_f64() / longest.as_secs_f64().max(0.001);
    let median = |mut spans: Vec<Duration>| {
        spans.sort();
        human_duration(spans[spans.len() / 2])
    };
    let (wait, time) =
        (median(spans.iter().map(|span| span.1).collect()), median(spans.iter().map(|span| span.2).collect()));
    let places = spans.len().max(MIN_PLACES);
    let width = 100.0 / places as f64;
    Ok(html! {
        figure.card.chart {
            header { h2 { "Queue wait and run duration" } (legend()) }
            .body {
                .scale {
                    span { "Longest " (human_duration(longest)) } span { "Median wait " (wait) ", duration " (time) }
                }
                svg.bars role="group" aria-label="The last runs, oldest first" {
                    @for (place, &(run, wait, time)) in (places - spans.len()..).zip(&spans) {
                        @let (low, high) = (height(wait), height(time).max(1.0));
                        a href=(visit.link(format!("runs/{}", run.id))) tabindex="-1" {
                            title {
                                "#" (run.number) " " (run.name) ", " (run.status) ": waited " (human_duration(wait))
                                    ", ran " (human_duration(time))
                            }
                            @for (class, top, height) in [("waited", low, low), ("worked", low + high, high)] {
                                rect class=(class) x=(percent(place as f64 * width)) width=(percent(width * 0.75))
                                    y=(percent(100.0 - top)) height=(percent(height)) {}
                            }
                        }
                    }
                }
                .scale {
                    span { "The last " (spans.len()) " that ran" } span { "Newest " (moment(runs[0].created_at)) }
                }
            }
        }
    })
}
