//! Reads a file of problem matchers. Like GitHub's runner, it takes comments, trailing commas and keys in any case.

use std::{fs::OpenOptions, io::Read, os::unix::fs::OpenOptionsExt, path::Path, time::Duration};

use nix::fcntl::OFlag;
use regex_automata::meta::Regex;
use serde_json::Value as Json;
use towline_protocol::Level;

use super::{MAX_PATTERNS, matcher::Matcher, pattern::Pattern};

const MAX_BYTES: u64 = 256 * 1024;
const FIELDS: [&str; 7] = ["file", "line", "column", "severity", "code", "message", "fromPath"];

pub(super) fn read(path: &Path) -> Result<Vec<Matcher>, String> {
    let (json, mut matchers) = (load(path)?, Vec::<Matcher>::new());
    for entry in list(&json, "problemMatcher")? {
        let owner = text(entry, "owner").ok_or("a matcher has no `owner`")?;
        if matchers.iter().any(|known| known.owner.eq_ignore_ascii_case(owner)) {
            return Err(format!("two matchers have the owner `{owner}`"));
        }
        if matchers.iter().map(Matcher::lines).sum::<usize>() + list(entry, "pattern")?.len() > MAX_PATTERNS {
            return Err(format!("it has more than {MAX_PATTERNS} patterns"));
        }
        matchers.push(matcher(owner, entry).map_err(|cause| format!("in the matcher `{owner}`, {cause}"))?);
    }
    Ok(matchers)
}

pub(super) fn owners(path: &Path) -> Result<Vec<String>, String> {
    let json = load(path)?;
    Ok(list(&json, "problemMatcher")?.iter().filter_map(|entry| text(entry, "owner")).map(str::to_owned).collect())
}

fn matcher(owner: &str, entry: &Json) -> Result<Matcher, String> {
    if let Some(severity) = text(entry, "severity").filter(|it| it.to_ascii_lowercase().parse::<Level>().is_err()) {
        return Err(format!("the severity `{severity}` is none of `error`, `warning` and `notice`"));
    }
    let (entries, mut patterns, mut loops, mut set) = (list(entry, "pattern")?, Vec::new(), false, Vec::new());
    for (place, entry) in entries.iter().enumerate() {
        let expression = text(entry, "regexp").unwrap_or_default();
        let pattern =
            Pattern::new(expression).map_err(|cause| format!("the `regexp` of pattern {} {cause}", place + 1))?;
        loops = get(entry, "loop").is_some_and(|value| value == true || value == "true");
        if loops && (place == 0 || place + 1 < entries.len() || get(entry, "message").is_none()) {
            return Err("only the last of several patterns may `loop`, and it must set `message`".to_owned());
        }
        let mut groups = Vec::new();
        for (key, value) in FIELDS.into_iter().filter_map(|key| Some((key, get(entry, key)?))) {
            if set.contains(&key) {
                return Err(format!("two patterns set `{key}`"));
            }
            set.push(key);
            let group = towline_protocol::json_text(value).parse().ok().filter(|&it| it < pattern.group_count());
            groups.push((key, group.ok_or_else(|| format!("`{key}` is not the number of a group of its `regexp`"))?));
        }
        patterns.push((pattern, groups));
    }
    if !set.contains(&"message") {
        return Err("no pattern sets `message`".to_owned());
    }
    let defaults = ["severity", "fromPath"].into_iter().filter_map(|key| Some((key, text(entry, key)?.to_owned())));
    Ok(Matcher { owner: owner.to_owned(), defaults: defaults.collect(), patterns, loops, overtime: Duration::ZERO })
}

fn load(path: &Path) -> Result<Json, String> {
    // To open a named pipe would otherwise wait for its writer, and the whole log with it.
    let file = OpenOptions::new().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path);
    let (file, mut bytes) = (file.map_err(|error| error.to_string())?, Vec::new());
    if !file.metadata().is_ok_and(|metadata| metadata.is_file()) {
        return Err("it is not a regular file".to_owned());
    }
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())? as u64 > MAX_BYTES {
        return Err(format!("it is larger than {MAX_BYTES} bytes"));
    }
    let text = String::from_utf8_lossy(&bytes);
    let text = text.trim_start_matches('\u{feff}');
    if text.trim().is_empty() {
        return Ok(Json::Null);
    }
    let lenient = || serde_json::from_str(&without(r",[ \t\r\n]*[\]}]", &without(r"//.*|/\*(?s:.*?)\*/", text)?)?).ok();
    serde_json::from_str(text).or_else(|error| lenient().ok_or_else(|| format!("it is not JSON: {error}")))
}

/// Removes what matches `unwanted` outside of strings, except for a closing bracket at its end.
fn without(unwanted: &str, json: &str) -> Option<String> {
    let tokens = Regex::new_many(&[unwanted, r#""(?:[^"\\]|\\.)*""#]).ok()?;
    let (mut kept, mut copied) = (String::new(), 0);
    for token in tokens.find_iter(json).filter(|token| token.pattern().as_usize() == 0) {
        kept.push_str(&json[copied..token.start()]);
        copied = token.end() - usize::from(json[token.range()].starts_with(','));
    }
    Some(kept + &json[copied..])
}

fn get<'a>(json: &'a Json, key: &str) -> Option<&'a Json> {
    let (_, value) = json.as_object()?.iter().find(|(written, _)| written.eq_ignore_ascii_case(key))?;
    Some(value).filter(|value| !value.is_null())
}

fn text<'a>(json: &'a Json, key: &str) -> Option<&'a str> {
    get(json, key)?.as_str().filter(|text| !text.is_empty())
}

fn list<'a>(json: &'a Json, key: &str) -> Result<&'a [Json], String> {
    match get(json, key) {
        Some(Json::Array(items)) => Ok(items),
        None if json.is_object() || json.is_null() => Ok(&[]),
        _ => Err(format!("it needs an object in which `{key}` is a list")),
    }
}
