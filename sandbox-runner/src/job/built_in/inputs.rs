//! An action's inputs. An error quotes no value, which may have come from a secret.

use std::str::FromStr;

use towline_workflow::Value;

pub(super) struct Inputs(pub(super) Value);

impl Inputs {
    /// `None` also where it is empty. A list is its items, one on each line.
    pub(super) fn text(&self, key: &str) -> Option<String> {
        let text = match self.0.get(key)?.to_json() {
            serde_json::Value::Array(items) => {
                items.iter().map(|item| Value::from(item).to_text().to_string()).collect::<Vec<_>>().join("\n")
            }
            _ => self.0.get(key)?.to_text().to_string(),
        };
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    }

    pub(super) fn required(&self, key: &str) -> Result<String, String> {
        self.text(key).ok_or_else(|| format!("`{key}` is missing or empty"))
    }

    pub(super) fn flag(&self, key: &str) -> Result<bool, String> {
        Ok(self.parsed(key, "true or false")?.unwrap_or(false))
    }

    /// `rule` completes "it is …".
    pub(super) fn parsed<T: FromStr>(&self, key: &str, rule: &str) -> Result<Option<T>, String> {
        self.text(key).map(|text| text.to_lowercase().parse().map_err(|_| format!("`{key}` is {rule}"))).transpose()
    }
}
