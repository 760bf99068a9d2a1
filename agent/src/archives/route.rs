//! Requests to the orchestrator in the name of one attempt.

use std::{io, time::Duration};

use anyhow::{Context, anyhow};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};
use towline_protocol::{Secret, api::Problem, archive::KEY_HEADER, session::Dispatch};

use crate::Shared;

pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Route<'a> {
    shared: &'a Shared,
    attempt: String,
    key: &'a Secret,
}

pub(super) enum Hitch {
    /// Another try may succeed.
    Passing(anyhow::Error),
    Refused(StatusCode, String),
    Local(io::Error),
}

impl<'a> Route<'a> {
    pub(super) fn new(shared: &'a Shared, dispatch: &'a Dispatch) -> anyhow::Result<Self> {
        let key = dispatch.attempt_key.as_ref().context("its orchestrator keeps no caches or artifacts")?;
        Ok(Self { shared, attempt: dispatch.attempt.attempt_id.to_string(), key })
    }

    pub(super) fn request(&self, method: Method, route: &[&str]) -> RequestBuilder {
        let route = [&["attempts", &self.attempt], route].concat();
        self.shared.http.request(method, &route).header(KEY_HEADER, self.key.expose())
    }

    pub(super) async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Hitch> {
        self.send(request.timeout(ANSWER_TIMEOUT)).await?.json().await.map_err(Hitch::passing)
    }

    pub(super) async fn send(&self, request: RequestBuilder) -> Result<Response, Hitch> {
        let response = request.send().await.map_err(|error| Hitch::passing(error.without_url()))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem = response.json::<Problem>().await;
        let detail = problem.map_or_else(|_| format!("the orchestrator or its proxy answers {status}"), |it| it.detail);
        let is_passing = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
        Err(if is_passing { Hitch::Passing(anyhow!(detail)) } else { Hitch::Refused(status, detail) })
    }
}

/// Tries again for `patience` after the first failure; without one, until it is dropped.
pub(super) async fn persist<T, F: Future<Output = Result<T, Hitch>>>(
    patience: Option<Duration>,
    attempt: impl Fn() -> F,
) -> anyhow::Result<T> {
    let (mut pause, mut first_failure) = (Duration::from_millis(100), None);
    loop {
        let error = match attempt().await {
            Ok(value) => return Ok(value),
            Err(Hitch::Refused(_, detail)) => return Err(anyhow!(detail)),
            Err(Hitch::Local(error)) => return Err(error).context("the agent cannot use the archive's file"),
            Err(Hitch::Passing(error)) => error,
        };
        if first_failure.is_none() {
            tracing::warn!("a transfer has failed, and is tried again: {error:#}");
        }
        let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
        if patience.is_some_and(|patience| failing_for >= patience) {
            return Err(error);
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

impl Hitch {
    pub(super) fn passing(error: impl Into<anyhow::Error>) -> Self {
        Self::Passing(error.into())
    }
}

impl From<io::Error> for Hitch {
    fn from(error: io::Error) -> Self {
        Self::Local(error)
    }
}
