//! GitHub, GitLab and Gitea: their webhooks coming in, and commit statuses and pull requests going out.

mod app;
mod gitlab;
mod job_token;
mod payload;
mod pull;
mod request;
mod sender;
mod status;

pub(crate) use self::{
    app::{Tokens, check_app_key},
    job_token::{RevokeJobTokens, make_job_token},
    payload::{Unreadable, read},
    pull::PullRequest,
    sender::{Sender, sign},
    status::SendStatuses,
};
