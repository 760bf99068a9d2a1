//! An orchestrator and its agents, on their own logic, in a world that a seed decides: its clock, its links, its
//! runners and its faults. `TOWLINE_SEEDS=FIRST..END` chooses the seeds, and `TOWLINE_TRACE=1` prints what happens.

// Where RUSTFLAGS has taken the place of .cargo/config.toml, no seed would repeat.
#![cfg(tokio_unstable)]

#[path = "../../sandbox-runner/src/link/backlog.rs"]
#[expect(dead_code, reason = "only the real runner bounds it")]
mod backlog;
mod faults;
mod invariants;
mod link;
mod machine;
mod runner;
mod server;
mod work;
mod world;

use std::{
    cell::Cell,
    collections::BTreeMap,
    env, fs,
    ops::Range,
    panic,
    path::Path,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::Duration,
};

use tempfile::TempDir;
use tokio::{
    runtime::{Builder, RngSeed},
    time::Instant,
};
use towline_orchestrator::DATABASE_FILE;

use crate::world::World;

const MAX_FAILURES: usize = 5;

thread_local! {
    /// The one that is being simulated, until something panics.
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

#[test]
fn the_line_holds_in_every_simulated_world() {
    let seeds = env::var("TOWLINE_SEEDS").ok().map_or(0..500, |seeds| parse(&seeds).expect("TOWLINE_SEEDS=FIRST..END"));
    let (next, tally) = (AtomicU64::new(seeds.start), Mutex::new(BTreeMap::<_, u64>::new()));
    let failed = Mutex::new(Vec::new());
    name_seeds_in_panics();
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed)) {
            SEED.set(Some(seed));
            let result = panic::catch_unwind(|| simulate(seed));
            let (Ok((_, counts)), Some(_)) = (result, SEED.take()) else {
                let mut failed = failed.lock().unwrap();
                failed.push(seed);
                if failed.len() >= MAX_FAILURES { break } else { continue }
            };
            let mut tally = tally.lock().unwrap();
            counts.into_iter().for_each(|(what, count)| *tally.entry(what).or_default() += count);
        }
    };
    thread::scope(|scope| (0..thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work))));
    println!("seeds {seeds:?}: {:#?}", tally.lock().unwrap());
    assert_eq!(failed.into_inner().unwrap(), [0; 0], "these seeds have failed");
}

#[test]
fn a_seed_repeats() {
    for seed in 0..20 {
        assert_eq!(simulate(seed).0, simulate(seed).0, "seed {seed}");
    }
}

/// Too rare for the suite's seeds to come upon.
#[test]
fn a_jump_of_the_clock_at_any_moment_of_a_start_ends_no_lease() {
    for (seed, moments) in (0..).step_by(2).zip((1..=6).cycle()).take(18) {
        simulate_with(seed, async |world| {
            while world.state().runners.is_empty() {
                world.pass_moment().await;
            }
            world
                .machines
                .iter()
                .for_each(|it| it.state().unreachable_until = Some(Instant::now() + Duration::from_secs(2)));
            server::start(world, Duration::ZERO);
            let due = *world.moments.borrow() + moments;
            world.moments.subscribe().wait_for(|&moment| moment >= due).await.unwrap();
            world.state().clock_offset_ms += 3_600_000;
        });
    }
}

/// The runtime catches a task's panic, so it is here that its seed is taken for a failed one.
fn name_seeds_in_panics() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        if let Some(seed) = SEED.take() {
            eprintln!("TOWLINE_SEEDS={seed}..{} TOWLINE_TRACE=1 shows how it came to this", seed + 1);
        }
    }));
}

fn parse(range: &str) -> Option<Range<u64>> {
    let (first, end) = range.split_once("..")?;
    Some(first.parse().ok()?..end.parse().ok()?)
}

/// Returns a hash of all that happened, and how often each kind of thing did.
fn simulate(seed: u64) -> (u64, BTreeMap<String, u64>) {
    simulate_with(seed, faults::strike_all)
}

fn simulate_with(seed: u64, faults: impl AsyncFnOnce(&Arc<World>)) -> (u64, BTreeMap<String, u64>) {
    #[allow(deprecated, reason = "the provider of the binary")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let folder = scratch();
    fs::write(folder.path().join(DATABASE_FILE), empty_database()).unwrap();
    run(seed, async {
        let world = World::new(seed, folder.path());
        server::start(&world, Duration::ZERO);
        world.machines.iter().for_each(|machine| machine.start(Duration::ZERO));
        tokio::join!(work::submit_all(&world), faults(&world));
        invariants::check_at_rest(&world).await;
        world.end()
    })
}

fn run<T>(seed: u64, simulation: impl Future<Output = T>) -> T {
    fastrand::seed(seed);
    let mut runtime = Builder::new_current_thread();
    runtime.enable_time().start_paused(true).rng_seed(RngSeed::from_bytes(&seed.to_le_bytes()));
    runtime.build().unwrap().block_on(simulation)
}

/// In memory where that can be had.
fn scratch() -> TempDir {
    tempfile::tempdir_in(Path::new("/dev/shm")).or_else(|_| tempfile::tempdir()).unwrap()
}

/// Made once, since a copy is quicker.
fn empty_database() -> &'static [u8] {
    static FILE: OnceLock<Vec<u8>> = OnceLock::new();
    FILE.get_or_init(|| {
        let folder = scratch();
        run(0, async {
            let world = World::new(0, folder.path());
            server::start(&world, Duration::ZERO);
            server::wait_until_up(&world).await;
            world.database().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
            let file = fs::read(folder.path().join(DATABASE_FILE)).unwrap();
            world.end();
            file
        })
    })
}
