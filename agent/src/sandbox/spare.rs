//! A runner that is started ahead of the next job, since its start is a third of a short one.

use std::{
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{sync::Notify, task::spawn_blocking, time::timeout};

use super::{
    pipes::Pipes,
    process::{Host, Runner},
};

/// An idle agent has none.
const LIFE: Duration = Duration::from_secs(60);

/// It knows nothing of any job, and exits when its link closes.
pub(super) struct Spare {
    host: Arc<Host>,
    pipes: Pipes,
    is_wanted: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    runner: Option<Runner>,
    is_kept: bool,
    /// Its pipes cannot be moved to a work folder, which is on another file system.
    is_useless: bool,
}

impl Spare {
    pub(super) fn new(host: Arc<Host>, folder: &Path) -> Self {
        Self { host, pipes: Pipes::in_folder(folder), is_wanted: Notify::new(), state: Mutex::default() }
    }

    /// Its pipes become `pipes`.
    pub(super) fn take(&self, pipes: &Pipes) -> Option<Runner> {
        let mut state = self.state();
        let mut runner = state.runner.take()?;
        state.is_useless = self.pipes.move_to(pipes).is_err();
        if state.is_useless || !runner.child.try_wait().is_ok_and(|exit| exit.is_none()) {
            pipes.remove();
            return None;
        }
        Some(runner)
    }

    /// Starts one unless there is one.
    pub(super) fn prepare(self: &Arc<Self>) {
        self.is_wanted.notify_one();
        if !std::mem::replace(&mut self.state().is_kept, true) {
            tokio::spawn(self.clone().keep());
        }
    }

    async fn keep(self: Arc<Self>) {
        loop {
            if timeout(LIFE, self.is_wanted.notified()).await.is_err() {
                self.state().runner = None;
            } else if self.state().is_useless {
                return;
            } else if self.state().runner.is_none() {
                let own = self.clone();
                // Whatever fails here fails again for the job, which then says why.
                let started = spawn_blocking(move || {
                    own.pipes.remove();
                    own.host.start_runner(&own.pipes)
                });
                let runner = started.await.ok().and_then(Result::ok);
                self.state().runner = runner;
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
