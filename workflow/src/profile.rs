//! A `profile.yml`, and what it makes of the profile that it extends.

use serde::de::DeserializeOwned;
use serde_json::Value as Json;
use towline_protocol::{
    parse_duration,
    spec::{check_name, normalize_labels},
    task::Profile,
};

use crate::{expression::Scope, plan::container, syntax::suggestion, yaml};

const KEYS: &str = "extends description command model max_turns permission_mode allowed_tools allow_denials budget \
                    timeout idle_timeout container runs_on worktree auto_pr secrets env prompt instructions";
const VARIABLES: [&str; 5] = ["TASK", "REPO_URL", "BASE_REF", "JOB_ID", "PROFILE"];

pub struct ProfileText(yaml::Node);

impl ProfileText {
    /// Errors begin with their line.
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_blank = text.lines().all(|line| line.trim().is_empty() || line.trim_start().starts_with('#'));
        let root = yaml::parse(if is_blank { "{}" } else { text });
        let root = root.map_err(|fault| format!("{}: {}", fault.line, fault.message))?;
        if root.is_mapping() { Ok(Self(root)) } else { Err("1: a profile must be a mapping".to_owned()) }
    }

    pub fn extends(&self) -> Option<&str> {
        self.0.get("extends").map(yaml::Node::written)
    }

    /// `secrets` and `env` are added to, and all else is replaced.
    pub fn apply(&self, profile: &mut Profile) -> Result<(), String> {
        let mut seen = Vec::new();
        for (key, value) in self.0.entries() {
            let (name, line) = (key.written().replace('-', "_"), key.diagnostic(0, String::new()).line);
            let result =
                if seen.contains(&name) { Err("it stands twice".to_owned()) } else { set(profile, &name, value) };
            result.map_err(|fault| format!("{line}: `{}`: {fault}", key.written()))?;
            seen.push(name);
        }
        Ok(())
    }
}

/// `template` with each `{{NAME}}` or `${NAME}` replaced by its value, in which nothing more is.
pub fn fill_prompt(template: &str, value_of: impl Fn(&str) -> String) -> String {
    let (mut prompt, mut rest) = (String::new(), template);
    while let Some(first) = rest.chars().next() {
        let named = [("{{", "}}"), ("${", "}")].into_iter().find_map(|(open, close)| {
            let inside = rest.strip_prefix(open)?.trim_start_matches(' ');
            let name = VARIABLES.into_iter().find(|name| inside.starts_with(name))?;
            Some((name, inside[name.len()..].trim_start_matches(' ').strip_prefix(close)?))
        });
        match named {
            Some((name, _)) => prompt.push_str(&value_of(name)),
            None => prompt.push(first),
        }
        rest = named.map_or(&rest[first.len_utf8()..], |(_, after)| after);
    }
    prompt
}

fn set(profile: &mut Profile, key: &str, node: &yaml::Node) -> Result<(), String> {
    fn read<T: DeserializeOwned>(json: &Json, expected: &str) -> Result<T, String> {
        serde_json::from_value(json.clone()).map_err(|_| format!("it must be {expected}"))
    }

    let json = node.to_json();
    if json.to_string().contains("\\u0000") {
        return Err("it cannot contain a NUL character".to_owned());
    }
    let text = || read::<Option<String>>(&json, "text");
    let flag = || read::<bool>(&json, "true or false");
    let list = || read::<String>(&json, "").map(|one| vec![one]).or_else(|_| read(&json, "a list of text"));
    let millis = || parse_duration(node.written()).map(|it| u64::try_from(it.as_millis()).unwrap_or(u64::MAX));
    match key {
        "extends" => drop(read::<String>(&json, "one profile's name")?),
        "description" => profile.description = text()?,
        "command" => {
            let words = json.as_str().map_or_else(list, |line| Ok(shlex::split(line).unwrap_or_default()))?;
            profile.command = Some(words).filter(|words| !words.is_empty()).ok_or("it must name a program")?;
        }
        "model" => profile.model = text()?,
        "max_turns" => {
            profile.max_turns = read::<Option<std::num::NonZeroU32>>(&json, "a whole number from 1")?.map(Into::into);
        }
        "permission_mode" => profile.permission_mode = text()?,
        "allowed_tools" => profile.allowed_tools = if json.is_null() { None } else { Some(list()?) },
        "allow_denials" => profile.allow_denials = flag()?,
        "budget" => match read(&json, "a number of US dollars")? {
            Some(..=0.0) => return Err("it must be above 0".to_owned()),
            budget => profile.budget_usd = budget,
        },
        "timeout" => profile.timeout_ms = millis()?,
        "idle_timeout" => profile.idle_timeout_ms = millis()?,
        "container" => profile.container = container::image(&text()?.unwrap_or_default())?,
        "runs_on" => profile.runs_on = normalize_labels(list()?),
        "worktree" => profile.worktree = flag()?,
        "auto_pr" => profile.auto_pr = flag()?,
        "secrets" => {
            let names = list()?;
            names.iter().try_for_each(|name| check_name(name)).map_err(|fault| format!("a name {fault}"))?;
            profile.secrets.extend(names.iter().map(|name| name.to_uppercase()));
        }
        "env" => {
            if json.to_string().contains("${{") {
                return Err("no expression can stand in a profile; name a secret under `secrets`".to_owned());
            }
            let env = Scope::default().variables(&json)?;
            profile
                .env
                .extend(env.entries().iter().map(|(name, value)| (name.to_string(), value.to_text().to_string())));
        }
        "prompt" => {
            profile.template = read(&json, "text")?;
            if !fill_prompt(&profile.template, |name| format!("\0{name}")).contains("\0TASK") {
                return Err("it has no {{TASK}}, so a task's own prompt would be lost".to_owned());
            }
        }
        "instructions" => profile.instructions = text()?,
        _ => return Err(format!("there is no such key{}", suggestion(key, KEYS.split(' ')))),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_in_a_prompt_is_never_filled_in_itself() {
        let filled =
            fill_prompt("é {{ TASK }}, ${JOB_ID} {{OTHER}} ${TASK", |name| format!("<{name} {{{{PROFILE}}}}>"));
        assert_eq!(filled, "é <TASK {{PROFILE}}>, <JOB_ID {{PROFILE}}> {{OTHER}} ${TASK");
    }

    #[test]
    fn a_fault_has_its_line_and_its_key() {
        let fault = |text: &str| ProfileText::parse(text).and_then(|it| it.apply(&mut Profile::default())).unwrap_err();
        assert_eq!(fault("model: a\nmax_turn: 3"), "2: `max_turn`: there is no such key; did you mean `max_turns`?");
        assert_eq!(fault("auto-pr: yes"), "1: `auto-pr`: it must be true or false");
        assert_eq!(fault("model: a\nmodel: b"), "2: `model`: it stands twice");
        for text in ["- a", "timeout: 5", "budget: 0", "max_turns: 0", "prompt: none", "command: \"'\"", "env: [a]"] {
            assert!(fault(text).starts_with("1: "), "{text}");
        }
    }
}
