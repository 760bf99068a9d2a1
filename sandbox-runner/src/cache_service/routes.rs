//! The cache service's requests, as the toolkit sends them.

use std::{
    collections::HashMap,
    io::Read,
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc::sync_channel},
};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use sha2::{Digest, Sha256};
use towline_protocol::{
    archive::{Archive, CacheQuery, MAX_ARCHIVE_BYTES, NewArchive, Upload},
    human_size,
    runner::Execution,
};

use super::{
    CacheService, Call, Reply,
    http::{Request, Response},
    random,
    upload::PendingUpload,
};
use crate::inbox::{Notice, Notices};

const MAX_JSON_BYTES: u64 = 64 * 1024;
const MAX_OPEN_UPLOADS: usize = 64;
const MAX_FOUND: usize = 10_000;

pub(super) struct Routes {
    url: String,
    /// Compared as a hash, so that the time of a comparison tells nothing.
    authorization: [u8; 32],
    root: PathBuf,
    is_trusted: bool,
    notices: Notices,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By the random name in its address, since a download comes without the token.
    found: HashMap<String, Archive>,
    uploads: HashMap<u64, Arc<PendingUpload>>,
    last_upload: u64,
}

/// A status, and the message that the toolkit shows.
struct Refusal(u16, String);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reservation {
    key: String,
    version: String,
    cache_size: Option<u64>,
}

#[derive(Deserialize)]
struct Commit {
    size: u64,
}

impl Routes {
    pub(super) fn new(execution: &Execution, service: &CacheService, notices: Notices) -> Self {
        Self {
            url: service.url.clone(),
            authorization: Sha256::digest(format!("Bearer {}", service.token)).into(),
            root: execution.root.clone(),
            is_trusted: execution.is_trusted,
            notices,
            state: Mutex::default(),
        }
    }

    pub(super) fn answer(&self, request: Request<'_>) -> Response {
        let has_token = request.header("authorization").is_some_and(|it| *Sha256::digest(it) == self.authorization);
        let parts: Vec<_> = request.path.split('/').filter(|part| !part.is_empty()).collect();
        let result = match (request.method, &parts[..]) {
            ("GET", ["downloads", name]) => self.download(name),
            _ if !has_token => Err(Refusal(401, "the request lacks this job's ACTIONS_RUNTIME_TOKEN".to_owned())),
            ("GET", ["_apis", "artifactcache", "cache"]) => self.find(&request),
            // Only to list other entries in a debug log.
            ("GET", ["_apis", "artifactcache", "caches"]) => Ok(Response::Json(200, json!({"totalCount": 0}))),
            ("POST", ["_apis", "artifactcache", "caches"]) => json_of(request).and_then(|it| self.reserve(it)),
            ("PATCH", ["_apis", "artifactcache", "caches", id]) => self.write(id, request),
            ("POST", ["_apis", "artifactcache", "caches", id]) => json_of(request).and_then(|it| self.commit(id, &it)),
            _ => Err(Refusal(404, "Towline serves only version 1 of the cache service here".to_owned())),
        };
        result.unwrap_or_else(|Refusal(status, message)| Response::Json(status, json!({"message": message})))
    }

    fn find(&self, request: &Request<'_>) -> Result<Response, Refusal> {
        let [keys, version] = ["keys", "version"].map(|name| request.parameter(name).unwrap_or_default());
        let query = query_of(&version, keys.split(','))?;
        let Some(archive) = self.call(|reply| Call::Find(query, reply))? else { return Ok(Response::Empty) };
        let (name, mut state) = (random().map_err(bad)?, self.state());
        let entry = json!({"cacheKey": archive.name, "archiveLocation": format!("{}downloads/{name}", self.url)});
        if state.found.len() == MAX_FOUND {
            state.found.clear();
        }
        state.found.insert(name, archive);
        Ok(Response::Json(200, entry))
    }

    fn download(&self, name: &str) -> Result<Response, Refusal> {
        let archive = self.state().found.get(name).cloned().ok_or_else(|| unknown("download"))?;
        self.call(|reply| Call::Fetch(archive, reply)).map(Response::File)
    }

    fn reserve(&self, Reservation { key, version, cache_size }: Reservation) -> Result<Response, Refusal> {
        let query = query_of(&version, [&*key])?;
        check_size(cache_size.unwrap_or_default())?;
        if !self.is_trusted {
            return Err(Refusal(403, "no cache is saved from a fork or a working tree".to_owned()));
        } else if self.call(|reply| Call::FindOwn(query.clone(), reply))?.is_some() {
            return Err(taken(&key));
        }
        let mut state = self.state();
        if state.uploads.len() == MAX_OPEN_UPLOADS {
            return Err(Refusal(429, format!("a job saves at most {MAX_OPEN_UPLOADS} caches at once")));
        }
        state.last_upload += 1;
        let id = state.last_upload;
        let upload = PendingUpload::create(query, self.root.join(format!("cache-upload-{id}"))).map_err(bad)?;
        state.uploads.insert(id, upload.into());
        Ok(Response::Json(201, json!({"cacheId": id})))
    }

    fn write(&self, id: &str, request: Request<'_>) -> Result<Response, Refusal> {
        let upload = id.parse().ok().and_then(|id| self.state().uploads.get(&id).cloned());
        let upload = upload.ok_or_else(|| unknown("upload"))?;
        let range = request.header("content-range").and_then(range_of);
        let range = range.ok_or_else(|| bad("a piece needs a Content-Range such as `bytes 0-99/*`"))?;
        check_size(range.end)?;
        upload.write(range, request.body).map(|()| Response::Empty).map_err(bad)
    }

    fn commit(&self, id: &str, commit: &Commit) -> Result<Response, Refusal> {
        let upload = id.parse().ok().and_then(|id| self.state().uploads.remove(&id));
        let upload = upload.ok_or_else(|| unknown("upload"))?;
        let key = &upload.query.keys[0];
        let new = NewArchive {
            cache_version: Some(upload.query.version.clone()),
            overwrite: false,
            ..NewArchive::artifact(key.clone(), upload.checksum(commit.size).map_err(bad)?)
        };
        match self.call(|reply| Call::Store(new, upload.file.clone(), reply))? {
            Upload::Taken => Err(taken(key)),
            _ => Ok(Response::Empty),
        }
    }

    /// The agent has tried again by itself, so a failure has a status at which the toolkit does not.
    fn call<T>(&self, call: impl FnOnce(Reply<T>) -> Call) -> Result<T, Refusal> {
        let (reply, answer) = sync_channel(1);
        self.notices.send(Notice::Cache(call(reply)));
        answer.recv().unwrap_or_else(|_| Err("the job has ended".to_owned())).map_err(|cause| Refusal(424, cause))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn query_of<'k>(version: &str, keys: impl IntoIterator<Item = &'k str>) -> Result<CacheQuery, Refusal> {
    // Its archives are of another kind than those of the built-in action, and must never be taken for one.
    let query =
        CacheQuery { version: format!("toolkit-{version}"), keys: keys.into_iter().map(str::to_owned).collect() };
    query.check().map(|()| query).map_err(bad)
}

fn json_of<T: DeserializeOwned>(request: Request<'_>) -> Result<T, Refusal> {
    serde_json::from_reader(request.body.take(MAX_JSON_BYTES)).map_err(bad)
}

fn range_of(header: &str) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes ")?.split('/').next()?.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).filter(|range| !range.is_empty())
}

fn check_size(size: u64) -> Result<(), Refusal> {
    let refusal = || bad(format!("a cache has at most {}", human_size(MAX_ARCHIVE_BYTES)));
    (size <= MAX_ARCHIVE_BYTES).then_some(()).ok_or_else(refusal)
}

fn bad(cause: impl ToString) -> Refusal {
    Refusal(400, cause.to_string())
}

fn unknown(what: &str) -> Refusal {
    Refusal(404, format!("there is no such {what}"))
}

fn taken(key: &str) -> Refusal {
    Refusal(409, format!("the cache {key} is there already"))
}
