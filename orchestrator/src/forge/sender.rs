//! Who has sent a webhook, by its headers, and whether they know the secret.

use axum::http::HeaderMap;
use ring::hmac;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use towline_protocol::{DeliverySource, Secret};

use super::payload::form_field;
use crate::credentials;

/// A source, its header for its event, and that for its delivery's id.
type Source = (DeliverySource, &'static str, &'static str);

const GITLAB: Source = (DeliverySource::Gitlab, "x-gitlab-event", "x-gitlab-event-uuid");
const GENERIC: Source = (DeliverySource::Generic, "x-towline-event", "x-towline-delivery");
/// Gitea also sends GitHub's headers, so it comes first.
const SOURCES: [Source; 5] = [
    (DeliverySource::Gitea, "x-forgejo-event", "x-forgejo-delivery"),
    (DeliverySource::Gitea, "x-gitea-event", "x-gitea-delivery"),
    GITLAB,
    (DeliverySource::Github, "x-github-event", "x-github-delivery"),
    GENERIC,
];
const SIGNATURES: [&str; 4] =
    ["x-towline-signature-256", "x-hub-signature-256", "x-forgejo-signature", "x-gitea-signature"];

pub(crate) struct Sender {
    pub(crate) source: DeliverySource,
    pub(super) event: Option<String>,
    /// The hash of its own id for this delivery, which it keeps when it sends that again.
    pub(crate) delivery: Option<String>,
    proof: Proof,
}

enum Proof {
    /// An HMAC-SHA256 of the body.
    Signature(Vec<u8>),
    /// GitLab sends the secret itself.
    Token(Vec<u8>),
}

impl Sender {
    /// `None` where nothing proves anything.
    pub(crate) fn of(headers: &HeaderMap) -> Option<Self> {
        let text = |name: &str| {
            Some(String::from_utf8_lossy(headers.get(name)?.as_bytes()).trim().to_owned()).filter(|it| !it.is_empty())
        };
        let token = headers.get("x-gitlab-token");
        let proof = match SIGNATURES.into_iter().find_map(text) {
            Some(signature) => {
                Proof::Signature(hex::decode(signature.trim_start_matches("sha256=")).unwrap_or_default())
            }
            None => Proof::Token(token?.as_bytes().to_vec()),
        };
        let unnamed = if token.is_some() { GITLAB } else { GENERIC };
        let (source, event, delivery) =
            SOURCES.into_iter().find(|(_, event, _)| text(event).is_some()).unwrap_or(unnamed);
        let delivery = text("idempotency-key").or_else(|| text(delivery)).map(credentials::hash);
        Some(Self { source, event: text(event), delivery, proof })
    }

    /// In constant time.
    pub(crate) fn knows(&self, secret: &Secret, body: &[u8]) -> bool {
        match &self.proof {
            Proof::Signature(signature) => {
                // Of a form, Gitea signs only the field.
                let signs = |text: &[u8]| hmac::verify(&key(secret), text, signature).is_ok();
                signs(body) || form_field(body).is_some_and(|field| signs(field.as_bytes()))
            }
            // Their hashes, so that not even its length shows.
            Proof::Token(token) => Sha256::digest(token)[..].ct_eq(&Sha256::digest(secret.expose())).into(),
        }
    }
}

/// As GitHub signs.
pub(crate) fn sign(secret: &Secret, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(hmac::sign(&key(secret), body)))
}

fn key(secret: &Secret) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_githubs_documentation_is_signed_alike() {
        let signature = sign(&Secret::new("It's a Secret to Everybody"), b"Hello, World!");
        assert_eq!(signature, "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17");
    }
}
