//! Reads the parts of a request, and answers a bad one with a problem that names the cause.

use std::{collections::BTreeMap, fmt::Display, str::FromStr};

use axum::{
    body::Bytes,
    extract::{self, FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use towline_protocol::{
    api::Page,
    input::{decode, json_depth},
    spec::check_name,
};
use utoipa::IntoParams;

use super::{
    problem::{Problem, Result},
    warnings,
};

/// Holds the largest workflow as a JSON string.
pub(crate) const MAX_BODY_BYTES: usize = 2 * 1024 * 1024;
/// Holds a payload of the greatest depth. What is stored is read again from within other JSON.
const MAX_DEPTH: usize = 80;
const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 500;

/// A JSON body, whatever its `Content-Type` says. No body is `{}`.
pub(crate) struct Body<T>(pub(crate) T);
/// Likewise, of a request that people write. A field that it does not have gets a warning.
pub(crate) struct Written<T>(pub(crate) T);
pub(crate) struct Query<T>(pub(crate) T);
/// The `{id}` of a route, or a tuple where it has several.
pub(crate) struct Reference<T = String>(pub(crate) T);

/// Which part of a list is asked for.
#[derive(Deserialize)]
pub(crate) struct Paging<C> {
    pub(crate) cursor: Option<C>,
    limit: Option<usize>,
}

/// [`Paging`], as the API's description has it.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only its description is used")]
pub(super) struct PageParams {
    /// The last page's `next`.
    cursor: Option<String>,
    /// 50 by default, and at most 500.
    limit: Option<usize>,
}

/// For a field that is stored and shown in tables.
pub(crate) fn check_text(field: &str, value: Option<&str>) -> Result<()> {
    value.map_or(Ok(()), check_name).map_err(|fault| Problem::invalid(format!("`{field}` {fault}")))
}

/// A field of a query that is written as text.
pub(super) fn parsed<T: FromStr<Err: Display>>(field: &str, text: Option<&str>) -> Result<Option<T>> {
    text.map(str::parse)
        .transpose()
        .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("`{field}`: {error}")))
}

pub(super) fn limit_of(asked: Option<usize>) -> usize {
    asked.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LIMIT)
}

impl<C: ToString> Paging<C> {
    /// One more than is shown, to learn whether there is a next page.
    pub(crate) fn rows_to_read(&self) -> usize {
        limit_of(self.limit) + 1
    }

    pub(crate) fn page<T>(&self, mut items: Vec<T>, cursor_of: impl Fn(&T) -> C) -> Page<T> {
        let has_more = items.len() == self.rows_to_read();
        items.truncate(self.rows_to_read() - 1);
        Page { next: items.last().filter(|_| has_more).map(|last| cursor_of(last).to_string()), items }
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        parse(&read(request, state).await?).map(Self)
    }
}

impl<T: DeserializeOwned + Serialize, S: Send + Sync> FromRequest<S> for Written<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let bytes = read(request, state).await?;
        let (body, given) =
            (parse::<T>(&bytes)?, parse::<BTreeMap<String, Option<IgnoredAny>>>(&bytes).unwrap_or_default());
        let understood = serde_json::json!(body);
        for (field, _) in given.iter().filter(|(field, value)| value.is_some() && understood.get(field).is_none()) {
            warnings::warn(format!("this route has no field `{field}`, so it is passed over"));
        }
        Ok(Self(body))
    }
}

async fn read<S: Send + Sync>(request: Request, state: &S) -> Result<Bytes> {
    let bytes = Bytes::from_request(request, state).await.map_err(|rejection| match rejection.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => Problem::new(
            status,
            format!("the body is larger than its route takes, which for most is {MAX_BODY_BYTES} bytes"),
        ),
        status => Problem::new(status, rejection.body_text()),
    })?;
    // As Windows saves a file.
    let bytes = if bytes.starts_with(b"{\"") { bytes } else { decode(&bytes).map_or(bytes, Bytes::from) };
    if json_depth(&bytes) > MAX_DEPTH {
        return Err(Problem::invalid(format!("the body is nested more than {MAX_DEPTH} levels deep")));
    }
    Ok(bytes)
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    axum::Json::from_bytes(if bytes.is_empty() { b"{}" } else { bytes })
        .map(|axum::Json(body)| body)
        .map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        warnings::note_query::<T>();
        // An empty value is no value, as when a script's variable is unset.
        let has_value = |pair: &&str| pair.split_once('=').is_none_or(|(_, value)| !value.is_empty());
        let given: Vec<_> = parts.uri.query().unwrap_or_default().split('&').filter(has_value).collect();
        extract::Query::try_from_uri(&format!("/?{}", given.join("&")).parse().unwrap_or_default())
            .map(|query| Self(query.0))
            .map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))
    }
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Reference<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        extract::Path::from_request_parts(parts, state)
            .await
            .map(|path| Self(path.0))
            .map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))
    }
}
