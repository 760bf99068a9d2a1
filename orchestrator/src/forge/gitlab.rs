//! Gives GitLab's payloads the keys of GitHub's. Its own stay, where they are not in the way.

use serde_json::{Value as Json, json};
use towline_protocol::{one_line, spec::MAX_NAME_BYTES};

/// `payload` is an object. Returns GitHub's name for the event.
pub(super) fn reshape(payload: &mut Json) -> Result<String, String> {
    let kind = payload["object_kind"].as_str().ok_or("the payload has no `object_kind`")?;
    let (event, added) = match kind {
        "push" | "tag_push" => ("push", push(payload)),
        "merge_request" => ("pull_request", merge_request(payload)),
        "release" => ("release", release(payload)),
        other => return Ok(one_line(other, MAX_NAME_BYTES)),
    };
    let id = [&payload["project"]["id"], &payload["project_id"]].into_iter().find(|id| !id.is_null());
    payload["repository"] = repository(&payload["project"], id.unwrap_or(&Json::Null));
    for (key, value) in added.as_object().into_iter().flatten() {
        payload[key] = value.clone();
    }
    Ok(event.to_owned())
}

fn repository(project: &Json, id: &Json) -> Json {
    let (owner, name) = project["path_with_namespace"].as_str().and_then(|path| path.rsplit_once('/')).unzip();
    json!({
        "id": id,
        "name": name,
        "full_name": project["path_with_namespace"],
        "owner": {"login": owner},
        "description": project["description"],
        "default_branch": project["default_branch"],
        "html_url": project["web_url"],
        "clone_url": project["git_http_url"],
        "ssh_url": project["git_ssh_url"],
        "private": project["visibility_level"] != 20,
    })
}

fn push(payload: &Json) -> Json {
    let login = payload["user_username"].as_str().or(payload["user_name"].as_str());
    let is_head = |commit: &&Json| commit["id"] == payload["checkout_sha"] || commit["id"] == payload["after"];
    let mut commits = payload["commits"].as_array().into_iter().flatten();
    let range = payload["project"]["web_url"].as_str().zip(payload["before"].as_str()).zip(payload["after"].as_str());
    json!({
        "compare": range.map(|((project, before), after)| format!("{project}/-/compare/{before}...{after}")),
        "sender": {"login": login, "id": payload["user_id"]},
        "pusher": {"name": login, "email": payload["user_email"]},
        "head_commit": commits.find(is_head),
    })
}

fn merge_request(payload: &Json) -> Json {
    let (request, changes) = (&payload["object_attributes"], &payload["changes"]);
    let count = |key: &str, when: &str| changes[key][when].as_array().map_or(0, Vec::len);
    let has_lost = |key: &str| count(key, "current") < count(key, "previous");
    let action = match request["action"].as_str() {
        Some("open") => Some("opened"),
        Some("reopen") => Some("reopened"),
        Some("close" | "merge") => Some("closed"),
        // It has `oldrev` only where the update brought commits.
        Some("update") if request["oldrev"].as_str().is_some_and(|old| !old.is_empty()) => Some("synchronize"),
        Some("update") if changes["draft"]["current"] == false => Some("ready_for_review"),
        Some("update") if changes["draft"]["current"] == true => Some("converted_to_draft"),
        Some("update") if has_lost("labels") => Some("unlabeled"),
        Some("update") if changes["labels"].is_object() => Some("labeled"),
        Some("update") if has_lost("assignees") => Some("unassigned"),
        Some("update") if changes["assignees"].is_object() => Some("assigned"),
        Some("update") if has_lost("reviewers") => Some("review_request_removed"),
        Some("update") if changes["reviewers"].is_object() => Some("review_requested"),
        Some("update") => Some("edited"),
        // The test button sends none.
        other => other.or(Some("opened")),
    };
    let mut changes = if changes.is_object() { changes.clone() } else { json!({}) };
    for (ours, theirs) in [("title", "title"), ("body", "description")] {
        if let Some(from) = changes[theirs].get("previous").cloned().filter(|_| !changes[ours].is_array()) {
            changes[ours] = json!({"from": from, "previous": from, "current": changes[theirs]["current"]});
        }
    }
    if let Some(from) = changes["target_branch"].get("previous").cloned() {
        changes["base"] = json!({"ref": {"from": from}});
    }
    // The payload names who acted, and has only the id of the author.
    let is_by_author = payload["user"]["id"] == request["author_id"];
    let author = if is_by_author { user(&payload["user"]) } else { json!({"login": null, "id": request["author_id"]}) };
    let mut added = json!({
        "action": action,
        "number": request["iid"],
        "sender": user(&payload["user"]),
        "changes": changes,
        "pull_request": pull(request, payload, author),
    });
    if action == Some("synchronize") {
        (added["before"], added["after"]) = (request["oldrev"].clone(), request["last_commit"]["id"].clone());
    }
    added
}

/// Of a merge request as the API lists it. `project` is the name of its target.
pub(super) fn listed_pull(request: &Json, project: &str) -> Json {
    let (mut attributes, target) = (request.clone(), json!({"path_with_namespace": project}));
    let is_own = request["source_project_id"] == request["target_project_id"];
    attributes["source"] = if is_own { target.clone() } else { json!({}) };
    (attributes["target"], attributes["url"]) = (target, request["web_url"].clone());
    attributes["last_commit"] = json!({"id": request["sha"]});
    let mut pull = pull(&attributes, request, user(&request["author"]));
    pull["base"]["sha"] = request["diff_refs"]["base_sha"].clone();
    pull
}

/// `lists` has its labels, assignees and reviewers.
fn pull(request: &Json, lists: &Json, author: Json) -> Json {
    let side = |side: &str| {
        let (id, branch) = (&request[format!("{side}_project_id")], &request[format!("{side}_branch")]);
        let mut repo = repository(&request[side], id);
        repo["fork"] = (*id != request["target_project_id"]).into();
        let label = repo["owner"]["login"].as_str().zip(branch.as_str()).map(|(owner, name)| format!("{owner}:{name}"));
        json!({"ref": branch, "label": label, "user": repo["owner"], "repo": repo})
    };
    let mut head = side("source");
    head["sha"] = request["last_commit"]["id"].clone();
    let all =
        |key: &str, each: fn(&Json) -> Json| lists[key].as_array().into_iter().flatten().map(each).collect::<Vec<_>>();
    let is_merged = request["state"] == "merged";
    // A fast-forward has neither of the first two.
    let merges = [&request["merge_commit_sha"], &request["squash_commit_sha"], &head["sha"]];
    json!({
        "id": request["id"],
        "number": request["iid"],
        "title": request["title"],
        "body": request["description"],
        "html_url": request["url"],
        "state": if request["state"] == "opened" { "open" } else { "closed" },
        "merged": is_merged,
        "merge_commit_sha": merges.into_iter().find(|sha| is_merged && sha.as_str().is_some_and(|sha| !sha.is_empty())),
        "draft": request["draft"] == true || request["work_in_progress"] == true,
        "created_at": request["created_at"],
        "updated_at": request["updated_at"],
        "user": author,
        "labels": all("labels", |label| json!({"name": label.get("title").unwrap_or(label)})),
        "assignees": all("assignees", user),
        "requested_reviewers": all("reviewers", user),
        "head": head,
        "base": side("target"),
    })
}

fn user(user: &Json) -> Json {
    json!({"login": user["username"], "id": user["id"]})
}

fn release(payload: &Json) -> Json {
    let action = match payload["action"].as_str() {
        Some("update") => "edited",
        Some("delete") => "deleted",
        _ => "published",
    };
    json!({
        "action": action,
        "release": {
            "id": payload["id"],
            "tag_name": payload["tag"],
            "target_commitish": payload["commit"]["id"],
            "created_at": payload["created_at"],
            "published_at": payload["released_at"],
            "name": payload["name"],
            "body": payload["description"],
            "html_url": payload["url"],
            "draft": false,
            "prerelease": false,
        },
    })
}
