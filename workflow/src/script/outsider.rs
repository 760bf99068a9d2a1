//! Which text in a run's contexts an outsider controls.

use std::collections::BTreeSet;

use serde_json::Value as Json;
use towline_protocol::spec::Contexts;

use super::is_one_word;
use crate::expression::{Scope, Text, Value};

/// Beside `event`.
const BRANCH_NAMES: [&str; 4] = ["ref", "ref_name", "head_ref", "base_ref"];
/// Anything shorter could do no harm, and is found in much that is innocent.
const MIN_TRACED_BYTES: usize = 3;

/// The parts of an event that could do harm in a script.
///
/// An expression's value knows where it came from. What has been through a shell or the store, as an output or a
/// variable has, does not, and is recognised by containing one of these.
#[derive(Default)]
pub struct OutsiderText(BTreeSet<String>);

impl OutsiderText {
    pub fn mark(&self, text: &str) -> Value {
        Value::String(Text::new(text, self.is_in(text)))
    }

    fn is_in(&self, text: &str) -> bool {
        !is_one_word(text) && self.0.iter().any(|part| part.len() <= text.len() && text.contains(part))
    }

    fn collect(&mut self, json: &Json) {
        match json {
            Json::String(text) => {
                let escaped = json.to_string();
                let parts = text.lines().map(str::trim).chain([text.trim(), &escaped[1..escaped.len() - 1]]);
                self.0
                    .extend(parts.filter(|part| part.len() >= MIN_TRACED_BYTES && could_harm(part)).map(str::to_owned));
                // What `fromJSON` would find in it.
                if let Ok(inner @ (Json::Array(_) | Json::Object(_))) = serde_json::from_str(text) {
                    self.collect(&inner);
                }
            }
            Json::Array(items) => items.iter().for_each(|item| self.collect(item)),
            Json::Object(entries) => entries.values().for_each(|value| self.collect(value)),
            _ => {}
        }
    }
}

/// Plain words with spaces between them are left out: a commit called "run tests" says nothing about an output
/// that has those words.
fn could_harm(text: &str) -> bool {
    text.contains(['\n', '$', '`', ';', '&', '|', '<', '>', '(', '\'', '"', '\\'])
}

impl Scope {
    /// With nothing marked, for where no script is made.
    pub fn of(contexts: &Contexts) -> Self {
        let mut scope = Self::default();
        contexts.iter().for_each(|(name, context)| scope.set(name, context.into()));
        scope
    }

    /// With an outsider's text marked. A run's inputs are not: whoever gives them may run any code already.
    pub fn guarded(contexts: &Contexts) -> (Self, OutsiderText) {
        let github = contexts.get("github").unwrap_or(&Json::Null);
        let event = github["event"].as_object().into_iter().flatten().filter(|(key, _)| *key != "inputs");
        let branches = BRANCH_NAMES.map(|key| (key, &github[key]));
        let mut outsider = OutsiderText::default();
        event
            .clone()
            .map(|(_, value)| value)
            .chain(branches.map(|(_, value)| value))
            .for_each(|value| outsider.collect(value));

        let mut scope = Self::of(contexts);
        let marked = |json| Value::from_json(json, &|_| true);
        let plain = scope.context("github");
        let event = plain
            .get("event")
            .cloned()
            .unwrap_or_default()
            .with(event.map(|(key, value)| (key.as_str(), marked(value))));
        scope.set("github", plain.with(branches.map(|(key, value)| (key, marked(value)))).with([("event", event)]));
        for name in ["needs", "matrix"] {
            scope.set(name, Value::from_json(contexts.get(name).unwrap_or(&Json::Null), &|text| outsider.is_in(text)));
        }
        (scope, outsider)
    }
}
