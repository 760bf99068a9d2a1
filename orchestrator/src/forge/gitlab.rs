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
        "private": project["visibility_level"] != 20,
    })
}

fn push(payload: &Json) -> Json {
    let login = payload["user_username"].as_str().or(payload["user_name"].as_str());
    let is_head = |commit: &&Json| commit["id"] == payload["checkout_sha"] || commit["id"] == payload["after"];
    let mut commits = payload["commits"].as_array().into_iter().flatten();
    json!({
        "sender": {"login": login, "id": payload["user_id"]},
        "pusher": {"name": login, "email": payload["user_email"]},
        "head_commit": commits.find(is_head),
    })
}

fn merge_request(payload: &Json) -> Json {
    let (request, changes) = (&payload["object_attributes"], &payload["changes"]);
    let count = |when: &str| changes["labels"][when].as_array().map_or(0, Vec::len);
    let action = match request["action"].as_str() {
        Some("open") => Some("opened"),
        Some("reopen") => Some("reopened"),
        Some("close" | "merge") => Some("closed"),
        // It has `oldrev` only where the update brought commits.
        Some("update") if request["oldrev"].as_str().is_some_and(|old| !old.is_empty()) => Some("synchronize"),
        Some("update") if changes["draft"]["current"] == false => Some("ready_for_review"),
        Some("update") if changes["draft"]["current"] == true => Some("converted_to_draft"),
        Some("update") if count("current") < count("previous") => Some("unlabeled"),
        Some("update") if changes["labels"].is_object() => Some("labeled"),
        Some("update") => Some("edited"),
        // The test button sends none.
        other => other.or(Some("opened")),
    };
    let side = |side: &str| repository(&request[side], &request[format!("{side}_project_id")]);
    let labels = payload["labels"].as_array().into_iter().flatten().map(|label| json!({"name": label["title"]}));
    let user = json!({"login": payload["user"]["username"], "id": payload["user"]["id"]});
    // The payload names who acted, and has only the id of the author.
    let author = if user["id"] == request["author_id"] {
        user.clone()
    } else {
        json!({"login": null, "id": request["author_id"]})
    };
    json!({
        "action": action,
        "number": request["iid"],
        "sender": user,
        "pull_request": {
            "number": request["iid"],
            "title": request["title"],
            "body": request["description"],
            "html_url": request["url"],
            "state": if request["state"] == "opened" { "open" } else { "closed" },
            "merged": request["state"] == "merged",
            "draft": request["draft"] == true || request["work_in_progress"] == true,
            "user": author,
            "labels": labels.collect::<Vec<_>>(),
            "head": {"ref": request["source_branch"], "sha": request["last_commit"]["id"], "repo": side("source")},
            "base": {"ref": request["target_branch"], "repo": side("target")},
        },
    })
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
            "tag_name": payload["tag"],
            "name": payload["name"],
            "body": payload["description"],
            "html_url": payload["url"],
            "draft": false,
            "prerelease": false,
        },
    })
}
