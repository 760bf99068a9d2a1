//! One orchestrator among others on the same database: who is alive, and who does what must be done only once.
//!
//! Each counts a number up every second. One whose number stands still is expelled, and the oldest of the rest leads.
//! It steps down by itself before it can be expelled, so there are never two.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};
use towline_protocol::error_chain;

use crate::{
    Shared, now,
    store::{Member, Pulse, Result},
};

const BEAT: Duration = Duration::from_secs(1);
/// From the beginning of its last good beat.
const TERM: Duration = Duration::from_secs(4);
const PATIENCE: Duration = Duration::from_secs(6);
/// For a notice that was lost with nothing else to show for it.
const LOOK_AGAIN: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_millis(250);

pub(crate) struct Cluster {
    own: Member,
    /// Until when it leads.
    term: watch::Sender<Instant>,
    is_cut_off: AtomicBool,
}

/// What one connection has seen of the members: each one's beat, and since when.
type Seen = HashMap<u64, (u64, Instant)>;

impl Cluster {
    pub(crate) fn new(own: Member) -> Self {
        Self { own, term: watch::Sender::new(Instant::now()), is_cut_off: AtomicBool::new(false) }
    }

    /// From its database.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.is_cut_off.load(Ordering::Relaxed)
    }
}

/// Runs for ever, and has the tasks that `duties` starts for as long as it leads.
pub(crate) async fn take_part(shared: Arc<Shared>, duties: impl Fn(&mut JoinSet<()>) + Sync) {
    let (Shared { store, cluster, own_token_hash, .. }, mut tasks) = (&*shared, JoinSet::new());
    if !store.is_shared() {
        duties(&mut tasks);
        return std::future::pending().await;
    }
    let lead = async {
        let mut term = cluster.term.subscribe();
        while term.wait_for(|end| *end > Instant::now()).await.is_ok() {
            tracing::info!("this orchestrator leads");
            duties(&mut tasks);
            let end = || *cluster.term.borrow();
            while end() > Instant::now() {
                sleep_until(end()).await;
            }
            tasks.shutdown().await;
            tracing::warn!("this orchestrator no longer leads");
        }
    };
    let look_again = async {
        loop {
            sleep(LOOK_AGAIN).await;
            let _ = store.look_again(own_token_hash, false).await;
        }
    };
    let live = || async {
        let result = keep_beating(&shared).await;
        cluster.is_cut_off.store(true, Ordering::Relaxed);
        result
    };
    tokio::join!(
        lead,
        look_again,
        persist("reach the database", live),
        persist("send notices", || store.send_notices()),
        persist("receive notices", || store.receive_notices(own_token_hash)),
    );
}

async fn persist<F: Future<Output = Result<Infallible>>>(what: &str, work: impl Fn() -> F) {
    let mut last_failure = None;
    loop {
        let Err(error) = work().await;
        if last_failure.replace(Instant::now()).is_none_or(|last| last.elapsed() > 2 * PATIENCE) {
            tracing::warn!("cannot {what}, and keeps trying: {}", error_chain(&error));
        }
        sleep(RETRY_DELAY).await;
    }
}

/// Time without the database counts against nobody, since each connection begins to watch anew.
async fn keep_beating(shared: &Shared) -> Result<Infallible> {
    let (mut pulse, mut seen) = (timeout(PATIENCE, shared.store.pulse()).await??, Seen::new());
    loop {
        let began = Instant::now();
        let members = timeout(PATIENCE, pulse.beat()).await??;
        shared.cluster.is_cut_off.store(false, Ordering::Relaxed);
        if members.first().is_some_and(|oldest| oldest.id == shared.store.member_id()) {
            shared.cluster.term.send_replace(began + TERM);
        }
        timeout(PATIENCE, review(shared, &mut pulse, &members, &mut seen, began)).await??;
        sleep_until(began + BEAT).await;
    }
}

async fn review(
    shared: &Shared,
    pulse: &mut Pulse<'_>,
    members: &[Member],
    seen: &mut Seen,
    asked: Instant,
) -> Result<()> {
    let Shared { store, cluster: Cluster { own, .. }, fleet, own_token_hash, .. } = shared;
    if !members.iter().any(|member| member.id == store.member_id()) {
        tracing::warn!("the other orchestrators have taken this one for dead, and it joins them again");
        store.join(own).await?;
        // They have marked its agents as offline.
        fleet.dismiss_all();
    }
    let known = seen.len();
    seen.retain(|id, _| members.iter().any(|member| member.id == *id));
    if seen.len() < known {
        // It may have gone between a commit and its notices.
        store.look_again(own_token_hash, false).await?;
    }
    for member in members.iter().filter(|member| member.id != store.member_id()) {
        match seen.get(&member.id) {
            Some(&(beat, since)) if beat == member.beat && asked > since + PATIENCE => pulse.expel(member).await?,
            Some(&(beat, _)) if beat == member.beat => {}
            earlier => {
                if earlier.is_none() {
                    compare(own, member);
                }
                seen.insert(member.id, (member.beat, Instant::now()));
            }
        }
    }
    Ok(())
}

fn compare(own: &Member, other: &Member) {
    if other.blobs != own.blobs {
        tracing::error!("another orchestrator has other blobs, so logs stay in the database; give all one --blob-url");
    }
    if other.vault != own.vault {
        tracing::error!("another orchestrator cannot read this one's secrets; give all one TOWLINE_SECRETS_KEY");
    }
}

/// Runs for ever. Agents whose orchestrator has gone, or that have not pulled for too long, go offline.
pub(crate) async fn notice_absences(shared: Arc<Shared>) {
    loop {
        sleep(BEAT).await;
        if let Err(error) = shared.store.mark_absent(now()).await {
            tracing::debug!("cannot look for agents that have gone: {}", error_chain(&error));
        }
    }
}
