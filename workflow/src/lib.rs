//! Turns the text of a workflow into a plan. Pure: no files, network or clock.

mod container;
mod encoding;
mod graph;
mod job;
mod reader;
mod step;
mod yaml;

use towline_protocol::{
    api::Diagnostic,
    spec::{Env, JobSpec},
};

pub use encoding::decode;
pub use graph::{Readiness, readiness};

use crate::{reader::Reader, yaml::Node};

pub const MAX_WORKFLOW_BYTES: usize = 512 * 1024;
const MAX_JOBS: usize = 256;
/// Each job gets a copy of the workflow's `env`, so its size counts 256 times.
const MAX_SHARED_ENV_BYTES: usize = 64 * 1024;

#[derive(Debug, PartialEq)]
pub struct Plan {
    pub name: Option<String>,
    /// In the order of the file.
    pub jobs: Vec<PlannedJob>,
}

#[derive(Debug, PartialEq)]
pub struct PlannedJob {
    pub name: String,
    pub needs: Vec<String>,
    /// An agent must have all of them.
    pub labels: Vec<String>,
    pub spec: JobSpec,
}

/// The plan, or every fault that was found, in the order of the file.
pub fn parse(text: &str) -> Result<Plan, Vec<Diagnostic>> {
    let root = yaml::parse(text).map_err(|diagnostic| vec![diagnostic])?;
    let mut reader = Reader::default();
    let plan = read_workflow(&mut reader, &root);
    reader.finish().map(|()| plan)
}

impl Plan {
    /// Drops every job but `key` and what it needs.
    pub fn keep_only(&mut self, key: &str) -> Result<(), String> {
        let keys: Vec<_> = self.jobs.iter().map(|job| job.spec.key.as_str()).collect();
        if !keys.contains(&key) {
            return Err(format!("the workflow has no job `{key}`; it has {}", keys.join(", ")));
        }
        let kept = graph::with_needs(&self.jobs, key);
        self.jobs.retain(|job| kept.contains(&job.spec.key));
        Ok(())
    }
}

fn read_workflow(reader: &mut Reader, root: &Node) -> Plan {
    let fields = reader.fields(
        root,
        "a workflow",
        // `on` says when a forge starts the workflow. A submission starts it regardless.
        &["name", "on", "env", "jobs"],
        &["run-name", "permissions", "defaults", "concurrency"],
    );
    let name = fields.get("name").and_then(|node| reader.name(node, "`name`"));
    let env = fields.get("env").map(|node| read_shared_env(reader, node)).unwrap_or_default();
    let Some(jobs_node) = reader.required(&fields, "jobs") else {
        return Plan { name, jobs: Vec::new() };
    };

    let Some(entries) = reader.entries(jobs_node, "`jobs`") else {
        return Plan { name, jobs: Vec::new() };
    };
    if entries.is_empty() || entries.len() > MAX_JOBS {
        reader.error(jobs_node, format!("`jobs` has {} jobs; a workflow has 1 to {MAX_JOBS}", entries.len()));
        return Plan { name, jobs: Vec::new() };
    }
    let (jobs, needs): (Vec<_>, Vec<_>) = entries.iter().map(|entry| job::read(reader, entry, &env)).unzip();
    graph::check(reader, &jobs, &needs);
    Plan { name, jobs }
}

fn read_shared_env(reader: &mut Reader, node: &Node) -> Env {
    let env = reader.env(node);
    if env.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_SHARED_ENV_BYTES {
        reader.error(node, format!("the workflow's `env` is larger than {MAX_SHARED_ENV_BYTES} bytes"));
        return Env::new();
    }
    env
}

#[cfg(test)]
mod tests;
