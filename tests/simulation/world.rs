//! What all parts of one simulation share: the clock, the dice, and the record of what has really happened.

use std::{
    collections::BTreeMap,
    fmt::Display,
    hash::{DefaultHasher, Hash, Hasher},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
    time::Duration,
};

use rusqlite::Connection;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use towline_orchestrator::DATABASE_FILE;
use towline_protocol::{AttemptId, RunId, Timestamp};

use crate::{machine::Machine, runner::Record, server::Server};

/// Longer than all faults of one simulation together.
const PATIENT_LEASE: Duration = Duration::from_secs(600);

pub(crate) struct World {
    pub(crate) folder: PathBuf,
    pub(crate) lease: Duration,
    pub(crate) machines: Vec<Arc<Machine>>,
    /// Counts frames and uses of a disk. A fault can strike at any of them.
    pub(crate) moments: watch::Sender<u64>,
    began: Instant,
    is_traced: bool,
    /// A connection of its own, which sees only what is committed.
    database: OnceLock<Mutex<Connection>>,
    state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) server: Server,
    /// How far the orchestrator's clock has jumped.
    pub(crate) clock_offset_ms: i64,
    pub(crate) has_had_power_cut: bool,
    pub(crate) runners: BTreeMap<AttemptId, Record>,
    /// What the orchestrator has confirmed.
    pub(crate) runs: Vec<RunId>,
    pub(crate) cancels: Vec<RunId>,
    pub(crate) cursors: BTreeMap<AttemptId, u64>,
    history: DefaultHasher,
    counts: BTreeMap<String, u64>,
}

impl World {
    pub(crate) fn new(seed: u64, folder: &Path) -> Arc<Self> {
        Arc::new_cyclic(|world| Self {
            folder: folder.to_owned(),
            lease: if seed.is_multiple_of(2) { PATIENT_LEASE } else { Duration::from_secs(fastrand::u64(3..=8)) },
            machines: (0..fastrand::usize(1..=3)).map(|number| Machine::new(world.clone(), number)).collect(),
            moments: watch::Sender::default(),
            began: Instant::now(),
            is_traced: std::env::var_os("TOWLINE_TRACE").is_some(),
            database: OnceLock::new(),
            state: Mutex::default(),
        })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn database(&self) -> MutexGuard<'_, Connection> {
        self.database.get_or_init(|| Connection::open(self.folder.join(DATABASE_FILE)).unwrap().into()).lock().unwrap()
    }

    /// No lease can run out.
    pub(crate) fn is_patient(&self) -> bool {
        self.lease == PATIENT_LEASE
    }

    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::from_millis(1_800_000_000_000 + self.state().clock_offset_ms) + self.began.elapsed()
    }

    /// `what` is the same whenever the seed is. `detail` may have ids, which are not.
    pub(crate) fn note(&self, what: &str, detail: impl Display) {
        (self.began.elapsed(), what).hash(&mut self.state().history);
        if self.is_traced {
            println!("{:>9.3} {what} {detail}", self.began.elapsed().as_secs_f64());
        }
    }

    pub(crate) fn count(&self, what: impl Into<String>, times: usize) {
        *self.state().counts.entry(what.into()).or_default() += times as u64;
    }

    pub(crate) async fn pass_moment(&self) {
        self.moments.send_modify(|moments| *moments += 1);
        sleep(millis(1..=4)).await;
    }

    pub(crate) fn end(&self) -> (u64, BTreeMap<String, u64>) {
        let state = std::mem::take(&mut *self.state());
        (state.history.finish(), state.counts.clone())
    }
}

pub(crate) fn millis(range: RangeInclusive<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

pub(crate) fn one_in(times: u32) -> bool {
    fastrand::u32(..times) == 0
}
