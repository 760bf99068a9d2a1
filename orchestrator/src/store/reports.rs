//! Commits an attempt's journal entries together with its cursor.

use std::time::Duration;

use tokio::task::spawn_blocking;
use towline_protocol::{
    AgentId, AttemptId, ExitReason, Status, Timestamp,
    api::Step,
    clip,
    journal::{Entry, JobReport, MAX_CHUNK_BYTES, Report, StepReport},
    session::{Cursor, Emitted, Stop},
    spec::{MAX_NAME_BYTES, MAX_STEPS},
};

use super::{
    Error, Result, Store, Topic,
    change::Change,
    column::{json, sql},
    leases::Attempt,
};
use crate::log::batch;

/// What to answer an agent that has reported.
#[derive(Debug, PartialEq)]
pub(crate) struct Receipt {
    pub(crate) cursor: Cursor,
    /// Why entries behind the cursor were not taken.
    pub(crate) refused: Option<String>,
    /// The responses to its new events, or else the last one again.
    pub(crate) emitted: Vec<Emitted>,
    /// The attempt no longer spoke for its job when this came.
    pub(crate) was_stale: bool,
}

/// A report that holds its run's lock.
pub(crate) struct Staged<'a> {
    change: Option<Change<'a>>,
    output_bytes: u64,
    receipt: Receipt,
}

impl Store {
    /// Takes the entries that follow the cursor, passes over repeats, and renews the lease. With no
    /// entries it is a heartbeat.
    pub(crate) async fn report(
        &self,
        agent: AgentId,
        id: AttemptId,
        entries: Vec<Entry>,
        lease: Duration,
        now: Timestamp,
    ) -> Result<Receipt> {
        self.stage(agent, id, entries, lease, now).await?.commit().await
    }

    /// The same, up to its commit.
    pub(crate) async fn stage(
        &self,
        agent: AgentId,
        id: AttemptId,
        entries: Vec<Entry>,
        lease: Duration,
        now: Timestamp,
    ) -> Result<Staged<'_>> {
        // Before the lock is taken, in the hope that all are new, as they nearly always are.
        let (entries, encoded) = encode(entries).await?;
        match self.change_attempt(id, now).await?.filter(|(_, attempt)| attempt.agent == agent) {
            Some((change, attempt)) => change.stage(attempt, (&entries, encoded), lease).await,
            None => Ok(Staged { change: None, output_bytes: 0, receipt: Receipt::disowned(id) }),
        }
    }

    /// For one that keeps no journal. They take the next numbers.
    pub(crate) async fn append(
        &self,
        id: AttemptId,
        reports: Vec<Report>,
        lease: Duration,
        now: Timestamp,
    ) -> Result<Receipt> {
        let Some((change, attempt)) = self.change_attempt(id, now).await? else { return Ok(Receipt::disowned(id)) };
        let entry = |(seq, report)| Entry { report, attempt_id: id, seq, timestamp: now };
        let entries: Vec<_> = (attempt.cursor + 1..).zip(reports).map(entry).collect();
        change.stage(attempt, (&entries, batch::encode(&entries, false)?), lease).await?.commit().await
    }

    /// Beside the journal, so that it takes none of that one's numbers.
    pub(crate) async fn set_status(
        &self,
        id: AttemptId,
        status: JobReport,
        lease: Duration,
        now: Timestamp,
    ) -> Result<Receipt> {
        let Some((mut change, mut attempt)) = self.change_attempt(id, now).await? else {
            return Ok(Receipt::disowned(id));
        };
        let (was_stale, report) = (attempt.lease.is_none(), Report::Job(status));
        change.apply(&mut attempt, &report).await?;
        if report.is_final() {
            attempt.complete = true;
            sql!("UPDATE attempts SET complete = 1 WHERE id = $1", id).execute(change.db()).await?;
        }
        let staged = change.stage(attempt, (&[], batch::Encoded::default()), lease).await?;
        Ok(Receipt { was_stale, ..staged.commit().await? })
    }
}

impl Staged<'_> {
    /// Its attempt is over, and no claim can be committed before that is.
    pub(crate) fn makes_way(&self) -> bool {
        self.receipt.cursor.complete && self.change.as_ref().is_some_and(|change| !change.store.is_shared())
    }

    pub(crate) async fn commit(self) -> Result<Receipt> {
        if let Some(change) = self.change {
            let store = change.store;
            change.commit().await?;
            store.meters.log_bytes.inc_by(self.output_bytes);
        }
        Ok(self.receipt)
    }
}

impl Receipt {
    fn disowned(attempt_id: AttemptId) -> Self {
        let cursor = Cursor { attempt_id, seq: 0, complete: true, stop: Some(Stop::Disowned) };
        Self { cursor, refused: None, emitted: Vec::new(), was_stale: true }
    }
}

/// Much output on another thread, so that its sender's socket is read on meanwhile.
async fn encode(entries: Vec<Entry>) -> Result<(Vec<Entry>, batch::Encoded)> {
    let output = |entry: &Entry| if let Report::Log(chunk) = &entry.report { chunk.text.len() } else { 0 };
    let is_much = entries.iter().map(output).sum::<usize>() > MAX_CHUNK_BYTES;
    let work = move || batch::encode(&entries, false).map(|encoded| (entries, encoded));
    if is_much { spawn_blocking(work).await.map_err(|error| Error::Database(error.into()))? } else { work() }
}

/// The unbroken run of entries that follows the cursor, and what is wrong with any that come after it.
fn fresh_entries<'a>(entries: &'a [Entry], attempt: &Attempt) -> (&'a [Entry], Option<String>) {
    let entries = &entries[entries.iter().take_while(|entry| entry.seq <= attempt.cursor).count()..];
    let mut complete = attempt.complete;
    for (taken, (entry, expected)) in entries.iter().zip(attempt.cursor + 1..).enumerate() {
        let fault = if complete {
            "follows the final status".to_owned()
        } else if entry.seq != expected {
            format!("came where entry {expected} was due")
        } else {
            complete = entry.report.is_final();
            continue;
        };
        return (&entries[..taken], Some(format!("entry {} of attempt {} {fault}", entry.seq, attempt.id)));
    }
    (entries, None)
}

impl<'a> Change<'a> {
    async fn stage(
        mut self,
        mut attempt: Attempt,
        (entries, mut encoded): (&[Entry], batch::Encoded),
        lease: Duration,
    ) -> Result<Staged<'a>> {
        let (id, was_stale) = (attempt.id, attempt.lease.is_none());
        let (fresh, refused) = fresh_entries(entries, &attempt);
        if fresh.len() != entries.len() || (attempt.log_open && encoded.minds_its_start) {
            encoded = batch::encode(fresh, attempt.log_open)?;
        }
        let (lines_before, mut step_lines) = (attempt.log_lines, encoded.steps.into_iter());
        self.add_marks(&mut attempt, &encoded.marks).await?;
        self.append_log(&mut attempt, encoded.batches).await?;
        attempt.log_open = encoded.ends_open.unwrap_or(attempt.log_open);
        let mut emitted = Vec::new();
        for entry in fresh {
            match &entry.report {
                Report::Emit(emission) if attempt.lease.is_some() => {
                    emitted.push(self.emit(id, entry.seq, emission).await?);
                }
                Report::Step(step) if attempt.lease.is_some() => {
                    let line = lines_before + step_lines.next().unwrap_or(0) + 1;
                    self.apply_step(&attempt, step, line, entry.timestamp).await?;
                }
                Report::Message { message } => self.add_message(&attempt, entry.seq, message).await?,
                report => self.apply(&mut attempt, report).await?,
            }
        }
        if emitted.is_empty() {
            emitted.extend(attempt.emitted.take());
        }
        if let Some(last) = fresh.last() {
            (attempt.cursor, attempt.complete) = (last.seq, last.report.is_final());
            sql!(
                "UPDATE attempts SET cursor_seq = $2, complete = $3, log_lines = $4, log_bytes = $5,
                     log_open = $6, log_marks = $7
                 WHERE id = $1",
                id,
                attempt.cursor,
                attempt.complete,
                attempt.log_lines,
                attempt.log_bytes,
                attempt.log_open,
                attempt.log_marks
            )
            .execute(self.db())
            .await?;
            self.notify(Topic::Job(attempt.job.id));
        }

        let stop = if attempt.lease.is_some() {
            self.renew_lease(&attempt, lease).await?;
            self.stop_for(attempt.job)
        } else {
            (!attempt.complete).then_some(Stop::Superseded)
        };
        let cursor = Cursor { attempt_id: id, seq: attempt.cursor, complete: attempt.complete, stop };
        let receipt = Receipt { cursor, refused, emitted, was_stale };
        Ok(Staged { change: Some(self), output_bytes: encoded.output_bytes, receipt })
    }

    async fn apply(&mut self, attempt: &mut Attempt, report: &Report) -> Result<()> {
        if attempt.lease.is_none() {
            // Superseded: its log is kept, and nothing else changes.
            return if report.is_final() { self.archive_if_large(attempt).await } else { Ok(()) };
        }
        match report {
            Report::Job(job) => {
                if !job.rules.is_empty() {
                    sql!("UPDATE jobs SET rules = $2 WHERE id = $1", attempt.job.id, json(&job.rules)?)
                        .execute(self.db())
                        .await?;
                }
                if job.status.is_final() {
                    self.apply_outcome(attempt, job).await?;
                } else if job.status == Status::Running && attempt.job.status == Status::Claimed {
                    self.move_job(&mut attempt.job, Status::Running, None).await?;
                }
            }
            Report::Concurrency(concurrency) => self.join_group_from_sandbox(attempt, concurrency).await?,
            Report::Context(context) => {
                sql!("UPDATE attempts SET context = $2 WHERE id = $1", attempt.id, json(context)?)
                    .execute(self.db())
                    .await?;
            }
            Report::Conversation(conversation) => self.apply_conversation(attempt.job.id, conversation).await?,
            Report::Log(_) | Report::Step(_) | Report::Emit(_) | Report::Message { .. } | Report::Unknown => {}
        }
        Ok(())
    }

    async fn apply_step(&mut self, attempt: &Attempt, report: &StepReport, line: u64, at: Timestamp) -> Result<()> {
        if report.step_index as usize >= MAX_STEPS {
            return Ok(());
        }
        let signal = report.signal.as_deref().map(|signal| clip(signal, MAX_NAME_BYTES));
        let mut step = Step { name: clip(&report.name, MAX_NAME_BYTES), signal, ..report.clone().into() };
        let summary = step.summary.take().map(|summary| clip(&summary, usize::MAX));
        sql!(
            "INSERT INTO steps (attempt_id, step_index, step, summary, log_line, started_at)
             VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (attempt_id, step_index) DO UPDATE SET step = excluded.step, summary = excluded.summary",
            attempt.id,
            step.index,
            json(&step)?,
            summary,
            line,
            at
        )
        .execute(self.db())
        .await?;
        Ok(())
    }

    async fn apply_outcome(&mut self, attempt: &mut Attempt, reported: &JobReport) -> Result<()> {
        let agent_gave_up = reported.status == Status::Cancelled || reported.exit_reason == Some(ExitReason::AgentLost);
        let outcome = match (attempt.job.status, reported.status) {
            (status, _) if agent_gave_up && (status == Status::Claimed || reported.unstarted) => {
                let why = reported.error.as_ref().filter(|_| reported.unstarted).map(|why| format!(" ({why})"));
                let cause = format!("stopped before the job began{}", why.unwrap_or_default());
                return self.give_up(attempt, &cause, true).await;
            }
            // Whatever the steps made of the SIGTERM, a cancelled job is not green.
            (Status::Cancelling, _) | (_, Status::Cancelled) => JobReport::CANCELLED,
            (_, Status::Success) => JobReport::SUCCESS,
            (_, Status::Skipped) => JobReport::skipped(""),
            _ => JobReport::failed(reported.exit_reason.unwrap_or(ExitReason::Error), ""),
        };
        let outcome = JobReport { error: reported.error.clone(), outputs: reported.outputs.clone(), ..outcome };
        let outcome = match self.add_generated_jobs(attempt.job.id, &outcome).await? {
            Ok(()) => outcome,
            Err(fault) => JobReport::failed(ExitReason::Error, fault),
        };
        if !attempt.job.status.can_become(outcome.status) {
            self.move_job(&mut attempt.job, Status::Running, None).await?;
        }
        self.end_lease(attempt).await?;
        self.retry_or_finish(&mut attempt.job, &outcome).await
    }
}
