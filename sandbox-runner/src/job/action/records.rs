//! What each step that uses an action keeps from one stage to the next, and which post stages are due.

use std::{
    ops::{Index, IndexMut},
    rc::Rc,
};

use towline_protocol::spec::StepSpec;
use towline_workflow::Value;

use super::Action;
use crate::job::Cache;

#[derive(Default)]
pub(in crate::job) struct Records {
    all: Vec<Record>,
    /// In the order in which they were queued.
    posts: Vec<usize>,
}

#[derive(Default)]
pub(in crate::job) struct Record {
    /// That of the composite action that it is a step of.
    parent: Option<usize>,
    /// Among that action's steps, or else among the job's rows. A hook around a step has none.
    pub(in crate::job) number: Option<u32>,
    /// The planned row that it belongs to, at whatever depth.
    pub(in crate::job) row: u32,
    pub(super) spec: StepSpec,
    /// Once it has begun, unless it is built in.
    pub(super) action: Option<Rc<Action>>,
    /// What a JavaScript action has saved.
    pub(super) state: Vec<(String, String)>,
    /// A composite action's context.
    pub(super) steps: Value,
    /// What `actions/cache` is still to save.
    pub(super) cache: Option<Cache>,
    has_post: bool,
}

impl Records {
    pub(super) fn of(&mut self, parent: Option<usize>, number: u32, spec: &StepSpec) -> usize {
        let known = self.all.iter().position(|record| record.parent == parent && record.number == Some(number));
        let row = parent.map_or(number, |parent| self.all[parent].row);
        known.unwrap_or_else(|| {
            self.add(Record { parent, number: Some(number), row, spec: spec.clone(), ..Record::default() })
        })
    }

    pub(super) fn of_hook(&mut self, row: u32, spec: &StepSpec) -> usize {
        self.add(Record { row, spec: spec.clone(), ..Record::default() })
    }

    /// Once, and with those of the composite actions around it.
    pub(super) fn queue_post(&mut self, record: usize) {
        let mut next = Some(record);
        while let Some(record) = next.filter(|&record| !self.all[record].has_post) {
            self.all[record].has_post = true;
            self.posts.push(record);
            next = self.all[record].parent;
        }
    }

    /// Of the job's own steps.
    pub(in crate::job) fn next_post(&mut self) -> Option<usize> {
        self.next_post_in(None)
    }

    /// As on GitHub, a composite action's go by the order of its steps, even where a pre stage has queued one early.
    pub(super) fn next_post_in(&mut self, parent: Option<usize>) -> Option<usize> {
        let due = self.posts.iter().map(|&record| &self.all[record]).enumerate().filter(|(_, it)| it.parent == parent);
        let (place, _) = due.max_by_key(|(_, record)| parent.and(record.number))?;
        Some(self.posts.remove(place))
    }

    fn add(&mut self, record: Record) -> usize {
        self.all.push(record);
        self.all.len() - 1
    }
}

impl Index<usize> for Records {
    type Output = Record;

    fn index(&self, record: usize) -> &Record {
        &self.all[record]
    }
}

impl IndexMut<usize> for Records {
    fn index_mut(&mut self, record: usize) -> &mut Record {
        &mut self.all[record]
    }
}
