//! An agent's machine: its process, its disk, its runners and its place on the network.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Write,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{
    io::DuplexStream,
    sync::{
        mpsc::{Receiver, Sender},
        watch,
    },
    task::JoinSet,
    time::{Instant, sleep},
};
use towline_agent::{Config, SandboxConfig, simulation};
use towline_protocol::{AttemptId, Secret, Transport};

use crate::{
    link::{self, Condition},
    runner::Runner,
    world::{World, one_in},
};

pub(crate) struct Machine {
    world: Weak<World>,
    number: usize,
    pub(crate) slots: usize,
    state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    process: JoinSet<()>,
    pub(crate) sandboxes: BTreeMap<AttemptId, Runner>,
    /// Of its last connection.
    pub(crate) link: watch::Sender<Condition>,
    pub(crate) unreachable_until: Option<Instant>,
}

impl Machine {
    pub(crate) fn new(world: Weak<World>, number: usize) -> Arc<Self> {
        Arc::new(Self { world, number, slots: fastrand::usize(1..=2), state: Mutex::default() })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Kills its agent, if that runs.
    pub(crate) fn start(self: &Arc<Self>, delay: Duration) {
        let config = Config {
            url: "http://localhost".parse().unwrap(),
            token: Secret::new("unused"),
            ca_file: None,
            transport: Transport::Websocket,
            lease_seconds: None,
            data: self.data(),
            name: Some(format!("agent-{}", self.number)),
            labels: vec!["linux".to_owned()],
            any_label: false,
            slots: self.slots as u32,
            ephemeral: false,
            max_log_size_bytes: u64::MAX,
            // Sometimes one entry fills it.
            max_backlog_bytes: if one_in(3) { 100 } else { u64::MAX },
            max_copies_bytes: 0,
            health_listen: None,
            sandbox: SandboxConfig::default(),
        };
        let (own, process): (Arc<dyn simulation::Machine>, _) = (self.clone(), &mut self.state().process);
        *process = JoinSet::new();
        process.spawn(async move {
            sleep(delay).await;
            simulation::start(&own, config);
        });
    }

    /// As a process leaves them that is killed in the middle of a write.
    pub(crate) fn tear_journals(&self) {
        for path in self.files("journals") {
            File::options().append(true).open(path).unwrap().write_all(br#"{"type":"log.ch"#).unwrap();
        }
    }

    /// Its runners die, and each file may lose any part of its end.
    pub(crate) fn lose_power(&self) {
        let world = self.world();
        self.state().link.send_replace(Condition::Dead(None));
        self.state().sandboxes.clear();
        world.state().has_had_power_cut = true;
        for record in world.state().runners.values_mut().filter(|record| record.machine == self.number) {
            record.has_lost_power = true;
        }
        for path in [self.files("journals"), self.files("custody")].concat().into_iter().filter(|_| one_in(2)) {
            // By lines, since their lengths differ from one run of a seed to the next.
            let text = fs::read_to_string(&path).unwrap();
            let lines: Vec<_> = text.split_inclusive('\n').collect();
            fs::write(path, lines[..fastrand::usize(..=lines.len())].concat() + "\0\0").unwrap();
        }
    }

    pub(crate) fn files(&self, folder: &str) -> Vec<PathBuf> {
        let files = fs::read_dir(self.data().join(folder)).into_iter().flatten();
        let mut files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
        files.sort();
        files
    }

    fn data(&self) -> PathBuf {
        self.world().folder.join(self.number.to_string())
    }

    fn world(&self) -> Arc<World> {
        self.world.upgrade().unwrap()
    }
}

impl simulation::Machine for Machine {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.state().process.spawn(task);
    }

    fn pause(&self) -> BoxFuture<'static, ()> {
        let world = self.world();
        Box::pin(async move { world.pass_moment().await })
    }

    fn connect(&self) -> Option<(Sender<String>, Receiver<String>)> {
        let mut state = self.state();
        if state.unreachable_until.is_some_and(|end| Instant::now() < end) {
            return None;
        }
        state.link = watch::Sender::new(Condition::Good);
        link::open(&self.world(), self.number, &state.link)
    }

    fn start_runner(&self, attempt: AttemptId) -> DuplexStream {
        let (runner, link) = Runner::start(self.world(), self.number);
        let sandboxes = &mut self.state().sandboxes;
        assert!(sandboxes.insert(attempt, runner).is_none(), "attempt {attempt} has two sandboxes");
        assert!(sandboxes.len() <= self.slots, "agent {} has more sandboxes than slots", self.number);
        link
    }

    fn attach(&self, attempt: AttemptId) -> Option<DuplexStream> {
        self.state().sandboxes.get(&attempt)?.attach()
    }

    fn remove_sandboxes(&self, is_doomed: &dyn Fn(AttemptId) -> bool) {
        self.state().sandboxes.retain(|&attempt, _| !is_doomed(attempt));
    }
}
