//! Calls the orchestrator's API.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use reqwest::{
    Certificate, Method, RequestBuilder, Response, StatusCode,
    header::{CONTENT_LENGTH, WARNING},
};
use serde::{Serialize, de::DeserializeOwned};
use towline_protocol::{
    JobId, RunId, Secret,
    api::{
        CancelRun, Cancellation, CreatedToken, Job, LogPage, NewSetting, NewSignInLink, NewToken, Page, Problem, Run,
        SignInLink,
    },
    archive::{Archive, Checksum},
    error_chain,
};
use url::Url;

use crate::{arguments::Connection, failure::Failure, terminal};

/// The longest that a request asks the orchestrator to wait. Proxies commonly give up after 60 s.
pub(crate) const LONG_WAIT: Duration = Duration::from_secs(25);
/// As a list's `limit`.
pub(crate) const ALL: usize = u32::MAX as usize;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(45);
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60 * 60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SUBMIT_TRIES: u32 = 3;

#[derive(Clone)]
pub(crate) struct Client {
    http: reqwest::Client,
    url: Url,
    token: Secret,
    trusted: Vec<Certificate>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// Asking again may help.
    #[error("{0}")]
    Unavailable(String),
    #[error("{}", .0.detail)]
    Refused(Problem),
    #[error("{0}")]
    Unexpected(String),
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Client {
    pub(crate) fn connect(connection: &Connection) -> std::result::Result<Self, Failure> {
        Self::connect_as(connection, connection.token()?)
    }

    pub(crate) fn connect_as(connection: &Connection, token: Secret) -> std::result::Result<Self, Failure> {
        let trusted = connection.ca_file.as_deref().map(towline_agent::read_certificates).transpose();
        let trusted = trusted.map_err(|error| Failure::Usage(format!("{error:#}")))?.unwrap_or_default();
        Self::with_patience(connection.url.clone(), token, trusted, ANSWER_TIMEOUT)
    }

    pub(crate) fn new(url: Url, token: Secret) -> std::result::Result<Self, Failure> {
        Self::with_patience(url, token, Vec::new(), ANSWER_TIMEOUT)
    }

    /// The wait for an answer includes the sending of the request.
    pub(crate) fn for_uploads(&self) -> std::result::Result<Self, Failure> {
        Self::with_patience(self.url.clone(), self.token.clone(), self.trusted.clone(), UPLOAD_TIMEOUT)
    }

    fn with_patience(
        url: Url,
        token: Secret,
        trusted: Vec<Certificate>,
        patience: Duration,
    ) -> std::result::Result<Self, Failure> {
        let mut http = reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT).read_timeout(patience);
        if url.scheme() == "http" {
            // Loading the system's certificates takes longer than a short job.
            http = http.tls_certs_only([]);
        } else if !trusted.is_empty() {
            http = http.tls_certs_merge(trusted.clone());
        }
        if towline_agent::is_loopback(&url) {
            http = http.no_proxy();
        }
        Ok(Self { http: http.build().map_err(Failure::internal)?, url, token, trusted })
    }

    /// Tries again where no answer came. The idempotency key makes sure that this starts one run.
    pub(crate) async fn start_run<T: DeserializeOwned>(&self, route: &[&str], body: &impl Serialize) -> Result<T> {
        let key = uuid::Uuid::now_v7().to_string();
        let mut tries = 1;
        loop {
            match self.json(self.request(Method::POST, route).header("Idempotency-Key", &key).json(body)).await {
                Err(Error::Unavailable(_)) if tries < SUBMIT_TRIES => tries += 1,
                result => return result,
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    pub(crate) async fn run(&self, reference: &str) -> Result<Run> {
        self.json(self.request(Method::GET, &["runs", reference.trim_start_matches('#')])).await
    }

    /// The run, as soon as it has changed or after `wait`.
    pub(crate) async fn run_after(&self, id: RunId, revision: u64, wait: Duration) -> Result<Run> {
        let query = [("revision", revision), ("wait", wait.as_secs())];
        self.json(self.request(Method::GET, &["runs", &id.to_string()]).query(&query)).await
    }

    pub(crate) async fn cancel(&self, id: RunId, force: bool) -> Result<Cancellation<Run>> {
        self.json(self.request(Method::POST, &["runs", &id.to_string(), "cancel"]).json(&CancelRun { force })).await
    }

    pub(crate) async fn job(&self, reference: &str) -> Result<Job> {
        self.json(self.request(Method::GET, &["jobs", reference])).await
    }

    pub(crate) async fn log(&self, job: JobId, cursor: Option<&str>, wait: Duration) -> Result<LogPage> {
        let request = self.request(Method::GET, &["jobs", &job.to_string(), "log", "records"]);
        self.json(request.query(&[("cursor", cursor)]).query(&[("wait", wait.as_secs())])).await
    }

    /// Its lines are still to be read.
    pub(crate) async fn messages(&self, job: JobId, after: Option<&str>, follow: bool) -> Result<Response> {
        let request = self.request(Method::GET, &["jobs", &job.to_string(), "messages"]);
        self.open(request.query(&[("after", after)]).query(&[("follow", follow)])).await
    }

    /// The answer as it is.
    pub(crate) async fn relay(
        &self,
        method: Method,
        route: &[&str],
        query: &impl Serialize,
        body: Option<&impl Serialize>,
    ) -> Result<Vec<u8>> {
        let request = self.request(method, route).query(query);
        Ok(self.send(body.into_iter().fold(request, RequestBuilder::json)).await?.as_ref().to_vec())
    }

    pub(crate) async fn create_token(&self, token: &NewToken) -> Result<CreatedToken> {
        self.json(self.request(Method::POST, &["tokens"]).json(token)).await
    }

    pub(crate) async fn sign_in_link(&self, next: Option<String>) -> Result<Secret> {
        Ok(self.call::<SignInLink>(Method::POST, &["sign-in-links"], Some(&NewSignInLink { next })).await?.url)
    }

    /// `route` is `secrets` or `variables`.
    pub(crate) async fn set(&self, route: &str, name: &str, setting: &NewSetting) -> Result<()> {
        self.send(self.request(Method::PUT, &[route, name]).json(setting)).await.map(drop)
    }

    pub(crate) async fn unset(&self, route: &str, name: &str, repo: Option<&str>) -> Result<()> {
        self.send(self.request(Method::DELETE, &[route, name]).query(&[("repo", repo)])).await.map(drop)
    }

    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &[&str],
        body: Option<&impl Serialize>,
    ) -> Result<T> {
        let request = self.request(method, route);
        self.json(if let Some(body) = body { request.json(body) } else { request }).await
    }

    /// Its body is still to be read.
    pub(crate) async fn download(&self, route: &[&str]) -> Result<Response> {
        self.open(self.request(Method::GET, route)).await
    }

    pub(crate) async fn upload_overlay(&self, file: std::fs::File, checksum: &Checksum) -> Result<Archive> {
        let request = self.request(Method::POST, &["overlays"]).query(checksum).header(CONTENT_LENGTH, checksum.size);
        self.json(request.body(tokio::fs::File::from_std(file))).await
    }

    /// Without a body either way.
    pub(crate) async fn act(&self, method: Method, route: &[&str]) -> Result<()> {
        self.send(self.request(method, route)).await.map(drop)
    }

    /// Up to `limit` items of a list, over as many pages as that takes.
    pub(crate) async fn list<T: DeserializeOwned>(
        &self,
        route: &str,
        filter: &impl Serialize,
        limit: usize,
    ) -> Result<Page<T>> {
        let mut list = Page { items: Vec::new(), next: None };
        loop {
            let request = self.request(Method::GET, &[route]).query(filter).query(&[("cursor", &list.next)]);
            let page: Page<T> = self.json(request.query(&[("limit", limit - list.items.len())])).await?;
            list.items.extend(page.items);
            list.next = page.next;
            if list.next.is_none() || list.items.len() >= limit {
                return Ok(list);
            }
        }
    }

    fn request(&self, method: Method, route: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(["api", "v1"]).extend(route);
        }
        self.http.request(method, url).bearer_auth(self.token.expose())
    }

    async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        serde_json::from_slice(self.send(request).await?.as_ref())
            .map_err(|error| Error::Unexpected(format!("the answer from {} is not Towline's: {error}", self.url)))
    }

    async fn send(&self, request: RequestBuilder) -> Result<impl AsRef<[u8]>> {
        self.open(request).await?.bytes().await.map_err(|error| self.unreachable(&error))
    }

    pub(crate) fn unreachable(&self, error: &reqwest::Error) -> Error {
        let mut cause: &dyn std::error::Error = error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        if error.is_builder() {
            Error::Unexpected(format!("cannot make a request with this token: {}", error_chain(error)))
        } else {
            Error::Unavailable(format!("cannot reach the orchestrator at {}: {cause}", self.url))
        }
    }

    async fn open(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(|error| self.unreachable(&error))?;
        show_warnings(&response);
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = response.bytes().await.map_err(|error| self.unreachable(&error))?;
        let is_passing = matches!(status.as_u16(), 429 | 502..=504);
        Err(match serde_json::from_slice::<Problem>(&body) {
            Ok(problem) if is_passing => Error::Unavailable(problem.detail),
            Ok(problem) if status.is_client_error() => Error::Refused(problem),
            Ok(problem) => Error::Unexpected(problem.detail),
            Err(_) if is_passing => Error::Unavailable(format!("{} answers {status}", self.url)),
            Err(_) => Error::Unexpected(format!("{} answers {status}; is that the orchestrator's address?", self.url)),
        })
    }
}

/// Each once, although a list has several pages.
fn show_warnings(response: &Response) {
    static LAST: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let warnings = response.headers().get_all(WARNING).iter().filter_map(|it| it.to_str().ok()?.split('"').nth(1));
    let warnings: Vec<_> = warnings.map(str::to_owned).collect();
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    if !warnings.is_empty() && *last != warnings {
        warnings.iter().for_each(|warning| terminal::aside(&format!("warning: {warning}")));
        *last = warnings;
    }
}

impl Error {
    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused(problem) if problem.status == StatusCode::NOT_FOUND)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(problem) => Self::Usage(problem.detail),
            other => Self::internal(other),
        }
    }
}
