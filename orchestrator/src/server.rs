//! What all routes have in common, those of the API and those of the dashboard.

use std::sync::Arc;

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    http::{HeaderValue, Method, StatusCode, Uri},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
};

use crate::{
    Shared,
    api::{self, App, input::MAX_BODY_BYTES, problem::Problem},
    dashboard, launcher,
    listener::rates,
    mcp,
};

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    // A log is anybody's text, which a browser must not take for a page.
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Unless it `is_lasting`, its one client is in the same process and needs only the API.
pub(crate) fn router(shared: Arc<Shared>, api: api::Routers, is_lasting: bool) -> Router {
    let mut routes = api.guard(&shared);
    if is_lasting {
        let mcp = mcp::router(&shared, routes.clone().with_state(shared.clone()));
        routes = routes.merge(mcp).merge(launcher::router(&shared)).merge(dashboard::router(&shared));
    }
    let routes = routes
        .fallback(async |uri: Uri| Problem::new(StatusCode::NOT_FOUND, format!("there is no route {}", uri.path())))
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} does not take {method}", uri.path()))
        })
        .with_state(shared.clone());
    // A router of its own, so that these come before a route is chosen, and each is made once and not for every route.
    Router::new()
        .fallback_service(routes)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn(api::warnings::collect))
        .layer(middleware::from_fn_with_state(shared.clone(), finish_changes))
        .layer(middleware::from_fn_with_state(shared.clone(), refuse_without_database))
        .layer(middleware::from_fn_with_state(shared.clone(), rates::limit))
        .layer(middleware::from_fn_with_state(shared.clone(), dashboard::dress_problems))
        .layer(middleware::map_response(add_headers))
        .layer(middleware::from_fn_with_state(shared, strip_prefix))
}

/// For a proxy that passes the path of the public address on. One that takes it off needs nothing: links are relative.
async fn strip_prefix(State(shared): App, mut request: Request, next: Next) -> Response {
    let prefix = shared.public_url.splitn(4, '/').nth(3).filter(|prefix| !prefix.is_empty());
    let whole = request.uri().path_and_query().map_or("", |it| it.as_str());
    match prefix.and_then(|prefix| whole.strip_prefix('/')?.strip_prefix(prefix)) {
        Some("") => return Redirect::to(&format!("{whole}/")).into_response(),
        Some(rest) if rest.starts_with('/') => *request.uri_mut() = rest.parse().unwrap_or_default(),
        _ => {}
    }
    next.run(request).await
}

/// At once, where each request would otherwise wait for a connection that does not come.
async fn refuse_without_database(State(shared): App, request: Request, next: Next) -> Response {
    let needs_none =
        ["/healthz", "/assets/", launcher::PREFIX].iter().any(|path| request.uri().path().starts_with(path));
    if shared.cluster.is_cut_off() && !needs_none {
        Problem::no_database().into_response()
    } else {
        next.run(request).await
    }
}

/// A handler is dropped when its client hangs up. A change must not be: between its commit and its notices,
/// that would leave watchers and agents untold.
async fn finish_changes(State(shared): App, request: Request, next: Next) -> Response {
    if request.method().is_safe() {
        return next.run(request).await;
    }
    let failed = |_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request's handler failed").into_response();
    shared.tasks.spawn(next.run(request)).await.unwrap_or_else(failed)
}

async fn add_headers(mut response: Response) -> Response {
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
