//! What a task goes on from: an earlier job's session, or a prepared worktree.

use towline_protocol::{
    AgentId, ArchiveId, JobId, RepoId, Timestamp, api::TaskFacts, archive::Archive, spec::JobSpec, task::Conversation,
};
use towline_workflow::JobTemplate;

use super::{
    Pass, Result, Store,
    archives::archive_of,
    change::Change,
    column::{Fields, json, sql},
    conversations::{branch_of, facts_of},
    driver::Transaction,
};

/// Of a new task.
#[derive(Clone, Default)]
pub(crate) struct Lineage {
    pub(crate) profile: String,
    pub(crate) session_name: Option<String>,
    pub(crate) resumes: Option<Resumed>,
    pub(crate) forked_from: Option<JobId>,
    pub(crate) worktree: Option<JobId>,
}

#[derive(Clone, Copy)]
pub(crate) struct Resumed {
    pub(crate) job: JobId,
    pub(crate) thread: JobId,
    /// The newest job of the session when it was looked at.
    pub(crate) newest: JobId,
}

/// A job that another goes on from.
pub(crate) struct Ancestor {
    pub(crate) id: JobId,
    pub(crate) repo_id: Option<RepoId>,
    pub(crate) branch: Option<String>,
    pub(crate) prompt: Option<String>,
    pub(crate) spec: JobSpec,
    pub(crate) facts: TaskFacts,
    pub(crate) transcript: Option<Archive>,
    pub(crate) patch: Option<Archive>,
    /// The one that had it last, if that is online.
    pub(crate) agent: Option<AgentId>,
}

impl Store {
    /// The thread of the session with this name or id.
    pub(crate) async fn session_called(&self, name: &str) -> Result<Option<JobId>> {
        let newest = sql!(
            "SELECT thread FROM conversations WHERE session_name = $1 OR session_id = $1 ORDER BY job_id DESC LIMIT 1",
            name
        );
        newest.fetch_optional(&self.pool).await?.map(|row| row.field("thread")).transpose()
    }

    /// `None` for a job that has had no coding agent.
    pub(crate) async fn thread_of(&self, job: JobId) -> Result<Option<JobId>> {
        let row = sql!("SELECT thread FROM conversations WHERE job_id = $1", job).fetch_optional(&self.pool).await?;
        row.map(|row| row.field("thread")).transpose()
    }

    /// Its last job that has left a transcript, or else its last of all. `None` where all have been deleted.
    pub(crate) async fn end_of_thread(&self, thread: JobId) -> Result<Option<Resumed>> {
        let ends = sql!(
            "SELECT MAX(c.job_id) AS newest, MAX(a.job_id) AS kept FROM conversations c
             LEFT JOIN archives a ON a.job_id = c.job_id AND a.kind = 'transcript' AND a.is_stored = 1
             WHERE c.thread = $1",
            thread
        );
        let row = ends.fetch_one(&self.pool).await?;
        let (newest, kept): (Option<JobId>, Option<JobId>) = (row.field("newest")?, row.field("kept")?);
        Ok(newest.map(|newest| Resumed { job: kept.unwrap_or(newest), thread, newest }))
    }

    pub(crate) async fn ancestor(&self, job: JobId, now: Timestamp) -> Result<Option<Ancestor>> {
        let row = sql!(
            "SELECT r.repo_id, p.contexts, t.template, g.id AS agent,
                    c.report, c.proposal, c.session_name, c.resumed_from, c.forked_from
             FROM jobs j JOIN runs r ON r.id = j.run_id JOIN run_plans p ON p.run_id = r.id
             JOIN job_templates t ON t.run_id = r.id AND t.position = j.position
             LEFT JOIN conversations c ON c.job_id = j.id
             LEFT JOIN attempts a ON a.job_id = j.id AND a.number = j.attempt
             LEFT JOIN agents g ON g.id = a.agent_id AND g.status = 'online' AND g.drained = 0
             WHERE j.id = $1",
            job
        );
        let Some(row) = row.fetch_optional(&self.pool).await? else { return Ok(None) };
        let (facts, contexts) = (facts_of(&row, None)?, row.json::<serde_json::Value>("contexts")?);
        let archive = async |kind: &str, name: &str| {
            let newest = sql!(
                "SELECT * FROM archives WHERE job_id = $1 AND kind = $2 AND name = $3 AND is_stored = 1
                 AND (expires_at IS NULL OR expires_at > $4) ORDER BY created_at DESC LIMIT 1",
                job,
                kind,
                name,
                now
            );
            newest.fetch_optional(&self.pool).await?.as_ref().map(archive_of).transpose()
        };
        let spec = row.json::<JobTemplate>("template")?.spec;
        Ok(Some(Ancestor {
            id: job,
            repo_id: row.field("repo_id")?,
            branch: branch_of(&contexts),
            prompt: contexts["inputs"]["prompt"].as_str().filter(|_| spec.task.is_some()).map(str::to_owned),
            spec,
            transcript: archive("transcript", facts.conversation.session_id.as_deref().unwrap_or_default()).await?,
            patch: archive("artifact", &job.patch_artifact()).await?,
            agent: row.field("agent")?,
            facts,
        }))
    }

    /// Whether the attempt's job is a task that goes on from this transcript or patch.
    pub(super) async fn inherits(&self, pass: &Pass, id: ArchiveId) -> Result<bool> {
        let template = sql!(
            "SELECT t.template FROM jobs j JOIN job_templates t ON t.run_id = j.run_id AND t.position = j.position
             WHERE j.id = $1",
            pass.job
        );
        let task = template.fetch_one(&self.pool).await?.json::<JobTemplate>("template")?.spec.task;
        Ok(task
            .is_some_and(|task| task.session.map(|it| it.transcript).iter().chain(&task.patch).any(|it| it.id == id)))
    }
}

impl Lineage {
    /// What stands in its way. Asked under the lock that puts new runs in order.
    pub(super) async fn conflict(&self, db: &mut Transaction) -> Result<Option<String>> {
        let rival = sql!(
            "SELECT r.number, c.thread, c.worktree FROM conversations c JOIN jobs j ON j.id = c.job_id
             JOIN runs r ON r.id = j.run_id
             WHERE c.worktree = $1 OR (c.session_name = $2 AND c.thread <> COALESCE($3, ''))
                OR (c.thread = $3 AND (j.finished_at IS NULL OR c.job_id > $4))
             LIMIT 1",
            self.worktree,
            self.session_name,
            self.resumes.map(|it| it.thread),
            self.resumes.map(|it| it.newest)
        );
        let Some(row) = rival.fetch_optional(db).await? else { return Ok(None) };
        let (run, name) = (row.field::<u64>("number")?, self.session_name.as_deref().unwrap_or_default());
        Ok(Some(if self.worktree.is_some() && row.field::<Option<_>>("worktree")? == self.worktree {
            format!("that worktree has been used by run {run}")
        } else if self.resumes.map(|it| it.thread) == Some(row.field("thread")?) {
            format!("that session goes on in run {run}; wait for its end, or fork an earlier job")
        } else {
            format!("the session of run {run} has the name `{name}`; resume that, or choose another name")
        }))
    }
}

impl Change<'_> {
    pub(super) async fn insert_lineage(&mut self, job: JobId, lineage: &Lineage) -> Result<()> {
        sql!(
            "INSERT INTO conversations (job_id, thread, session_name, resumed_from, forked_from, worktree, report)
             VALUES ($1, $2, $3, $4, $5, $6, $7)",
            job,
            lineage.resumes.map_or(job, |it| it.thread),
            lineage.session_name,
            lineage.resumes.map(|it| it.job),
            lineage.forked_from,
            lineage.worktree,
            json(&Conversation { profile: Some(lineage.profile.clone()), ..Conversation::default() })?
        )
        .execute(self.db())
        .await?;
        Ok(())
    }
}
