//! A forge on loopback: real git and LFS over HTTP behind a token, and the APIs of `forge_api`.

use std::{
    fs,
    path::PathBuf,
    process::Stdio,
    sync::{Arc, Mutex, MutexGuard},
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use tempfile::TempDir;
use tokio::{io::AsyncWriteExt, net::TcpListener, sync::watch, task::JoinHandle};

use super::{Value, forge_api::Api, json};

pub(crate) const FORGE_TOKEN: &str = "the-token-of-the-forge";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum GitMode {
    Serve,
    /// Takes requests, and answers none until the mode changes.
    Hang,
    Down,
    /// Git's first protocol, in which only the tips of refs can be asked for.
    Old,
}

pub(crate) struct Forge {
    inner: Arc<Inner>,
    task: JoinHandle<std::io::Result<()>>,
}

struct Inner {
    url: String,
    folder: TempDir,
    mode: watch::Sender<GitMode>,
    /// Each request to git: its path, and whether it had a credential.
    git_requests: Mutex<Vec<(String, bool)>>,
    api: Mutex<Api>,
}

impl Forge {
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let inner = Arc::new(Inner {
            url: format!("http://{}", listener.local_addr().unwrap()),
            folder: tempfile::tempdir().unwrap(),
            mode: watch::Sender::new(GitMode::Serve),
            git_requests: Mutex::default(),
            api: Mutex::default(),
        });
        let router = Router::new().fallback(answer).with_state(inner.clone());
        Self { inner, task: tokio::spawn(axum::serve(listener, router).into_future()) }
    }

    pub(crate) fn url(&self) -> &str {
        &self.inner.url
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.inner.folder.path().join(name)
    }

    pub(crate) fn set_git(&self, mode: GitMode) {
        self.inner.mode.send_replace(mode);
    }

    pub(crate) fn git_requests(&self) -> Vec<(String, bool)> {
        self.inner.git_requests.lock().unwrap().clone()
    }

    pub(crate) fn api(&self) -> MutexGuard<'_, Api> {
        self.inner.api.lock().unwrap()
    }

    /// The states that the commit's checks have been given, once `count` of them have arrived. A `pending` that only
    /// says that the run has begun is left out.
    pub(crate) async fn states(&self, sha: &str, count: usize) -> Vec<String> {
        let states = || {
            self.api()
                .statuses
                .iter()
                .filter(|it| it.sha == sha && (&*it.state, &*it.description) != ("pending", "Running"))
                .map(|it| it.state.clone())
                .collect::<Vec<_>>()
        };
        super::eventually(&format!("{count} statuses have arrived"), async || {
            Some(states()).filter(|all| all.len() >= count)
        })
        .await
    }
}

impl Drop for Forge {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn answer(
    State(inner): State<Arc<Inner>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    // As nginx does.
    if headers.get_all("authorization").iter().count() > 1 {
        return StatusCode::BAD_REQUEST.into_response();
    }
    // `/moved/HOST/…` has gone to that host, and as on GitLab an address without `.git` leads to the one with it.
    let moved = uri.path().strip_prefix("/moved/").map(|place| format!("http://{place}"));
    let bare = uri.path().strip_suffix("/info/refs").filter(|repo| !repo.ends_with(".git"));
    if let Some(place) = moved.or(bare.map(|repo| format!("{repo}.git/info/refs"))) {
        return (StatusCode::MOVED_PERMANENTLY, [("location", format!("{place}?{}", uri.query().unwrap()))])
            .into_response();
    }
    let Some((repo, route)) = uri.path().split_once(".git/") else {
        return inner.api.lock().unwrap().answer(&method, &uri, &headers, &body);
    };
    let login = headers
        .get("authorization")
        .and_then(|it| BASE64_STANDARD.decode(it.to_str().ok()?.strip_prefix("Basic ")?).ok());
    inner.git_requests.lock().unwrap().push((uri.path().to_owned(), login.is_some()));
    let login = String::from_utf8(login.unwrap_or_default()).unwrap();
    let is_push = uri.to_string().ends_with("git-receive-pack");
    let permission = if is_push { "contents=write" } else { "contents" };
    let is_let_in = login.split_once(':').is_some_and(|(_, token)| inner.api.lock().unwrap().allows(token, permission));
    let mode = *inner.mode.subscribe().wait_for(|mode| *mode != GitMode::Hang).await.unwrap();
    if mode == GitMode::Down {
        StatusCode::BAD_GATEWAY.into_response()
    } else if !is_let_in && (is_push || !repo.starts_with("/public/")) {
        (StatusCode::UNAUTHORIZED, [("www-authenticate", "Basic realm=\"git\"")]).into_response()
    } else if let Some(route) = route.strip_prefix("info/lfs/objects/") {
        large_file(&inner, repo, route, &body)
    } else {
        git_backend(&inner, mode, &method, &uri, &headers, &body).await
    }
}

/// Git's own CGI program.
async fn git_backend(
    inner: &Inner,
    mode: GitMode,
    method: &Method,
    uri: &Uri,
    headers: &HeaderMap,
    body: &[u8],
) -> Response {
    let header = |name| headers.get(name).map_or("", |value| value.to_str().unwrap());
    let mut backend = tokio::process::Command::new("git");
    backend.arg("http-backend").env("GIT_PROJECT_ROOT", inner.folder.path()).envs([
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("REMOTE_USER", "tests"),
        ("REQUEST_METHOD", method.as_str()),
        ("PATH_INFO", uri.path()),
        ("QUERY_STRING", uri.query().unwrap_or_default()),
        ("CONTENT_TYPE", header("content-type")),
        ("HTTP_CONTENT_ENCODING", header("content-encoding")),
        ("GIT_PROTOCOL", if mode == GitMode::Old { "" } else { header("git-protocol") }),
    ]);
    let mut backend = backend.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let _ = backend.stdin.take().unwrap().write_all(body).await;
    let output = backend.wait_with_output().await.unwrap().stdout;
    let end = output.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
    let mut response = Response::builder();
    for (name, value) in std::str::from_utf8(&output[..end]).unwrap().lines().filter_map(|line| line.split_once(": ")) {
        response = if name == "Status" { response.status(&value[..3]) } else { response.header(name, value) };
    }
    response.body(Body::from(output[end + 4..].to_vec())).unwrap()
}

/// LFS's batch API and its basic transfer, for downloads.
fn large_file(inner: &Inner, repo: &str, route: &str, body: &[u8]) -> Response {
    if route != "batch" {
        let file = format!("{}.git/lfs/objects/{}/{}/{route}", &repo[1..], &route[..2], &route[2..4]);
        return fs::read(inner.folder.path().join(file)).map_err(|_| StatusCode::NOT_FOUND).into_response();
    }
    let mut batch: Value = serde_json::from_slice(body).unwrap();
    for object in batch["objects"].as_array_mut().unwrap() {
        let href = format!("{}{repo}.git/info/lfs/objects/{}", inner.url, object["oid"].as_str().unwrap());
        let login = format!("Basic {}", BASE64_STANDARD.encode(format!("lfs:{FORGE_TOKEN}")));
        object["actions"] = json!({"download": {"href": href, "header": {"Authorization": login}}});
    }
    ([("content-type", "application/vnd.git-lfs+json")], json!({"objects": batch["objects"]}).to_string())
        .into_response()
}
