//! The address and the headers of a request to a forge's API.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder};
use towline_protocol::{Forge, Secret};

use crate::{
    outbound::{Outbound, Setback},
    repo::Site,
};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

impl Site {
    /// Of the project.
    pub(super) fn url(&self) -> String {
        match self.forge {
            Forge::Gitlab => format!("{}/projects/{}", self.api_url, segment(&self.project)),
            _ => format!("{}/repos/{}", self.api_url, segment(&self.project).replace("%2F", "/")),
        }
    }

    /// To a route below the project's.
    pub(super) fn request(
        &self,
        outbound: &Outbound,
        method: Method,
        route: &str,
        token: &Secret,
    ) -> Result<RequestBuilder, Setback> {
        self.request_to(outbound, method, &format!("{}/{route}", self.url()), token)
    }

    pub(super) fn request_to(
        &self,
        outbound: &Outbound,
        method: Method,
        url: &str,
        token: &Secret,
    ) -> Result<RequestBuilder, Setback> {
        Ok(match self.forge {
            Forge::Github => github_request(outbound, method, url, token)?,
            Forge::Gitea => outbound.request(method, url)?.header("Authorization", format!("token {}", token.expose())),
            Forge::Gitlab => outbound.request(method, url)?.header("PRIVATE-TOKEN", token.expose()),
        })
    }
}

pub(super) fn github_request(
    outbound: &Outbound,
    method: Method,
    url: &str,
    token: &Secret,
) -> Result<RequestBuilder, Setback> {
    let request = outbound.request(method, url)?.bearer_auth(token.expose());
    Ok(request.header("Accept", "application/vnd.github+json").header("X-GitHub-Api-Version", "2022-11-28"))
}

pub(super) fn segment(text: &str) -> String {
    utf8_percent_encode(text, SEGMENT).to_string()
}
