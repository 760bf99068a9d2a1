//! Signs in as a browser does.

use reqwest::{Client, ClientBuilder, redirect::Policy};

pub(crate) fn client_builder() -> ClientBuilder {
    #[allow(deprecated, reason = "the provider of the binary")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder().tls_certs_only([]).no_proxy()
}

/// It follows no redirect.
pub(crate) fn plain_client() -> Client {
    client_builder().redirect(Policy::none()).pool_max_idle_per_host(0).build().unwrap()
}

/// The cookie that the link gives.
pub(crate) async fn follow_link(link: &str) -> Option<String> {
    let response = plain_client().get(link.trim()).send().await.unwrap();
    Some(response.headers().get("set-cookie")?.to_str().unwrap().split(';').next()?.to_owned())
}
