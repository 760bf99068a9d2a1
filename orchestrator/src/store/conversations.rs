//! What coding agents say and propose.

use towline_protocol::{
    JobId, RepoId, Status, Timestamp,
    api::{LogCursor, MessageLine, TaskFacts},
    clip,
    task::{Conversation, MAX_OUTPUT_BYTES, Message, Proposal, is_session_id},
};
use towline_workflow::JobTemplate;

use super::{
    Pass, Result, Store, Topic,
    change::Change,
    column::{Fields, json, sql},
    driver::Row,
    leases::Attempt,
};

/// Where an attempt's changes go.
pub(crate) struct Destination {
    pub(crate) repo: RepoId,
    pub(crate) branch: String,
    /// `None` for the default branch.
    pub(crate) base: Option<String>,
    /// Of an earlier try.
    pub(crate) pr_url: Option<String>,
}

impl Store {
    /// Some of those that follow `after`, and the job's status from before they were read.
    pub(crate) async fn messages(
        &self,
        job: JobId,
        after: LogCursor,
        limit: usize,
    ) -> Result<Option<(Status, Vec<MessageLine>)>> {
        let Some((status, attempts)) = self.attempts_of(job, after.attempt).await? else { return Ok(None) };
        let mut lines = Vec::new();
        for (number, attempt) in attempts {
            let rows = sql!(
                "SELECT seq, message FROM messages WHERE attempt_id = $1 AND seq > $2 ORDER BY seq LIMIT $3",
                attempt,
                if number == after.attempt { after.seq } else { 0 },
                limit - lines.len()
            );
            for row in rows.fetch_all(&self.pool).await? {
                let cursor = LogCursor { attempt: number, seq: row.field("seq")? }.to_string();
                lines.push(MessageLine { message: row.json("message")?, cursor });
            }
        }
        Ok(Some((status, lines)))
    }

    /// The last of an attempt's that come before `before`, each with its `seq`, oldest first.
    pub(crate) async fn last_messages(
        &self,
        job: JobId,
        attempt: u32,
        before: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Message)>> {
        let rows = sql!(
            "SELECT seq, message FROM messages
             WHERE attempt_id = (SELECT id FROM attempts WHERE job_id = $1 AND number = $2) AND seq < $3
             ORDER BY seq DESC LIMIT $4",
            job,
            attempt,
            before,
            limit
        );
        let rows = rows.fetch_all(&self.pool).await?;
        rows.iter().rev().map(|row| Ok((row.field("seq")?, row.json("message")?))).collect()
    }

    /// `None` where the attempt has nothing to push: its job has no coding agent, or its code is not trusted.
    pub(crate) async fn destination(&self, pass: &Pass) -> Result<Option<Destination>> {
        let row = sql!(
            "SELECT r.repo_id, p.contexts, t.template, c.proposal FROM jobs j JOIN runs r ON r.id = j.run_id
             JOIN run_plans p ON p.run_id = r.id JOIN job_templates t ON t.run_id = r.id AND t.position = j.position
             LEFT JOIN conversations c ON c.job_id = j.id WHERE j.id = $1",
            pass.job
        );
        let row = row.fetch_one(&self.pool).await?;
        let spec = row.json::<JobTemplate>("template")?.spec;
        let may_push = pass.may_write && spec.prompts().next().is_some();
        let Some(repo) = row.field::<Option<_>>("repo_id")?.filter(|_| may_push) else { return Ok(None) };
        let task = spec.task.unwrap_or_default();
        Ok(Some(Destination {
            repo,
            branch: task.branch.unwrap_or_else(|| pass.job.branch()),
            base: task.base_branch.or(branch_of(&row.json("contexts")?)),
            pr_url: row.json::<Option<Proposal>>("proposal")?.and_then(|earlier| earlier.pr_url),
        }))
    }

    /// A job that has ended meanwhile stays as it is.
    pub(crate) async fn propose(&self, pass: &Pass, proposal: &Proposal, now: Timestamp) -> Result<()> {
        let found = self.change_attempt(pass.attempt, now).await?;
        let Some((mut change, _)) = found.filter(|(_, attempt)| attempt.lease.is_some()) else { return Ok(()) };
        sql!(
            "INSERT INTO conversations (job_id, thread, proposal) VALUES ($1, $1, $2)
             ON CONFLICT (job_id) DO UPDATE SET proposal = excluded.proposal",
            pass.job,
            json(proposal)?
        )
        .execute(change.db())
        .await?;
        change.notify(Topic::Run(pass.run));
        change.commit().await
    }
}

impl Change<'_> {
    pub(super) async fn add_message(&mut self, attempt: &Attempt, seq: u64, message: &Message) -> Result<()> {
        sql!("INSERT INTO messages (attempt_id, seq, message) VALUES ($1, $2, $3)", attempt.id, seq, json(message)?)
            .execute(self.db())
            .await?;
        self.notify(Topic::Run(self.run));
        Ok(())
    }

    pub(super) async fn apply_conversation(&mut self, job: JobId, reported: &Conversation) -> Result<()> {
        sql!(
            "INSERT INTO conversations (job_id, thread, session_id, report, output) VALUES ($1, $1, $2, $3, $4)
             ON CONFLICT (job_id) DO UPDATE
             SET session_id = excluded.session_id, report = excluded.report, output = excluded.output",
            job,
            reported.session_id.as_ref().filter(|id| is_session_id(id)),
            json(&Conversation { output: None, ..reported.clone() })?,
            reported.output.as_deref().map(|output| clip(output, MAX_OUTPUT_BYTES))
        )
        .execute(self.db())
        .await?;
        self.notify(Topic::Run(self.run));
        Ok(())
    }
}

/// From a row with the columns of `conversations`, which may all be null.
pub(super) fn facts_of(row: &Row, output: Option<String>) -> Result<TaskFacts> {
    Ok(TaskFacts {
        conversation: Conversation { output, ..row.json::<Option<_>>("report")?.unwrap_or_default() },
        proposal: row.json::<Option<_>>("proposal")?.unwrap_or_default(),
        session_name: row.field("session_name")?,
        resumed_from: row.field("resumed_from")?,
        forked_from: row.field("forked_from")?,
    })
}

/// The branch that a run with these contexts is of. That of an open pull request is the one that it proposes.
pub(super) fn branch_of(contexts: &serde_json::Value) -> Option<String> {
    let (git_ref, head) = (contexts["github"]["ref"].as_str()?, contexts["github"]["head_ref"].as_str());
    git_ref.strip_prefix("refs/heads/").or(head.filter(|head| !head.is_empty())).map(str::to_owned)
}
