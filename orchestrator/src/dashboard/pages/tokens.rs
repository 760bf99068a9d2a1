//! Tokens.

use axum::{Extension, extract::State};
use maud::html;
use towline_protocol::TokenId;

use crate::{
    api::{
        App,
        input::{Paging, Query},
        problem::Result,
    },
    dashboard::{
        frame::{Frame, Page, Visit},
        parts::{action, command, dialog, drawer, moment},
    },
};

const CUT_OFF: &str = "Its agents and browsers are cut off at once, this one too if it signed in with it.";
const ROLES: [(&str, &str); 4] = [
    ("viewer", "reads runs and logs"),
    ("operator", "also starts, approves and cancels runs"),
    ("admin", "also manages repositories, secrets and tokens"),
    ("agent", "only connects as an agent"),
];

pub(in crate::dashboard) async fn tokens(
    State(shared): App,
    Extension(visit): Extension<Visit>,
    Query(paging): Query<Paging<TokenId>>,
) -> Result<Page> {
    let tokens = shared.store.tokens(paging.cursor.unwrap_or(uuid::Uuid::max().into()), paging.rows_to_read()).await?;
    let page = paging.page(tokens, |token| token.id);
    let body = html! {
        .heading { div { h1 { "Tokens" } } }
        #tokens.stack data-fresh {
            .card {
                table.records {
                    thead { tr { @for name in ["Name", "Role", "Made", ""] { th { (name) } } } }
                    tbody {
                        @for token in &page.items {
                            tr.quiet[token.revoked_at.is_some()] id={ "token-" (token.id) } {
                                td { .titled { strong { (token.name) } code.quiet { (token.id) } } }
                                td data-name="Role" { span.tag { (token.role) } }
                                td.quiet data-name="Made" { (moment(token.created_at)) }
                                td.end {
                                    @match token.revoked_at {
                                        Some(time) => span { "Revoked " (moment(time)) },
                                        None => .actions {
                                            (action("Revoke", format!("DELETE tokens/{}", token.id),
                                                Some(&format!("Revoke {}? {CUT_OFF}", token.name))))
                                        },
                                    }
                                }
                            }
                        }
                    }
                }
            }
            (visit.pager(page.next.as_deref()))
        }
        (drawer("Make a token", &html! {
            form.body.fields data-api="POST tokens" data-reveal="token" autocomplete="off" {
                label { "Name" input name="name" required; }
                label {
                    "Role" select name="role" {
                        @for (role, may) in ROLES { option value=(role) { (role) ": " (may) } }
                    }
                }
                button.primary { "Make the token" }
            }
        }))
        (dialog("token", "The new token",
            &html! { p { "It is shown only now." } (command(html! { span data-field="token" {} })) }))
    };
    Ok(visit.page(Frame::new("Tokens", "Tokens"), &body))
}
