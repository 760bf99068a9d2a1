//! The one HTTP client by which the agent reaches its orchestrator, whatever the transport.

use std::{path::Path, time::Duration};

use anyhow::{Context, ensure};
use reqwest::{Certificate, Client, Method, RequestBuilder, redirect::Policy};
use towline_protocol::{Secret, Transport};
use url::{Host, Url};

use crate::Config;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Http {
    client: Client,
    url: Url,
    token: Secret,
}

impl Http {
    pub(crate) fn new(Config { url, token, ca_file, transport, .. }: &Config) -> anyhow::Result<Self> {
        ensure!(
            token.expose().bytes().all(|byte| byte.is_ascii_graphic()),
            "the token contains a character that no token has"
        );
        let mut client = Client::builder().connect_timeout(CONNECT_TIMEOUT).redirect(Policy::none());
        if url.scheme() == "http" {
            // Loading the system's certificates takes longer than a short job.
            client = client.tls_certs_only([]);
            // A proxy would not tunnel it, and so would not pass a WebSocket on.
            if *transport == Transport::Websocket || is_loopback(url) {
                client = client.no_proxy();
            }
        } else if let Some(file) = ca_file {
            client = client.tls_certs_merge(read_certificates(file)?);
        }
        Ok(Self {
            client: client.build().context("cannot make an HTTP client")?,
            url: url.clone(),
            token: token.clone(),
        })
    }

    /// `route` is below `/api/v1`, and that below the address's own path, under which a proxy may serve it.
    pub(crate) fn request(&self, method: Method, route: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(["api", "v1"]).extend(route);
        }
        self.client.request(method, url).bearer_auth(self.token.expose())
    }
}

/// Of a file in PEM.
pub fn read_certificates(file: &Path) -> anyhow::Result<Vec<Certificate>> {
    let read = || anyhow::Ok(Certificate::from_pem_bundle(&std::fs::read(file)?)?);
    let certificates = read().with_context(|| format!("cannot read `{}`", file.display()))?;
    ensure!(!certificates.is_empty(), "`{}` has no certificate in PEM", file.display());
    Ok(certificates)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        other => other == Some(Host::Domain("localhost")),
    }
}
