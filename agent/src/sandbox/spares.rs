//! Runners that wait for a job. To start one and to end it would be a third of a short job's time.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

use super::{Link, pipes::Pipes};

/// An idle agent has none.
const LIFE: Duration = Duration::from_secs(60);

/// No more than the agent has slots, since a runner is started only where there is none, or in the place of one.
pub(super) struct Spares<Runner> {
    folder: PathBuf,
    state: Mutex<State<Runner>>,
}

struct State<Runner> {
    /// The oldest first.
    waiting: Vec<Spare<Runner>>,
    is_watched: bool,
}

/// It exits when this is dropped.
struct Spare<Runner> {
    runner: Runner,
    pipes: Pipes,
    /// The repository whose job it has run. It runs no other's, whatever that job may have done to it.
    owner: Option<String>,
    expires_at: Instant,
}

impl<Runner: Send + 'static> Spares<Runner> {
    pub(super) fn new(folder: PathBuf) -> Self {
        // Those of an earlier process have exited with it.
        let _ = super::empty_folder(&folder);
        Self { folder, state: Mutex::new(State { waiting: Vec::new(), is_watched: false }) }
    }

    /// A place for one's pipes.
    pub(super) fn new_pipes(&self) -> Pipes {
        Pipes::named(&self.folder, &fastrand::u64(..).to_string())
    }

    /// Gives it back where its pipes cannot be moved, as from another file system.
    pub(super) fn keep(self: &Arc<Self>, runner: Runner, its_pipes: &Pipes, owner: &str) -> Option<Runner> {
        let pipes = self.new_pipes();
        if its_pipes.move_to(&pipes).is_err() {
            return Some(runner);
        }
        self.add(runner, pipes, Some(owner.to_owned()));
        None
    }

    /// `pipes` are from `new_pipes`.
    pub(super) fn add(self: &Arc<Self>, runner: Runner, pipes: Pipes, owner: Option<String>) {
        let mut state = self.state();
        state.waiting.push(Spare { runner, pipes, owner, expires_at: Instant::now() + LIFE });
        if !std::mem::replace(&mut state.is_watched, true) {
            tokio::spawn(self.clone().dismiss_old());
        }
    }

    /// One that is alive. Its pipes become `pipes`.
    pub(super) fn take(&self, pipes: &Pipes, owner: &str) -> Option<(Runner, Link)> {
        loop {
            let waiting = &mut self.state().waiting;
            let Some(place) = waiting.iter().rposition(|spare| spare.owner.as_deref().is_none_or(|own| own == owner))
            else {
                waiting.drain(..waiting.len().min(1)).for_each(|oldest| oldest.pipes.remove());
                return None;
            };
            let Spare { runner, pipes: own, .. } = waiting.remove(place);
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

    fn state(&self) -> MutexGuard<'_, State<Runner>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_waits_for_a_minute_and_leaves_no_pipes() {
        let folder = tempfile::tempdir().unwrap();
        let (spares, runner) = (Arc::new(Spares::new(folder.path().to_owned())), Arc::new(()));
        let add = || {
            let pipes = spares.new_pipes();
            pipes.create().unwrap();
            spares.add(runner.clone(), pipes, None);
        };
        let runners_and_pipes = || (Arc::strong_count(&runner) - 1, folder.path().read_dir().unwrap().count());
        // Again after all have gone.
        for _ in 0..2 {
            add();
            sleep(Duration::from_secs(30)).await;
            add();
            for (seconds, left) in [(29, (2, 4)), (2, (1, 2)), (30, (0, 0))] {
                sleep(Duration::from_secs(seconds)).await;
                assert_eq!(runners_and_pipes(), left);
            }
        }
    }
}
