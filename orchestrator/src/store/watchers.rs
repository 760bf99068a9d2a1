//! Tells those who wait that something was committed. A notice is only a hint to read again.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use towline_protocol::{AgentId, JobId, RunId};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Topic {
    /// A job was queued.
    Queue,
    /// A concurrency group has gained or lost a member.
    Groups,
    /// A finished log is ready to move to the blob store, or a blob is to be deleted.
    Archive,
    Deliveries,
    /// A repository's default branch is to be read.
    Surveys,
    Schedules,
    Statuses,
    Stream,
    Traces,
    /// Something that a list of the dashboard shows.
    Overview,
    Run(RunId),
    /// The job's log grew, or the job changed state.
    Job(JobId),
    /// One of this agent's jobs must stop, or it has been drained or has registered again.
    Agent(AgentId),
    /// The token or the session with this hash has ended.
    Revoked(String),
    /// Notices may have been lost, so all is to be read again.
    Everything,
}

/// Holds only the topics that somebody is watching.
#[derive(Clone)]
pub(super) struct Watchers {
    topics: Arc<Mutex<HashMap<Topic, Watched>>>,
    /// Where there may be other orchestrators.
    pub(super) outgoing: Option<Arc<Outgoing>>,
}

/// What the other orchestrators are still to be told.
#[derive(Default)]
pub(super) struct Outgoing {
    topics: Mutex<HashSet<Topic>>,
    pub(super) has_news: Notify,
}

#[derive(Default)]
struct Watched {
    sender: watch::Sender<()>,
    watches: usize,
}

pub(crate) struct Watch {
    receiver: watch::Receiver<()>,
    topic: Topic,
    watchers: Watchers,
}

impl Watchers {
    pub(super) fn new(is_shared: bool) -> Self {
        Self { topics: Arc::default(), outgoing: is_shared.then(Arc::default) }
    }

    pub(super) fn watch(&self, topic: Topic) -> Watch {
        let mut topics = self.lock();
        let watched = topics.entry(topic.clone()).or_default();
        watched.watches += 1;
        Watch { receiver: watched.sender.subscribe(), topic, watchers: self.clone() }
    }

    pub(super) fn notify(&self, topic: &Topic) {
        self.notify_here(topic);
        if let Some(outgoing) = &self.outgoing {
            outgoing.add(topic.clone());
        }
    }

    pub(super) fn watched(&self) -> Vec<Topic> {
        self.lock().keys().cloned().collect()
    }

    pub(super) fn notify_here(&self, topic: &Topic) {
        let is_listed = matches!(topic, Topic::Run(_) | Topic::Deliveries | Topic::Schedules | Topic::Surveys);
        let topics = self.lock();
        for watched in [Some(topic), is_listed.then_some(&Topic::Overview)].into_iter().filter_map(|it| topics.get(it?))
        {
            watched.sender.send_replace(());
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Topic, Watched>> {
        self.topics.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Outgoing {
    const MAX_TOPICS: usize = 10_000;

    pub(super) fn add(&self, topic: Topic) {
        let mut topics = self.topics.lock().unwrap_or_else(PoisonError::into_inner);
        let is_full = topics.len() >= Self::MAX_TOPICS;
        topics.insert(if is_full { Topic::Everything } else { topic });
        self.has_news.notify_one();
    }

    pub(super) fn take(&self) -> Vec<Topic> {
        self.topics.lock().unwrap_or_else(PoisonError::into_inner).drain().collect()
    }
}

impl Watch {
    /// Returns at once if there was a notice since the last call.
    pub(crate) async fn changed(&mut self) {
        // The sender lives as long as any watch does.
        let _ = self.receiver.changed().await;
    }
}

impl Clone for Watch {
    /// The clone also sees a notice that this watch has not taken yet.
    fn clone(&self) -> Self {
        let mut clone = self.watchers.watch(self.topic.clone());
        clone.receiver = self.receiver.clone();
        clone
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut topics = self.watchers.lock();
        if let Some(watched) = topics.get_mut(&self.topic) {
            watched.watches -= 1;
            if watched.watches == 0 {
                topics.remove(&self.topic);
            }
        }
    }
}
