//! Version 1 of GitHub's cache service, on the sandbox's loopback. Its threads speak HTTP, and the job's own thread
//! does what needs the agent.

mod http;
mod routes;
mod upload;

use std::{
    fs::File,
    io,
    net::{Ipv4Addr, TcpListener},
    path::PathBuf,
    sync::{Arc, mpsc::SyncSender},
    thread,
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::json;
use towline_protocol::{
    archive::{Archive, CacheQuery, NewArchive, Upload},
    runner::Execution,
};

use self::routes::Routes;
use crate::inbox::Notices;

/// Each serves one request at a time. The toolkit sends four pieces at once.
const THREADS: usize = 8;

pub(crate) struct CacheService {
    url: String,
    pub(crate) token: String,
}

/// What a request needs of the job's thread, with the way back.
pub(crate) enum Call {
    Find(CacheQuery, Reply<Option<Archive>>),
    /// Only the entry that would keep the first key from being saved.
    FindOwn(CacheQuery, Reply<Option<Archive>>),
    Fetch(Archive, Reply<File>),
    /// The file is taken.
    Store(NewArchive, PathBuf, Reply<Upload>),
}

type Reply<T> = SyncSender<Result<T, String>>;

impl CacheService {
    /// It runs until the runner exits.
    pub(crate) fn start(execution: &Execution, notices: Notices) -> io::Result<Self> {
        let listener = Arc::new(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?);
        let service = Self { url: format!("http://{}/", listener.local_addr()?), token: new_token(execution)? };
        let routes = Arc::new(Routes::new(execution, &service, notices));
        for _ in 0..THREADS {
            let (listener, routes) = (listener.clone(), routes.clone());
            thread::Builder::new().spawn(move || {
                while let Ok((stream, _)) = listener.accept() {
                    // Its client has gone, or speaks no HTTP.
                    let _ = http::serve(&stream, |request| routes.answer(request));
                }
            })?;
        }
        Ok(service)
    }

    pub(crate) fn variables(&self) -> [(String, String); 2] {
        [("ACTIONS_CACHE_URL".to_owned(), self.url.clone()), ("ACTIONS_RUNTIME_TOKEN".to_owned(), self.token.clone())]
    }
}

/// In the shape of a JWT, since Docker's actions read their rights from it. Only its random end makes it a secret.
fn new_token(execution: &Execution) -> io::Result<String> {
    let scope = execution.contexts.get("github").map(|github| &github["ref"]);
    let rights = json!([{"Scope": scope, "Permission": if execution.is_trusted { 3 } else { 1 }}]);
    let parts = [json!({"typ": "JWT", "alg": "HS256"}), json!({"ac": rights.to_string()})];
    let [header, claims] = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    Ok(format!("{header}.{claims}.{}", random()?))
}

fn random() -> io::Result<String> {
    Ok(towline_archive::cipher::new_key()?.expose().to_owned())
}
