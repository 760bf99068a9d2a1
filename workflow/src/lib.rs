//! Turns the text of a workflow into a plan, and evaluates its expressions. Pure: no files, network or clock.

mod action;
mod compiled;
mod encoding;
mod expression;
mod plan;
mod profile;
mod script;
mod syntax;
mod trigger;
mod yaml;

use towline_protocol::api::Diagnostic;

pub use crate::{
    action::{Composite, EntryPoint, JavaScript, MANIFEST_NAMES, Manifest, Runs},
    compiled::{Lock, MAX_LOCK_BYTES, check_compiled},
    encoding::{decode, fault_after},
    expression::{Room, Scope, Standing, Text, Value, evaluate},
    plan::{Expansion, JobTemplate, Launch, Leg, Needed, RunPlan, Workflow, matrix_value, needs_context},
    profile::{ProfileText, fill_prompt},
    script::{OutsiderText, Script, shell_command},
    syntax::json_schema,
    trigger::{CODE_ACTIONS, DueSlots, Happening, Missed, Schedule, skip_mark},
};

/// Where a repository has its workflows: in the first of these that exists.
pub const FOLDERS: [&str; 2] = [".towline/workflows", ".github/workflows"];

pub fn is_yaml(file_name: &str) -> bool {
    file_name.ends_with(".yml") || file_name.ends_with(".yaml")
}
pub const MAX_WORKFLOW_BYTES: usize = 512 * 1024;

/// All that is to be said of a workflow's text, each list in the order of the file.
pub struct Verdict {
    pub workflow: Result<Workflow, Vec<Diagnostic>>,
    pub warnings: Vec<Diagnostic>,
}

/// In one run, with all legs of its matrices.
pub const MAX_JOBS: usize = 2_048;

pub fn check(text: &str) -> Verdict {
    let root = match yaml::parse(text) {
        Ok(root) => root,
        Err(error) => return Verdict { workflow: Err(vec![error]), warnings: Vec::new() },
    };
    let (tree, findings) = syntax::validate(&root, syntax::Notation::Yaml);
    let workflow = if findings.errors.is_empty() {
        Workflow::new(tree, &findings)
            .and_then(|it| it.check_size().map(|()| it))
            .map_err(|message| vec![root.diagnostic(0, message)])
    } else {
        Err(findings.errors.iter().cloned().collect())
    };
    Verdict { workflow, warnings: findings.warnings.into_iter().collect() }
}

#[cfg(test)]
mod tests;
