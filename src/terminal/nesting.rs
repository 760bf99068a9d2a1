//! Where each row of a job stands among its composite actions.

use std::collections::HashMap;

use towline_protocol::{api::Step, one_line};

/// Deeper than actions nest. It also ends a circle of parents, which only a faulty agent reports.
const MAX_DEPTH: usize = 10;
const MAX_ROWS: usize = 10_000;
const MAX_OUTER_NAME_BYTES: usize = 48;

/// The parent and the short name of each row that it has been told of.
#[derive(Default)]
pub(super) struct Nesting(HashMap<u32, (Option<u32>, String)>);

impl Nesting {
    pub(super) fn learn(&mut self, step: &Step) {
        if self.0.len() < MAX_ROWS {
            self.0.insert(step.index, (step.parent, one_line(&step.name, MAX_OUTER_NAME_BYTES)));
        }
    }

    pub(super) fn is_within(&self, index: u32, outer: u32) -> bool {
        self.outer(index).any(|parent| parent == outer)
    }

    pub(super) fn indent(&self, index: u32) -> String {
        "  ".repeat(self.outer(index).count())
    }

    /// Such as `outer › inner`.
    pub(super) fn full_name(&self, step: &Step) -> String {
        let outer = self.outer(step.index).filter_map(|index| self.0.get(&index));
        outer.fold(step.name.clone(), |inner, (_, name)| format!("{name} › {inner}"))
    }

    /// The innermost first.
    fn outer(&self, index: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(index), |index| self.0.get(index)?.0).skip(1).take(MAX_DEPTH)
    }
}
