//! Pulls a job's image, and shows the progress in the job's log.

use std::time::Duration;

use anyhow::{Context, bail};
use bollard::{
    Docker,
    auth::DockerCredentials,
    errors::Error,
    models::{CreateImageInfo, ImageInspect, ProgressDetail},
    query_parameters::CreateImageOptions,
};
use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout};
use towline_protocol::{human_duration, spec::ContainerSpec};

use super::engine::{Engine, explain};
use crate::journal::Journal;

/// The engine reports many times a second.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// Between the tries.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3)];
/// How the engine says that a registry has answered, and gives no such image to this login.
const REFUSALS: [&str; 9] = [
    "unauthorized",
    "denied",
    "forbidden",
    "no basic auth credentials",
    "authentication required",
    "not found",
    "manifest unknown",
    "no matching manifest",
    "invalid reference",
];

/// When an image is pulled.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum PullPolicy {
    /// For each job, unless it was built on this machine.
    #[default]
    Always,
    Missing,
    Never,
}

/// A pull that has made no progress is not tried again.
#[derive(Debug, thiserror::Error)]
#[error("it made no progress for {}", human_duration(*.0))]
struct Stalled(Duration);

pub(super) async fn ensure_image(engine: &Engine, spec: &ContainerSpec, log: &Journal) -> anyhow::Result<()> {
    let (docker, image) = (engine.docker().await?, &spec.image);
    let local = match docker.inspect_image(image).await {
        Ok(local) => Some(local),
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => None,
        Err(error) => return Err(explain(error).context(format!("cannot look for the image `{image}`"))),
    };
    match (&local, engine.pull_policy) {
        (None, PullPolicy::Never) => bail!("the engine has no image `{image}`, and the agent's --pull-policy is never"),
        (None, _) => {}
        (Some(local), PullPolicy::Always) if is_from_registry(local, image, engine.pulled.has(image)) => {}
        (Some(_), _) => return Ok(()),
    }
    let mut pauses = PAUSES.into_iter();
    let (error, is_refused) = loop {
        let Err(error) = pull(docker, spec, engine.pull_timeout, log).await else {
            if local.is_none() {
                engine.pulled.note(image);
            }
            return Ok(());
        };
        let is_refused = REFUSALS.iter().any(|sign| error.to_string().to_lowercase().replace(image, "").contains(sign));
        let Some(pause) = pauses.next().filter(|_| !is_refused && !error.is::<Stalled>()) else {
            break (error, is_refused);
        };
        log.say(&format!("The pull has failed, and is tried again: {error}")).await;
        tokio::time::sleep(pause).await;
    };
    if is_refused || local.is_none() {
        return Err(error).with_context(|| format!("cannot pull the image `{image}`"));
    }
    log.say(&format!(
        "::warning::The registry cannot be reached, so this job gets the `{image}` of an earlier pull: {error}"
    ))
    .await;
    Ok(())
}

/// In containerd's store, which gives each a descriptor, an image that was built here has a digest too.
fn is_from_registry(local: &ImageInspect, image: &str, was_pulled: bool) -> bool {
    let tagged = with_tag(image);
    let name = tagged.split_once('@').or(tagged.rsplit_once(':')).map_or(image, |(name, _)| name);
    let name = name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).map_or(name, |(name, _)| name);
    // The engine leaves the default registry out.
    let is_its =
        |digest: &String| digest.split('@').next().is_some_and(|own| name == own || name.ends_with(&format!("/{own}")));
    local.repo_digests.iter().flatten().any(is_its) && (local.descriptor.is_none() || was_pulled)
}

async fn pull(docker: &Docker, spec: &ContainerSpec, patience: Duration, log: &Journal) -> anyhow::Result<()> {
    log.say(&format!("Pulling {}", spec.image)).await;
    let options = CreateImageOptions { from_image: Some(with_tag(&spec.image)), ..Default::default() };
    let mut reports = docker.create_image(Some(options), None, credentials(docker, spec, log).await);
    let mut next_progress = Instant::now();
    let stalled = |_| Stalled(patience);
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
