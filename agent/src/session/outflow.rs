//! Chooses which journal entries to send next on one connection: each journal from behind its cursor,
//! the journals in turn, and no more than a window ahead of the acknowledgements.

use std::{collections::VecDeque, future::pending, io, sync::Arc};

use futures_util::future::select_all;

use crate::{
    attempt::{Attempt, Position, Progress},
    journal,
};

/// Keeps a commit's worth in flight, and bounds how much a heartbeat or an answer can have before it.
const WINDOW_BYTES: u64 = 2 * 1024 * 1024;

#[derive(Default)]
pub(super) struct Outflow {
    /// The next in turn is at the front.
    flows: VecDeque<Flow>,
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

    /// Waits for entries to send. If it is cancelled, nothing has been taken.
    pub(super) async fn next(&mut self) -> io::Result<Vec<String>> {
        loop {
            let in_flight: u64 = self.flows.iter_mut().map(Flow::take_acknowledgements).sum();
            let has_room = in_flight < WINDOW_BYTES;
            let turn = self.flows.iter().position(|flow| has_room && flow.has_unread(&flow.attempt.progress()));
            if let Some(turn) = turn {
                let lines = self.flows[turn].read().await?;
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

    /// Returns how many bytes are still in flight.
    fn take_acknowledgements(&mut self) -> u64 {
        let progress = self.attempt.progress();
        let mut acknowledged = progress.acknowledged;
        while self.has_acknowledged(&progress) {
            acknowledged = self.in_flight.pop_front().unwrap_or(acknowledged);
        }
        if acknowledged != progress.acknowledged {
            self.attempt.update(|progress| progress.acknowledged = acknowledged);
        }
        self.read.offset - acknowledged.offset
    }

    /// Entries that the orchestrator has already are read too, to find the way past them, and are not returned.
    async fn read(&mut self) -> io::Result<Vec<String>> {
        let lines = journal::read(&self.attempt, self.read).await?;
        self.in_flight.extend(lines.iter().map(|line| line.end));
        self.read = lines.last().map_or(self.read, |line| line.end);
        let cursor = self.attempt.progress().cursor;
        Ok(lines.into_iter().filter(|line| Some(line.end.seq) > cursor).map(|line| line.json).collect())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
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

    /// The next `count` entries, as (journal, seq).
    async fn take(outflow: &mut Outflow, count: usize) -> Vec<(i32, u64)> {
        let mut taken = Vec::new();
        while taken.len() < count {
            for json in outflow.next().await.unwrap() {
                let Entry { report: Report::Log(chunk), seq, .. } = Entry::decode(&json).unwrap() else {
                    panic!("{json}")
                };
                taken.push((chunk.step_index, seq));
            }
        }
        taken
    }

    #[tokio::test]
    async fn journals_take_turns_until_the_window_is_full() {
        let folder = tempfile::tempdir().unwrap();
        let (long, short) =
            (journal_of_full_chunks(folder.path(), 1, 9).await, journal_of_full_chunks(folder.path(), 2, 2).await);
        let mut outflow = Outflow::default();
        outflow.follow([long.attempt(), short.attempt()].into_iter());

        assert_eq!(take(&mut outflow, 8).await, [(1, 1), (2, 1), (1, 2), (2, 2), (1, 3), (1, 4), (1, 5), (1, 6)]);
        assert!(outflow.next().now_or_never().is_none());
        assert!(outflow.flows.iter_mut().map(Flow::take_acknowledgements).sum::<u64>() >= WINDOW_BYTES);
        acknowledge(&long, 1);
        assert_eq!(take(&mut outflow, 1).await, [(1, 7)]);
    }

    #[tokio::test]
    async fn each_connection_resumes_behind_the_cursor_that_it_was_given() {
        let folder = tempfile::tempdir().unwrap();
        let journal = journal_of_full_chunks(folder.path(), 1, 6).await;
        for cursor in [0, 3, 4, 1] {
            acknowledge(&journal, cursor);
            let mut outflow = Outflow::default();
            outflow.follow([journal.attempt()].into_iter());
            assert_eq!(take(&mut outflow, 2).await, [(1, cursor + 1), (1, cursor + 2)]);
        }
    }
}
