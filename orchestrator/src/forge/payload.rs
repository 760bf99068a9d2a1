//! Reads a webhook's body. Every forge's is given GitHub's shape, and is then read as GitHub's.

use std::borrow::Cow;

use serde_json::{Map, Value as Json};
use towline_protocol::{
    DeliverySource,
    journal::{Emission, check_payload},
    one_line,
    source::{is_ref_name, is_sha},
    spec::MAX_NAME_BYTES,
};

use super::{Sender, gitea, gitlab};
use crate::trigger::{Occurrence, Subject};

/// Every run keeps a copy, and every job is sent one.
const MAX_EVENT_BYTES: usize = 1024 * 1024;
const MAX_COMMITS: usize = 100;

#[derive(Debug)]
pub(crate) enum Unreadable {
    Syntax(String),
    Content(String),
    TooLarge(String),
}

pub(crate) fn read(sender: &Sender, body: &[u8]) -> Result<Occurrence, Unreadable> {
    let mut payload = Json::Object(parse(body).map_err(Unreadable::Syntax)?);
    if sender.source == DeliverySource::Gitea {
        gitea::put_commits_in_order(&mut payload);
    }
    if sender.source != DeliverySource::Generic {
        shorten_commits(&mut payload);
    }
    check_payload(&payload, usize::MAX).map_err(Unreadable::Content)?;
    check_payload(&payload, MAX_EVENT_BYTES).map_err(Unreadable::TooLarge)?;
    let event = match sender.source {
        DeliverySource::Generic => return generic(sender, payload).map_err(Unreadable::Content),
        DeliverySource::Gitlab => gitlab::reshape(&mut payload).map_err(Unreadable::Content)?,
        _ => one_line(sender.event.as_deref().unwrap_or_default(), MAX_NAME_BYTES),
    };
    let implied = match sender.source {
        DeliverySource::Gitea => gitea::reshape(&event, &mut payload),
        _ => None,
    };
    let mut actions: Vec<_> = payload["action"].as_str().into_iter().chain(implied).map(str::to_owned).collect();
    // GitHub sends three deliveries for a new release, where the others send one.
    if event == "release" && sender.source != DeliverySource::Github && payload["action"] == "published" {
        let kind = if payload["release"]["prerelease"] == true { "prereleased" } else { "released" };
        actions.extend(["created", kind].map(str::to_owned));
    }
    Ok(Occurrence { actions, ..occurrence(&event, payload).map_err(Unreadable::Content)? })
}

/// Of a payload in GitHub's shape.
pub(crate) fn occurrence(event: &str, mut payload: Json) -> Result<Occurrence, String> {
    let (subject, action) = (subject(event, &mut payload)?, payload["action"].as_str().map(str::to_owned));
    Ok(Occurrence {
        event: event.to_owned(),
        actions: action.into_iter().collect(),
        subject,
        payload: into_map(payload),
    })
}

/// Whatever `Content-Type` says: JSON that `curl -d` sends is called a form.
fn parse(body: &[u8]) -> Result<Map<String, Json>, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    match form_field(body) {
        Some(json) => {
            serde_json::from_str(&json).map_err(|error| format!("the form's `payload` is no JSON object: {error}"))
        }
        None => serde_json::from_slice(body)
            .map_err(|error| format!("the body is no JSON object, and no form with a `payload`: {error}")),
    }
}

pub(super) fn form_field(body: &[u8]) -> Option<Cow<'_, str>> {
    let mut fields = url::form_urlencoded::parse(if body.trim_ascii_start().starts_with(b"{") { b"" } else { body });
    fields.find(|(name, _)| name == "payload").map(|(_, json)| json)
}

/// As on GitHub, a workflow gets no lists of files, which make up most of a large push.
fn shorten_commits(payload: &mut Json) {
    for (key, value) in payload.as_object_mut().into_iter().flatten() {
        let commits = match (key.as_str(), value) {
            ("commits", Json::Array(commits)) => {
                commits.drain(..commits.len().saturating_sub(MAX_COMMITS));
                commits
            }
            ("head_commit", commit) => std::slice::from_mut(commit),
            _ => continue,
        };
        for commit in commits.iter_mut().filter_map(Json::as_object_mut) {
            commit.retain(|key, _| !["added", "modified", "removed"].contains(&key.as_str()));
        }
    }
}

fn generic(sender: &Sender, mut body: Json) -> Result<Occurrence, String> {
    let named = ["event_type", "event"].into_iter().find_map(|key| body[key].as_str().map(str::to_owned));
    let event =
        named.or(sender.event.clone()).ok_or("no header names a forge's event, and the body has no `event_type`")?;
    let inner = ["client_payload", "payload"].into_iter().find_map(|key| body.get_mut(key).map(Json::take));
    let emission = Emission { event, payload: inner.unwrap_or(body) };
    towline_protocol::spec::check_name(&emission.event).map_err(|fault| format!("the event's name {fault}"))?;
    Ok(Occurrence::dispatch(emission, None))
}

fn subject(event: &str, payload: &mut Json) -> Result<Subject, String> {
    let nothing = |why: &str| Ok(Subject::Nothing { why: why.to_owned() });
    match event {
        "push" => {
            let (git_ref, sha) = (git_ref(payload, "", "ref")?, sha(payload, "after")?);
            let is_zero = |sha: &str| sha.bytes().all(|digit| digit == b'0');
            let before = self::sha(payload, "before").ok().filter(|before| !is_zero(before));
            (payload["created"], payload["deleted"]) = (before.is_none().into(), is_zero(&sha).into());
            if is_zero(&sha) {
                nothing(&format!("{git_ref} was deleted"))
            } else if before.as_ref() == Some(&sha) && payload["total_commits"].is_number() {
                nothing("Gitea's test delivery: the webhook works")
            } else if !git_ref.starts_with("refs/heads/") && !git_ref.starts_with("refs/tags/") {
                nothing(&format!("{git_ref} is no branch and no tag"))
            } else {
                Ok(Subject::Push { git_ref, before, sha })
            }
        }
        "pull_request" => {
            text(payload, "action")?;
            let number =
                payload["pull_request"]["number"].as_u64().ok_or("the payload has no `pull_request.number`")?;
            let (sha, base) =
                (sha(payload, "pull_request.head.sha")?, git_ref(payload, "refs/heads/", "pull_request.base.ref")?);
            Ok(Subject::PullRequest { number, sha, base, is_fork: is_fork(&payload["pull_request"]) })
        }
        "release" if payload["release"]["draft"] == true => nothing("the release is a draft"),
        "release" => Ok(Subject::Tag { git_ref: git_ref(payload, "refs/tags/", "release.tag_name")? }),
        "repository_dispatch" => Ok(Subject::DefaultBranch { chain: None }),
        "ping" => nothing("a ping: the webhook works"),
        other => nothing(&format!("Towline starts no run on `{other}`")),
    }
}

/// Unless the payload shows that it is not.
fn is_fork(pull: &Json) -> bool {
    let [head, base] = ["head", "base"].map(|side| [&pull[side]["repo"]["id"], &pull[side]["repo"]["full_name"]]);
    // On Gitea anybody who may read can open one with a push to `refs/for/`, without a fork or a branch.
    let has_no_branch =
        pull["flow"] == 1 || pull["head"]["ref"].as_str().is_none_or(|name| name.starts_with("refs/pull/"));
    head != base || head.iter().all(|name| name.is_null()) || has_no_branch
}

fn text<'a>(payload: &'a Json, path: &str) -> Result<&'a str, String> {
    path.split('.').fold(payload, |json, key| &json[key]).as_str().ok_or_else(|| format!("the payload has no `{path}`"))
}

fn sha(payload: &Json, path: &str) -> Result<String, String> {
    let sha = text(payload, path)?;
    is_sha(sha)
        .then(|| sha.to_ascii_lowercase())
        .ok_or_else(|| format!("the payload's `{path}` is not the name of a commit"))
}

fn git_ref(payload: &Json, prefix: &str, path: &str) -> Result<String, String> {
    let name = format!("{prefix}{}", text(payload, path)?);
    let fault = || format!("the payload's `{path}` is not the name of a ref of at most {MAX_NAME_BYTES} bytes");
    Some(name).filter(|name| is_ref_name(name) && name.starts_with("refs/")).ok_or_else(fault)
}

fn into_map(json: Json) -> Map<String, Json> {
    if let Json::Object(map) = json { map } else { Map::new() }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pull_request_is_a_forks_unless_it_is_shown_not_to_be() {
        let own = json!({"id": 1, "full_name": "o/n"});
        let pull = |repo: &Json, branch: &str| json!({"head": {"repo": repo, "ref": branch}, "base": {"repo": own}});
        assert!(!is_fork(&pull(&own, "topic")));
        assert!(is_fork(&pull(&json!({"id": 2, "full_name": "o/n"}), "topic")));
        assert!(is_fork(&pull(&json!({"id": 1, "full_name": "x/n"}), "topic")));
        assert!(is_fork(&pull(&Json::Null, "topic")), "its fork was deleted");
        assert!(is_fork(&pull(&own, "refs/pull/1/head")));
        assert!(is_fork(&json!({"head": {"ref": "topic"}})));
    }
}
