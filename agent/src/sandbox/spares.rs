//! Runners that wait for a job. To start one and to end it would be a third of a short job's time.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

use super::{Link, pipes::Pipes, process::Runner};

/// An idle agent has none.
const LIFE: Duration = Duration::from_secs(60);

/// No more than the agent has slots, since a runner is started only where there is none.
pub(super) struct Spares {
    folder: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The oldest first.
    waiting: Vec<Spare>,
    is_watched: bool,
}

/// It exits when this is dropped.
struct Spare {
    runner: Runner,
    pipes: Pipes,
    expires_at: Instant,
}

impl Spares {
    pub(super) fn new(folder: PathBuf) -> Self {
        // Those of an earlier process have exited with it.
        let _ = super::empty_folder(&folder);
        Self { folder, state: Mutex::default() }
    }

    /// A place for one's pipes.
    pub(super) fn new_pipes(&self) -> Pipes {
        Pipes::named(&self.folder, &fastrand::u64(..).to_string())
    }

    /// Gives it back where its pipes cannot be moved, as from another file system.
    pub(super) fn keep(self: &Arc<Self>, runner: Runner, its_pipes: &Pipes) -> Option<Runner> {
        let pipes = self.new_pipes();
        if its_pipes.move_to(&pipes).is_err() {
            return Some(runner);
        }
        let mut state = self.state();
        state.waiting.push(Spare { runner, pipes, expires_at: Instant::now() + LIFE });
        if !std::mem::replace(&mut state.is_watched, true) {
            tokio::spawn(self.clone().dismiss_old());
        }
        None
    }

    /// One that is alive. Its pipes become `pipes`.
    pub(super) fn take(&self, pipes: &Pipes) -> Option<(Runner, Link)> {
        loop {
            let Spare { runner, pipes: own, .. } = self.state().waiting.pop()?;
            if let Ok(link) = own.open()
                && own.move_to(pipes).is_ok()
            {
                return Some((runner, link));
            }
            own.remove();
        }
    }

    async fn dismiss_old(self: Arc<Self>) {
        while let Some(next) = self.dismiss_expired() {
            sleep_until(next).await;
        }
    }

    /// Returns when the next expires.
    fn dismiss_expired(&self) -> Option<Instant> {
        let mut state = self.state();
        state.waiting.extract_if(.., |spare| spare.expires_at <= Instant::now()).for_each(|spare| spare.pipes.remove());
        state.is_watched = !state.waiting.is_empty();
        state.waiting.first().map(|spare| spare.expires_at)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
