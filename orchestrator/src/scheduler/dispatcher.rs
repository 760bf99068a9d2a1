//! Claims queued jobs for connected agents and sends them. Repositories take turns.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::time::Instant;
use towline_protocol::{RepoId, error_chain, source::GitCredential};

use crate::{
    Shared, now,
    store::{ACK_TIMEOUT, QueueHead, Result, Topic},
};

/// No job waits for this. It tries again after a store error or an agent's pause.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Any text can name a repository's scope.
const MAX_REMEMBERED_TURNS: usize = 10_000;

type Credential = std::result::Result<Option<GitCredential>, String>;

struct Dispatcher {
    shared: Arc<Shared>,
    /// When each repository was last served. Only a hint: after a restart all are equal.
    turns: HashMap<String, Instant>,
    /// The repositories for which a forge is being asked for a token, and those requests.
    asking: HashSet<RepoId>,
    answers: FuturesUnordered<BoxFuture<'static, RepoId>>,
}

/// Runs for ever.
pub(crate) async fn dispatch(shared: Arc<Shared>) {
    let mut queued = shared.store.watch(Topic::Queue);
    let mut dispatcher = Dispatcher {
        shared: shared.clone(),
        turns: HashMap::new(),
        asking: HashSet::new(),
        answers: FuturesUnordered::new(),
    };
    loop {
        let has_dispatched = dispatcher.round().await.unwrap_or_else(|error| {
            tracing::warn!("cannot dispatch: {}", error_chain(&error));
            false
        });
        tokio::select! {
            biased;
            Some(repo) = dispatcher.answers.next() => drop(dispatcher.asking.remove(&repo)),
            () = async {}, if has_dispatched => {}
            () = queued.changed() => {}
            () = shared.fleet.slot_freed.notified() => {}
            () = tokio::time::sleep(RETRY_INTERVAL) => {}
        }
    }
}

impl Dispatcher {
    /// Gives each repository its oldest job that some agent has room for, beginning with the one that has waited
    /// longest for a turn. Tells whether there was any.
    async fn round(&mut self) -> Result<bool> {
        let shared = self.shared.clone();
        let Shared { store, fleet, .. } = &*shared;
        if !fleet.has_free_slot(Instant::now()) {
            return Ok(false);
        }
        if self.turns.len() > MAX_REMEMBERED_TURNS {
            self.turns.clear();
        }
        let (mut heads, mut served) = (store.claimable_heads().await?, HashSet::new());
        heads.sort_by_key(|head| self.turns.get(&head.repo).copied());
        for head in &heads {
            let Some(chosen) = fleet.choose(&head.labels, Instant::now()).filter(|_| !served.contains(&head.repo))
            else {
                continue;
            };
            let Some(credential) = self.credential(head).await? else { continue };
            // Taken before the lease begins: a silent agent is then out of the running before its job is requeued.
            let ack_due = Instant::now() + ACK_TIMEOUT;
            if let Some(mut dispatch) = store.claim(head, chosen.agent, ACK_TIMEOUT, now()).await? {
                dispatch.source.iter_mut().for_each(|source| source.set_credential(credential.clone()));
                let attempt = dispatch.attempt.attempt_id;
                if !fleet.hand_over(chosen, dispatch, ack_due) {
                    store.reject(chosen.agent, attempt, "it had just left", now()).await?;
                }
            }
            served.insert(&head.repo);
            self.turns.insert(head.repo.clone(), Instant::now());
        }
        Ok(!served.is_empty())
    }

    /// `None` while its forge is being asked, for which no other repository waits.
    async fn credential(&mut self, head: &QueueHead) -> Result<Option<Credential>> {
        let Some(id) = head.repo_id else { return Ok(Some(Ok(None))) };
        let Some(repo) = self.shared.store.repo(id).await? else { return Ok(Some(Ok(None))) };
        let credential = self.shared.tokens.credential_at_hand(&repo);
        if credential.is_none() && self.asking.insert(id) {
            let (shared, repo) = (self.shared.clone(), repo.clone());
            self.answers.push(Box::pin(async move {
                let _ = shared.tokens.credential(&shared.outbound, &repo).await;
                id
            }));
        }
        Ok(credential
            .filter(|it| !it.as_ref().is_err_and(|it| it.passes_for(&repo)))
            .map(|it| it.map_err(|setback| setback.cause)))
    }
}
