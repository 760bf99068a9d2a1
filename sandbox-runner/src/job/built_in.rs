//! The steps that are no script: `actions/checkout` and `emit`.

use std::{
    path::{Component, Path},
    time::{Duration, Instant},
};

use serde_json::Value as Json;
use towline_protocol::{
    ExitReason, human_duration,
    journal::{Emission, JobReport},
    runner::{Answer, Errand, Event},
    source::{CheckoutOptions, Submodules},
    spec::StepSpec,
};
use towline_workflow::{Scope, Value};

use super::{
    Job,
    process::{Notes, Role, Run},
};
use crate::{supervisor::End, workspace::Workspace};

/// Why a built-in step did not succeed.
enum Setback {
    Fault(String),
    Ended(Box<Run>),
}

/// The inputs of `actions/checkout`.
#[derive(Default, PartialEq)]
struct Inputs {
    options: CheckoutOptions,
    /// Below the workspace.
    path: Vec<String>,
    clean: bool,
}

impl From<String> for Setback {
    fn from(fault: String) -> Self {
        Self::Fault(fault)
    }
}

impl Job<'_> {
    pub(super) fn run_built_in(&mut self, spec: &StepSpec, role: Role, index: i32, notes: &mut Notes) -> Run {
        let standing = self.standing();
        let result = self.state.scope_of(spec, standing).map_err(Setback::Fault).and_then(|scope| {
            if spec.uses.is_some() { self.check_out(spec, role, &scope) } else { self.emit(spec, role, &scope) }
        });
        match result {
            Ok((line, outputs)) => {
                notes.outputs.extend(outputs);
                if self.output.write_line(index, &line).is_ok() {
                    self.supervisor.wait_until_drained();
                }
                Run::SUCCESS
            }
            Err(Setback::Fault(fault)) => {
                Run { outcome: JobReport::failed(ExitReason::Error, format!("failed: {fault}")), ..Run::SUCCESS }
            }
            Err(Setback::Ended(run)) => *run,
        }
    }

    /// Returns a line for the log, and the step's outputs.
    fn emit(&mut self, spec: &StepSpec, role: Role, scope: &Scope) -> Result<(String, Vec<(String, String)>), Setback> {
        let written = scope.render(&spec.emit)?;
        let part = |key| written.get(key).cloned().unwrap_or_default();
        let event = self.output.mask(&part("event").to_text());
        let emission = Emission { event: event.clone(), payload: self.masked(part("payload").to_json()) };
        emission.check()?;
        let Answer { outputs, .. } = self.ask(Errand::Emit(emission), spec, role, scope)?;
        let unheard =
            if self.execution.has_repository { "" } else { ", which no workflow hears in a run of no repository," };
        Ok((format!("Emitted {event}{unheard} as delivery {}", output(&outputs, "delivery-id")), outputs))
    }

    fn check_out(
        &mut self,
        spec: &StepSpec,
        role: Role,
        scope: &Scope,
    ) -> Result<(String, Vec<(String, String)>), Setback> {
        let (inputs, github) = (read_inputs(&scope.render(&spec.with)?, scope)?, scope.context("github"));
        let fact = |key| github.get(key).map(|value| value.to_text().to_string()).unwrap_or_default();
        let mut outputs = vec![("ref".to_owned(), fact("ref")), ("commit".to_owned(), fact("sha"))];
        let target = inputs.path.iter().fold(self.state.workspace.path.clone(), |path, part| path.join(part));
        let unusable = |error| format!("cannot fill `{}`: {error}", target.display());
        let is_there = self.is_checked_out && inputs.path.is_empty() && !inputs.clean;

        if let Some(seed) = &self.execution.seed {
            let is_own = |name: &String| ["ref", "ref_name", "sha"].into_iter().any(|key| fact(key) == *name);
            if !inputs.options.git_ref.as_ref().is_none_or(is_own) {
                return Err("`towline run` has only the working tree, and no other `ref`".to_owned().into());
            }
            if !is_there {
                let cleaned = if inputs.clean { Workspace::clean(&target) } else { Ok(()) };
                cleaned.and_then(|()| Workspace::unpack(seed, &target)).map_err(unusable)?;
            }
            self.is_checked_out |= inputs.path.is_empty();
            return Ok((String::new(), outputs));
        }
        if !is_there || inputs != Inputs::default() {
            let answer = self.ask(Errand::Checkout(inputs.options.clone()), spec, role, scope)?;
            if inputs.clean {
                Workspace::clean(&target).map_err(unusable)?;
            }
            let folder = self.execution.root.join(answer.folder.unwrap_or_default());
            self.state.workspace.adopt(&folder, &target).map_err(unusable)?;
            if inputs.path.is_empty() {
                self.is_checked_out = inputs.options.git_ref.is_none();
            }
            outputs = answer.outputs;
        }
        Ok((format!("Checked out {}", output(&outputs, "commit")), outputs))
    }

    fn ask(&mut self, errand: Errand, spec: &StepSpec, role: Role, scope: &Scope) -> Result<Answer, Setback> {
        let (limit, outlasts_cancel) = self.announce(spec, role, scope)?;
        self.errands += 1;
        self.output.report(Event::Errand { id: self.errands, errand });
        let deadline = limit.map(|limit: Duration| Instant::now() + limit);
        let (outcome, was_aborted) = match self.supervisor.wait_for_answer(self.errands, deadline, outlasts_cancel) {
            Ok(answer) => return Ok(answer?),
            Err(End::Aborted(outcome)) => (outcome, true),
            Err(_) => {
                let error = format!("timed out after {}", human_duration(limit.unwrap_or_default()));
                (JobReport::failed(ExitReason::Timeout, error), false)
            }
        };
        Err(Setback::Ended(Box::new(Run { outcome, exit: None, was_aborted })))
    }

    fn masked(&self, json: Json) -> Json {
        match json {
            Json::String(text) => self.output.mask(&text).into(),
            Json::Array(items) => items.into_iter().map(|item| self.masked(item)).collect(),
            Json::Object(entries) => {
                entries.into_iter().map(|(key, value)| (self.output.mask(&key), self.masked(value))).collect()
            }
            other if self.output.mask(&other.to_string()).contains("***") => "***".into(),
            other => other,
        }
    }
}

/// An error quotes no value, which may have come from a secret.
fn read_inputs(with: &Value, scope: &Scope) -> Result<Inputs, String> {
    let text = |key| with.get(key).map(|value| value.to_text().trim().to_owned()).filter(|text| !text.is_empty());
    let flag = |key| {
        text(key).map_or(Ok(false), |text| text.to_lowercase().parse().map_err(|_| format!("`{key}` is true or false")))
    };
    let own = scope.context("github").get("repository").cloned().unwrap_or_default().to_text();
    if text("repository").is_some_and(|other| !other.eq_ignore_ascii_case(&own)) {
        return Err("Towline checks out only the run's own `repository`".to_owned());
    }
    let submodules = match text("submodules").map(|text| text.to_lowercase()).as_deref() {
        None | Some("false") => Submodules::None,
        Some("true") => Submodules::Direct,
        Some("recursive") => Submodules::Recursive,
        Some(_) => return Err("`submodules` is true, false or recursive".to_owned()),
    };
    let depth = text("fetch-depth").map_or(Ok(1), |depth| depth.parse());
    let depth = depth.map_err(|_| "`fetch-depth` is a whole number, and 0 for the whole history")?;

    let (written, workspace) = (text("path").unwrap_or_default(), scope.context("github").get("workspace").cloned());
    let below = Path::new(&written).strip_prefix(&*workspace.unwrap_or_default().to_text());
    let part = |part| match part {
        Component::Normal(name) => Ok(name.to_string_lossy().into_owned()),
        _ => Err("`path` must lie in the workspace"),
    };
    let parts = below.unwrap_or(Path::new(&written)).components().filter(|part| *part != Component::CurDir);
    Ok(Inputs {
        options: CheckoutOptions {
            git_ref: text("ref"),
            depth,
            tags: flag("fetch-tags")?,
            submodules,
            lfs: flag("lfs")?,
        },
        path: parts.map(part).collect::<Result<_, _>>()?,
        clean: flag("clean")?,
    })
}

fn output<'a>(outputs: &'a [(String, String)], name: &str) -> &'a str {
    outputs.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
}
