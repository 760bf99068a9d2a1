//! The pull requests of GitHub and Gitea and the merge requests of GitLab, for `acme/app`, after their documentation.

use axum::{
    Json,
    http::{Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};

use super::{Value, forge_api::refuse, json};

#[derive(Default)]
pub(crate) struct Pulls {
    pub(crate) open: Vec<Pull>,
    /// The next one is opened, and its answer is a 502.
    pub(crate) loses_an_answer: bool,
    pub(crate) are_forbidden: bool,
    /// So many requests do not find their branch, as on GitLab just after a push.
    pub(crate) branch_lag: u32,
    /// The answer for number 1.
    pub(crate) first: Option<Value>,
}

#[derive(Clone, Debug)]
pub(crate) struct Pull {
    pub(crate) head: String,
    pub(crate) base: String,
    pub(crate) title: String,
    pub(crate) body: String,
    pub(crate) url: String,
}

impl Pulls {
    pub(super) fn answer(&mut self, method: &Method, uri: &Uri, fields: &Value) -> Response {
        let (route, [head, base, body, link], duplicate) = match &uri.path()[..8] {
            "/api/v3/" => ("repos/acme/app/pulls", ["head", "base", "body", "html_url"], 422),
            "/api/v1/" => ("repos/acme/app/pulls", ["head", "base", "body", "html_url"], 409),
            _ => (
                "projects/acme%2Fapp/merge_requests",
                ["source_branch", "target_branch", "description", "web_url"],
                409,
            ),
        };
        let Some(rest) = uri.path()[8..].strip_prefix(route) else { return refuse(404, "Not Found") };
        if self.are_forbidden {
            return refuse(403, "Resource not accessible by personal access token");
        }
        let shown = |pull: &Pull| json!({link: pull.url});
        if let Some(first) = self.first.as_ref().filter(|_| rest == "/1") {
            return Json(first).into_response();
        } else if method == Method::GET && uri.path().starts_with("/api/v1/") {
            let found = self.open.iter().find(|pull| rest == format!("/{}/{}", pull.base, pull.head));
            return found.map_or_else(|| refuse(404, "Not Found"), |pull| Json(shown(pull)).into_response());
        } else if method == Method::GET {
            // A filter that is not as it should be is passed over.
            let wanted = uri
                .query()
                .unwrap_or_default()
                .split('&')
                .find_map(|pair| pair.strip_prefix("head=acme:").or(pair.strip_prefix("source_branch=")));
            let found = self.open.iter().filter(|pull| wanted.is_none_or(|head| pull.head == head));
            return Json(found.map(shown).collect::<Vec<_>>()).into_response();
        }
        if let Some(less) = self.branch_lag.checked_sub(1) {
            self.branch_lag = less;
            return (StatusCode::BAD_REQUEST, Json(json!({"message": {"source_branch": ["does not exist"]}})))
                .into_response();
        }
        let text = |key: &str| fields[key].as_str().unwrap_or_default().to_owned();
        let url = format!("https://forge.test/acme/app/pull/{}", self.open.len() + 1);
        let pull = Pull { head: text(head), base: text(base), title: text("title"), body: text(body), url };
        if [&pull.head, &pull.base, &pull.title].iter().any(|field| field.is_empty()) {
            return refuse(422, "Validation Failed");
        } else if self.open.iter().any(|other| (&other.head, &other.base) == (&pull.head, &pull.base)) {
            return refuse(duplicate, "A pull request already exists");
        }
        self.open.push(pull.clone());
        let status =
            if std::mem::take(&mut self.loses_an_answer) { StatusCode::BAD_GATEWAY } else { StatusCode::CREATED };
        (status, Json(shown(&pull))).into_response()
    }
}
