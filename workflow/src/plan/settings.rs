//! Reads the small settings of jobs and steps. Any may come from an expression, so each is checked here.

use towline_protocol::{
    one_line,
    spec::{Concurrency, MAX_LABELS, MAX_NAME_BYTES, Template, check_name, normalize_labels},
};

use crate::expression::{Scope, Value, has_expression};

const MAX_TIMEOUT_MINUTES: f64 = 35.0 * 24.0 * 60.0;
const MAX_GROUP_BYTES: usize = 1_000;

impl Scope {
    /// False where it is not set.
    pub fn flag(&self, key: &str, template: &Template) -> Result<bool, String> {
        let value = self.render(template).map_err(|error| format!("`{key}`: {error}"))?;
        Ok(flag(key, &value)
            .map_err(|_| format!("`{key}` is true or false, not {}", blamed(template)))?
            .unwrap_or(false))
    }

    /// `timeout-minutes`, in milliseconds.
    pub fn timeout_ms(&self, template: &Template) -> Result<Option<u64>, String> {
        let value = self.render(template).map_err(|error| format!("`timeout-minutes`: {error}"))?;
        match value.to_number() {
            _ if value.to_text().is_empty() => Ok(None),
            minutes if minutes > 0.0 && minutes <= MAX_TIMEOUT_MINUTES => {
                Ok(Some((minutes * 60_000.0).round().max(1.0) as u64))
            }
            _ => Err(format!(
                "`timeout-minutes` is a number above 0 and up to {MAX_TIMEOUT_MINUTES}, not {}",
                blamed(template)
            )),
        }
    }

    /// An `env`, as an object of strings.
    pub fn variables(&self, template: &Template) -> Result<Value, String> {
        let env = self.render(template).map_err(|error| format!("`env`: {error}"))?;
        if !matches!(env, Value::Object(_) | Value::Null) {
            return Err(format!("`env` must be a mapping, not {}", blamed(template)));
        }
        let variable = |(name, value): &(crate::Text, Value)| match value.to_text() {
            _ if name.is_empty() || name.contains(['=', '\0']) => {
                Err(format!("`{}` cannot be the name of a variable", &**name))
            }
            _ if !value.is_primitive() => {
                Err(format!("the variable `{}` is given a list or a mapping; use toJSON()", &**name))
            }
            text if text.contains('\0') => Err(format!("the variable `{}` cannot contain a NUL character", &**name)),
            text => Ok((name.clone(), Value::String(text))),
        };
        env.entries().iter().map(variable).collect::<Result<_, _>>().map(Value::Object)
    }

    /// `env`, with the variables of `template` over it.
    pub fn add_variables(&self, env: &Value, template: &Template) -> Result<Value, String> {
        Ok(env.with(self.variables(template)?.entries().iter().map(|(name, value)| (&**name, value.clone()))))
    }

    /// `None` also for an empty group.
    pub fn concurrency(&self, template: &Template) -> Result<Option<Concurrency>, String> {
        let value = self.render(template).map_err(|error| format!("`concurrency`: {error}"))?;
        let part = |key| value.get(key).cloned().unwrap_or_default();
        let group = if value.is_primitive() { value.to_text() } else { part("group").to_text() };
        if group.len() > MAX_GROUP_BYTES {
            return Err(format!("the name of a concurrency group has at most {MAX_GROUP_BYTES} bytes"));
        }
        let concurrency = Concurrency {
            group: one_line(&group, MAX_GROUP_BYTES),
            cancel_in_progress: flag("cancel-in-progress", &part("cancel-in-progress"))?.unwrap_or(false),
            cancel_waiting: &*part("queue").to_text() == "single",
        };
        Ok(Some(concurrency).filter(|concurrency| !concurrency.group.is_empty()))
    }
}

pub(super) fn flag(key: &str, value: &Value) -> Result<Option<bool>, String> {
    match &*value.to_text() {
        "" => Ok(None),
        text => text.parse().map(Some).map_err(|_| format!("`{key}` is true or false, not `{}`", shown(value))),
    }
}

/// `runs-on`. A group is one more label.
pub(crate) fn labels(runs_on: &Value) -> Result<Vec<String>, String> {
    let parts = match runs_on {
        Value::Object(_) => ["group", "labels"].iter().filter_map(|key| runs_on.get(key)).collect(),
        other => vec![other],
    };
    let items = parts
        .into_iter()
        .flat_map(|part| if let Value::Array(items) = part { items } else { std::slice::from_ref(part) });
    let mut labels = Vec::new();
    for item in items {
        if !item.is_primitive() {
            return Err("a label in `runs-on` must be text".to_owned());
        }
        check_name(item.to_text().trim()).map_err(|fault| format!("a label in `runs-on` {fault}"))?;
        labels.push(item.to_text().to_string());
    }
    match normalize_labels(labels) {
        labels if (1..=MAX_LABELS).contains(&labels.len()) => Ok(labels),
        labels => Err(format!("`runs-on` has {} labels; a job has 1 to {MAX_LABELS}", labels.len())),
    }
}

/// Names a wrong value without showing what an expression gave, which may be a secret. Cut or reflowed, that
/// would escape masking.
fn blamed(template: &Template) -> String {
    let written = shown(&template.into());
    if has_expression(&written) { format!("what `{written}` gives") } else { format!("`{written}`") }
}

pub(super) fn shown(value: &Value) -> String {
    one_line(&value.to_text(), MAX_NAME_BYTES)
}
