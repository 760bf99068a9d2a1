//! Which text in a run's contexts an outsider controls.

use std::collections::{HashMap, HashSet};

use serde_json::Value as Json;
use towline_protocol::spec::Contexts;

use crate::expression::{Scope, Text, Value};

/// Beside `event`.
const BRANCH_NAMES: [&str; 4] = ["ref", "ref_name", "head_ref", "base_ref"];
/// These may come from the payload too. Few have anything harmful in them, so only those are marked.
const FORGE_NAMES: [&str; 7] =
    ["actor", "triggering_actor", "sha", "repository", "repository_owner", "workflow_sha", "workflow_ref"];
/// Spaces are not among them: a commit called "run tests" says nothing about an output that has those words.
const SPECIAL: [char; 12] = ['\n', '$', '`', ';', '&', '|', '<', '>', '(', '\'', '"', '\\'];
/// A shorter fragment could do no harm, and is found in much that is innocent.
const FRAGMENT_BYTES: std::ops::RangeInclusive<usize> = 3..=24;

/// The parts of an event that could do harm in a script.
///
/// An expression's value knows where it came from. What has been through a shell or the store, as an output or a
/// variable has, does not, and is recognised by these.
#[derive(Default)]
pub struct OutsiderText {
    /// From each special character on. They are still found when a value's beginning has been cut off.
    fragments: HashSet<String>,
    /// By the name that a line would set in `GITHUB_ENV`, the lines that stand before such a line.
    before_assignments: HashMap<String, Vec<String>>,
}

impl OutsiderText {
    pub fn mark(&self, text: &str) -> Value {
        Value::String(Text::new(text, self.is_in(text)))
    }

    /// Whether a line that sets `name`, after the line `previous`, is only the next line of an outsider's text.
    pub fn has_smuggled(&self, previous: &str, name: &str) -> bool {
        let follows = |before: &String| {
            before.strip_prefix('\n').map_or_else(|| previous.ends_with(before), |whole| previous == whole)
        };
        self.before_assignments.get(name).is_some_and(|all| all.iter().any(follows))
    }

    fn is_in(&self, text: &str) -> bool {
        // A mask may have taken the place of the very text by which a fragment is known.
        let is_masked = !self.fragments.is_empty() && text.contains("***") && text.contains(SPECIAL);
        let begins_fragment = |start| {
            FRAGMENT_BYTES.filter_map(|length| text.get(start..start + length)).any(|it| self.fragments.contains(it))
        };
        is_masked || text.match_indices(SPECIAL).any(|(start, _)| begins_fragment(start))
    }

    fn collect(&mut self, json: &Json) {
        // JSON in a string waits its turn: each such text has the parser's whole depth anew, which no stack holds.
        let mut embedded = Vec::new();
        self.collect_strings(json, &mut embedded);
        while let Some(json) = embedded.pop() {
            self.collect_strings(&json, &mut embedded);
        }
    }

    fn collect_strings(&mut self, json: &Json, embedded: &mut Vec<Json>) {
        match json {
            Json::String(text) => {
                self.collect_assignments(text);
                // As it is, as `toJSON` writes it, and as a `::command` reads it.
                let escaped = json.to_string();
                let unescaped = text.replace("%0D", "\r").replace("%0A", "\n").replace("%25", "%");
                for form in [text, &escaped[1..escaped.len() - 1], &unescaped] {
                    self.collect_fragments(form);
                }
                // What `fromJSON` would find in it.
                if let Ok(inner @ (Json::Array(_) | Json::Object(_))) = serde_json::from_str(text) {
                    embedded.push(inner);
                }
            }
            Json::Array(items) => items.iter().for_each(|item| self.collect_strings(item, embedded)),
            Json::Object(entries) => entries.values().for_each(|value| self.collect_strings(value, embedded)),
            _ => {}
        }
    }

    fn collect_fragments(&mut self, text: &str) {
        for (start, _) in text.match_indices(SPECIAL) {
            let longest = &text[start..text.floor_char_boundary(start + FRAGMENT_BYTES.end())];
            let fragment = longest[1..].find('\n').map_or(longest, |line_end| &longest[..=line_end]).trim_end();
            if FRAGMENT_BYTES.contains(&fragment.len()) && fragment.contains(char::is_alphanumeric) {
                self.fragments.insert(fragment.to_owned());
            }
        }
    }

    fn collect_assignments(&mut self, text: &str) {
        for (number, (before, line)) in text.lines().zip(text.lines().skip(1)).enumerate() {
            if let Some(name_end) = [line.find('='), line.find("<<")].into_iter().flatten().min() {
                // The first line may have anything before it. Any other is a whole line, which its `\n` says.
                let before = if number == 0 { before.to_owned() } else { format!("\n{before}") };
                self.before_assignments.entry(line[..name_end].to_owned()).or_default().push(before);
            }
        }
    }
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
        let is_harmful =
            |key: &&str| github[key].as_str().is_some_and(|text| text.contains(SPECIAL) || text.contains(' '));
        let names =
            BRANCH_NAMES.into_iter().chain(FORGE_NAMES.into_iter().filter(is_harmful)).map(|key| (key, &github[key]));
        let mut outsider = OutsiderText::default();
        event
            .clone()
            .map(|(_, value)| value)
            .chain(names.clone().map(|(_, value)| value))
            .for_each(|value| outsider.collect(value));

        let mut scope = Self::of(contexts);
        let marked = |json| Value::from_json(json, &|_| true);
        let plain = scope.context("github");
        let event = plain
            .get("event")
            .cloned()
            .unwrap_or_default()
            .with(event.map(|(key, value)| (key.as_str(), marked(value))));
        scope.set("github", plain.with(names.map(|(key, value)| (key, marked(value)))).with([("event", event)]));
        for name in ["needs", "matrix"] {
            scope.set(name, Value::from_json(contexts.get(name).unwrap_or(&Json::Null), &|text| outsider.is_in(text)));
        }
        (scope, outsider)
    }
}
