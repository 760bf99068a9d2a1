//! The Docker engine, and this agent's containers in it.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use bollard::{
    Docker,
    errors::Error,
    models::{
        ContainerCreateBody, ContainerState, ContainerSummaryStateEnum, HealthConfig, HostConfig, HostConfigLogConfig,
        Mount, MountType,
    },
    query_parameters::{CreateContainerOptions, ListContainersOptions, RemoveContainerOptions, RemoveImageOptions},
};
use futures_util::StreamExt;
use tokio::{sync::OnceCell, time::timeout};
use towline_protocol::{AttemptId, error_chain, runner};

use super::{
    PullPolicy, outside,
    pulled::Pulled,
    runtime::{self, Runtime},
};
use crate::{
    data::Data,
    sandbox::{
        SandboxConfig,
        work_folder::{WorkFolder, WorkFolders},
    },
};

/// Where a container sees its work folder.
pub(super) const ROOT: &str = "/towline";
const AGENT_LABEL: &str = "towline.agent";
const ATTEMPT_LABEL: &str = "towline.attempt";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const KILL_TIMEOUT: Duration = Duration::from_secs(10);
const REMOVE_TIMEOUT: Duration = Duration::from_secs(60);
const WIPE_TIMEOUT: Duration = Duration::from_secs(600);

/// Connects at its first use, so an agent without container jobs needs no engine.
pub(in crate::sandbox) struct Engine {
    pub(super) pull_timeout: Duration,
    pub(super) pull_policy: PullPolicy,
    pub(super) pulled: Pulled,
    has_selinux: OnceCell<bool>,
    pub(super) keep_failed: bool,
    pub(super) end_with_agent: bool,
    tag: String,
    data: PathBuf,
    /// The data folder as the engine sees it.
    data_for_engine: OnceCell<PathBuf>,
    docker: OnceCell<Docker>,
    runtime: OnceCell<Runtime>,
}

impl Engine {
    pub(in crate::sandbox) fn new(config: &SandboxConfig, pull_policy: PullPolicy, data: &Data) -> Self {
        Self {
            pull_timeout: config.pull_timeout,
            pull_policy,
            pulled: Pulled::new(data.root.join("images")),
            has_selinux: OnceCell::new(),
            keep_failed: config.keep_failed_containers,
            end_with_agent: config.end_with_agent,
            tag: data.tag(),
            data: data.root.clone(),
            data_for_engine: OnceCell::new_with(config.engine_data_path.clone()),
            docker: OnceCell::new(),
            runtime: OnceCell::new(),
        }
    }

    /// Removes this agent's containers, and returns the attempts of those that are kept on purpose.
    pub(in crate::sandbox) async fn sweep(
        &self,
        folders: &WorkFolders,
        spared: &[AttemptId],
    ) -> anyhow::Result<Vec<AttemptId>> {
        let mut kept = Vec::new();
        if !runtime::was_ever_installed(&self.data) {
            return Ok(kept);
        }
        let filters = HashMap::from([("label".to_owned(), vec![format!("{AGENT_LABEL}={}", self.tag)])]);
        let options = ListContainersOptions { all: true, filters: Some(filters), ..Default::default() };
        for container in self.docker().await?.list_containers(Some(options)).await.map_err(explain)? {
            let attempt = container.labels.as_ref().and_then(|labels| labels.get(ATTEMPT_LABEL)?.parse().ok());
            let (Some(attempt), Some(id), Some(image)) = (attempt, container.id, container.image_id) else { continue };
            if spared.contains(&attempt)
                || (self.keep_failed && container.state == Some(ContainerSummaryStateEnum::EXITED))
            {
                kept.push(attempt);
            } else if let Err(error) = self.remove_with_folder(&id, &image, &folders.of(attempt)).await {
                tracing::warn!("cannot remove what is left of attempt {attempt}: {error:#}");
            }
        }
        Ok(kept)
    }

    pub(super) async fn docker(&self) -> anyhow::Result<&Docker> {
        self.docker.get_or_try_init(connect).await
    }

    /// A container of `image` that runs this binary with `arguments`, whatever the image would run.
    pub(super) async fn container(
        &self,
        image: &str,
        folder: &WorkFolder,
        arguments: &[&str],
    ) -> anyhow::Result<ContainerCreateBody> {
        let install = || runtime::install(self.data.clone());
        let runtime =
            self.runtime.get_or_try_init(install).await.context("cannot prepare the runner for containers")?;
        let docker = self.docker().await?;
        self.data_for_engine.get_or_try_init(|| outside::path_of(docker, &self.data)).await?;
        let labels = [(AGENT_LABEL, self.tag.clone()), (ATTEMPT_LABEL, folder.attempt.to_string())];
        Ok(ContainerCreateBody {
            image: Some(image.to_owned()),
            entrypoint: Some(runtime.command.clone()),
            cmd: Some(arguments.iter().map(|&argument| argument.to_owned()).collect()),
            labels: Some(labels.into_iter().map(|(label, value)| (label.to_owned(), value)).collect()),
            healthcheck: Some(HealthConfig { test: Some(vec!["NONE".to_owned()]), ..Default::default() }),
            host_config: Some(HostConfig {
                mounts: Some(vec![
                    self.mount(&runtime.folder, runtime::MOUNT, true),
                    self.mount(&folder.root(), ROOT, false),
                ]),
                // The output is in the journal. The engine would keep a second copy, without a bound.
                log_config: Some(HostConfigLogConfig { typ: Some("none".to_owned()), config: None }),
                init: Some(false),
                ..Default::default()
            }),
            ..Default::default()
        })
    }

    /// Those that no container has.
    pub(in crate::sandbox) async fn remove_pulled_images(&self) {
        for image in self.pulled.all() {
            let Ok(docker) = self.docker().await else { return };
            match docker.remove_image(&image, None::<RemoveImageOptions>, None).await {
                Ok(_) | Err(Error::DockerResponseServerError { status_code: 404, .. }) => self.pulled.forget(&image),
                Err(_) => {}
            }
        }
    }

    pub(super) async fn create(&self, name: &str, mut body: ContainerCreateBody) -> anyhow::Result<()> {
        let has_selinux = async {
            let options = self.docker().await?.info().await.map_err(explain)?.security_options.unwrap_or_default();
            anyhow::Ok(options.iter().any(|option| option.contains("selinux")))
        };
        if self.has_selinux.get_or_try_init(|| has_selinux).await.is_ok_and(|has| *has) {
            relabel(body.host_config.get_or_insert_default());
        }
        let options = CreateContainerOptions { name: Some(name.to_owned()), ..Default::default() };
        match self.docker().await?.create_container(Some(options), body).await {
            Ok(_) => Ok(()),
            Err(Error::DockerResponseServerError { message, .. })
                if message.contains("bind source path does not exist") =>
            {
                Err(anyhow!(message).context(
                    "the engine cannot see the agent's data folder; \
                     if the agent is itself in a container, give the folder's outside path as --docker-data-path",
                ))
            }
            Err(error) => Err(explain(error)),
        }
    }

    /// Ends the container if it still runs, and returns its state.
    pub(super) async fn kill(&self, name: &str) -> anyhow::Result<ContainerState> {
        let docker = &self.docker().await?.clone().with_timeout(KILL_TIMEOUT);
        // It fails where the container has ended already.
        let _ = docker.kill_container(name, None).await;
        let _ = timeout(KILL_TIMEOUT, wait(docker, name)).await;
        Ok(docker.inspect_container(name, None).await.map_err(explain)?.state.unwrap_or_default())
    }

    pub(super) async fn remove_with_folder(&self, name: &str, image: &str, folder: &WorkFolder) -> anyhow::Result<()> {
        self.remove(name).await?;
        if folder.remove().await.is_ok() {
            return Ok(());
        }
        // The files are another user's and the agent is not root. In a container it can be.
        let wiper = format!("towline-wipe-{}", folder.attempt);
        let body = self.container(image, folder, &[runner::WIPE_SUBCOMMAND, ROOT]).await?;
        let wiped = async {
            self.create(
                &wiper,
                ContainerCreateBody { user: Some("0:0".to_owned()), network_disabled: Some(true), ..body },
            )
            .await?;
            let docker = self.docker().await?;
            docker.start_container(&wiper, None).await.map_err(explain)?;
            anyhow::Ok(timeout(WIPE_TIMEOUT, wait(docker, &wiper)).await?)
        };
        let wiped = wiped.await;
        self.remove(&wiper).await?;
        wiped?;
        folder.remove().await
    }

    pub(super) async fn remove(&self, name: &str) -> anyhow::Result<()> {
        // `v` takes the anonymous volumes along, which an image's VOLUME makes for every container.
        let options = RemoveContainerOptions { force: true, v: true, ..Default::default() };
        match self.docker().await?.clone().with_timeout(REMOVE_TIMEOUT).remove_container(name, Some(options)).await {
            Ok(()) | Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(()),
            Err(error) => Err(explain(error).context(format!("cannot remove the container {name}"))),
        }
    }

    /// A mount, not a bind: for a source that the engine lacks, a bind would make an empty folder without a word.
    pub(super) fn mount(&self, source: &Path, target: &str, read_only: bool) -> Mount {
        let source = match (self.data_for_engine.get(), source.strip_prefix(&self.data)) {
            (Some(outside), Ok(below_data)) => outside.join(below_data),
            _ => source.to_owned(),
        };
        Mount {
            typ: Some(MountType::BIND),
            source: Some(source.to_string_lossy().into_owned()),
            target: Some(target.to_owned()),
            read_only: Some(read_only),
            ..Default::default()
        }
    }
}

/// SELinux lets a container use only files with its label, which the engine gives to a bind and not to a mount.
fn relabel(host: &mut HostConfig) {
    let bind = |mount: Mount| {
        let mode = if mount.read_only == Some(true) { "ro" } else { "rw" };
        Some(format!("{}:{}:{mode},z", mount.source?, mount.target?))
    };
    host.binds.get_or_insert_default().extend(host.mounts.take().into_iter().flatten().filter_map(bind));
}

/// Tells whether the container was seen to exit. bollard reports any code but 0 as an error.
pub(super) async fn wait(docker: &Docker, name: &str) -> bool {
    matches!(docker.wait_container(name, None).next().await, Some(Ok(_) | Err(Error::DockerContainerWaitError { .. })))
}

/// As the engine and Towline have agreed on it.
pub async fn docker_api_version() -> anyhow::Result<String> {
    Ok(connect().await?.client_version().to_string())
}

async fn connect() -> anyhow::Result<Docker> {
    let negotiated = async {
        let negotiated =
            timeout(CONNECT_TIMEOUT, Docker::connect_with_defaults().map_err(explain)?.negotiate_version());
        negotiated.await.context("it does not answer")?.map_err(explain)
    };
    // bollard writes a login in base64, and the engine reads base64url, and goes on without one that it cannot read.
    Ok(negotiated.await.context("cannot reach the Docker engine")?.with_request_modifier(|mut request| {
        if let Some(login) = request.headers_mut().get_mut("x-registry-auth")
            && let Some(mended) = login.to_str().ok().and_then(|it| it.replace('+', "-").replace('/', "_").parse().ok())
        {
            *login = mended;
        }
        request
    }))
}

/// The engine's own words, without bollard's wrapping.
pub(super) fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::DockerResponseServerError { message, .. } | Error::DockerStreamError { error: message } => {
            anyhow!(message.trim().to_owned())
        }
        other => anyhow!(error_chain(&other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_selinux_each_mount_becomes_a_bind_that_is_relabelled() {
        let mount = |name: &str, read_only| Mount {
            source: Some(format!("/a/{name}")),
            target: Some(format!("/{name}")),
            read_only,
            ..Mount::default()
        };
        let mut host =
            HostConfig { mounts: Some(vec![mount("b", Some(true)), mount("c", None)]), ..HostConfig::default() };
        relabel(&mut host);
        assert_eq!((host.binds.unwrap().join(" "), host.mounts), ("/a/b:/b:ro,z /a/c:/c:rw,z".to_owned(), None));
    }
}
