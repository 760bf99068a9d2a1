//! A job as written, and the legs that it becomes once the jobs that it needs have ended.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use towline_protocol::{
    Secret, one_line,
    spec::{Concurrency, Contexts, JobSpec, MAX_NAME_BYTES, Retry, Template},
};

use super::{KNOWN_AT_DISPATCH, container, labels, matrix, settings};
use crate::expression::{self, Evaluator, Scope, Value, has_expression, parse_condition};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct JobTemplate {
    pub needs: Vec<String>,
    pub(super) name: Option<String>,
    pub(super) condition: Option<String>,
    pub(super) strategy: Template,
    pub(super) runs_on: Template,
    pub(super) timeout_minutes: Template,
    pub(super) continue_on_error: Template,
    pub(super) container: Template,
    pub(super) concurrency: Template,
    pub(super) retry: Option<Retry>,
    /// Its own, or else the workflow's.
    #[serde(skip_serializing_if = "Template::is_null")]
    pub(super) permissions: Template,
    /// Of a matrix that has one of these keys, only the legs with one of its values run.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) chosen_legs: BTreeMap<String, Vec<String>>,
    /// Why Towline cannot run it.
    pub(super) refusal: Option<String>,
    /// What only the runner evaluates.
    pub spec: JobSpec,
}

#[derive(Debug, PartialEq)]
pub enum Expansion {
    Skipped,
    /// At least one.
    Legs(Vec<Leg>),
}

/// A job for one combination of its matrix, or the only one of a job without.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Leg {
    pub name: String,
    pub labels: Vec<String>,
    pub matrix: Option<Json>,
    pub index: usize,
    pub total: usize,
    pub fail_fast: bool,
    pub max_parallel: usize,
    pub continue_on_error: bool,
    pub timeout_ms: Option<u64>,
    /// Unless only the sandbox can work it out.
    pub concurrency: Option<Concurrency>,
    pub retry: Option<Retry>,
}

impl JobTemplate {
    pub fn key(&self) -> &str {
        &self.spec.key
    }

    /// It can only be skipped or fail.
    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    /// Until it has legs.
    pub fn provisional_name(&self) -> String {
        let name = self.name.as_deref().filter(|name| !has_expression(name) && !name.trim().is_empty());
        one_line(name.unwrap_or(self.key()), MAX_NAME_BYTES)
    }

    /// Whether its `if` could hold in a run that is being cancelled.
    pub fn may_outlast_cancel(&self) -> bool {
        let condition = parse_condition(self.condition.as_deref().unwrap_or_default());
        matches!(condition, Ok(Some(condition)) if condition.has_status_function())
    }

    pub fn is_due(&self, scope: &Scope) -> Result<bool, String> {
        scope.holds(self.condition.as_deref(), scope.standing.success).map_err(|error| format!("`if`: {error}"))
    }

    /// `scope` has the run's contexts and `needs`. An error is why the job fails.
    pub fn expand(&self, scope: &Scope) -> Result<Expansion, String> {
        if !self.is_due(scope)? {
            return Ok(Expansion::Skipped);
        }
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        let strategy = scope.render(&self.strategy).map_err(|error| format!("`strategy`: {error}"))?;
        let part = |key| strategy.get(key).cloned().unwrap_or_default();
        let combinations = match strategy.get("matrix") {
            Some(written) => matrix::combinations(written)?.into_iter().map(Some).collect(),
            None => vec![None],
        };
        let total = combinations.len();
        let base = Leg {
            total,
            fail_fast: settings::flag("fail-fast", &part("fail-fast"))?.unwrap_or(true),
            max_parallel: matrix::max_parallel(&part("max-parallel"))?.unwrap_or(total),
            retry: self.retry.clone(),
            ..Leg::default()
        };
        let leg = |(index, combination): (usize, Option<matrix::Combination>)| {
            let (matrix, title) = combination.map(|it| (it.values.to_json(), it.title)).unzip();
            self.complete(Leg { index, matrix, ..base.clone() }, title, scope)
        };
        combinations.into_iter().enumerate().map(leg).collect::<Result<_, _>>().map(Expansion::Legs)
    }

    /// Why `leg` is left out of this run, if it is.
    pub fn leaves_out(&self, leg: &Leg) -> Option<String> {
        let is_other = |(key, chosen): &(&String, &Vec<String>)| {
            leg.matrix.as_ref().and_then(|matrix| matrix_value(matrix, key)).is_some_and(|own| !chosen.contains(&own))
        };
        let (key, chosen) = self.chosen_legs.iter().find(is_other)?;
        Some(format!("the run is only for the legs whose `{key}` is {}", chosen.join(" or ")))
    }

    /// The secrets that it names, in upper case. `scope` is its leg's.
    pub fn secret_names(&self, scope: &Scope) -> Result<BTreeSet<String>, String> {
        let mut names = BTreeSet::new();
        let parts = json!([self.spec, self.container]);
        for text in strings(&parts).into_iter().filter(|text| has_expression(text)) {
            // What does not parse is no template: a plain `shell`, say.
            let Ok(template) = expression::Template::parse(text) else { continue };
            for key in template.expressions().flat_map(|(_, expression)| expression.keys_of("secrets")).flatten() {
                names.insert(Evaluator::new(scope).evaluate(key)?.to_text().to_uppercase());
            }
        }
        Ok(names)
    }

    /// What is dispatched. `scope` is the leg's, with its secrets.
    pub fn into_spec(mut self, leg: &Leg, holds_group: bool, mut scope: Scope) -> Result<JobSpec, String> {
        if self.container.get("credentials").is_some() {
            scope.set("env", scope.job_env(&self.spec)?);
        }
        let container = scope.render(&self.container).map_err(|error| format!("`container`: {error}"))?;
        if let Some(env) = container.get("env") {
            // It came with the rest of the container from one expression, which the runner evaluates again.
            let inserted = "`container`: write its `env` as a key of its own, or the whole container as one expression";
            let source =
                self.container.as_str().ok_or(inserted)?.trim().trim_start_matches("${{").trim_end_matches("}}");
            self.spec.container_env =
                if env.is_primitive() { Json::Null } else { format!("${{{{ ({source}).env }}}}").into() };
        }
        let concurrency = if holds_group || !self.group_needs_sandbox() { Json::Null } else { self.concurrency };
        Ok(JobSpec { container: container::read(&container)?, timeout_ms: leg.timeout_ms, concurrency, ..self.spec })
    }

    fn complete(&self, leg: Leg, title: Option<String>, scope: &Scope) -> Result<Leg, String> {
        let mut scope = scope.clone();
        for (name, context) in &leg.contexts() {
            scope.set(name, context.into());
        }
        let name = match (&self.name, title) {
            (Some(name), _) if has_expression(name) => {
                scope.render_text(name).map_err(|error| format!("`name`: {error}"))?.to_string()
            }
            (_, Some(title)) if !title.is_empty() => format!("{} ({title})", self.provisional_name()),
            _ => String::new(),
        };
        Ok(Leg {
            name: Some(one_line(&name, MAX_NAME_BYTES))
                .filter(|name| !name.is_empty())
                .unwrap_or_else(|| self.provisional_name()),
            labels: labels(&scope.render(&self.runs_on).map_err(|error| format!("`runs-on`: {error}"))?)?,
            continue_on_error: scope.flag("continue-on-error", &self.continue_on_error)?,
            timeout_ms: scope.timeout_ms(&self.timeout_minutes)?,
            concurrency: if self.group_needs_sandbox() { None } else { scope.concurrency(&self.concurrency)? },
            ..leg
        })
    }

    fn group_needs_sandbox(&self) -> bool {
        needs_more_than(&self.concurrency, KNOWN_AT_DISPATCH)
    }
}

impl Leg {
    /// `strategy` and `matrix`.
    pub fn contexts(&self) -> Contexts {
        let strategy = json!({
            "fail-fast": self.fail_fast, "job-index": self.index,
            "job-total": self.total, "max-parallel": self.max_parallel,
        });
        Contexts::from_iter([("strategy".to_owned(), strategy), ("matrix".to_owned(), self.matrix.clone().into())])
    }
}

impl Scope {
    pub fn set_secrets(&mut self, secrets: &BTreeMap<String, Secret>) {
        self.set("secrets", Value::object(secrets.iter().map(|(name, value)| (name.as_str(), value.expose().into()))));
    }

    /// The `env` context as a job begins.
    pub fn job_env(&self, job: &JobSpec) -> Result<Value, String> {
        job.env.iter().try_fold(Value::object([]), |env, layer| self.add_variables(&env, layer))
    }
}

/// As text. A dot in `key` leads into a mapping.
pub fn matrix_value(matrix: &Json, key: &str) -> Option<String> {
    let matrix = Value::from(matrix);
    let value = matrix.get(key).or_else(|| key.split('.').try_fold(&matrix, |value, key| value.get(key)))?;
    Some(value.to_text().to_string())
}

/// Whether an expression in `tree` uses a context or a function that is not among `known`.
pub(super) fn needs_more_than(tree: &Json, known: &[&str]) -> bool {
    let mut templates = strings(tree).into_iter().filter_map(|text| expression::Template::parse(text).ok());
    templates.any(|template| template.expressions().any(|(_, it)| it.check_names(known).is_err()))
}

/// Every string and key in `tree`.
fn strings(tree: &Json) -> Vec<&str> {
    match tree {
        Json::String(text) => vec![text],
        Json::Array(items) => items.iter().flat_map(strings).collect(),
        Json::Object(entries) => entries.keys().map(String::as_str).chain(entries.values().flat_map(strings)).collect(),
        _ => Vec::new(),
    }
}
