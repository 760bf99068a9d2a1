//! A runner as PID 1 of a container, linked to the agent through the engine's attach stream.

mod engine;
mod outside;
mod pull;
mod pulled;
pub(crate) mod runtime;

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, ensure};
use async_trait::async_trait;
use bollard::{
    Docker,
    container::{AttachContainerResults, LogOutput},
    errors::Error,
    models::ContainerCreateBody,
    query_parameters::AttachContainerOptions,
};
use bytes::Bytes;
use futures_util::{
    FutureExt, Stream, StreamExt,
    future::{BoxFuture, Shared},
    stream,
};
use tokio_util::io::StreamReader;
use towline_protocol::{SandboxKind, journal::AttemptRef, runner, spec::ContainerSpec};

pub(super) use self::engine::Engine;
use self::engine::{ROOT, explain};
pub use self::{engine::docker_api_version, pull::PullPolicy};
use super::{
    Layout, Link, MAX_LAST_WORDS_BYTES, Remains, Sandbox, Whereabouts, cause_of_death,
    work_folder::{Access, WorkFolder},
};
use crate::{journal::Journal, tools::Share};

/// An attach stream can stay open after its container has exited. It is given up after this much silence.
const DRAIN_PATIENCE: Duration = Duration::from_secs(2);
const ENGINE_PAUSE: Duration = Duration::from_millis(250);
const CREATION_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct ContainerSandbox {
    engine: Arc<Engine>,
    spec: ContainerSpec,
    ids: AttemptRef,
    name: String,
    folder: WorkFolder,
    grace: Duration,
    shares: Vec<Share>,
    /// The request for the container, which is never dropped: the engine would make the container all the same.
    creation: Option<Shared<BoxFuture<'static, Result<(), String>>>>,
    last_words: Arc<Mutex<Vec<u8>>>,
}

impl ContainerSandbox {
    pub(super) fn new(
        engine: Arc<Engine>,
        spec: ContainerSpec,
        ids: AttemptRef,
        folder: WorkFolder,
        grace: Duration,
    ) -> Self {
        let (name, shares) = (container_name(ids), Vec::new());
        Self { engine, spec, ids, name, folder, grace, shares, creation: None, last_words: Arc::default() }
    }

    pub(super) fn with_shares(self, shares: Vec<Share>) -> Self {
        Self { shares, ..self }
    }

    pub(super) fn adopting(self) -> Self {
        Self { creation: Some(std::future::ready(Ok(())).boxed().shared()), ..self }
    }

    async fn start(&mut self) -> anyhow::Result<Link> {
        let docker = self.engine.docker().await?;
        let base = self.engine.container(&self.spec.image, &self.folder, &[runner::SUBCOMMAND]).await?;
        let mut body = ContainerCreateBody {
            user: self.spec.user.clone(),
            attach_stdin: Some(true),
            open_stdin: Some(true),
            // With this, the runner's input ends when the agent dies, and nobody can attach to it again.
            stdin_once: Some(self.engine.end_with_agent),
            ..base
        };
        let labels = [("towline.run", self.ids.run_id.to_string()), ("towline.job", self.ids.job_id.to_string())];
        body.labels.get_or_insert_default().extend(labels.map(|(label, id)| (label.to_owned(), id)));
        let host = body.host_config.get_or_insert_default();
        // Swap counts toward the limit, which would otherwise be twice what was asked for.
        (host.memory, host.memory_swap) = (self.spec.memory_bytes, self.spec.memory_bytes);
        host.nano_cpus = self.spec.nano_cpus;
        let mount = |it: &Share| self.engine.mount(&it.source, &it.target.to_string_lossy(), it.is_read_only);
        host.mounts.get_or_insert_default().extend(self.shares.iter().map(mount));

        let (engine, name) = (self.engine.clone(), self.name.clone());
        let creation = async move { engine.create(&name, body).await.map_err(|error| format!("{error:#}")) };
        self.creation.insert(creation.boxed().shared()).clone().await.map_err(anyhow::Error::msg)?;
        let link = self.link(docker).await?;
        docker.start_container(&self.name, None).await.map_err(explain)?;
        Ok(link)
    }

    /// The container must have been started by the time that its output is read.
    async fn link(&self, docker: &Docker) -> anyhow::Result<Link> {
        let streams =
            AttachContainerOptions { stream: true, stdin: true, stdout: true, stderr: true, ..Default::default() };
        let AttachContainerResults { input, output } =
            docker.attach_container(&self.name, Some(streams)).await.map_err(explain)?;
        let output = messages(output, exited(docker.clone(), self.name.clone()), self.last_words.clone());
        Ok(Link { input, output: Box::pin(StreamReader::new(output)) })
    }
}

#[async_trait]
impl Sandbox for ContainerSandbox {
    fn layout(&self) -> Layout {
        let (image, seed) = (Some(self.spec.image.clone()), self.folder.seed_below(Path::new(ROOT)));
        Layout { kind: SandboxKind::Container, image, root: ROOT.into(), seed, grace: self.grace }
    }

    async fn set_up(&mut self, log: &Journal) -> anyhow::Result<()> {
        pull::ensure_image(&self.engine, &self.spec, log).await?;
        self.folder.create(Access::Anyone).await
    }

    async fn execute(&mut self) -> anyhow::Result<Link> {
        self.start().await.with_context(|| format!("cannot start a container of `{}`", self.spec.image))
    }

    async fn attach(&mut self) -> anyhow::Result<Link> {
        // The engine may be starting again. The caller bounds the wait.
        let (docker, state) = loop {
            if let Ok(docker) = self.engine.docker().await {
                match docker.inspect_container(&self.name, None).await {
                    Ok(container) => break (docker, container.state),
                    Err(error @ Error::DockerResponseServerError { .. }) => return Err(explain(error)),
                    Err(_) => {}
                }
            }
            tokio::time::sleep(ENGINE_PAUSE).await;
        };
        ensure!(state.is_some_and(|state| state.running == Some(true)), "its container has stopped");
        self.link(docker).await
    }

    fn whereabouts(&self) -> Whereabouts {
        Whereabouts::Container { image: self.spec.image.clone(), grace: self.grace }
    }

    async fn abort(&mut self) -> Remains {
        let state = self.engine.kill(&self.name).await;
        let end = match &state {
            Ok(state) => format!("its container exited with code {}", state.exit_code.unwrap_or_default()),
            Err(error) => format!("its container is out of reach: {error:#}"),
        };
        Remains {
            cause: cause_of_death(&end, &self.last_words.lock().unwrap_or_else(PoisonError::into_inner)),
            out_of_memory: state.is_ok_and(|state| state.oom_killed == Some(true)),
        }
    }

    async fn tear_down(&mut self, job_failed: bool) -> anyhow::Result<()> {
        let Some(creation) = self.creation.clone() else { return self.folder.remove().await };
        if tokio::time::timeout(CREATION_PATIENCE, creation.clone()).await.is_err() {
            // The engine hangs, and the job does not wait for it. A container that never starts needs no folder.
            let (engine, name) = (self.engine.clone(), self.name.clone());
            tokio::spawn(creation.then(async move |_| engine.remove(&name).await));
            return self.folder.remove().await;
        }
        if job_failed && self.engine.keep_failed && self.engine.kill(&self.name).await.is_ok() {
            tracing::warn!("keeping the container {} and its folder `{}`", self.name, self.folder.root().display());
            return Ok(());
        }
        self.engine.remove_with_folder(&self.name, &self.spec.image, &self.folder).await
    }
}

pub(crate) fn container_name(ids: AttemptRef) -> String {
    format!("towline-{}", ids.attempt_id)
}

/// Never ends where the engine cannot tell.
async fn exited(docker: Docker, name: String) {
    if !engine::wait(&docker, &name).await {
        std::future::pending().await
    }
}

/// The runner's standard output. Its standard error goes to `last_words`.
fn messages(
    attached: impl Stream<Item = Result<LogOutput, Error>> + Unpin,
    exited: impl Future<Output = ()>,
    last_words: Arc<Mutex<Vec<u8>>>,
) -> impl Stream<Item = io::Result<Bytes>> {
    stream::unfold((attached, exited.shared(), last_words), |(mut attached, exited, last_words)| async move {
        let silence = exited.clone().then(|()| tokio::time::sleep(DRAIN_PATIENCE));
        let output = tokio::select! {
            biased;
            // A broken stream is an ended one: the container's state then says why.
            output = attached.next() => output?.ok()?,
            () = silence => return None,
        };
        let bytes = match output {
            LogOutput::StdOut { message } => message,
            other => {
                let mut words = last_words.lock().unwrap_or_else(PoisonError::into_inner);
                words.extend_from_slice(other.as_ref());
                words.truncate(MAX_LAST_WORDS_BYTES);
                Bytes::new()
            }
        };
        Some((Ok(bytes), (attached, exited, last_words)))
    })
}
