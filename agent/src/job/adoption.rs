//! Takes over the jobs that an earlier process of this agent left, or says how they ended.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    time::{Instant, timeout},
};
use towline_protocol::{
    AttemptId, ExitReason, Secret,
    journal::{JobReport, Report},
    runner::{Command, MAX_LINE_BYTES, greeting},
};

use super::{Job, conclude, conversation, settle};
use crate::{
    Shared,
    archives::Offered,
    background,
    custody::{Custody, Record},
    journal::Journal,
    sandbox::{Link, Sandbox},
};

/// For a runner that is frozen, or a Docker engine that is away.
const GREETING_PATIENCE: Duration = Duration::from_secs(30);

/// An attempt of an earlier process.
pub(crate) struct Orphan {
    journal: Journal,
    /// Where its runner may still be at work.
    record: Option<Record>,
    /// Where its runner had finished, or had not begun.
    outcome: Option<JobReport>,
}

impl Orphan {
    pub(crate) fn of(journal: Journal, custody: &Path) -> Self {
        let (attempt, is_open) = (journal.attempt(), !journal.has_final_status());
        let custody = Custody::of(custody, attempt.ids.attempt_id);
        let unstarted =
            || JobReport { unstarted: true, ..JobReport::failed(ExitReason::AgentLost, "the agent was restarted") };
        let outcome = custody.outcome(attempt.progress().written.seq);
        let outcome = outcome.or_else(|| custody.is_unstarted().then(unstarted)).filter(|_| is_open);
        Self { record: custody.record().filter(|_| is_open && outcome.is_none()), outcome, journal }
    }

    pub(crate) fn at_work(&self) -> Option<AttemptId> {
        self.record.as_ref().map(|_| self.journal.attempt().ids.attempt_id)
    }

    /// It is on the roster when this returns, so that the first registration lists it.
    pub(crate) fn adopt(self, shared: &Arc<Shared>) {
        let Self { journal, record, outcome } = self;
        if let Some(record) = record {
            shared.roster.take_slot(journal.attempt().clone());
            background::spawn(go_on(shared.clone(), journal, record));
        } else {
            shared.roster.adopt(journal.attempt().clone());
            background::spawn(report(shared.clone(), journal, outcome, None));
        }
    }
}

async fn go_on(shared: Arc<Shared>, journal: Journal, record: Record) {
    let ids = journal.attempt().ids;
    let mut sandbox = shared.sandboxes.find(ids, &record.sandbox);
    let resumed = resume(&mut *sandbox, &journal).await.and_then(|(link, key)| Ok((link, record.dispatch(&key)?)));
    let (link, dispatch) = match resumed {
        Ok(resumed) => resumed,
        Err(error) => {
            tracing::warn!("cannot take attempt {} over, and removes what is left of it: {error:#}", ids.attempt_id);
            sandbox.abort().await;
            if let Err(error) = sandbox.tear_down(false).await {
                tracing::warn!("{error:#}");
            }
            shared.roster.free_slot(ids.attempt_id);
            return report(shared, journal, None, Some(error)).await;
        }
    };
    tracing::info!("job #{} {} is taken over", dispatch.run_number, dispatch.job.key);
    let began = Instant::now().checked_sub(record.began.elapsed().unwrap_or_default()).unwrap_or_else(Instant::now);
    let job = Job { shared: &shared, dispatch: &dispatch, journal: &journal, began, offered: Offered::default() };
    let outcome = tokio::select! {
        outcome = conversation::hold(&job, &mut *sandbox, link, None) => Ok(outcome),
        cause = journal.jammed() => Err(cause),
    };
    conclude(&shared, &dispatch, journal, sandbox, outcome).await;
}

/// Attaches to a runner, which goes on behind the journal's last event. Also returns the key that it keeps.
pub(super) async fn resume(sandbox: &mut dyn Sandbox, journal: &Journal) -> anyhow::Result<(Link, Secret)> {
    let greeted = async {
        let (Link { mut input, output }, nonce) = (sandbox.attach().await?, fastrand::u64(..));
        conversation::write(&mut input, &Command::Resume { events: journal.attempt().progress().event, nonce }).await;
        // What comes before the greeting was meant for an earlier link, and may begin in the middle of a line.
        let (mut output, mut line, greeting) = (BufReader::new(output), Vec::new(), greeting(nonce));
        while !(line.starts_with(greeting.as_bytes()) && line.ends_with(b"\n")) {
            line.clear();
            let length = (&mut output).take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line).await?;
            ensure!(length > 0, "its runner has ended");
        }
        let key = Secret::new(String::from_utf8_lossy(&line[greeting.len()..]).trim_end());
        Ok((Link { input, output: Box::pin(output) }, key))
    };
    timeout(GREETING_PATIENCE, greeted).await.context("its runner does not answer")?
}

/// Sends what an earlier process journalled, and ends the attempt if that process did not.
async fn report(shared: Arc<Shared>, journal: Journal, outcome: Option<JobReport>, cause: Option<anyhow::Error>) {
    if let Some(outcome) = outcome {
        journal.append(Report::Job(outcome)).await;
    } else if !journal.has_final_status() {
        // After a power cut the orchestrator may have entries that the disk has not. Their numbers are taken.
        let progress = journal.attempt().wait_until(|progress| progress.cursor.is_some()).await;
        for _ in progress.written.seq..progress.cursor.unwrap_or(0) {
            journal.append(Report::Unknown).await;
        }
        let cause = cause.map(|cause| format!(", and {cause:#}")).unwrap_or_default();
        let error = format!("the agent was restarted while the job ran{cause}; the end of the log may be missing");
        journal.append(Report::Job(JobReport::failed(ExitReason::AgentLost, error))).await;
    }
    settle(&shared, journal).await;
}
