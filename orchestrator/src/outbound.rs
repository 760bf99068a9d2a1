//! Requests to other servers, and what their answers mean for the next one.

use std::{sync::OnceLock, time::Duration};

use reqwest::{Client, Method, RequestBuilder, StatusCode, header::HeaderMap, redirect::Policy};
use towline_protocol::{Timestamp, error_chain, one_line};

use crate::now;

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_BODY_BYTES: usize = 256 * 1024;
const MAX_QUOTE_BYTES: usize = 300;
/// What GitHub asks for where it names no time.
const DEFAULT_PAUSE: Duration = Duration::from_secs(60);
const MAX_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);

/// Made when first needed, and apart for plain HTTP, since loading the system's certificates is slow and may fail.
#[derive(Default)]
pub(crate) struct Outbound {
    plain: OnceLock<Result<Client, String>>,
    secure: OnceLock<Result<Client, String>>,
}

pub(crate) struct Reply {
    pub(crate) body: Vec<u8>,
    /// The rate limit is used up until then.
    pub(crate) pause: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub(crate) struct Setback {
    pub(crate) cause: String,
    pub(crate) status: Option<StatusCode>,
    /// No request may be sent before.
    pub(crate) pause: Option<Timestamp>,
}

impl Outbound {
    pub(crate) fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, Setback> {
        let is_secure = !url.starts_with("http:");
        let client = if is_secure { &self.secure } else { &self.plain }.get_or_init(|| {
            // A header with a token must not follow to another host, nor a POST turn into a GET that succeeds.
            let redirects = Policy::custom(|next| {
                let is_same_host = next.previous().iter().all(|earlier| earlier.origin() == next.url().origin());
                let follows = is_same_host && next.previous().len() < 5 && matches!(next.status().as_u16(), 307 | 308);
                if follows { next.follow() } else { next.stop() }
            });
            let builder = Client::builder().timeout(TIMEOUT).redirect(redirects);
            let builder = builder.user_agent(concat!("Towline/", env!("CARGO_PKG_VERSION")));
            if is_secure { builder } else { builder.tls_certs_only([]) }.build().map_err(|error| error_chain(&error))
        });
        Ok(client.as_ref().map_err(String::clone)?.request(method, url))
    }
}

impl Setback {
    /// The request itself is at fault, and would be again.
    pub(crate) fn is_final(&self) -> bool {
        self.pause.is_none() && self.status.is_some_and(|status| matches!(status.as_u16(), 400 | 413 | 422))
    }
}

impl From<String> for Setback {
    fn from(cause: String) -> Self {
        Self { cause, status: None, pause: None }
    }
}

pub(crate) async fn send(request: RequestBuilder) -> Result<Reply, Setback> {
    send_for(request, MAX_BODY_BYTES).await
}

/// The body is cut soon after `max_bytes`.
pub(crate) async fn send_for(request: RequestBuilder, max_bytes: usize) -> Result<Reply, Setback> {
    let broken = |error: reqwest::Error| one_line(&error_chain(&error.without_url()), MAX_QUOTE_BYTES);
    let (mut response, mut body) = (request.send().await.map_err(broken)?, Vec::new());
    while body.len() < max_bytes
        && let Some(chunk) = response.chunk().await.map_err(broken)?
    {
        body.extend(chunk);
    }
    let (status, asked) = (response.status(), pause_asked(response.headers(), now()));
    if status.is_success() {
        return Ok(Reply { body, pause: asked });
    }
    let quote = one_line(&String::from_utf8_lossy(&body), MAX_QUOTE_BYTES);
    let is_limited =
        status == StatusCode::TOO_MANY_REQUESTS || (status == StatusCode::FORBIDDEN && quote.contains("rate limit"));
    let pause = asked.or(is_limited.then(|| now() + DEFAULT_PAUSE));
    Err(Setback { cause: format!("the answer was {status}: {quote}"), status: Some(status), pause })
}

/// By `Retry-After`, or by the headers of GitHub's and GitLab's limits.
fn pause_asked(headers: &HeaderMap, now: Timestamp) -> Option<Timestamp> {
    let header = |name: &str| headers.get(name)?.to_str().ok().map(str::trim);
    let retry_after = header("retry-after").and_then(|text| match text.parse() {
        Ok(seconds) => Some(now + Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(text).ok().map(Timestamp::from),
    });
    let reset = |prefix: &str| {
        let seconds = header(&format!("{prefix}-reset"))?.parse().ok()?;
        (header(&format!("{prefix}-remaining"))? == "0").then(|| Timestamp::default() + Duration::from_secs(seconds))
    };
    retry_after.or_else(|| reset("x-ratelimit")).or_else(|| reset("ratelimit")).map(|time| time.min(now + MAX_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_asking_for_a_pause_is_heard() {
        let seconds = |headers: &[(&'static str, &str)]| {
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            pause_asked(&headers, Timestamp::from_millis(100_000)).map(|time| time.millis() / 1_000)
        };
        assert_eq!(seconds(&[("retry-after", "7")]), Some(107));
        assert_eq!(seconds(&[("retry-after", "Thu, 01 Jan 1970 00:03:00 GMT")]), Some(180));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "160")]), Some(160));
        assert_eq!(seconds(&[("ratelimit-remaining", "0"), ("ratelimit-reset", "170")]), Some(170));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "1"), ("x-ratelimit-reset", "160")]), None);
        assert_eq!(seconds(&[("retry-after", "18446744073709551615")]), Some(86_500));
    }
}
