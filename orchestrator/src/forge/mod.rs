//! GitHub, GitLab and Gitea: their webhooks coming in, and commit statuses going out.

mod app;
mod gitlab;
mod payload;
mod sender;
mod status;

pub(crate) use self::{
    app::{Tokens, check_app_key},
    payload::{Unreadable, read},
    sender::{Sender, sign},
    status::SendStatuses,
};
