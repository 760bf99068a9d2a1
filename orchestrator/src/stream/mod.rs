//! Reads the event stream from a cursor, for those who follow it and for outgoing webhooks.

mod webhooks;

use std::collections::VecDeque;

use serde_json::{Value as Json, json};
use towline_protocol::{
    AttemptId, EventKind, RunId,
    api::{LogRecord, StreamEvent},
};

pub(crate) use self::webhooks::SendWebhooks;
use crate::{
    Shared,
    store::{Excerpt, Result, StoredEvent},
};

const PAGE: usize = 256;

#[derive(Default)]
pub(crate) struct Interest {
    /// Empty for all.
    pub(crate) kinds: Vec<EventKind>,
    pub(crate) repo: Option<String>,
    pub(crate) run: Option<RunId>,
}

pub(crate) enum Item {
    Event(StreamEvent),
    /// The events up to this one are gone, and the reader has not had them all.
    Gap(u64),
}

pub(crate) struct Reader {
    interest: Interest,
    /// The last event that has been returned or passed over.
    pub(crate) cursor: u64,
    page: VecDeque<StoredEvent>,
    ahead: Option<ReadAhead>,
}

/// What was read of a log beyond the last excerpt.
struct ReadAhead {
    attempt: AttemptId,
    after_seq: u64,
    records: Vec<(u64, LogRecord)>,
}

impl Interest {
    fn has(&self, event: &StreamEvent) -> bool {
        let is = |key: &str, wanted: &str| event.facts.get(key).is_some_and(|fact| fact == wanted);
        (self.kinds.is_empty() || self.kinds.contains(&event.kind))
            && self.repo.as_ref().is_none_or(|repo| is("repo", repo))
            && self.run.is_none_or(|run| is("runId", &run.to_string()))
    }
}

impl Reader {
    pub(crate) fn new(interest: Interest, cursor: u64) -> Self {
        Self { interest, cursor, page: VecDeque::new(), ahead: None }
    }

    /// `None` at the end of what is stored.
    pub(crate) async fn next(&mut self, shared: &Shared) -> Result<Option<Item>> {
        loop {
            let Some(StoredEvent { mut event, output }) = self.page.pop_front() else {
                // In this order, nothing can be deleted unnoticed.
                let page = shared.store.events_after(self.cursor, PAGE).await?;
                if page.first().is_none_or(|first| first.event.id != self.cursor + 1) {
                    let (deleted, last) = shared.store.stream_bounds().await?;
                    // One from beyond the end is of a database that has been replaced.
                    if self.cursor < deleted || self.cursor > last {
                        self.cursor = if self.cursor > last { last } else { deleted };
                        return Ok(Some(Item::Gap(self.cursor)));
                    }
                }
                if page.is_empty() {
                    return Ok(None);
                }
                self.page = page.into();
                continue;
            };
            let is_wanted = self.interest.has(&event);
            if let Some(excerpt) = output.filter(|_| is_wanted) {
                event.facts.insert("output".to_owned(), self.output(shared, excerpt).await?);
            }
            self.cursor = event.id;
            if is_wanted {
                return Ok(Some(Item::Event(event)));
            }
        }
    }

    /// Empty where its run has been deleted.
    async fn output(&mut self, shared: &Shared, Excerpt { attempt, after_seq, last_seq }: Excerpt) -> Result<Json> {
        let has_it = |ahead: &ReadAhead| {
            ahead.attempt == attempt
                && ahead.after_seq <= after_seq
                && ahead.records.last().is_some_and(|&(seq, _)| seq >= last_seq)
        };
        let mut records = match self.ahead.take().filter(has_it) {
            Some(ahead) => ahead.records,
            // An excerpt is one batch, and a read has whole batches.
            None => shared.logs.read(attempt, after_seq).await?,
        };
        let rest = records.split_off(records.partition_point(|&(seq, _)| seq <= last_seq));
        self.ahead = Some(ReadAhead { attempt, after_seq: last_seq, records: rest });
        let chunks = records.into_iter().filter(|&(seq, _)| seq > after_seq).filter_map(|(_, record)| match record {
            LogRecord::Output { step_index, timestamp, text } => {
                Some(json!({"stepIndex": step_index, "timestamp": timestamp, "text": text}))
            }
            LogRecord::Step(_) => None,
        });
        Ok(chunks.collect())
    }
}
