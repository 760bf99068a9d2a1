//! Where a runner runs. Each kind of sandbox gives the same link to it.

mod container;
mod firecracker;
mod host;
mod pipes;
mod places;
mod process;
mod removal;
mod spares;
mod strays;
mod work_folder;
mod worktrees;

use std::{
    path::{Path, PathBuf},
    pin::Pin,
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncRead, AsyncWrite};
use towline_protocol::{
    AttemptId, SandboxKind, journal::AttemptRef, matches_pattern, session::Dispatch, spec::ContainerSpec,
};

use self::{
    container::{ContainerSandbox, Engine},
    host::Host,
    process::ProcessSandbox,
    work_folder::WorkFolders,
    worktrees::Worktrees,
};
pub use self::{
    container::{PullPolicy, docker_api_version},
    removal::empty_folder,
};
pub(crate) use self::{
    container::{container_name, runtime},
    work_folder::WorkFolder,
};
use crate::{Options, data::Data, journal::Journal, tools::Tools};

const PROCESS_GRACE: Duration = Duration::from_secs(30);
const CONTAINER_GRACE: Duration = Duration::from_secs(10);
/// How much of a runner's standard error is kept, to say why it died.
const MAX_LAST_WORDS_BYTES: usize = 4 * 1024;

#[derive(Default)]
pub struct SandboxConfig {
    /// For jobs without a `container`.
    pub mode: Option<SandboxKind>,
    /// A scaler made this machine for one job.
    pub scaler_managed: bool,
    /// Where jobs' folders go, instead of the data folder.
    pub work_dir: Option<PathBuf>,
    /// A tar file that every workspace starts from.
    pub seed: Option<PathBuf>,
    /// From SIGTERM to SIGKILL, instead of each kind's own.
    pub grace: Option<Duration>,
    pub run_as: Option<String>,
    /// Variables that jobs outside containers inherit, beside the usual ones.
    pub pass_env: Vec<String>,
    /// For a job without a `container`, in container mode.
    pub default_image: String,
    /// A job without a `container` whose label matches one of these patterns runs in its image.
    pub label_images: Vec<(String, String)>,
    /// How long a pull may go without progress.
    pub pull_timeout: Duration,
    pub keep_failed_containers: bool,
    /// The data folder's path as the Docker engine sees it, where the agent is itself in a container.
    pub engine_data_path: Option<PathBuf>,
    /// No later process will take the jobs over, so they stop when this one dies.
    pub end_with_agent: bool,
}

#[async_trait]
pub(crate) trait Sandbox: Send {
    fn layout(&self) -> Layout;

    /// All that may take long, such as a pull. A cancel or a timeout may drop it at any point.
    async fn set_up(&mut self, log: &Journal) -> anyhow::Result<()>;

    /// Starts the runner, which then waits for its job. It may be dropped likewise.
    async fn execute(&mut self) -> anyhow::Result<Link>;

    /// A new link to a runner that has been started, also by an earlier process. Fails where it has ended.
    async fn attach(&mut self) -> anyhow::Result<Link>;

    fn whereabouts(&self) -> Whereabouts;

    /// The runner has left nothing of its job, and would serve another.
    fn note_spare_runner(&mut self) {}

    /// Kills the runner and all that it started. For a runner that has died or does not answer.
    async fn abort(&mut self) -> Remains;

    /// Removes whatever exists of the sandbox, however far it got. The link has been dropped.
    async fn tear_down(&mut self, job_failed: bool) -> anyhow::Result<()>;
}

/// How a later process finds a sandbox.
#[derive(Serialize, Deserialize)]
pub(crate) enum Whereabouts {
    /// The runner's id, and its start in ticks since the boot, since an id is used again.
    Process {
        kind: SandboxKind,
        grace: Duration,
        runner: Option<(u32, u64)>,
    },
    Container {
        image: String,
        grace: Duration,
    },
}

/// A sandbox, as its runner sees it.
pub(crate) struct Layout {
    pub(crate) kind: SandboxKind,
    pub(crate) image: Option<String>,
    pub(crate) root: PathBuf,
    pub(crate) seed: Option<PathBuf>,
    pub(crate) grace: Duration,
}

pub(crate) type RunnerInput = Pin<Box<dyn AsyncWrite + Send>>;
pub(crate) type RunnerOutput = Pin<Box<dyn AsyncRead + Send>>;

pub(crate) struct Link {
    pub(crate) input: RunnerInput,
    pub(crate) output: RunnerOutput,
}

/// What is known of a runner's death.
pub(crate) struct Remains {
    pub(crate) cause: String,
    pub(crate) out_of_memory: bool,
}

/// Makes each job's sandbox.
pub(crate) struct Sandboxes {
    default_kind: SandboxKind,
    default_image: String,
    label_images: Vec<(String, String)>,
    grace: Option<Duration>,
    pub(crate) end_with_agent: bool,
    folders: WorkFolders,
    pub(crate) worktrees: Worktrees,
    pub(crate) tools: Tools,
    host: Arc<Host>,
    engine: Arc<Engine>,
}

impl Sandboxes {
    pub(crate) fn new(config: SandboxConfig, options: &Options, data: &Data) -> anyhow::Result<Self> {
        let default_kind = choose_kind(&config, Path::new("/"));
        let host = Arc::new(Host::new(config.run_as.as_deref(), &config.pass_env, data.spares())?);
        let folders = WorkFolders::new(&config, data, host.user())?;
        let tools_folder = match (host.user(), &options.tools_folder) {
            // Another user cannot enter the data folder, or the agent's home.
            (Some(user), Some(_)) => {
                Some(folders.beside("tools").with_file_name(format!("towline-tools-{}", user.uid)))
            }
            (Some(_), None) => Some(folders.beside("tools")),
            (None, given) => given.clone(),
        };
        Ok(Self {
            default_kind,
            tools: Tools::new(options, tools_folder.unwrap_or_else(|| data.root.join("tools")), host.user())?,
            worktrees: folders.worktrees(),
            folders,
            engine: Arc::new(Engine::new(&config, options.pull_policy, data)),
            host,
            default_image: config.default_image,
            label_images: config.label_images,
            grace: config.grace,
            end_with_agent: config.end_with_agent,
        })
    }

    pub(crate) fn default_kind(&self) -> SandboxKind {
        self.default_kind
    }

    pub(crate) fn work_folder(&self) -> &Path {
        &self.folders.parent
    }

    pub(crate) async fn remove_pulled_images(&self) {
        self.engine.remove_pulled_images().await;
    }

    pub(crate) fn start_spare_runner(&self) {
        if self.default_kind != SandboxKind::Container {
            self.host.start_spare_runner();
        }
    }

    pub(crate) fn folder_of(&self, dispatch: &Dispatch) -> WorkFolder {
        self.folders.of(dispatch.attempt.attempt_id)
    }

    pub(crate) fn for_job(&self, dispatch: &Dispatch, slots: u32) -> Box<dyn Sandbox> {
        #[cfg(feature = "simulation")]
        if let Some(sandbox) = crate::simulation::sandbox(dispatch.attempt.attempt_id) {
            return sandbox;
        }
        let folder = self.folder_of(dispatch);
        let default_container = || {
            let of_label = self
                .label_images
                .iter()
                .find(|(label, _)| dispatch.labels.iter().any(|own| matches_pattern(label, own)));
            let image = of_label
                .map(|(_, image)| image)
                .or((self.default_kind == SandboxKind::Container).then_some(&self.default_image));
            image.map(|image| ContainerSpec { image: image.clone(), ..ContainerSpec::default() })
        };
        match dispatch.job.container.clone().or_else(default_container) {
            Some(spec) => {
                let grace = self.grace.unwrap_or(CONTAINER_GRACE);
                let sandbox = ContainerSandbox::new(self.engine.clone(), spec, dispatch.attempt, folder, grace);
                Box::new(sandbox.with_shares(self.tools.shares_for(dispatch)))
            }
            None => {
                let grace = self.grace.unwrap_or(PROCESS_GRACE);
                let sandbox = ProcessSandbox::new(self.host.clone(), self.default_kind, folder, grace);
                Box::new(sandbox.at_place(place_for(dispatch, slots), owner_of(dispatch)))
            }
        }
    }

    pub(crate) fn find(&self, ids: AttemptRef, whereabouts: &Whereabouts) -> Box<dyn Sandbox> {
        #[cfg(feature = "simulation")]
        if let Some(sandbox) = crate::simulation::sandbox(ids.attempt_id) {
            return sandbox;
        }
        let folder = self.folders.of(ids.attempt_id);
        match *whereabouts {
            Whereabouts::Process { kind, grace, runner } => {
                Box::new(ProcessSandbox::new(self.host.clone(), kind, folder, grace).adopting(runner))
            }
            Whereabouts::Container { ref image, grace } => {
                let spec = ContainerSpec { image: image.clone(), ..ContainerSpec::default() };
                Box::new(ContainerSandbox::new(self.engine.clone(), spec, ids, folder, grace).adopting())
            }
        }
    }

    /// Removes the containers, processes and folders that an earlier process of this agent left, and no others.
    pub(crate) async fn sweep(&self, spared: &[AttemptId]) {
        #[cfg(feature = "simulation")]
        if let Some(machine) = crate::simulation::machine() {
            return machine.remove_sandboxes(&|attempt| !spared.contains(&attempt));
        }
        self.worktrees.set_timers();
        let mut kept = self.engine.sweep(&self.folders, spared).await.unwrap_or_else(|error| {
            tracing::warn!("cannot look for containers that were left behind: {error:#}");
            Vec::new()
        });
        kept.extend(spared);
        for folder in self.folders.existing().into_iter().filter(|folder| !kept.contains(&folder.attempt)) {
            tracing::info!("removing what is left of attempt {}", folder.attempt);
            strays::kill(folder.attempt, None).await;
            if let Err(error) = folder.remove().await {
                tracing::warn!("{error:#}");
            }
        }
    }
}

/// With one slot, all jobs of a repository have one path, and so can share a cache. With more, they would take each
/// other's. So only the jobs that cache the same paths have one, and any other job and leg has its own.
fn place_for(dispatch: &Dispatch, slots: u32) -> String {
    let (job, matrix) = (&dispatch.job, dispatch.contexts.get("matrix"));
    let cache = job.init.iter().chain(&job.steps).find_map(|step| match &step.uses {
        Some(uses) if uses.starts_with("actions/cache") => Some((&step.with["path"], &step.with["key"])),
        _ => step.cache.get("paths").map(|paths| (paths, &step.cache["key"])),
    });
    let job = (slots > 1).then(|| match cache {
        Some((paths, key)) => {
            let differs_by_leg = ["matrix", "strategy", "steps.", "env."].iter().any(|it| key.to_string().contains(it));
            serde_json::json!([paths, matrix.filter(|_| differs_by_leg)])
        }
        None => serde_json::json!([job.key, matrix]),
    });
    let identity = serde_json::json!([owner_of(dispatch), job]);
    hex::encode(&Sha256::digest(identity.to_string())[..4])
}

/// The name of its run's repository, also of one that has not been added.
fn owner_of(dispatch: &Dispatch) -> String {
    let named = || dispatch.contexts.get("github")?["repository"].as_str();
    dispatch.source.as_ref().map(|source| source.repo.as_str()).or_else(named).unwrap_or_default().to_owned()
}

fn choose_kind(config: &SandboxConfig, file_system: &Path) -> SandboxKind {
    match config.mode {
        Some(kind) => kind,
        None if config.scaler_managed && firecracker::is_guest(file_system) => SandboxKind::Firecracker,
        None => SandboxKind::BareMetal,
    }
}

/// How a runner ended, and what it wrote to standard error.
fn cause_of_death(end: &str, last_words: &[u8]) -> String {
    match String::from_utf8_lossy(last_words).trim() {
        "" => end.to_owned(),
        words => format!("{end}: {words}"),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn firecracker_is_chosen_only_under_a_scaler_and_on_local_evidence() {
        let machine = |path: &str, content: &[u8]| {
            let root = tempfile::tempdir().unwrap();
            let file = root.path().join(path);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, content).unwrap();
            root
        };
        let acpi = machine("sys/firmware/acpi/tables/DSDT", b"DSDT\0\0\0\0\x02\0FIRECKFCVMDSDT");
        let older = machine("proc/cmdline", b"reboot=k pci=off virtio_mmio.device=4K@0xd0000000:5");
        let other = machine("sys/firmware/acpi/tables/DSDT", b"DSDT\0\0\0\0\x02\0BOCHS BXPC    ");
        let kind = |mode, scaler_managed, root: &tempfile::TempDir| {
            choose_kind(&SandboxConfig { mode, scaler_managed, ..SandboxConfig::default() }, root.path())
        };
        assert_eq!(kind(None, true, &acpi), SandboxKind::Firecracker);
        assert_eq!(kind(None, true, &older), SandboxKind::Firecracker);
        assert_eq!(kind(None, true, &other), SandboxKind::BareMetal);
        assert_eq!(kind(None, false, &acpi), SandboxKind::BareMetal);
        assert_eq!(kind(Some(SandboxKind::Container), true, &acpi), SandboxKind::Container);
    }
}
