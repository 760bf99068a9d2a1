//! Signing in by a link or a token, and out.

use axum::{
    Extension,
    body::Bytes,
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{IntoResponse, Redirect, Response},
};
use maud::html;
use towline_protocol::Role;

use super::{
    frame::{Frame, Visit},
    parts::{command, note, sentence},
};
use crate::{
    Shared,
    api::{
        App, Caller,
        auth::cookie_name,
        problem::{Problem, Result},
        tokens::is_own_page,
    },
    credentials, now,
    store::SESSION_LIFE,
};

pub(super) async fn page(State(shared): App, method: Method, headers: HeaderMap, uri: Uri) -> Result<Response> {
    let [code, next] = ["code", "next"].map(|name| field(uri.query().unwrap_or_default().as_bytes(), name));
    let (visit, next) = (Visit::new(None, &headers, uri), next.unwrap_or_default());
    // What only asks whether a link works must not use it up.
    let code = code.filter(|_| method == Method::GET);
    if let Some(code) = &code
        && let Some((token_hash, next)) = shared.store.redeem_link(code, now()).await?
    {
        return enter(&shared, &visit, &headers, token_hash, &next).await;
    }
    if Caller::of(&shared, &headers).await.is_ok_and(|caller| caller.session.is_some()) {
        return Ok(open(&visit, &next).into_response());
    }
    let refusal =
        code.map(|_| Problem::new(StatusCode::UNAUTHORIZED, "that link has been used, or is older than ten minutes"));
    Ok(form(&visit, &next, refusal))
}

pub(super) async fn with_token(State(shared): App, headers: HeaderMap, uri: Uri, body: Bytes) -> Result<Response> {
    // Or another site could sign its visitors in as somebody else.
    check_origin(&shared, &headers)?;
    let [token, next] = ["token", "next"].map(|name| field(&body, name).unwrap_or_default());
    enter(&shared, &Visit::new(None, &headers, uri), &headers, credentials::hash(token.trim()), &next).await
}

pub(super) async fn sign_out(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response> {
    if let Some(caller @ Caller { session: Some(session), .. }) = &visit.caller {
        caller.check_csrf(field(&body, "csrf").unwrap_or_default().as_bytes())?;
        shared.store.close_session(&credentials::hash(session.expose())).await?;
    }
    Ok(([(header::SET_COOKIE, cookie(&shared, &headers, "", 0))], Redirect::to(&visit.link("sign-in"))).into_response())
}

/// That the request is from one of the dashboard's own pages, or from no browser.
pub(super) fn check_origin(shared: &Shared, headers: &HeaderMap) -> Result<()> {
    let Some(origin) = headers.get(header::ORIGIN).map(|origin| origin.to_str().unwrap_or_default()) else {
        return Ok(());
    };
    let host = origin.split_once("://").map(|(_, host)| host);
    let is_own = [host_asked_for(headers), text(headers, "host")].into_iter().flatten().any(|own| Some(own) == host)
        || format!("{}/", shared.public_url).starts_with(&format!("{origin}/")) && host.is_some();
    let detail = || format!("this comes from another site; behind a proxy, --public-url must begin with {origin}");
    if is_own { Ok(()) } else { Err(Problem::new(StatusCode::FORBIDDEN, detail())) }
}

async fn enter(
    shared: &Shared,
    visit: &Visit,
    headers: &HeaderMap,
    token_hash: String,
    next: &str,
) -> Result<Response> {
    match Caller::of_token(shared, token_hash.clone()).await.and_then(|caller| caller.require(Role::Viewer)) {
        Ok(()) => {
            if let Ok(Caller { session: Some(earlier), .. }) = Caller::of(shared, headers).await {
                shared.store.close_session(&credentials::hash(earlier.expose())).await?;
            }
            let session = shared.store.open_session(&token_hash, None, now()).await?;
            let cookie = cookie(shared, headers, session.expose(), SESSION_LIFE.as_secs());
            Ok(([(header::SET_COOKIE, cookie)], open(visit, next)).into_response())
        }
        Err(refusal) => Ok(form(visit, next, Some(refusal))),
    }
}

fn open(visit: &Visit, next: &str) -> Redirect {
    Redirect::to(&visit.link(if is_own_page(next) { &next[1..] } else { "" }))
}

/// Without a `Path`, a browser keeps it for the folder that it came from: the dashboard's, below any prefix. `Lax`
/// lets a link from a forge arrive signed in.
fn cookie(shared: &Shared, headers: &HeaderMap, value: &str, seconds: u64) -> String {
    let is_public_and_secure = |host| format!("{}/", shared.public_url).starts_with(&format!("https://{host}/"));
    let is_secure = text(headers, "x-forwarded-proto") == Some("https")
        || text(headers, "origin").is_some_and(|origin| origin.starts_with("https:"))
        || host_asked_for(headers).is_some_and(is_public_and_secure);
    let secure = if is_secure { "; Secure" } else { "" };
    format!("{}={value}; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}", cookie_name(shared))
}

fn form(visit: &Visit, next: &str, refusal: Option<Problem>) -> Response {
    let body = html! {
        .stack.narrow {
            @if let Some(refusal) = &refusal { (note("error", &sentence(&refusal.detail))) }
            .card {
                form.body.fields method="post" action=(visit.link("sign-in")) {
                    h1 { "Sign in" }
                    input type="hidden" name="next" value=(next);
                    label {
                        "Token" input name="token" type="password" required autofocus autocomplete="current-password";
                    }
                    button.primary { "Sign in" }
                }
            }
            .card {
                .body {
                    p.quiet { "Or get a link that signs you in, wherever the command line has a token:" }
                    (command("towline dashboard"))
                }
            }
        }
    };
    (refusal.map_or(StatusCode::OK, |refusal| refusal.status), visit.page(Frame::new("Sign in", ""), &body))
        .into_response()
}

fn host_asked_for(headers: &HeaderMap) -> Option<&str> {
    text(headers, "x-forwarded-host").or_else(|| text(headers, "host"))
}

/// Its first value, where proxies have made a list of it.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()?.split(',').next().map(str::trim)
}

fn field(form: &[u8], name: &str) -> Option<String> {
    url::form_urlencoded::parse(form).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}
