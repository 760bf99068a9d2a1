//! The dashboard: pages that are rendered here, and a socket that keeps them current. Its changes go through the API.

mod assets;
mod badge;
mod drawings;
mod frame;
mod live;
mod log_ends;
mod markdown;
mod nesting;
mod pages;
mod parts;
mod sign_in;
mod tail;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use maud::html;
use towline_protocol::Role;

use self::frame::{Frame, Visit};
pub(crate) use self::log_ends::LogEnds;
use crate::{
    Shared,
    api::{App, Caller, problem::Problem},
};

pub(crate) fn router(shared: &Arc<Shared>) -> Router<Arc<Shared>> {
    let only = |role: Role, pages: Router<Arc<Shared>>| {
        pages.route_layer(middleware::from_fn_with_state((shared.clone(), role), require))
    };
    let viewer = Router::new()
        .route("/", get(pages::runs))
        .route("/runs", get(pages::runs))
        .route("/runs/{id}", get(pages::run))
        .route("/jobs/{id}", get(pages::job))
        .route("/agents", get(pages::agents))
        .route("/repos", get(pages::repos))
        .route("/repos/{*name}", get(pages::repo))
        .route("/sign-out", post(sign_in::sign_out));
    let operator = Router::new()
        .route("/start", get(pages::start))
        .route("/task", get(pages::task))
        .route("/secrets", get(pages::secrets));
    Router::new()
        .merge(only(Role::Viewer, viewer))
        .merge(only(Role::Operator, operator))
        .merge(only(Role::Admin, Router::new().route("/tokens", get(pages::tokens))))
        // These look at their callers themselves.
        .route("/live", get(live::connect))
        .route("/badges/{*name}", get(badge::badge))
        .route("/sign-in", get(sign_in::page).post(sign_in::with_token))
        .route("/assets/{version}/{file}", get(assets::serve))
}

/// Shows a browser a page where a program gets a problem's JSON.
pub(crate) async fn dress_problems(State(shared): App, request: Request, next: Next) -> Response {
    let accepts = request.headers().get(header::ACCEPT).and_then(|value| value.to_str().ok());
    if !accepts.is_some_and(|kinds| kinds.contains("text/html")) || request.uri().path().starts_with("/api/") {
        return next.run(request).await;
    }
    let (headers, uri) = (request.headers().clone(), request.uri().clone());
    let response = next.run(request).await;
    let Some(Problem { status, detail, .. }) = response.extensions().get() else { return response };
    let visit = Visit::new(Caller::of(&shared, &headers).await.ok(), &headers, uri);
    let title = status.canonical_reason().unwrap_or_default();
    let body = html! {
        .card.narrow {
            .body.empty {
                h1 { (title) }
                p.quiet { (parts::sentence(detail)) } a.button href=(visit.link("")) { "Back to the runs" }
            }
        }
    };
    (*status, visit.page(Frame::new(title, ""), &body)).into_response()
}

async fn require(State((shared, needed)): State<(Arc<Shared>, Role)>, mut request: Request, next: Next) -> Response {
    let caller = Caller::of(&shared, request.headers()).await;
    let visit = Visit::new(caller.as_ref().ok().cloned(), request.headers(), request.uri().clone());
    match caller.and_then(|caller| caller.require(needed)) {
        Ok(()) => {
            crate::listener::sign_in(&request);
            request.extensions_mut().insert(visit);
            next.run(request).await
        }
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            let here = request.uri().path_and_query().filter(|_| request.method().is_safe()).map(|it| it.as_str());
            Redirect::to(&visit.link_with("sign-in", &[("next", here.filter(|&here| here != "/"))])).into_response()
        }
        Err(problem) => problem.into_response(),
    }
}
