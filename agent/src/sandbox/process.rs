//! A runner as a child process: on bare metal, or in a Firecracker VM that was made for this one job.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use async_trait::async_trait;
use tokio::{io::AsyncReadExt, process::Child, time::timeout};
use towline_protocol::{AttemptId, SandboxKind};

use super::{
    Layout, Link, MAX_LAST_WORDS_BYTES, Remains, Sandbox, Whereabouts, cause_of_death,
    host::{Host, Runner},
    strays,
    work_folder::{Access, WorkFolder},
};
use crate::journal::Journal;

/// A runner exits by itself once it has reported, or where it waits for a job and its link closes.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct ProcessSandbox {
    host: Arc<Host>,
    kind: SandboxKind,
    folder: WorkFolder,
    /// The name that its folder is to have in each such job.
    place: Option<String>,
    /// The name of its repository. `None` for one that has been adopted.
    owner: Option<String>,
    grace: Duration,
    runner: Option<Runner>,
    /// Its job has ended, and it waits for another.
    is_spare: bool,
    /// A runner that is no child of this process: its id and its start.
    adopted: Option<(u32, u64)>,
}

impl ProcessSandbox {
    pub(super) fn new(host: Arc<Host>, kind: SandboxKind, folder: WorkFolder, grace: Duration) -> Self {
        Self { host, kind, folder, place: None, owner: None, grace, runner: None, is_spare: false, adopted: None }
    }

    pub(super) fn at_place(self, place: String, owner: String) -> Self {
        Self { place: Some(place), owner: Some(owner), ..self }
    }

    pub(super) fn adopting(self, runner: Option<(u32, u64)>) -> Self {
        // After a reboot another process may have both the id and the start, but not the pipes.
        Self { adopted: runner.filter(|_| self.folder.pipes().open().is_ok()), ..self }
    }

    fn runner_id(&self) -> Option<u32> {
        let adopted = self.adopted.filter(|&(id, start)| start_of(id) == Some(start)).map(|(id, _)| id);
        self.runner.as_ref().and_then(|runner| runner.child.id()).or(adopted)
    }
}

fn start_of(id: u32) -> Option<u64> {
    Some(procfs::process::Process::new(id.cast_signed()).ok()?.stat().ok()?.starttime)
}

#[async_trait]
impl Sandbox for ProcessSandbox {
    fn layout(&self) -> Layout {
        let root = self.folder.root();
        Layout { kind: self.kind, image: None, seed: self.folder.seed_below(&root), root, grace: self.grace }
    }

    async fn set_up(&mut self, _: &Journal) -> anyhow::Result<()> {
        self.folder.create(self.host.user().map_or(Access::Agent, |user| Access::User(user.uid, user.gid))).await?;
        self.place.iter().try_for_each(|name| self.folder.move_to_place(name))
    }

    async fn execute(&mut self) -> anyhow::Result<Link> {
        let (runner, link) = self.host.runner_on(&self.folder.pipes(), self.owner.as_deref().unwrap_or_default())?;
        self.runner = Some(runner);
        Ok(link)
    }

    fn note_spare_runner(&mut self) {
        self.is_spare = true;
    }

    async fn attach(&mut self) -> anyhow::Result<Link> {
        ensure!(self.runner.is_none(), "the pipes of a child close only at its end");
        self.folder.pipes().open().ok().context("its runner has ended")
    }

    fn whereabouts(&self) -> Whereabouts {
        let runner = self.runner_id().and_then(|id| Some((id, start_of(id)?)));
        Whereabouts::Process { kind: self.kind, grace: self.grace, runner }
    }

    async fn abort(&mut self) -> Remains {
        let (id, child) = (self.runner_id(), self.runner.take().map(|runner| runner.child));
        kill(self.folder.attempt, id, child).await
    }

    async fn tear_down(&mut self, _: bool) -> anyhow::Result<()> {
        let mut runner = self.runner.take();
        if let Some(owner) = self.owner.as_ref().filter(|_| self.is_spare) {
            runner = runner.and_then(|runner| self.host.spares.keep(runner, &self.folder.pipes(), owner));
        }
        if let Some(Runner { mut child, writer }) = runner {
            drop(writer);
            // Side by side: a runner that ends cleanly has ended its steps already, and writes no more.
            let (exit, removed) = tokio::join!(timeout(EXIT_PATIENCE, child.wait()), self.folder.remove());
            if exit.is_ok_and(|exit| exit.is_ok_and(|exit| exit.success())) {
                return removed;
            }
            let remains = kill(self.folder.attempt, child.id(), Some(child)).await;
            tracing::warn!("a runner did not end cleanly: {}", remains.cause);
        } else if self.adopted.is_some() {
            self.abort().await;
        }
        self.folder.remove().await
    }
}

/// With all that it has started.
async fn kill(attempt: AttemptId, runner: Option<u32>, child: Option<Child>) -> Remains {
    // Before the runner is reaped, while no other process can have its id.
    strays::kill(attempt, runner).await;
    let (mut end, mut last_words) = ("it is gone".to_owned(), Vec::new());
    if let Some(mut child) = child {
        let _ = timeout(EXIT_PATIENCE, async {
            end = child.wait().await.ok()?.to_string();
            child.stderr.take()?.take(MAX_LAST_WORDS_BYTES as u64).read_to_end(&mut last_words).await.ok()
        })
        .await;
    }
    Remains { cause: cause_of_death(&end, &last_words), out_of_memory: false }
}
