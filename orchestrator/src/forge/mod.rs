//! GitHub, GitLab and Gitea: their webhooks coming in, and commit statuses and pull requests going out.

mod app;
mod detect;
mod gitea;
mod gitlab;
mod job_token;
mod labels;
mod listing;
mod payload;
mod pull;
mod request;
mod sender;
mod status;

pub(crate) use self::{
    app::{Tokens, check_app_key},
    detect::detect,
    job_token::{RevokeJobTokens, make_job_token},
    labels::{complete_labels, tell_changes},
    listing::{newest_pulls, open_pulls, pull},
    payload::{Unreadable, occurrence, read},
    pull::PullRequest,
    sender::{Sender, sign},
    status::SendStatuses,
};
