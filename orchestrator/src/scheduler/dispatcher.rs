//! Claims queued jobs for connected agents and sends them. Repositories take turns.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{
    StreamExt,
    future::BoxFuture,
    stream::{self, FuturesUnordered},
};
use tokio::time::Instant;
use towline_protocol::{AgentId, RepoId, error_chain, source::GitCredential};

use crate::{
    Shared, now,
    store::{ACK_TIMEOUT, Connected, Demand, QueueHead, Result, Store, Topic},
};

/// No job waits for this. It tries again after a store error or an agent's pause.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const CLAIMS_IN_A_ROUND: usize = 8;
/// Any text can name a repository's scope.
const MAX_REMEMBERED_TURNS: usize = 10_000;

type Credential = std::result::Result<Option<GitCredential>, String>;

struct Choice {
    head: QueueHead,
    agent: Connected,
    credential: Credential,
}

struct Dispatcher {
    shared: Arc<Shared>,
    turn: u64,
    /// Each repository's last. Only a hint: after a restart all are equal.
    turns: HashMap<String, u64>,
    /// The repositories for which a forge is being asked for a token, and those requests.
    asking: HashSet<RepoId>,
    answers: FuturesUnordered<BoxFuture<'static, RepoId>>,
}

/// Runs for ever.
pub(crate) async fn dispatch(shared: Arc<Shared>) {
    let mut queued = shared.store.watch(Topic::Queue);
    let mut dispatcher = Dispatcher {
        shared: shared.clone(),
        turn: 0,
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
            () = retry_due(&shared.store) => {}
        }
    }
}

/// It looks as a reader, so that an idle orchestrator does not take SQLite's write lock.
async fn retry_due(store: &Store) {
    loop {
        tokio::time::sleep(RETRY_INTERVAL).await;
        if !store.queue_heads().await.is_ok_and(|heads| heads.is_empty()) {
            return;
        }
    }
}

impl Dispatcher {
    /// Tells whether there was anything to claim.
    async fn round(&mut self) -> Result<bool> {
        let shared = self.shared.clone();
        let Shared { store, fleet, .. } = &*shared;
        let choices = match fleet.free_slots(CLAIMS_IN_A_ROUND, Instant::now()) {
            0 => return Ok(false),
            room => self.choose(store.claimable_heads(room).await?, room).await?,
        };
        let (mut result, mut undelivered) = (Ok(!choices.is_empty()), Vec::new());
        let claims = stream::iter(choices).map(|choice| async move {
            // Taken before the lease begins: a silent agent is then out of the running before its job is requeued.
            let ack_due = Instant::now() + ACK_TIMEOUT;
            (store.claim(&choice.head, choice.agent.agent, ACK_TIMEOUT, now()).await, choice, ack_due)
        });
        // On SQLite they share a commit. On PostgreSQL those of one run would only wait for its lock.
        let mut claims = claims.buffered(if store.is_shared() { 1 } else { CLAIMS_IN_A_ROUND });
        while let Some((claim, Choice { agent, credential, .. }, ack_due)) = claims.next().await {
            let Ok(Some(mut dispatch)) = claim.map_err(|error| result = Err(error)) else { continue };
            dispatch.source.iter_mut().for_each(|source| source.set_credential(credential.clone()));
            let attempt = dispatch.attempt.attempt_id;
            if !fleet.hand_over(agent, dispatch, ack_due) {
                undelivered.push((agent.agent, attempt));
            }
        }
        // Only now, since a claim that is not polled may hold the store's lock.
        for (agent, attempt) in undelivered {
            store.reject(agent, attempt, "it had just left", now()).await?;
        }
        result
    }

    /// Again and again the oldest job that some agent has room for, of the repository that has waited longest for a
    /// turn.
    async fn choose(&mut self, mut heads: Vec<QueueHead>, room: usize) -> Result<Vec<Choice>> {
        if self.turns.len() > MAX_REMEMBERED_TURNS {
            self.turns.clear();
        }
        // No job overtakes one of its queue, for which a slot has come free a moment too late.
        let (mut choices, mut held_up) = (Vec::<Choice>::new(), HashSet::new());
        let mut known_labels = None;
        while choices.len() < room && !heads.is_empty() {
            heads.sort_by_cached_key(|head| Reverse((self.turns.get(&head.repo).copied(), head.job)));
            let promised: Vec<_> = choices.iter().map(|choice| choice.agent.agent).collect();
            while let Some(head) = heads.pop() {
                let queue = (head.repo.clone(), head.labels.clone(), head.capabilities.clone());
                if !held_up.contains(&queue)
                    && let Some(agent) = self.agent_for(&head, &promised, &mut known_labels).await?
                    && let Some(credential) = self.credential(&head).await?
                {
                    self.turn += 1;
                    self.turns.insert(head.repo.clone(), self.turn);
                    choices.push(Choice { head, agent, credential });
                    break;
                }
                held_up.insert(queue);
            }
        }
        Ok(choices)
    }

    /// `known_labels` are read when they are first needed.
    async fn agent_for(
        &mut self,
        head: &QueueHead,
        promised: &[AgentId],
        known_labels: &mut Option<Vec<String>>,
    ) -> Result<Option<Connected>> {
        let Shared { store, fleet, .. } = &*self.shared;
        let chosen = fleet.choose(head.demand(), promised, Instant::now());
        if chosen.is_some() || !fleet.has_fallback() {
            return Ok(chosen);
        } else if known_labels.is_none() {
            *known_labels = Some(store.known_labels().await?);
        }
        Ok(fleet.choose(Demand { known_labels: known_labels.as_deref(), ..head.demand() }, promised, Instant::now()))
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
