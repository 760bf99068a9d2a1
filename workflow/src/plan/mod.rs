//! A valid workflow, and what becomes of it once its event, its inputs and its jobs' results are known.

pub(crate) mod container;
mod job;
mod launch;
pub(crate) mod matrix;
mod needs;
mod requirements;
mod settings;

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use towline_protocol::{
    one_line,
    spec::{Concurrency, JobSpec, MAX_NAME_BYTES, Template},
};

pub use self::{
    job::{Expansion, JobTemplate, Leg, matrix_value},
    launch::Launch,
    needs::{Needed, needs_context},
};
pub(crate) use self::{launch::check_input, settings::labels};
use crate::{MAX_JOBS, expression::Scope, syntax::Findings};

/// What `init` can name. The runner has their scripts.
pub(crate) const PRESETS: &[&str] = &["mise", "auto"];
pub(crate) const KNOWN_AT_SUBMISSION: &[&str] = &["github", "inputs", "vars"];
/// The contexts that the orchestrator has.
pub(crate) const KNOWN_AT_DISPATCH: &[&str] = &["github", "inputs", "vars", "needs", "strategy", "matrix"];
/// Each job gets a copy of the workflow's `env`, so its size counts 256 times.
const MAX_SHARED_ENV_BYTES: usize = 64 * 1024;

#[derive(Debug, PartialEq)]
pub struct Workflow {
    pub name: Option<String>,
    pub run: RunPlan,
    /// In the order of the file.
    pub jobs: Vec<JobTemplate>,
    /// A mapping of events, however it was written.
    pub(crate) on: Json,
}

/// What is evaluated once for a whole run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct RunPlan {
    run_name: Option<String>,
    concurrency: Template,
    /// Instead of that, where an `__init__` job has to work it out.
    late_concurrency: Template,
}

impl Workflow {
    /// `tree` has passed validation.
    pub(crate) fn new(mut tree: Json, findings: &Findings) -> Result<Self, String> {
        if tree["env"].to_string().len() > MAX_SHARED_ENV_BYTES {
            return Err(format!("the workflow's `env` is larger than {MAX_SHARED_ENV_BYTES} bytes"));
        }
        let Json::Object(written_jobs) = tree["jobs"].take() else { return Err("`jobs` must be a mapping".to_owned()) };
        let keys: Vec<_> = written_jobs.keys().cloned().collect();
        let mut jobs = Vec::new();
        for (key, job) in written_jobs {
            let refusal = findings.refusals.get(&None).or(findings.refusals.get(&Some(key.clone())));
            let refusal = refusal.map(|refusal| format!("line {}: {}", refusal.line, refusal.message));
            jobs.push(read_job(&tree, &keys, key, job, refusal).map_err(|error| error.to_string())?);
        }
        let text = |key: &str| tree[key].as_str().filter(|text| !text.trim().is_empty());
        let (mut concurrency, mut late_concurrency) = (tree["concurrency"].clone(), Json::Null);
        if job::needs_more_than(&concurrency, KNOWN_AT_SUBMISSION) {
            std::mem::swap(&mut concurrency, &mut late_concurrency);
        }
        Ok(Self {
            name: text("name").map(|name| one_line(name, MAX_NAME_BYTES)),
            run: RunPlan { run_name: text("run-name").map(str::to_owned), concurrency, late_concurrency },
            jobs,
            on: match &tree["on"] {
                Json::Array(events) => {
                    events.iter().filter_map(Json::as_str).map(|event| (event, Json::Null)).collect()
                }
                other => other.clone(),
            },
        })
    }

    /// What stands in for a workflow that cannot be read: one job, which fails and says why.
    pub fn broken(fault: String) -> Self {
        let spec = JobSpec { key: "workflow".to_owned(), ..JobSpec::default() };
        let job = JobTemplate { refusal: Some(fault), spec, ..JobTemplate::default() };
        Self { name: None, run: RunPlan::default(), jobs: vec![job], on: Json::Null }
    }

    /// A task, or the job that prepares a worktree for one. Nothing that is given here is read as an expression.
    pub fn of_one_job(name: &str, labels: &[String], image: Option<&str>, spec: JobSpec) -> Self {
        let literal = |text: &str| text.replace("${{", "${{ '${{' }}");
        let runs_on = labels.iter().map(|label| literal(label)).collect();
        let job = JobTemplate { runs_on, container: image.map(literal).into(), spec, ..JobTemplate::default() };
        let on = json!({"workflow_dispatch": {"inputs": {"prompt": {}}}});
        Self { name: Some(name.to_owned()), run: RunPlan::default(), jobs: vec![job], on }
    }

    /// Whether it has code that may ask which files have changed.
    pub fn has_functions(&self) -> bool {
        self.jobs.iter().any(|job| job.spec.functions().next().is_some())
    }

    /// Of a matrix that has one of these keys, the legs with none of its values are skipped.
    pub fn choose_legs(&mut self, chosen: &BTreeMap<String, Vec<String>>) {
        self.jobs.iter_mut().for_each(|job| job.chosen_legs.clone_from(chosen));
    }

    /// Of the jobs that are sure to come. Those of a matrix with an expression or an `if` count once they are known.
    pub fn check_size(&self) -> Result<(), String> {
        let legs = |job: &JobTemplate| match &job.strategy["matrix"] {
            written if job.condition.is_none() && written.is_object() && !written.to_string().contains("${{") => {
                matrix::combinations(&written.into()).map_or(1, |all| all.len())
            }
            _ => 1,
        };
        let is_within = self.jobs.iter().try_fold(0, |sum, job| Some(sum + legs(job)).filter(|sum| *sum <= MAX_JOBS));
        is_within.map(drop).ok_or_else(|| format!("a run has at most {MAX_JOBS} jobs, with all legs of its matrices"))
    }

    /// Whether a matrix has this key, or may turn out to have it. A dot in it may lead into a mapping.
    pub fn may_have_matrix_key(&self, key: &str) -> bool {
        let is_it =
            |name: &String| [key, key.split('.').next().unwrap_or(key)].iter().any(|it| name.eq_ignore_ascii_case(it));
        let may_name = |part: &Json| match part {
            Json::Object(keys) => keys.keys().any(|name| is_it(name) || name.contains("${{")),
            other => other.is_string(),
        };
        self.jobs.iter().any(|job| {
            let (matrix, include) = (&job.strategy["matrix"], &job.strategy["matrix"]["include"]);
            let mut parts = [matrix, include].into_iter().chain(include.as_array().into_iter().flatten());
            job.strategy.is_string() || parts.any(may_name)
        })
    }

    /// Drops every job but `key` and what it needs.
    pub fn keep_only(&mut self, key: &str) -> Result<(), String> {
        let keys: Vec<_> = self.jobs.iter().map(JobTemplate::key).collect();
        if !keys.contains(&key) {
            return Err(format!("the workflow has no job `{key}`; it has {}", keys.join(", ")));
        }
        let (mut kept, mut unvisited) = (HashSet::new(), vec![key]);
        while let Some(key) = unvisited.pop() {
            if kept.insert(key.to_owned()) {
                unvisited.extend(
                    self.jobs.iter().filter(|job| job.key() == key).flat_map(|job| &job.needs).map(String::as_str),
                );
            }
        }
        self.jobs.retain(|job| kept.contains(job.key()));
        Ok(())
    }
}

impl RunPlan {
    /// `None` where the workflow's own name serves.
    pub fn name(&self, scope: &Scope) -> Result<Option<String>, String> {
        let name = self
            .run_name
            .as_deref()
            .map(|name| scope.render_text(name))
            .transpose()
            .map_err(|error| format!("`run-name`: {error}"))?;
        Ok(name.map(|name| one_line(&name, MAX_NAME_BYTES)).filter(|name| !name.is_empty()))
    }

    pub fn concurrency(&self, scope: &Scope) -> Result<Option<Concurrency>, String> {
        scope.concurrency(&self.concurrency)
    }

    /// `scope` has the outputs of the run's `__init__` job.
    pub fn late_concurrency(&self, scope: &Scope) -> Result<Option<Concurrency>, String> {
        scope.concurrency(&self.late_concurrency)
    }
}

fn read_job(
    workflow: &Json,
    keys: &[String],
    key: String,
    mut job: Json,
    refusal: Option<String>,
) -> serde_json::Result<JobTemplate> {
    spell_out(&mut job);
    let both = |part: fn(&Json) -> &Json| {
        [part(workflow), part(&job)].into_iter().filter(|part| !part.is_null()).cloned().collect()
    };
    let (env, defaults) = (both(|it| &it["env"]), both(|it| &it["defaults"]["run"]));
    let container_env =
        job["container"].as_object_mut().and_then(|container| container.remove("env")).unwrap_or_default();
    let spec = JobSpec {
        key,
        env,
        defaults,
        container_env,
        starts_empty: job["checkout"] == false,
        rules: or_default(job["rules"].take())?,
        init: or_default(job["init"].take())?,
        steps: or_default(job["steps"].take())?,
        hooks: or_default(job["hooks"].take())?,
        outputs: job["outputs"].take(),
        ..JobSpec::default()
    };
    // A job may be named in any case.
    let written: Vec<String> = or_default(job["needs"].take())?;
    let needs = keys.iter().filter(|key| written.iter().any(|need| need.eq_ignore_ascii_case(key))).cloned().collect();
    Ok(JobTemplate {
        needs,
        name: or_default(job["name"].take())?,
        condition: or_default(job["if"].take())?,
        strategy: job["strategy"].take(),
        runs_on: job["runs-on"].take(),
        timeout_minutes: job["timeout-minutes"].take(),
        continue_on_error: job["continue-on-error"].take(),
        container: job["container"].take(),
        concurrency: job["concurrency"].take(),
        retry: or_default(job["retry"].take())?,
        permissions: job.get("permissions").or(workflow.get("permissions")).cloned().unwrap_or_default(),
        chosen_legs: BTreeMap::new(),
        refusal,
        spec,
    })
}

/// Writes the short forms of `retry` and `init` as their long ones.
fn spell_out(job: &mut Json) {
    fn spell_out_retry(owner: &mut Json) {
        if let Some(retry) = owner.get_mut("retry").filter(|retry| retry.is_number()) {
            *retry = json!({"attempts": retry.take()});
        }
    }

    spell_out_retry(job);
    for (key, part) in job.as_object_mut().into_iter().flatten() {
        let lists = match (key.as_str(), part) {
            ("hooks", Json::Object(hooks)) => hooks.values_mut().collect(),
            ("init" | "steps", list) => vec![list],
            _ => Vec::new(),
        };
        for row in lists.into_iter().filter_map(Json::as_array_mut).flatten() {
            if row.is_string() {
                *row = json!({"preset": row.take()});
            }
            spell_out_retry(row);
        }
    }
}

fn or_default<T: Default + serde::de::DeserializeOwned>(json: Json) -> serde_json::Result<T> {
    Ok(serde_json::from_value::<Option<T>>(json)?.unwrap_or_default())
}
