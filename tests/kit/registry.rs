//! An image registry on loopback, after the OCI distribution specification. The engine trusts loopback without TLS.
//!
//! It wants the login `user` and `secret`. It serves `shell`, and `stalled`, whose layer never comes.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU32, Ordering},
};

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};
use tokio::{net::TcpListener, task::JoinHandle};

use super::json;

const MANIFEST_TYPE: &str = "application/vnd.docker.distribution.manifest.v2+json";

pub(crate) struct Registry {
    pub(crate) host: String,
    content: Arc<Content>,
    task: JoinHandle<std::io::Result<()>>,
}

struct Content {
    images: Mutex<Arc<[Image; 2]>>,
    /// So many requests for a manifest get a 503.
    outage: AtomicU32,
    last_login: Mutex<String>,
}

struct Image {
    name: &'static str,
    manifest: Vec<u8>,
    config: Vec<u8>,
    layer: Vec<u8>,
}

impl Registry {
    /// `user:secret`, as Docker's login file and Basic authentication write it.
    pub(crate) const LOGIN: &str = "dXNlcjpzZWNyZXQ=";

    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let host = listener.local_addr().unwrap().to_string();
        let content =
            Arc::new(Content { images: Mutex::new(images()), outage: AtomicU32::new(0), last_login: Mutex::default() });
        let router = Router::new().fallback(answer).with_state(content.clone());
        Self { host, content, task: tokio::spawn(axum::serve(listener, router).into_future()) }
    }

    /// Each tag gets a new image.
    pub(crate) fn move_tags(&self) {
        *self.content.images.lock().unwrap() = images();
    }

    pub(crate) fn fail(&self, requests: u32) {
        self.content.outage.store(requests, Ordering::Relaxed);
    }

    /// As `user:password`, whether it was right or not.
    pub(crate) fn last_login(&self) -> String {
        String::from_utf8(BASE64_STANDARD.decode(&*self.content.last_login.lock().unwrap()).unwrap()).unwrap()
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.task.abort();
        let _ = std::process::Command::new("docker").args(["rmi", &format!("{}/shell", self.host)]).output();
    }
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

/// Unlike any other, so that the engine has none of it.
fn images() -> Arc<[Image; 2]> {
    Arc::new(["shell", "stalled"].map(image))
}

fn image(name: &'static str) -> Image {
    let mut layer = tar::Builder::new(Vec::new());
    layer.append_path_with_name("/bin/busybox", "bin/sh").unwrap();
    layer.append_dir(uuid::Uuid::now_v7().to_string(), "/").unwrap();
    let layer = layer.into_inner().unwrap();
    let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
    let config = json!({"architecture": architecture, "os": "linux", "config": {}, "rootfs": {"type": "layers", "diff_ids": [digest(&layer)]}});
    let config = config.to_string().into_bytes();
    let part = |kind: &str, bytes: &[u8]| json!({"mediaType": kind, "size": bytes.len(), "digest": digest(bytes)});
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": MANIFEST_TYPE,
        "config": part("application/vnd.docker.container.image.v1+json", &config),
        "layers": [part("application/vnd.docker.image.rootfs.diff.tar", &layer)],
    });
    Image { name, manifest: manifest.to_string().into_bytes(), config, layer }
}

async fn answer(State(content): State<Arc<Content>>, request: Request) -> Response {
    let login = request.headers().get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.strip_prefix("Basic "));
    login.inspect(|&login| login.clone_into(&mut content.last_login.lock().unwrap()));
    let error = |code, message| axum::Json(json!({"errors": [{"code": code, "message": message}]}));
    if login != Some(Registry::LOGIN) {
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"test\"")];
        return (StatusCode::UNAUTHORIZED, challenge, error("UNAUTHORIZED", "authentication required")).into_response();
    }
    let path: Vec<_> = request.uri().path().split('/').skip(2).map(str::to_owned).collect();
    let [name, kind, reference] = &path[..] else { return StatusCode::OK.into_response() };
    if kind == "manifests"
        && content.outage.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1)).is_ok()
    {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    }
    let images = content.images.lock().unwrap().clone();
    let Some(image) = images.iter().find(|image| image.name == name) else {
        return (StatusCode::NOT_FOUND, error("MANIFEST_UNKNOWN", "manifest unknown")).into_response();
    };
    if kind == "manifests" {
        let headers = [("content-type", MANIFEST_TYPE.to_owned()), ("docker-content-digest", digest(&image.manifest))];
        (headers, image.manifest.clone()).into_response()
    } else if *reference == digest(&image.config) {
        image.config.clone().into_response()
    } else if image.name == "stalled" {
        std::future::pending().await
    } else {
        image.layer.clone().into_response()
    }
}
