//! The contexts with which a run begins.

use serde_json::{Map, Value as Json, json};
use towline_protocol::spec::Contexts;

use super::{Workflow, settings::shown};
use crate::{expression::Value, syntax::suggestion};

const MANUAL_EVENT: &str = "workflow_dispatch";

/// What starts a run.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    pub workflow_name: String,
    pub event: Option<String>,
    pub payload: Map<String, Json>,
    pub inputs: Map<String, Json>,
    pub repo: Option<String>,
    /// These two are otherwise taken from the payload.
    pub git_ref: Option<String>,
    pub sha: Option<String>,
    pub actor: String,
    /// The forge's address.
    pub server_url: Option<String>,
    pub api_url: Option<String>,
    /// Where git finds the repository.
    pub repo_url: Option<String>,
    /// The workflow's file in the repository.
    pub path: Option<String>,
}

impl Workflow {
    /// `github` and `inputs`. The run's id and number are still to be added.
    pub fn contexts(&self, launch: Launch) -> Result<Contexts, String> {
        let Launch { workflow_name, event, payload, inputs: mut given, repo, git_ref, sha, actor, .. } = launch;
        let Launch { server_url, api_url, repo_url, path, .. } = launch;
        let event_name = event.unwrap_or_else(|| MANUAL_EVENT.to_owned());
        let mut event = Json::Object(payload);
        let mut inputs = Map::new();
        if event_name == MANUAL_EVENT || !given.is_empty() {
            for (name, value) in event["inputs"].as_object().into_iter().flatten() {
                given.entry(name).or_insert_with(|| value.clone());
            }
            inputs = self.resolve_inputs(&given)?;
            // In the event, as on GitHub, they are all text.
            event["inputs"] =
                inputs.iter().map(|(name, value)| (name.clone(), Json::from(&*Value::from(value).to_text()))).collect();
        }

        let text = |pointer: &str| event.pointer(pointer).and_then(Json::as_str).map(str::to_owned);
        let pull_ref = || Some(format!("refs/pull/{}/merge", event.pointer("/pull_request/number")?.as_u64()?));
        let git_ref = git_ref.or_else(pull_ref).or_else(|| text("/ref")).unwrap_or_default();
        let repository = repo.or_else(|| text("/repository/full_name")).unwrap_or_default();
        let actor = text("/sender/login").unwrap_or(actor);
        let kind_and_name = git_ref.strip_prefix("refs/").and_then(|rest| rest.split_once('/'));
        let sha = sha.or_else(|| text("/pull_request/head/sha")).or_else(|| text("/after")).unwrap_or_default();
        let id = |owner: &str| event.pointer(&format!("{owner}/id")).and_then(Json::as_u64).map(|id| id.to_string());
        let api_url = api_url.unwrap_or_default();
        let github = json!({
            "event_name": event_name,
            "workflow": workflow_name,
            "ref": git_ref,
            "ref_name": kind_and_name.map_or(&*git_ref, |(_, name)| name),
            "ref_type": if git_ref.starts_with("refs/tags/") { "tag" } else { "branch" },
            "ref_protected": false,
            "sha": sha,
            "workflow_sha": sha,
            "workflow_ref": path.map(|path| format!("{repository}/{path}@{git_ref}")).unwrap_or_default(),
            "head_ref": text("/pull_request/head/ref").unwrap_or_default(),
            "base_ref": text("/pull_request/base/ref").unwrap_or_default(),
            "repository": repository,
            "repository_owner": repository.split_once('/').map_or("", |(owner, _)| owner),
            "server_url": server_url.unwrap_or_default(),
            "api_url": api_url,
            "graphql_url": graphql_url(&api_url),
            "repositoryUrl": repo_url.unwrap_or_default(),
            "repository_id": id("/repository").unwrap_or_default(),
            "repository_owner_id": id("/repository/owner").unwrap_or_default(),
            "actor_id": id("/sender").unwrap_or_default(),
            "actor": actor,
            "triggering_actor": actor,
            "event": event,
        });
        Ok(Contexts::from_iter([("github".to_owned(), github), ("inputs".to_owned(), inputs.into())]))
    }

    /// Each input of `workflow_dispatch`, as it is declared.
    pub fn inputs(&self) -> impl Iterator<Item = (&String, &Json)> {
        self.on[MANUAL_EVENT]["inputs"].as_object().into_iter().flatten()
    }

    fn resolve_inputs(&self, given: &Map<String, Json>) -> Result<Map<String, Json>, String> {
        let declared = || self.inputs();
        if let Some(name) = given.keys().find(|name| !declared().any(|(known, _)| known.eq_ignore_ascii_case(name))) {
            let hint = suggestion(name, declared().map(|(known, _)| known.as_str()));
            return Err(format!("the workflow has no input `{name}` under `on.workflow_dispatch.inputs`{hint}"));
        }
        let resolve = |(name, input): (&String, &Json)| {
            let value = given
                .iter()
                .find(|(key, _)| key.eq_ignore_ascii_case(name))
                .map(|(_, value)| value)
                .or(input.get("default"));
            let value = match value.filter(|value| !value.is_null() && *value != "") {
                Some(value) => check_input(input, value).map_err(|fault| format!("the input `{name}` {fault}"))?,
                None if input["type"] == "boolean" => false.into(),
                None if input["required"] == true => return Err(format!("the input `{name}` is required")),
                None => "".into(),
            };
            Ok((name.clone(), value))
        };
        declared().map(resolve).collect()
    }
}

fn graphql_url(api_url: &str) -> String {
    match api_url.rsplit_once("/api/") {
        // GitHub Enterprise Server and GitLab.
        Some((server, "v3" | "v4")) => format!("{server}/api/graphql"),
        // Gitea and Forgejo have none.
        Some((_, "v1")) => String::new(),
        _ if api_url.is_empty() => String::new(),
        _ => format!("{api_url}/graphql"),
    }
}

/// `value` as the type that `input` declares. The error completes "the input …".
pub(crate) fn check_input(input: &Json, value: &Json) -> Result<Json, String> {
    let value = Value::from(value);
    let (text, number) = (value.to_text(), value.to_number());
    let wrong = |expected: &str| format!("is {expected}, not `{}`", shown(&value));
    match input["type"].as_str() {
        _ if !value.is_primitive() => Err("must be text, a number, true or false".to_owned()),
        _ if text.is_empty() => Ok("".into()),
        Some("boolean") => text.to_lowercase().parse::<bool>().map(Json::from).map_err(|_| wrong("true or false")),
        Some("number") if number.is_finite() && !matches!(value, Value::Boolean(_)) => {
            Ok(Value::Number(number).to_json())
        }
        Some("number") => Err(wrong("a number")),
        Some("choice") => {
            let options: Vec<_> = input["options"].as_array().into_iter().flatten().filter_map(Json::as_str).collect();
            if options.contains(&&*text) {
                Ok((*text).into())
            } else {
                Err(wrong(&format!("one of {}", options.join(", "))))
            }
        }
        _ => Ok((*text).into()),
    }
}
