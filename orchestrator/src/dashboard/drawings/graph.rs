//! A run's jobs in columns by what they need. The legs of a matrix share a box.

use std::collections::{HashMap, HashSet};

use maud::{Markup, html};
use towline_protocol::api::Job;

use crate::dashboard::frame::Visit;

const WIDTH: usize = 212;
const ROW: usize = 32;
const GAP_ACROSS: usize = 44;
const GAP_DOWN: usize = 16;
const MAX_BOXES: usize = 100;
const MAX_LEGS: usize = 6;
const MAX_NAME_CHARACTERS: usize = 23;

/// A job; or, without legs, the lane in which its line passes a column, since behind a box it would seem to end there.
struct Node<'a> {
    key: &'a str,
    legs: &'a [Job],
    x: usize,
    y: usize,
    /// At which heights its lines leave the column before.
    lines: Vec<usize>,
}

impl Node<'_> {
    fn height(&self) -> usize {
        self.legs.len().clamp(1, MAX_LEGS + 1) * ROW
    }

    /// Those that did not go well come first where not all have room.
    fn shown(&self) -> Vec<&Job> {
        let mut legs: Vec<_> = self.legs.iter().collect();
        if legs.len() > MAX_LEGS + 1 {
            legs.sort_by_key(|job| (job.status.is_clean(), !job.status.is_final()));
            legs.truncate(MAX_LEGS);
        }
        legs
    }
}

/// Nothing where no job needs another, or where there are too many to take in.
pub(in crate::dashboard) fn graph(visit: &Visit, jobs: &[Job]) -> Markup {
    if jobs.iter().all(|job| job.needs.is_empty())
        || jobs.chunk_by(|one, other| one.key == other.key).count() > MAX_BOXES
    {
        return html! {};
    }
    let nodes = lay_out(jobs);
    let width = nodes.iter().map(|node| node.x + WIDTH).max().unwrap_or(0) + 2;
    let height = nodes.iter().map(|node| node.y + node.height()).max().unwrap_or(0) + 2;
    html! {
        #graph.card.graph tabindex="0" role="group" aria-label="Which job needs which" {
            svg width=(width) height=(height) viewBox={ "-1 -1 " (width) " " (height) } {
                @for node in &nodes {
                    @for &start in &node.lines { path.edge d=(edge(start, node)) {} }
                    @if !node.legs.is_empty() { (draw(visit, node)) }
                }
            }
        }
    }
}

fn lay_out(jobs: &[Job]) -> Vec<Node<'_>> {
    let mut waiting = with_direct_needs(jobs);
    let (mut nodes, mut heights) = (Vec::new(), HashMap::<&str, usize>::new());
    for x in (0..).step_by(WIDTH + GAP_ACROSS) {
        let node = |key, legs, needs: &[&str]| Node {
            key,
            legs,
            x,
            y: 0,
            lines: needs.iter().map(|need| heights[need]).collect(),
        };
        let ready = waiting.extract_if(.., |(_, needs)| needs.iter().all(|need| heights.contains_key(need)));
        let mut column: Vec<_> = ready.map(|(legs, needs)| node(&*legs[0].key, legs, &needs)).collect();
        if column.is_empty() {
            break;
        }
        let still_needed: HashSet<_> = waiting.iter().flat_map(|(_, needs)| needs).collect();
        column.extend(heights.keys().filter(|key| still_needed.contains(key)).map(|&key| node(key, &[], &[key])));
        // Each near what it needs, so that few lines cross.
        column.sort_by_key(|node| node.lines.iter().sum::<usize>().checked_div(node.lines.len()));
        heights.clear();
        let mut y = 0;
        for node in column {
            heights.insert(node.key, y + ROW / 2);
            let height = node.height();
            nodes.push(Node { y, ..node });
            y += height + GAP_DOWN;
        }
    }
    nodes
}

/// Each job's legs, and what it needs other than through another job.
fn with_direct_needs(jobs: &[Job]) -> Vec<(&[Job], Vec<&str>)> {
    let needs: HashMap<_, _> = jobs.iter().map(|job| (&job.key, &job.needs)).collect();
    let needs_of = |key| needs.get(key).copied().into_iter().flatten();
    let direct = |key| {
        let (mut indirect, mut to_visit) = (HashSet::new(), needs_of(key).collect::<Vec<_>>());
        while let Some(key) = to_visit.pop() {
            to_visit.extend(needs_of(key).filter(|&need| indirect.insert(need)));
        }
        needs_of(key).filter(|need| !indirect.contains(need)).map(String::as_str).collect()
    };
    jobs.chunk_by(|one, other| one.key == other.key).map(|legs| (legs, direct(&legs[0].key))).collect()
}

fn edge(start: usize, to: &Node<'_>) -> String {
    let (end, bend) = (to.y + ROW / 2, to.x - GAP_ACROSS / 2);
    let onward = if to.legs.is_empty() { WIDTH } else { 0 };
    format!("M{} {start}C{bend} {start} {bend} {end} {} {end}h{onward}", to.x - GAP_ACROSS, to.x)
}

fn draw(visit: &Visit, node: &Node<'_>) -> Markup {
    let shown = node.shown();
    html! {
        g transform={ "translate(" (node.x) " " (node.y) ")" } {
            rect.box width=(WIDTH) height=(node.height()) rx="7" {}
            @for (row, job) in shown.iter().enumerate() {
                a href=(visit.link(format!("jobs/{}", job.id))) transform={ "translate(0 " (row * ROW) ")" } {
                    title { (job.name) ": " (job.status) }
                    rect.hit x="2" y="2" width=(WIDTH - 4) height=(ROW - 4) rx="5" {}
                    use class={ "icon " (job.status) } href={ "#icon-" (job.status) } x="10" y="8" {}
                    text x="34" y="20.5" { (fit(&job.name)) }
                }
            }
            @if shown.len() < node.legs.len() {
                a href={ "#job-" (node.legs[0].id) } {
                    text.quiet x="34" y=(MAX_LEGS * ROW + 20) { "and " (node.legs.len() - shown.len()) " more" }
                }
            }
        }
    }
}

/// SVG cuts no text short by itself. The middle goes, since the legs of a matrix differ at their ends.
fn fit(name: &str) -> String {
    let characters: Vec<_> = name.chars().collect();
    let half = MAX_NAME_CHARACTERS / 2;
    match characters.len() {
        ..=MAX_NAME_CHARACTERS => name.to_owned(),
        length => characters[..half].iter().chain(&['…']).chain(&characters[length - half..]).collect(),
    }
}
