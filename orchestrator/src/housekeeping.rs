//! Ends what has waited too long, and deletes what has been kept for long enough.

use std::{sync::Arc, time::Duration};

use tokio::time::{MissedTickBehavior, interval};
use towline_git::Mirror;
use towline_protocol::error_chain;

use crate::{Shared, now, store::Result};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const EVENTS_LIFE: Duration = DAY.saturating_mul(7);
const DELIVERIES_LIFE: Duration = DAY.saturating_mul(30);
const OFFLINE_AGENTS_LIFE: Duration = DAY.saturating_mul(30);
const APPROVAL_PATIENCE: Duration = DAY.saturating_mul(30);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
const SHRINK_INTERVAL: Duration = Duration::from_secs(5);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Housekeeping {
    /// How long a job may be queued.
    pub queue_ttl: Duration,
    /// From a run's end.
    pub keep_runs_for: Option<Duration>,
    /// For each repository.
    pub keep_runs: Option<u64>,
    /// At most.
    pub keep_artifacts_for: Duration,
    /// That no task has used.
    pub keep_worktrees_for: Duration,
    /// For each repository.
    pub max_cache_bytes: u64,
}

impl Default for Housekeeping {
    fn default() -> Self {
        Self {
            queue_ttl: DAY,
            keep_runs_for: None,
            keep_runs: None,
            keep_artifacts_for: DAY * 90,
            keep_worktrees_for: DAY / 24,
            max_cache_bytes: 10 << 30,
        }
    }
}

/// Runs for ever.
pub(crate) async fn keep_house(shared: Arc<Shared>) {
    let rules = shared.housekeeping;
    let expire = || async {
        while shared.store.expire(rules.queue_ttl, now()).await? {}
        Ok(())
    };
    let shrink = || async {
        while shared.store.shrink().await? {}
        Ok(())
    };
    tokio::join!(
        repeat(EXPIRY_INTERVAL, expire),
        repeat(SHRINK_INTERVAL, shrink),
        repeat(SWEEP_INTERVAL, || sweep(&shared, rules))
    );
}

async fn repeat<F: Future<Output = Result<()>>>(every: Duration, pass: impl Fn() -> F) {
    let (mut ticks, mut was_failing) = (interval(every), false);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let error = pass().await.err();
        if let Some(error) = error.as_ref().filter(|_| !was_failing) {
            tracing::warn!("housekeeping failed: {}", error_chain(error));
        }
        was_failing = error.is_some();
    }
}

async fn sweep(Shared { store, .. }: &Shared, rules: Housekeeping) -> Result<()> {
    store.start_approved(now()).await?;
    store.give_up_approvals(now() - APPROVAL_PATIENCE, now()).await?;
    loop {
        let mut runs = Vec::new();
        if let Some(age) = rules.keep_runs_for {
            runs.extend(store.runs_ended_before(now() - age).await?);
        }
        if let Some(count) = rules.keep_runs {
            runs.extend(store.runs_beyond(count).await?);
        }
        let mut any = false;
        for run in runs {
            any |= store.delete_run(run, now()).await?;
        }
        if !any {
            break;
        }
    }
    store.forget_agents(now() - OFFLINE_AGENTS_LIFE).await?;
    store.prune_sessions(now()).await?;
    store.prune_action_refs(now()).await?;
    if let Some(age) = rules.keep_runs_for {
        store.prune_launcher_sessions(now() - age).await?;
    }
    while store.prune_archives(now()).await? {}
    while store.prune_stream(now() - EVENTS_LIFE).await? {}
    while store.prune_deliveries(now() - DELIVERIES_LIFE).await? {}
    Ok(())
}

/// Runs for ever, in each orchestrator, since each has mirrors of its own.
pub(crate) async fn prune_mirrors(shared: Arc<Shared>) {
    repeat(SWEEP_INTERVAL, || sweep_mirrors(&shared)).await;
}

async fn sweep_mirrors(Shared { store, mirrors, .. }: &Shared) -> Result<()> {
    let (in_use, mirrors) = (store.purge_repos().await?, mirrors.clone());
    // One that was just used may be of a repository that was added after the list was read.
    let is_unwanted =
        move |name: &str, unused_for| unused_for > SWEEP_INTERVAL && name.parse().is_ok_and(|id| !in_use.contains(&id));
    let _ = tokio::task::spawn_blocking(move || Mirror::prune(&mirrors, is_unwanted)).await;
    Ok(())
}
