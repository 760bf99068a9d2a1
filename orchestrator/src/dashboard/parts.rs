//! The small things that pages are made of. Whatever is put into markup here is escaped by `html!`.

use std::{fmt::Display, time::Duration};

use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use towline_protocol::{Status, Timestamp, human_duration};

use crate::now;

pub(super) fn icon(name: &str) -> Markup {
    html! { svg class={ "icon " (name) } aria-hidden="true" { use href={ "#icon-" (name) } {} } }
}

/// A shape, a word and a colour.
pub(super) fn status(status: Status) -> Markup {
    state(status.as_str(), status.as_str())
}

/// For anything else that has a state, with the icon of this name.
pub(super) fn state(word: &str, shape: &str) -> Markup {
    html! { span class={ "status " (word) } { (icon(shape)) span { (sentence(word)) } } }
}

/// Where there is no room for the word, which is still read out.
pub(super) fn status_icon(status: Status) -> Markup {
    html! { (icon(status.as_str())) span.unseen { (status) ": " } }
}

/// The page's script keeps it current, and gives it the reader's local time as its title.
pub(super) fn moment(time: Timestamp) -> Markup {
    let rounded = |span: Duration| human_duration(whole_seconds(span)).split(' ').next().unwrap_or_default().to_owned();
    let text = match (time.since(now()), now().since(time)) {
        (ahead, _) if ahead.as_secs() > 0 => format!("in {}", rounded(ahead)),
        (_, age) if age.as_secs() < 60 => "just now".to_owned(),
        (_, age) => format!("{} ago", rounded(age)),
    };
    html! { time datetime=(time) data-show="relative" { (text) } }
}

/// Nothing for what has not started.
pub(super) fn took(started: Option<Timestamp>, finished: Option<Timestamp>) -> Markup {
    html! {
        @match (started, finished) {
            (Some(started), Some(finished)) => span { (human_duration(finished.since(started))) },
            (Some(started), None) => time datetime=(started) data-show="elapsed" {
                (human_duration(whole_seconds(now().since(started))))
            },
            (None, _) => {},
        }
    }
}

pub(super) fn millis(milliseconds: u64) -> String {
    human_duration(Duration::from_millis(milliseconds))
}

/// A branch or a tag by its name, and a pull request by its number.
pub(super) fn git_ref(git_ref: &str) -> Markup {
    let (shape, name) = match git_ref.splitn(3, '/').collect::<Vec<_>>()[..] {
        ["refs", "pull", rest] => ("pull", format!("#{}", rest.split('/').next().unwrap_or_default())),
        ["refs", "tags", name] => ("git-tag", name.to_owned()),
        ["refs", "heads", name] => ("branch", name.to_owned()),
        _ => ("branch", git_ref.to_owned()),
    };
    html! { span.clip title=(git_ref) { (icon(shape)) (name) } }
}

pub(super) fn commit(sha: &str) -> Markup {
    html! { span title=(sha) { (icon("commit")) code { (sha.chars().take(7).collect::<String>()) } } }
}

pub(super) fn tags(tags: &[String]) -> Markup {
    html! { span.tags { @for tag in tags { span.tag { (tag) } } } }
}

pub(super) fn command(text: impl maud::Render) -> Markup {
    html! { .command { code { (text) } button.small type="button" data-copy { "Copy" } } }
}

/// With the command that fills it.
pub(super) fn empty(title: &str, advice: &str, fill: &str) -> Markup {
    html! { .body.empty { h2 { (title) } p.quiet { (advice) } (command(fill)) } }
}

/// `tone` is `error`, `warning` or `notice`.
pub(super) fn note(tone: &str, text: &str) -> Markup {
    html! { div class={ "note " (tone) } { (icon(if tone == "error" { "failed" } else { tone })) p { (prose(text)) } } }
}

/// A message of Towline's, in which backticks stand around code.
pub(super) fn prose(text: &str) -> Markup {
    let is_paired = text.matches('`').count().is_multiple_of(2);
    html! {
        @for (place, part) in text.split(|character| is_paired && character == '`').enumerate() {
            @if place % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

/// A button that calls the API. `request` is its method and its route.
pub(super) fn action(label: &str, request: impl Display, question: Option<&str>) -> Markup {
    html! { form data-api=(request) data-confirm=[question] { button.small.danger[question.is_some()] { (label) } } }
}

/// A form that is folded away until it is wanted.
pub(super) fn drawer(title: &str, form: &Markup) -> Markup {
    html! { details.card { summary { (icon("chevron")) (title) } (form) } }
}

/// For what can be seen only once. The script fills its `data-field`s.
pub(super) fn dialog(id: &str, title: &str, body: &Markup) -> Markup {
    html! {
        dialog.card id=(id) aria-label=(title) {
            header { h2 { (title) } }
            .body { (body) form method="dialog" { button.primary { "Done" } } }
        }
    }
}

/// As one segment of a route, or one value of a query.
pub(super) fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

pub(super) fn sentence(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).collect()
}

fn whole_seconds(span: Duration) -> Duration {
    Duration::from_secs(span.as_secs().max(1))
}
