//! The scripts, styles and icon, from the binary. Their address has their hash, so a browser keeps them for good.

use std::sync::LazyLock;

use axum::{http::header, response::IntoResponse};

use crate::{
    api::{
        input::Reference,
        problem::{Problem, Result},
    },
    credentials,
};

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../assets/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = assets![
    "icon.svg",
    "base.css",
    "views.css",
    "log.css",
    "conversation.css",
    "main.js",
    "ansi.js",
    "forms.js",
    "keys.js",
    "lines.js",
    "live.js",
    "morph.js",
    "outline.js",
    "page.js",
    "rows.js",
    "scroller.js",
    "search.js",
    "selection.js",
    "times.js",
    "viewer.js",
];

static VERSION: LazyLock<String> =
    LazyLock::new(|| credentials::hash(ASSETS.iter().map(|&(_, text)| text).collect::<String>())[..12].to_owned());

/// The addresses, from the dashboard's root, of those whose names end like this.
pub(super) fn addresses(ending: &str) -> impl Iterator<Item = String> {
    ASSETS.iter().filter(move |(name, _)| name.ends_with(ending)).map(|(name, _)| format!("assets/{}/{name}", *VERSION))
}

pub(super) async fn serve(Reference((version, file)): Reference<(String, String)>) -> Result<impl IntoResponse> {
    let &(name, text) =
        ASSETS.iter().find(|(name, _)| *name == file).ok_or_else(|| Problem::not_found("asset", &file))?;
    let kind = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        _ => "image/svg+xml",
    };
    let keeping = if version == *VERSION { "public, max-age=31536000, immutable" } else { "no-store" };
    Ok(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, keeping)], text))
}
