//! Real processes behind relays, under one fault after another. `TOWLINE_FAULTS` says how many, and `TOWLINE_SEED`
//! chooses them.

use std::{collections::BTreeMap, env, time::Duration};

use fastrand::Rng;
use sqlx::Executor;
use tokio::time::sleep;

use crate::kit::*;

const JOBS_AT_ONCE: usize = 6;
const LINES: usize = 5_000;
const TRANSPORTS: [&str; 2] = ["websocket", "poll"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillOrchestrator,
    FreezeOrchestrator,
    FailStore,
    KillAgent,
    FreezeAgent,
    CutLink,
    HalfOpenLink,
}

const FAULTS: [Fault; 7] = {
    use Fault::*;
    [KillOrchestrator, FreezeOrchestrator, FailStore, KillAgent, FreezeAgent, CutLink, HalfOpenLink]
};

/// It has the name of its transport.
struct Worker {
    name: &'static str,
    relay: Relay,
    agent: Process,
}

struct Chaos {
    fleet: Fleet,
    workers: Vec<Worker>,
    /// With the number of each.
    under_way: Vec<(usize, Run)>,
    submitted: usize,
    /// Killed in the instant in which an agent cannot tell afterwards whether they began.
    never_began: usize,
}

#[tokio::test]
async fn every_job_runs_once_with_a_whole_log_under_random_faults() {
    let setting = |name, default| env::var(name).map_or(default, |value| value.parse().expect(name));
    let (count, seed) = (setting("TOWLINE_FAULTS", 28), setting("TOWLINE_SEED", 1));
    let (mut chaos, mut rng, mut tally) = (Chaos::start().await, Rng::with_seed(seed), BTreeMap::<_, u32>::new());
    // Each kind once, and then again in another order.
    let mut round = Vec::new();
    for _ in 0..count {
        chaos.check_and_replace_finished().await;
        if round.is_empty() {
            round = FAULTS.to_vec();
            rng.shuffle(&mut round);
        }
        let fault = round.pop().unwrap();
        *tally.entry(fault).or_default() += 1;
        // No waits for anything: they spread the faults over the jobs' lives.
        sleep(Duration::from_millis(rng.u64(..400))).await;
        chaos.strike(fault, rng.usize(..TRANSPORTS.len()), Duration::from_millis(rng.u64(..200))).await;
    }
    chaos.finish().await;
    let (jobs, never_began) = (chaos.submitted - chaos.never_began, chaos.never_began);
    println!("seed {seed}: {tally:?}; {jobs} jobs ran once with all {LINES} lines, and {never_began} never began");
}

impl Chaos {
    async fn start() -> Self {
        let (fleet, mut workers) = (Fleet::without_agent(&[]).await, Vec::new());
        for name in TRANSPORTS {
            let relay = Relay::to(fleet.address).await;
            workers.push(Worker { name, agent: start_agent(&fleet, name, &relay), relay });
        }
        Self { fleet, workers, under_way: Vec::new(), submitted: 0, never_began: 0 }
    }

    async fn strike(&mut self, fault: Fault, worker: usize, length: Duration) {
        let (fleet, Worker { name, relay, agent }) = (&mut self.fleet, &mut self.workers[worker]);
        match fault {
            Fault::KillOrchestrator => {
                fleet.orchestrator.kill();
                sleep(length).await;
                fleet.restart_orchestrator().await;
            }
            Fault::KillAgent => {
                agent.kill();
                sleep(length).await;
                *agent = start_agent(fleet, name, relay);
            }
            Fault::FreezeOrchestrator | Fault::FreezeAgent => {
                let process = if fault == Fault::FreezeAgent { agent } else { &fleet.orchestrator };
                process.signal(Signal::SIGSTOP);
                sleep(length).await;
                process.signal(Signal::SIGCONT);
            }
            Fault::FailStore => {
                let mut database = fleet.database().await;
                let jam = "CREATE TRIGGER jam BEFORE UPDATE ON attempts BEGIN SELECT RAISE(ABORT, 'jammed'); END";
                database.execute(jam).await.unwrap();
                sleep(length).await;
                database.execute("DROP TRIGGER jam").await.unwrap();
            }
            Fault::CutLink | Fault::HalfOpenLink => {
                relay.set(if fault == Fault::CutLink { Mode::BadGateway } else { Mode::Freeze });
                sleep(length).await;
                relay.set(Mode::Forward);
            }
        }
    }

    async fn check_and_replace_finished(&mut self) {
        for (number, run) in std::mem::take(&mut self.under_way) {
            match self.fleet.now(&run).await {
                run if run.status.is_final() => self.check(number, &run).await,
                run => self.under_way.push((number, run)),
            }
        }
        while self.under_way.len() < JOBS_AT_ONCE {
            let number = self.submitted;
            let print =
                format!("for n in $(seq 0 500 {}); do seq $((n + 1)) $((n + 500)); sleep 0.05; done", LINES - 1);
            let workflow = steps(&[&format!("echo began >>$OUT/{number}; {print}"), &format!("exit {}", number % 3)]);
            self.under_way.push((number, self.fleet.submit(&workflow).await));
            self.submitted += 1;
        }
    }

    async fn check(&mut self, number: usize, run: &Run) {
        let starts = self.fleet.read_out(&number.to_string()).lines().count();
        if starts == 0 && run.jobs[0].exit_reason == Some(ExitReason::AgentLost) {
            self.never_began += 1;
            return println!("job {number} never began: {}", error_of(run));
        }
        let status = if number.is_multiple_of(3) { Status::Success } else { Status::Failed };
        assert_eq!(
            (starts, run.status, run.jobs[0].steps[1].exit_code),
            (1, status, Some(number as i32 % 3)),
            "{run:#?}"
        );
        assert_same_log(&self.fleet.log(run).await, &numbered_output(LINES));
    }

    async fn finish(&mut self) {
        // A half-open link would otherwise take half a minute to be given up.
        for worker in 0..self.workers.len() {
            self.strike(Fault::KillAgent, worker, Duration::ZERO).await;
        }
        for (number, run) in std::mem::take(&mut self.under_way) {
            self.check(number, &self.fleet.finish(&run).await).await;
        }
        for folder in
            TRANSPORTS.iter().flat_map(|name| ["journals", "custody", "work"].map(|it| format!("{name}/{it}")))
        {
            until(&format!("{folder} is empty"), async || names_in(&self.fleet.path(&folder)).is_empty()).await;
        }
        assert!(self.never_began * 4 < self.submitted, "{} jobs never began", self.never_began);
    }
}

fn start_agent(fleet: &Fleet, transport: &str, relay: &Relay) -> Process {
    let mut command = fleet.agent_command(transport);
    Process::start(command.args(["--slots=2", "--transport", transport]).env("TOWLINE_URL", &relay.url))
}
