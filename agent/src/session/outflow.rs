//! Chooses which journal entries to send next on one connection: each journal from behind its cursor,
//! the journals in turn, and no more than a window ahead of the acknowledgements.

use std::{collections::VecDeque, future::pending, io, sync::Arc};

use bytes::Bytes;
use futures_util::future::select_all;
use tokio::time::Instant;

use super::window::Window;
use crate::{
    attempt::{Attempt, Position, Progress},
    journal,
};

#[derive(Default)]
pub(super) struct Outflow {
    /// The next in turn is at the front.
    flows: VecDeque<Flow>,
    window: Window,
}

struct Flow {
    attempt: Arc<Attempt>,
    read: Position,
    /// The ends of the entries that have been read and are not acknowledged.
    in_flight: VecDeque<Position>,
}

impl Outflow {
    /// Makes `attempts` the set whose journals are sent.
    pub(super) fn follow<'a>(&mut self, attempts: impl Iterator<Item = &'a Arc<Attempt>> + Clone) {
        self.flows.retain(|flow| attempts.clone().any(|attempt| Arc::ptr_eq(attempt, &flow.attempt)));
        for attempt in attempts {
            if !self.flows.iter().any(|flow| Arc::ptr_eq(attempt, &flow.attempt)) {
                self.flows.push_back(Flow::resume(attempt.clone()));
            }
        }
    }

    /// Waits for entries to send, which are of one attempt. If it is cancelled, nothing has been taken.
    pub(super) async fn next(&mut self) -> io::Result<(Arc<Attempt>, Vec<Bytes>)> {
        loop {
            let has_room = self.has_room();
            let turn = self.flows.iter().position(|flow| has_room && flow.has_unread(&flow.attempt.progress()));
            if let Some(turn) = turn {
                let lines = (self.flows[turn].attempt.clone(), self.flows[turn].read().await?);
                self.flows.rotate_left(turn + 1);
                return Ok(lines);
            }
            if self.flows.is_empty() {
                return pending().await;
            }
            let news = self.flows.iter().map(|flow| {
                let is_news = move |now: &Progress| flow.has_acknowledged(now) || (has_room && flow.has_unread(now));
                Box::pin(flow.attempt.wait_until(is_news))
            });
            select_all(news).await;
        }
    }

    fn has_room(&mut self) -> bool {
        let acknowledged = self.flows.iter_mut().map(Flow::take_acknowledgements).sum();
        let in_flight: u64 =
            self.flows.iter().map(|flow| flow.read.offset - flow.attempt.progress().acknowledged.offset).sum();
        in_flight < self.window.size_after(acknowledged, Instant::now())
    }
}

impl Flow {
    fn resume(attempt: Arc<Attempt>) -> Self {
        attempt.update(|progress| {
            // An orchestrator that was restored from a backup has less than it once acknowledged.
            if progress.cursor < Some(progress.acknowledged.seq) {
                progress.acknowledged = Position::default();
            }
        });
        Self { read: attempt.progress().acknowledged, attempt, in_flight: VecDeque::new() }
    }

    fn has_unread(&self, progress: &Progress) -> bool {
        !progress.complete && progress.written.seq > self.read.seq
    }

    fn has_acknowledged(&self, progress: &Progress) -> bool {
        self.in_flight.front().is_some_and(|first| progress.complete || progress.cursor >= Some(first.seq))
    }

    /// Returns how many bytes they are for.
    fn take_acknowledgements(&mut self) -> u64 {
        let progress = self.attempt.progress();
        let mut acknowledged = progress.acknowledged;
        while self.has_acknowledged(&progress) {
            acknowledged = self.in_flight.pop_front().unwrap_or(acknowledged);
        }
        if acknowledged != progress.acknowledged {
            self.attempt.update(|progress| progress.acknowledged = acknowledged);
        }
        acknowledged.offset - progress.acknowledged.offset
    }

    /// Entries that the orchestrator has already are read too, to find the way past them, and are not returned.
    async fn read(&mut self) -> io::Result<Vec<Bytes>> {
        let lines = journal::read(&self.attempt, self.read).await?;
        self.in_flight.extend(lines.iter().map(|line| line.end));
        self.read = lines.last().map_or(self.read, |line| line.end);
        let cursor = self.attempt.progress().cursor;
        Ok(lines.into_iter().filter(|line| Some(line.end.seq) > cursor).map(|line| line.json).collect())
    }
}

#[cfg(test)]
mod tests {
    use towline_protocol::{
        journal::{AttemptRef, Entry, LogChunk, MAX_CHUNK_BYTES, Report},
        session::Cursor,
    };

    use super::*;
    use crate::journal::Journal;

    async fn journal_of_full_chunks(folder: &std::path::Path, digit: u8, chunks: usize) -> Journal {
        let id = format!("0190a000-0000-7000-8000-00000000000{digit}");
        let ids =
            AttemptRef { run_id: id.parse().unwrap(), job_id: id.parse().unwrap(), attempt_id: id.parse().unwrap() };
        let journal = Journal::create(folder, ids, u64::MAX).unwrap();
        for _ in 0..chunks {
            journal.append(Report::Log(LogChunk { step_index: digit.into(), text: "x".repeat(MAX_CHUNK_BYTES) })).await;
        }
        journal
    }

    fn acknowledge(journal: &Journal, seq: u64) {
        let attempt = journal.attempt();
        attempt.acknowledge(Cursor { attempt_id: attempt.ids.attempt_id, seq, complete: false, stop: None });
    }

    /// The next entry, as (journal, seq).
    async fn take(outflow: &mut Outflow) -> (i32, u64) {
        loop {
            if let Some(json) = outflow.next().await.unwrap().1.pop() {
                let Entry { report: Report::Log(chunk), seq, .. } =
                    Entry::decode(str::from_utf8(&json).unwrap()).unwrap()
                else {
                    panic!("{json:?}")
                };
                return (chunk.step_index, seq);
            }
        }
    }

    #[tokio::test]
    async fn journals_take_turns_as_acknowledgements_make_room() {
        let folder = tempfile::tempdir().unwrap();
        let journals =
            [journal_of_full_chunks(folder.path(), 0, 4).await, journal_of_full_chunks(folder.path(), 1, 2).await];
        let mut outflow = Outflow::default();
        outflow.follow(journals.iter().map(Journal::attempt));

        assert_eq!(take(&mut outflow).await, (0, 1));
        assert!(!outflow.has_room());
        acknowledge(&journals[0], 1);
        for (journal, seq) in [(1, 1), (0, 2), (1, 2), (0, 3), (0, 4)] {
            assert_eq!(take(&mut outflow).await, (journal, seq));
            acknowledge(&journals[journal as usize], seq);
        }
    }

    #[tokio::test]
    async fn each_connection_resumes_behind_the_cursor_that_it_was_given() {
        let folder = tempfile::tempdir().unwrap();
        let journal = journal_of_full_chunks(folder.path(), 1, 6).await;
        for cursor in [0, 3, 4, 1] {
            acknowledge(&journal, cursor);
            let mut outflow = Outflow::default();
            outflow.follow([journal.attempt()].into_iter());
            assert_eq!(take(&mut outflow).await, (1, cursor + 1));
        }
    }
}
