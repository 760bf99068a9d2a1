//! A run's jobs in columns by what they need. The legs of a matrix share a box.

use std::collections::{HashMap, HashSet};

use maud::{Markup, html};
use towline_protocol::api::Job;

use crate::dashboard::frame::Visit;

const WIDTH: usize = 212;
const ROW: usize = 32;
const GAP_ACROSS: usize = 44;
const GAP_DOWN: usize = 16;
const MAX_LEGS: usize = 6;
const MAX_NAME_CHARACTERS: usize = 23;

struct Node<'a> {
    legs: &'a [Job],
    x: usize,
    y: usize,
    /// All that it needs, directly or not.
    ancestors: HashSet<&'a str>,
}

impl Node<'_> {
    fn height(&self) -> usize {
        self.legs.len().min(MAX_LEGS + 1) * ROW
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

pub(in crate::dashboard) fn graph(visit: &Visit, jobs: &[Job]) -> Markup {
    let nodes = lay_out(jobs);
    let width = nodes.iter().map(|node| node.x + WIDTH).max().unwrap_or(0) + 2;
    let height = nodes.iter().map(|node| node.y + node.height()).max().unwrap_or(0) + 2;
    html! {
        .graph tabindex="0" role="group" aria-label="Which job needs which" {
            svg width=(width) height=(height) viewBox={ "-1 -1 " (width) " " (height) } {
                @for node in &nodes {
                    @let needed: Vec<_> = nodes.iter().filter(|other| node.legs[0].needs.contains(&other.legs[0].key)).collect();
                    // What it needs through another job as well has no line of its own.
                    @for need in needed.iter().filter(|need| !needed.iter().any(|other| other.ancestors.contains(&*need.legs[0].key))) {
                        path.edge d=(edge(need, node)) {}
                    }
                }
                @for node in &nodes { (draw(visit, node)) }
            }
        }
    }
}

fn lay_out(jobs: &[Job]) -> Vec<Node<'_>> {
    let mut waiting: Vec<_> = jobs.chunk_by(|one, other| one.key == other.key).collect();
    let (mut nodes, mut places) = (Vec::<Node<'_>>::new(), HashMap::<&str, usize>::new());
    for x in (0..).step_by(WIDTH + GAP_ACROSS) {
        let column: Vec<_> =
            waiting.extract_if(.., |legs| legs[0].needs.iter().all(|need| places.contains_key(&**need))).collect();
        if column.is_empty() {
            break;
        }
        let mut y = 0;
        for legs in column {
            let needed = legs[0].needs.iter().map(|need| &nodes[places[&**need]]);
            let ancestors =
                needed.flat_map(|need| need.ancestors.iter().copied().chain([&*need.legs[0].key])).collect();
            let node = Node { legs, x, y, ancestors };
            y += node.height() + GAP_DOWN;
            places.insert(&legs[0].key, nodes.len());
            nodes.push(node);
        }
    }
    nodes
}

fn edge(from: &Node<'_>, to: &Node<'_>) -> String {
    let (start, end, bend) = (from.y + ROW / 2, to.y + ROW / 2, to.x - GAP_ACROSS / 2);
    format!("M{} {start}H{}C{bend} {start} {bend} {end} {} {end}", from.x + WIDTH, to.x - GAP_ACROSS, to.x)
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
                text.quiet x="34" y=(MAX_LEGS * ROW + 20) { "and " (node.legs.len() - shown.len()) " more" }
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
