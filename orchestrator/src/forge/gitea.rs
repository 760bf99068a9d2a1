//! Gives Gitea's and Forgejo's payloads the keys of GitHub's, most of which they have.

use serde_json::{Value as Json, json};

/// Gitea's own by default.
const DRAFT_PREFIXES: [&str; 2] = ["wip:", "[wip]"];

/// Gitea has the newest first, and GitHub the oldest.
pub(super) fn put_commits_in_order(payload: &mut Json) {
    let head = payload["head_commit"]["id"].clone();
    if let Some(Json::Array(commits)) = payload.get_mut("commits").filter(|commits| commits[0]["id"] == head) {
        commits.reverse();
    }
}

/// `payload` is an object. Returns an action for which GitHub would have sent a second delivery.
pub(super) fn reshape(event: &str, payload: &mut Json) -> Option<&'static str> {
    let action = match (event, payload["action"].as_str()) {
        ("pull_request", Some("synchronized")) => Some("synchronize"),
        ("pull_request", Some("label_updated")) => Some("labeled"),
        ("pull_request", Some("label_cleared")) => {
            // It still lists those that are gone.
            let labels = payload.pointer_mut("/pull_request/labels").map(|labels| std::mem::replace(labels, json!([])));
            payload["changes"] = json!({"labels": {"previous": labels}});
            Some("unlabeled")
        }
        ("release", Some("updated")) => Some("edited"),
        _ => None,
    };
    if let Some(action) = action {
        payload["action"] = action.into();
    }
    if let Some(compare) = payload.get("compare_url").cloned() {
        payload["compare"] = compare;
    }
    if let Some(Json::Object(pusher)) = payload.get_mut("pusher") {
        pusher.insert("name".to_owned(), pusher.get("login").cloned().unwrap_or_default());
    }
    let old_title = payload["changes"]["title"]["from"].as_str().map(str::to_owned);
    let pull = payload.get_mut("pull_request").filter(|pull| pull.is_object())?;
    reshape_pull(pull);
    match (is_draft(&old_title?), pull["draft"] == true) {
        (true, false) => Some("ready_for_review"),
        (false, true) => Some("converted_to_draft"),
        _ => None,
    }
}

/// `pull` is an object.
pub(super) fn reshape_pull(pull: &mut Json) {
    if pull["draft"].is_null() {
        pull["draft"] = is_draft(pull["title"].as_str().unwrap_or_default()).into();
    }
    // Once its branch is deleted, only the label has that name. One that never had a branch has no label.
    let (head, is_closed) = (&pull["head"], pull["state"] == "closed");
    if is_closed
        && head["ref"].as_str().is_some_and(|name| name.starts_with("refs/pull/"))
        && let Some(branch) = head["label"].as_str().filter(|label| !label.is_empty())
    {
        pull["head"]["ref"] = branch.to_owned().into();
    }
    for side in ["head", "base"] {
        let Some(side) = pull.get_mut(side).filter(|side| side.is_object()) else { continue };
        let owner = side["repo"]["owner"].clone();
        if let Some((login, branch)) = owner["login"].as_str().zip(side["label"].as_str()) {
            side["label"] = format!("{login}:{branch}").into();
        }
        side["user"] = owner;
    }
}

fn is_draft(title: &str) -> bool {
    DRAFT_PREFIXES.iter().any(|prefix| title.to_lowercase().starts_with(prefix))
}
