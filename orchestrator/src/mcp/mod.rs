//! Towline as a server of the Model Context Protocol. Each tool is a call of the API with its caller's token, so
//! it can do what that token can.

mod http;
mod inputs;
mod tools;

use std::{io, sync::Arc};

use axum::http::{HeaderValue, Method};
use futures_util::future::BoxFuture;
use rmcp::ServiceExt;
use serde_json::Value as Json;

pub(crate) use self::http::router;
use self::tools::Tools;

pub struct Call {
    pub method: Method,
    /// The segments below `/api/v1`, not yet encoded.
    pub route: Vec<String>,
    pub query: Vec<(String, String)>,
    pub body: Option<Json>,
    /// Of a request to `/mcp`.
    authorization: Option<HeaderValue>,
}

pub trait Api: Send + Sync + 'static {
    /// The answer's body, or else the problem's detail.
    fn call(&self, call: Call) -> BoxFuture<'_, Result<Vec<u8>, String>>;
}

/// On standard input and output, until the client closes those.
pub async fn serve_stdio(api: impl Api) -> io::Result<()> {
    let service = Tools::new(Arc::new(api)).serve(rmcp::transport::stdio()).await.map_err(io::Error::other)?;
    service.waiting().await.map(drop).map_err(io::Error::other)
}
