//! Pictures, as SVG whose geometry is all in attributes: the page's policy allows no inline style.

mod chart;
mod graph;
mod timeline;

use maud::{Markup, html};

pub(super) use self::{chart::chart, graph::graph, timeline::Timeline};

/// The two differ by their pattern, and not only by their colour.
pub(super) fn legend() -> Markup {
    html! {
        .legend {
            @for (class, name) in [("waited", "Waiting"), ("worked", "Running")] {
                span { svg aria-hidden="true" { rect class=(class) width="14" height="10" rx="2" {} } (name) }
            }
        }
    }
}

fn percent(number: f64) -> String {
    format!("{number:.2}%")
}
