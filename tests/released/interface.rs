//! No name that a release has offered has gone.

use std::collections::{BTreeMap, BTreeSet};

use super::Release;
use crate::kit::*;

/// All that an OpenAPI document offers, as one line for each name, such as `get /runs 200 application/json.items`.
struct Names<'a> {
    document: &'a Value,
    lines: BTreeSet<String>,
}

impl<'a> Names<'a> {
    fn of(document: &'a Value) -> BTreeSet<String> {
        let mut names = Self { document, lines: BTreeSet::new() };
        for (path, methods) in entries(&document["paths"]) {
            for (method, operation) in entries(methods) {
                names.add_operation(&format!("{method} {path}"), operation);
            }
        }
        // Generated clients name their types after these.
        for (name, schema) in entries(&document["components"]["schemas"]) {
            names.add_schema(&format!("schema {name}"), schema, &[]);
        }
        names.lines
    }

    fn add_operation(&mut self, place: &str, operation: &'a Value) {
        self.lines.insert(place.to_owned());
        for parameter in items(&operation["parameters"]) {
            self.add_schema(&format!("{place} {} {}", parameter["in"], parameter["name"]), &parameter["schema"], &[]);
        }
        for (name, body) in entries(&operation["responses"]).chain([("request", &operation["requestBody"])]) {
            if !body.is_null() {
                self.lines.insert(format!("{place} {name}"));
            }
            for (media_type, content) in entries(&body["content"]) {
                self.add_schema(&format!("{place} {name} {media_type}"), &content["schema"], &[]);
            }
        }
    }

    /// Follows references, so that a property may move into a schema of its own. `within` has those that led here.
    fn add_schema(&mut self, place: &str, schema: &'a Value, within: &[&str]) {
        self.lines.insert(place.to_owned());
        if let Some(reference) = schema["$ref"].as_str().filter(|it| !within.contains(it)) {
            let target = self.document.pointer(&reference[1..]).unwrap_or_else(|| panic!("{reference} is missing"));
            self.add_schema(place, target, &[within, &[reference]].concat());
        }
        for part in ["allOf", "anyOf", "oneOf"].into_iter().flat_map(|key| items(&schema[key])) {
            self.add_schema(place, part, within);
        }
        for (name, property) in entries(&schema["properties"]) {
            self.add_schema(&format!("{place}.{name}"), property, within);
        }
        for inner in [&schema["items"], &schema["additionalProperties"]].into_iter().filter(|it| it.is_object()) {
            self.add_schema(&format!("{place}[]"), inner, within);
        }
        self.lines.extend(items(&schema["enum"]).map(|value| format!("{place} = {value}")));
    }
}

fn entries(object: &Value) -> impl Iterator<Item = (&str, &Value)> {
    object.as_object().into_iter().flatten().map(|(key, value)| (key.as_str(), value))
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// Those that a help text defines, and their aliases. A flag that is only mentioned is indented differently.
fn flags_in(help: &str) -> Vec<&str> {
    let definitions = help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    let flags = definitions.filter_map(|line| line.split([' ', '[', '=', '.']).find(|word| word.starts_with("--")));
    let aliases = help.split("[alias").skip(1).filter_map(|rest| rest.split(']').next());
    flags.chain(aliases.flat_map(|list| list.split([' ', '\n', ',']))).collect()
}

#[tokio::test]
async fn no_released_route_parameter_or_property_has_gone() {
    let fleet = Fleet::without_agent(&[]).await;
    let offered = Names::of(&Fleet::answer(fleet.get("openapi.json"), 200).await);
    for release in Release::all() {
        let released = Names::of(&release.json("openapi.json"));
        assert!(released.contains("get /api/v1/runs 200 application/json.items[].jobs[].status = \"queued\""));
        let gone: Vec<_> = released.difference(&offered).collect();
        assert!(gone.is_empty(), "gone from the API: {gone:#?}");
    }
}

#[tokio::test]
async fn no_released_command_or_flag_has_gone() {
    for release in Release::all() {
        let text = release.text("flags.txt");
        let mut commands = BTreeMap::<_, Vec<_>>::new();
        for line in text.lines() {
            let (command, flag) = line.rsplit_once(' ').unwrap_or(("", line));
            commands.entry(command).or_default().push(flag);
        }
        assert!(!commands.is_empty());
        for (command, mut flags) in commands {
            let help = Process::finished(towline().args(command.split_whitespace()).arg("--help"), 0).await.stdout();
            let offered = flags_in(&help);
            flags.retain(|flag| !offered.contains(flag));
            assert!(flags.is_empty(), "gone from `towline {command}`: {flags:?}");
        }
    }
}
