//! The graph that `needs` draws between jobs.

use std::collections::{HashMap, HashSet};

use towline_protocol::Status;

use crate::{
    PlannedJob,
    reader::{Reader, suggestion},
    yaml::Node,
};

/// What a pending job should do, given the jobs that it needs.
#[derive(Debug, PartialEq)]
pub enum Readiness<'a> {
    Ready,
    Waits(Vec<&'a str>),
    /// This job ended, and not in success.
    Blocked(&'a str, Status),
}

pub fn readiness<'a>(needs: &'a [String], status_of: impl Fn(&str) -> Option<Status>) -> Readiness<'a> {
    let mut unfinished = Vec::new();
    for need in needs {
        match status_of(need) {
            Some(Status::Success) => {}
            Some(status) if status.is_final() => return Readiness::Blocked(need, status),
            _ => unfinished.push(need.as_str()),
        }
    }
    if unfinished.is_empty() { Readiness::Ready } else { Readiness::Waits(unfinished) }
}

/// `key`, and every job that it needs, directly or not.
pub(crate) fn with_needs(jobs: &[PlannedJob], key: &str) -> HashSet<String> {
    let mut found = HashSet::new();
    let mut unvisited = vec![key];
    while let Some(key) = unvisited.pop() {
        if found.insert(key.to_owned()) {
            unvisited
                .extend(jobs.iter().filter(|job| job.spec.key == key).flat_map(|job| &job.needs).map(String::as_str));
        }
    }
    found
}

/// Reports unknown jobs and cycles. `nodes[j][n]` is where job `j` names its `n`th need.
pub(crate) fn check(reader: &mut Reader, jobs: &[PlannedJob], nodes: &[Vec<&Node>]) {
    let index = jobs.iter().enumerate().map(|(index, job)| (job.spec.key.as_str(), index)).collect();
    let mut walk = Walk { reader, jobs, nodes, index, visited: vec![false; jobs.len()], path: Vec::new() };
    for job in 0..jobs.len() {
        walk.visit(job);
    }
}

struct Walk<'a> {
    reader: &'a mut Reader,
    jobs: &'a [PlannedJob],
    nodes: &'a [Vec<&'a Node>],
    index: HashMap<&'a str, usize>,
    visited: Vec<bool>,
    path: Vec<&'a str>,
}

impl Walk<'_> {
    /// Recurses no deeper than there are jobs.
    fn visit(&mut self, job: usize) {
        if std::mem::replace(&mut self.visited[job], true) {
            return;
        }
        let (jobs, nodes) = (self.jobs, self.nodes);
        let key = &jobs[job].spec.key;
        self.path.push(key);
        for (need, node) in jobs[job].needs.iter().zip(&nodes[job]) {
            if let Some(start) = self.path.iter().position(|on_path| on_path == need) {
                let cycle = self.path[start..].join(" → ");
                self.reader.error(node, format!("these jobs need each other in a cycle: {cycle} → {need}"));
            } else if let Some(&needed) = self.index.get(need.as_str()) {
                self.visit(needed);
            } else if !self.reader.is_full() {
                let hint = suggestion(need, self.index.keys().copied());
                self.reader.error(node, format!("the job `{key}` needs `{need}`, but there is no such job{hint}"));
            }
        }
        self.path.pop();
    }
}
