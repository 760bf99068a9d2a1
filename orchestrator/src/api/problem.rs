//! Errors, as RFC 9457 problem details.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use towline_protocol::{
    api::{self, Diagnostic},
    clip, error_chain,
};

use crate::store;

/// A detail may quote the request.
const MAX_DETAIL_BYTES: usize = 4_000;

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    pub(crate) status: StatusCode,
    pub(crate) detail: String,
    errors: Vec<Diagnostic>,
    fields: Option<Box<serde_json::Map<String, serde_json::Value>>>,
}

pub(crate) type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    pub(crate) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), errors: Vec::new(), fields: None }
    }

    /// Well-formed, but not acceptable.
    pub(crate) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }

    pub(crate) fn not_found(what: &str, reference: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no {what} {reference}"))
    }

    pub(crate) fn no_database() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the database is not available; try again")
    }

    /// With these fields beside its own.
    pub(super) fn with(self, fields: &impl serde::Serialize) -> Self {
        Self { fields: serde_json::json!(fields).as_object().cloned().map(Box::new), ..self }
    }

    pub(super) fn invalid_workflow(file: &str, errors: Vec<Diagnostic>) -> Self {
        let detail = errors.iter().map(|error| error.in_file(file)).collect::<Vec<_>>().join("\n");
        Self { errors, ..Self::invalid(detail) }
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        tracing::warn!("the store failed a request: {}", error_chain(&error));
        match error {
            store::Error::Database(_) => Self::no_database(),
            store::Error::Full => Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
            store::Error::Corrupt(_) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the store failed; the orchestrator's log says how"),
        }
    }
}

impl From<towline_git::Error> for Problem {
    fn from(error: towline_git::Error) -> Self {
        match error {
            towline_git::Error::Missing(what) => Self::invalid(what),
            towline_git::Error::Failed(cause) => Self::new(StatusCode::BAD_GATEWAY, cause),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = api::Problem {
            title: self.status.canonical_reason().unwrap_or_default().to_owned(),
            status: self.status.as_u16(),
            detail: clip(&self.detail, MAX_DETAIL_BYTES),
            errors: self.errors.clone(),
        };
        let mut body = serde_json::json!(body);
        for (name, value) in self.fields.iter().flat_map(|fields| fields.iter()) {
            body[name] = value.clone();
        }
        let mut response =
            (self.status, [(header::CONTENT_TYPE, "application/problem+json")], Json(body)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        // For the dashboard to make a page of.
        response.extensions_mut().insert(self);
        response
    }
}
