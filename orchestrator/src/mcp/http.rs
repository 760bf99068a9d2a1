//! `/mcp`: the streamable HTTP transport, without sessions, so that a restart breaks none.

use std::sync::Arc;

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::Response,
};
use futures_util::future::BoxFuture;
use rmcp::transport::streamable_http_server::{
    StreamableHttpServerConfig, StreamableHttpService, session::never::NeverSessionManager,
};
use tower::ServiceExt;
use towline_protocol::{Role, api};
use url::form_urlencoded;

use super::{Api, Call, tools::Tools};
use crate::{
    Shared,
    api::{
        App, Caller,
        input::MAX_BODY_BYTES,
        problem::{Problem, Result},
    },
};

const MAX_ANSWER_BYTES: usize = 32 << 20;

/// The API's routes, without a socket between.
struct OwnApi(Router);

pub(crate) fn router(shared: &Arc<Shared>, api: Router) -> Router<Arc<Shared>> {
    let api: Arc<dyn Api> = Arc::new(OwnApi(api));
    // No list of hosts is needed against DNS rebinding: a page in a browser has no token.
    let config = StreamableHttpServerConfig::default()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .disable_allowed_hosts()
        .with_max_request_body_bytes(MAX_BODY_BYTES)
        .with_cancellation_token(shared.shutdown.child_token());
    let sessions = Arc::new(NeverSessionManager::default());
    let service = StreamableHttpService::new(move || Ok(Tools::new(api.clone())), sessions, config);
    Router::new()
        .route_service("/mcp", service)
        .route_layer(middleware::from_fn_with_state(shared.clone(), require_token))
}

async fn require_token(State(shared): App, request: Request, next: Next) -> Result<Response> {
    let caller = Caller::of(&shared, request.headers()).await?;
    if caller.session.is_some() {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "send `Authorization: Bearer TOKEN`"));
    }
    crate::listener::sign_in(&request);
    caller.require(Role::Viewer)?;
    Ok(next.run(request).await)
}

impl Api for OwnApi {
    fn call(
        &self,
        Call { method, route, query, body, authorization }: Call,
    ) -> BoxFuture<'_, std::result::Result<Vec<u8>, String>> {
        Box::pin(async move {
            let encode = |segment: &String| form_urlencoded::byte_serialize(segment.as_bytes()).collect::<String>();
            let path = route.iter().map(encode).collect::<Vec<_>>().join("/");
            let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
            let request = Request::builder().method(method).uri(format!("/api/v1/{path}?{query}"));
            let request = authorization.into_iter().fold(request, |it, value| it.header(header::AUTHORIZATION, value));
            let request = request.body(body.map_or_else(Body::empty, |body| body.to_string().into()));
            // A change must be finished although its caller has left.
            let answer = tokio::spawn(self.0.clone().oneshot(request.map_err(|error| error.to_string())?));
            let Ok(response) = answer.await.map_err(|error| error.to_string())?;
            let status = response.status();
            let body = to_bytes(response.into_body(), MAX_ANSWER_BYTES).await.map_err(|error| error.to_string())?;
            if status.is_success() {
                return Ok(body.into());
            }
            Err(serde_json::from_slice::<api::Problem>(&body).map_or_else(|_| status.to_string(), |it| it.detail))
        })
    }
}
