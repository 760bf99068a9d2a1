//! Runs and jobs as the API shows them.
//!
//! A run is read before its jobs, and a job before its steps. So whatever is shown as final is shown whole.

use std::{collections::BTreeMap, ops::RangeInclusive};

use towline_protocol::{
    AttemptId, JobId, RunId, Status, StepKind, Timestamp, Trigger,
    api::{Job, Run, Step},
    journal::StepReport,
};
use towline_workflow::Leg;

use super::{
    Result, Store,
    column::{Fields, ToColumn, ids, sql},
    conversations::facts_of,
    driver::{Query, Row},
};

macro_rules! runs_where {
    ($condition:literal) => {
        concat!(
            "SELECT id, number, name, status, trigger_kind, repo, rerun_of, git_ref, sha, revision,
                    event, path, title, actor, forge_url, delivery_id, is_fork, awaits_approval,
                    created_at, started_at, finished_at, overlay
             FROM runs WHERE ",
            $condition
        )
    };
}

macro_rules! jobs_where {
    ($condition:literal) => {
        concat!(
            "SELECT j.id, j.run_id, j.job_key, j.name, j.status, j.exit_reason, j.error, j.needs, j.labels, j.step_rows,
                    j.capabilities, j.leg, j.outputs, j.rules, j.reused_from, j.attempt, j.started_at, j.finished_at,
                    a.id AS attempt_id, a.agent_name, a.context,
                    c.report, c.proposal, c.session_name, c.resumed_from, c.forked_from,
                    (SELECT MIN(g.name) FROM group_members g
                     WHERE g.run_id = j.run_id AND g.holds = 0 AND COALESCE(g.job_id, j.id) = j.id) AS awaited_group
             FROM jobs j
             LEFT JOIN attempts a ON a.job_id = j.id AND a.number = j.attempt
             LEFT JOIN conversations c ON c.job_id = j.id
             WHERE ",
            $condition
        )
    };
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Detail {
    /// Without its jobs.
    Bare,
    /// Without their steps.
    Jobs,
    /// Without its steps' summaries, which can be large.
    Brief,
    Full,
}

#[derive(Default, PartialEq)]
pub(crate) struct RunFilter {
    pub(crate) status: Option<Status>,
    pub(crate) repo: Option<String>,
    pub(crate) trigger: Option<Trigger>,
    /// Whole, or the name of a branch or a tag.
    pub(crate) git_ref: Option<String>,
    /// With or without its folder.
    pub(crate) path: Option<String>,
    /// Only those that have ended.
    pub(crate) are_final: bool,
    /// The name or the id of one that has had an attempt of it.
    pub(crate) agent: Option<String>,
    /// That of a coding agent in it.
    pub(crate) profile: Option<String>,
    /// Created at this time or later, and before `until`.
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
}

impl Store {
    pub(crate) async fn run(&self, id: RunId, detail: Detail) -> Result<Option<Run>> {
        match sql!(runs_where!("id = $1"), id).fetch_optional(&self.pool).await? {
            Some(row) => self.run_of(&row, detail).await.map(Some),
            None => Ok(None),
        }
    }

    /// Its status and revision, for those who wait for either.
    pub(crate) async fn run_progress(&self, id: RunId) -> Result<Option<(Status, u64)>> {
        let row = sql!("SELECT status, revision FROM runs WHERE id = $1", id).fetch_optional(&self.pool).await?;
        row.map(|row| Ok((row.field("status")?, row.field("revision")?))).transpose()
    }

    /// Newest first, from behind the number `before`.
    pub(crate) async fn runs(&self, filter: &RunFilter, before: u64, limit: usize, detail: Detail) -> Result<Vec<Run>> {
        const OF_AGENT: &str = "EXISTS (SELECT 1 FROM jobs j JOIN attempts a ON a.job_id = j.id
                                        WHERE j.run_id = runs.id AND ? IN (a.agent_name, a.agent_id))";
        // A report begins with its profile.
        const OF_PROFILE: &str = "EXISTS (SELECT 1 FROM jobs j JOIN conversations c ON c.job_id = j.id
                                          WHERE j.run_id = runs.id AND SUBSTR(c.report, 1, LENGTH(?)) = ?)";
        let is_whole_ref = filter.git_ref.as_ref().is_some_and(|name| name.starts_with("refs/"));
        // Only the conditions that are asked for, so that each can use its index. All text here is fixed.
        let conditions = [
            ("repo = ?", filter.repo.clone()),
            ("status = ?", filter.status.to_column()),
            ("trigger_kind = ?", filter.trigger.to_column()),
            (
                if is_whole_ref { "git_ref = ?" } else { "git_ref IN (?, 'refs/heads/' || ?, 'refs/tags/' || ?)" },
                filter.git_ref.clone(),
            ),
            ("path IN (?, '.towline/workflows/' || ?, '.github/workflows/' || ?)", filter.path.clone()),
            (OF_AGENT, filter.agent.clone()),
            (OF_PROFILE, filter.profile.as_ref().map(|name| format!("{{\"profile\":{}", serde_json::json!(name)))),
        ];
        let (conditions, values): (Vec<_>, Vec<_>) =
            conditions.into_iter().filter_map(|(condition, value)| Some((condition, value?))).unzip();
        let conditions =
            (5..).zip(conditions).map(|(number, it)| format!(" AND {}", it.replace('?', &format!("${number}"))));
        let text = format!(
            "{}{}{} ORDER BY number DESC LIMIT $2",
            runs_where!("number < $1 AND created_at >= $3 AND created_at < $4"),
            conditions.collect::<String>(),
            if filter.are_final { " AND finished_at IS NOT NULL" } else { "" }
        );
        let (since, until) =
            (filter.since.unwrap_or_default(), filter.until.unwrap_or(Timestamp::from_millis(i64::MAX)));
        let query = Query::assembled(text).bind(before.to_column()).bind(limit.to_column());
        let query = query.bind(since.to_column()).bind(until.to_column());
        let query = values.into_iter().fold(query, |query, value| query.bind(value));
        let mut runs = Vec::new();
        for row in query.fetch_all(&self.pool).await? {
            runs.push(self.run_of(&row, detail).await?);
        }
        Ok(runs)
    }

    pub(crate) async fn job(&self, id: JobId) -> Result<Option<Job>> {
        match sql!(jobs_where!("j.id = $1"), id).fetch_optional(&self.pool).await? {
            Some(row) => self.job_of(&row, Detail::Full).await.map(Some),
            None => Ok(None),
        }
    }

    /// With the steps and the context of an earlier attempt, whose end cut its unfinished steps short.
    pub(crate) async fn job_at(&self, job: Job, number: u32) -> Result<Option<Job>> {
        let attempt = sql!(
            "SELECT a.id, a.agent_name, a.context, j.step_rows FROM attempts a JOIN jobs j ON j.id = a.job_id
             WHERE j.id = $1 AND a.number = $2",
            job.id,
            number
        );
        let Some(row) = attempt.fetch_optional(&self.pool).await? else { return Ok(None) };
        let steps = self.steps(row.json("step_rows")?, row.field("id")?, Status::Failed, Detail::Full).await?;
        Ok(Some(Job { agent: row.field("agent_name")?, context: row.json("context")?, steps, ..job }))
    }

    pub(crate) async fn run_numbered(&self, number: u64) -> Result<Vec<RunId>> {
        ids(sql!("SELECT id FROM runs WHERE number = $1", number).fetch_all(&self.pool).await?)
    }

    /// At most two: enough to tell whether a prefix is ambiguous.
    pub(crate) async fn runs_within(&self, range: RangeInclusive<RunId>) -> Result<Vec<RunId>> {
        let runs = sql!("SELECT id FROM runs WHERE id BETWEEN $1 AND $2 LIMIT 2", range.start(), range.end());
        ids(runs.fetch_all(&self.pool).await?)
    }

    /// At most two, likewise.
    pub(crate) async fn jobs_within(&self, range: RangeInclusive<JobId>) -> Result<Vec<JobId>> {
        let jobs = sql!("SELECT id FROM jobs WHERE id BETWEEN $1 AND $2 LIMIT 2", range.start(), range.end());
        ids(jobs.fetch_all(&self.pool).await?)
    }

    pub(super) async fn run_of(&self, row: &Row, detail: Detail) -> Result<Run> {
        let id = row.field("id")?;
        let mut jobs = Vec::new();
        if detail != Detail::Bare {
            let rows = sql!(jobs_where!("j.run_id = $1 ORDER BY j.position, j.leg_index"), id);
            for job in rows.fetch_all(&self.pool).await? {
                jobs.push(self.job_of(&job, detail).await?);
            }
        }
        // A run ends in the commit of its last job, which may have come since its row was read.
        let have_all_ended = !jobs.is_empty() && jobs.iter().all(|job| job.status.is_final());
        let mut newer = None;
        if have_all_ended && !row.field::<Status>("status")?.is_final() {
            newer = sql!(runs_where!("id = $1"), id).fetch_optional(&self.pool).await?;
        }
        let row = newer.as_ref().unwrap_or(row);
        Ok(Run {
            id,
            number: row.field("number")?,
            name: row.field("name")?,
            status: row.field("status")?,
            trigger: row.field("trigger_kind")?,
            repo: Some(row.field::<String>("repo")?).filter(|repo| !repo.is_empty()),
            rerun_of: row.field("rerun_of")?,
            git_ref: row.field("git_ref")?,
            sha: row.field("sha")?,
            event: row.field("event")?,
            path: row.field("path")?,
            title: row.field("title")?,
            actor: row.field("actor")?,
            forge_url: row.field("forge_url")?,
            delivery_id: row.field("delivery_id")?,
            fork: row.field("is_fork")?,
            working_tree: row.field::<Option<Vec<u8>>>("overlay")?.is_some(),
            awaits_approval: row.field("awaits_approval")?,
            revision: row.field("revision")?,
            created_at: row.field("created_at")?,
            started_at: row.field("started_at")?,
            finished_at: row.field("finished_at")?,
            jobs,
        })
    }

    async fn job_of(&self, row: &Row, detail: Detail) -> Result<Job> {
        let status = row.field("status")?;
        // Back in the queue, it has no agent, whichever had it last.
        let has_agent = !matches!(status, Status::Pending | Status::Queued);
        let leg: Option<Leg> = row.json("leg")?;
        let waiting_reason = match (row.field::<Option<String>>("awaited_group")?, &leg) {
            _ if status != Status::Pending => None,
            (Some(group), _) => Some(format!("it is in line for the concurrency group {group}")),
            (None, Some(leg)) => Some(format!("`max-parallel` is {}", leg.max_parallel)),
            (None, None) => None,
        };
        let attempt = row.field::<Option<_>>("attempt_id")?.filter(|_| has_agent);
        let (id, mut output) = (row.field::<JobId>("id")?, None);
        if detail == Detail::Full && row.field::<Option<String>>("report")?.is_some() {
            let said =
                sql!("SELECT output FROM conversations WHERE job_id = $1", id).fetch_optional(&self.pool).await?;
            output = said.map(|row| row.field::<Option<_>>("output")).transpose()?.flatten();
        }
        Ok(Job {
            id,
            task: facts_of(row, output)?,
            run_id: row.field("run_id")?,
            key: row.field("job_key")?,
            name: row.field("name")?,
            status,
            exit_reason: row.field("exit_reason")?,
            error: row.field("error")?,
            waiting_reason,
            matrix: leg.and_then(|leg| leg.matrix),
            reused_from: row.field("reused_from")?,
            needs: row.json("needs")?,
            labels: row.json("labels")?,
            capabilities: row.json("capabilities")?,
            attempt: row.field("attempt")?,
            agent: row.field::<Option<_>>("agent_name")?.filter(|_| has_agent),
            started_at: row.field("started_at")?,
            finished_at: row.field("finished_at")?,
            context: row.json("context")?,
            outputs: row.json::<Option<_>>("outputs")?.unwrap_or_default(),
            rules: row.json::<Option<_>>("rules")?.unwrap_or_default(),
            steps: match detail {
                Detail::Jobs => Vec::new(),
                _ => self.steps(row.json("step_rows")?, attempt, status, detail).await?,
            },
        })
    }

    /// The planned steps, with what the attempt has reported of them and has added, in the order in which they run.
    async fn steps(
        &self,
        rows: Vec<(StepKind, String)>,
        attempt: Option<AttemptId>,
        job: Status,
        detail: Detail,
    ) -> Result<Vec<Step>> {
        let planned = |(index, (kind, name))| (index, StepReport::new(index, kind, name, Status::Pending).into());
        let mut steps: BTreeMap<u32, Step> = (0..).zip(rows).map(planned).collect();
        if let Some(attempt) = attempt {
            let reported = sql!(
                "SELECT step, CASE WHEN $2 = 1 THEN summary END AS summary FROM steps WHERE attempt_id = $1",
                attempt,
                detail == Detail::Full
            );
            for row in reported.fetch_all(&self.pool).await? {
                let step = Step { summary: row.field("summary")?, ..row.json("step")? };
                steps.insert(step.index, step);
            }
        }
        if job.is_final() {
            for step in steps.values_mut().filter(|step| !step.status.is_final()) {
                step.status = if step.status == Status::Pending { Status::Skipped } else { job };
            }
        }
        let mut steps: Vec<_> = steps.into_values().collect();
        steps.sort_by_key(Step::position);
        Ok(steps)
    }
}
