//! Who is looking at a page and from where, and what all pages have around them.

use axum::{
    http::{HeaderMap, Uri},
    response::Html,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use towline_protocol::Role;

use super::{assets, parts::icon};
use crate::{
    api::{Caller, auth::cookie},
    now,
};

const SECTIONS: [(&str, &str, Role); 5] = [
    ("Runs", "", Role::Viewer),
    ("Agents", "agents", Role::Viewer),
    ("Repositories", "repos", Role::Viewer),
    ("Secrets", "secrets", Role::Operator),
    ("Tokens", "tokens", Role::Admin),
];

pub(super) type Page = Html<String>;

#[derive(Clone)]
pub(super) struct Visit {
    pub(super) caller: Option<Caller>,
    uri: Uri,
    theme: Option<&'static str>,
}

pub(super) struct Frame<'a> {
    title: &'a str,
    /// Its name among the tabs at the top.
    section: &'a str,
    /// The query of its socket, where it has one.
    live: Option<String>,
}

impl<'a> Frame<'a> {
    pub(super) fn new(title: &'a str, section: &'a str) -> Self {
        Self { title, section, live: None }
    }

    /// It follows what `subject` names; without one, all that lists show.
    pub(super) fn live(self, subject: impl Into<String>) -> Self {
        Self { live: Some(subject.into()), ..self }
    }
}

impl Visit {
    pub(super) fn new(caller: Option<Caller>, headers: &HeaderMap, uri: Uri) -> Self {
        let theme = ["light", "dark"].into_iter().find(|&theme| cookie(headers, "towline_theme") == Some(theme));
        Self { caller, uri, theme }
    }

    pub(super) fn may(&self, role: Role) -> bool {
        self.caller.as_ref().is_some_and(|caller| caller.role.includes(role))
    }

    /// `path` is from the dashboard's root. The link is relative, and so right below any prefix.
    pub(super) fn link(&self, path: impl std::fmt::Display) -> String {
        match self.uri.path().matches('/').count() {
            ..=1 => format!("./{path}"),
            slashes => format!("{}{path}", "../".repeat(slashes - 1)),
        }
    }

    pub(super) fn link_with(&self, path: &str, query: &[(&str, Option<&str>)]) -> String {
        let pairs = query.iter().filter_map(|&(name, value)| Some((name, value?)));
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        self.link(if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") })
    }

    /// To the other pages of a list, with the same filters.
    pub(super) fn pager(&self, next: Option<&str>) -> Markup {
        let query: Vec<_> = url::form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes()).collect();
        let link = |cursor| {
            let kept = query.iter().filter(|(name, _)| name != "cursor").map(|(name, value)| (&**name, Some(&**value)));
            self.link_with(
                self.uri.path().trim_start_matches('/'),
                &kept.chain([("cursor", cursor)]).collect::<Vec<_>>(),
            )
        };
        html! {
            nav.pager aria-label="Pages" {
                @if query.iter().any(|(name, _)| name == "cursor") { a.button href=(link(None)) { "First page" } }
                @if next.is_some() { a.button href=(link(next)) { "Next page" } }
            }
        }
    }

    pub(super) fn page(&self, frame: Frame<'_>, body: &Markup) -> Page {
        let csrf = self.caller.as_ref().and_then(Caller::csrf_token);
        let assets = |ending| assets::addresses(ending).map(|address| self.link(address));
        let page = html! {
            (DOCTYPE)
            html lang="en" data-theme=[self.theme] {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (frame.title) " · Towline" }
                    @for address in assets(".svg") { link rel="icon" href=(address); }
                    @for address in assets(".css") { link rel="stylesheet" href=(address); }
                    @for address in assets(".js") { link rel="modulepreload" href=(address); }
                    @for address in assets("main.js") { script type="module" src=(address) {} }
                }
                body data-live=[frame.live] data-csrf=[&csrf] data-now=(now().millis()) {
                    (PreEscaped(include_str!("../../assets/icons.html")))
                    a.skip href="#content" { "Skip to the content" }
                    (self.bar(frame.section, csrf.as_deref()))
                    main #content tabindex="-1" { (body) }
                    .toasts {
                        #offline.note.warning role="status" hidden {
                            (icon("recovering")) p { "The orchestrator is away. This page goes on when it is back." }
                        }
                        #problem.note.error role="alert" hidden {
                            (icon("failed")) p {} button.small #dismiss { "Dismiss" }
                        }
                    }
                }
            }
        };
        Html(page.into_string())
    }

    fn bar(&self, section: &str, csrf: Option<&str>) -> Markup {
        html! {
            header.bar {
                a.brand href=(self.link("")) {
                    @for address in assets::addresses(".svg") {
                        img src=(self.link(address)) alt="" width="22" height="22";
                    }
                    "Towline"
                }
                @if self.caller.is_some() {
                    nav.tabs aria-label="Sections" {
                        @for (name, path, _) in SECTIONS.into_iter().filter(|&(.., role)| self.may(role)) {
                            a href=(self.link(path)) aria-current=[(name == section).then_some("page")] { (name) }
                        }
                    }
                }
                #account.account data-fresh {
                    @if let Some(Caller { name, role, .. }) = &self.caller {
                        span.clip.wide-only { (name) @if name != role.as_str() { " · " (role) } }
                    }
                    button.plain #theme aria-label="Switch between light and dark" title="Light or dark" {
                        (icon("theme"))
                    }
                    @if let Some(csrf) = csrf {
                        form method="post" action=(self.link("sign-out")) {
                            button.plain name="csrf" value=(csrf) { "Sign out" }
                        }
                    }
                }
            }
        }
    }
}
