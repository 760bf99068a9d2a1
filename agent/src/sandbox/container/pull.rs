//! Pulls an image that the engine lacks, and shows the progress in the job's log.

use std::time::Duration;

use anyhow::{Context, anyhow};
use bollard::{
    Docker,
    auth::DockerCredentials,
    errors::Error,
    models::{CreateImageInfo, ProgressDetail},
    query_parameters::CreateImageOptions,
};
use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout};
use towline_protocol::{human_duration, spec::ContainerSpec};

use super::engine::explain;
use crate::journal::Journal;

/// The engine reports many times a second.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn ensure_image(
    docker: &Docker,
    spec: &ContainerSpec,
    patience: Duration,
    log: &Journal,
) -> anyhow::Result<()> {
    let image = &spec.image;
    match docker.inspect_image(image).await {
        Ok(_) => Ok(()),
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => {
            pull(docker, spec, patience, log).await.with_context(|| format!("cannot pull the image `{image}`"))
        }
        Err(error) => Err(explain(error).context(format!("cannot look for the image `{image}`"))),
    }
}

async fn pull(docker: &Docker, spec: &ContainerSpec, patience: Duration, log: &Journal) -> anyhow::Result<()> {
    log.say(&format!("Pulling {}", spec.image)).await;
    let options = CreateImageOptions { from_image: Some(with_tag(&spec.image)), ..Default::default() };
    let mut reports = docker.create_image(Some(options), None, credentials(docker, spec, log).await);
    let mut next_progress = Instant::now();
    let stalled = |_| anyhow!("it made no progress for {}", human_duration(patience));
    while let Some(report) = timeout(patience, reports.next()).await.map_err(stalled)? {
        let CreateImageInfo { id, status, progress_detail, .. } = report.map_err(explain)?;
        let mut line = [id, status].into_iter().flatten().collect::<Vec<_>>().join(": ");
        if let Some(ProgressDetail { current: Some(current), total }) = progress_detail {
            if Instant::now() < next_progress {
                continue;
            }
            next_progress = Instant::now() + PROGRESS_INTERVAL;
            if let Some(total) = total.filter(|&total| total > 0) {
                line += &format!(" {:.1} of {:.1} MB", current as f64 / 1e6, total as f64 / 1e6);
            }
        }
        log.say(&line).await;
    }
    Ok(())
}

/// The job's own, else what `docker login` stored for the agent's user, which the engine does not read.
async fn credentials(docker: &Docker, spec: &ContainerSpec, log: &Journal) -> Option<DockerCredentials> {
    let registry = match registry_of(&spec.image) {
        Some(registry) => Some(registry.to_owned()),
        None => docker.info().await.ok().and_then(|info| info.index_server_address),
    };
    let login = match &spec.credentials {
        Some(login) => DockerCredential::UsernamePassword(login.username.clone(), login.password.expose().to_owned()),
        None => {
            let registry = registry.clone()?;
            match tokio::task::spawn_blocking(move || docker_credential::get_credential(&registry)).await.ok()? {
                Ok(login) => login,
                // The helper's own output stays out of the job's log: it is the agent's.
                Err(
                    CredentialRetrievalError::HelperCommunicationError
                    | CredentialRetrievalError::CredentialDecodingError,
                ) => {
                    log.say("The agent's Docker login cannot be read; pulling without it").await;
                    return None;
                }
                Err(_) => return None,
            }
        }
    };
    let base = DockerCredentials { serveraddress: registry, ..Default::default() };
    Some(match login {
        DockerCredential::IdentityToken(token) => DockerCredentials { identitytoken: Some(token), ..base },
        DockerCredential::UsernamePassword(username, password) => {
            DockerCredentials { username: Some(username), password: Some(password), ..base }
        }
    })
}

/// Without a tag the engine would pull every tag that there is.
fn with_tag(image: &str) -> String {
    let name = image.rsplit('/').next().unwrap_or(image);
    if name.contains([':', '@']) { image.to_owned() } else { format!("{image}:latest") }
}

/// `None` for an image of the engine's default registry.
fn registry_of(image: &str) -> Option<&str> {
    image.split_once('/').map(|(first, _)| first).filter(|first| first.contains(['.', ':']) || *first == "localhost")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_not_taken_for_a_tag_nor_an_owner_for_a_registry() {
        assert_eq!(with_tag("example.test:5000/tools"), "example.test:5000/tools:latest");
        assert_eq!(with_tag("tools@sha256:00"), "tools@sha256:00");
        assert_eq!(registry_of("example.test:5000/team/tools:1"), Some("example.test:5000"));
        assert_eq!(registry_of("team/tools"), None);
        assert_eq!(registry_of("tools:1.2"), None);
    }
}
