//! A run's plan, and the rows of its jobs.

use towline_protocol::{EventKind, JobId, Status, Trigger, capability, spec::Contexts};
use towline_workflow::{JobTemplate, Leg};

use super::{
    Error, Result, Submission,
    change::Change,
    column::{Fields, json, sql},
    new_id,
    stream::Announcement,
};
use crate::{credentials, repo::Settings};

impl Change<'_> {
    pub(super) async fn template(&mut self, position: usize) -> Result<JobTemplate> {
        let template =
            sql!("SELECT template FROM job_templates WHERE run_id = $1 AND position = $2", self.run, position);
        template.fetch_optional(self.db()).await?.ok_or_else(|| Error::missing("template"))?.json("template")
    }

    pub(super) async fn contexts(&mut self) -> Result<Contexts> {
        let plan = sql!("SELECT contexts FROM run_plans WHERE run_id = $1", self.run);
        plan.fetch_optional(self.db()).await?.ok_or_else(|| Error::missing("contexts"))?.json("contexts")
    }

    /// `None` for a run of no repository, or of one that has been removed.
    pub(super) async fn repo_settings(&mut self) -> Result<Option<Settings>> {
        if self.repo.is_empty() {
            return Ok(None);
        }
        let repo = sql!(
            "SELECT p.settings FROM runs r JOIN repos p ON p.id = r.repo_id WHERE r.id = $1 AND p.removed = 0",
            self.run
        );
        repo.fetch_optional(self.db()).await?.map(|row| row.json("settings")).transpose()
    }

    /// What a job needs of its agent.
    pub(super) fn capabilities(&self, template: &JobTemplate, settings: &Settings) -> Vec<String> {
        let mut capabilities = template.capabilities(settings.app_id.is_some());
        capabilities.extend(self.is_own_merge.then(|| capability::MERGES.to_owned()));
        capabilities
    }

    pub(super) async fn insert_template(&mut self, position: usize, template: &JobTemplate) -> Result<()> {
        let insert = sql!(
            "INSERT INTO job_templates (run_id, position, template) VALUES ($1, $2, $3)",
            self.run,
            position,
            json(template)?
        );
        insert.execute(self.db()).await.map(drop)
    }

    /// A pending row for the job at `position`, without a leg.
    pub(super) async fn insert_job(
        &mut self,
        position: usize,
        leg_index: usize,
        template: &JobTemplate,
    ) -> Result<JobId> {
        let id = new_id();
        let rows: Vec<_> = template.spec.rows().map(|row| (row.kind, row.title(row.spec.name.as_deref()))).collect();
        sql!(
            "INSERT INTO jobs (id, run_id, position, leg_index, job_key, name, needs, labels, queue, step_rows, status)
             VALUES ($1, $2, $3, $4, $5, $6, $7, '[]', '', $8, 'pending')",
            id,
            self.run,
            position,
            leg_index,
            template.key(),
            template.provisional_name(),
            json(&template.needs)?,
            json(&rows)?
        )
        .execute(self.db())
        .await?;
        self.announcements.push(Announcement::Job(EventKind::JobCreated, id, Status::Pending));
        Ok(id)
    }

    pub(super) async fn set_leg(&mut self, job: JobId, leg: &Leg, capabilities: &[String]) -> Result<()> {
        let labels = json(&leg.labels)?;
        // A job that waits for a capable agent holds up none that any agent can run.
        let queue = credentials::hash(format!("{}{labels}{}", capabilities.join(" "), self.repo));
        sql!(
            "UPDATE jobs SET leg = $2, name = $3, labels = $4, queue = $5, capabilities = $6 WHERE id = $1",
            job,
            json(leg)?,
            leg.name,
            labels,
            queue,
            json(&capabilities)?
        )
        .execute(self.db())
        .await?;
        Ok(())
    }

    pub(super) async fn insert_plan(&mut self, submission: &Submission, contexts: &Contexts) -> Result<()> {
        sql!(
            "INSERT INTO run_plans (run_id, plan, contexts) VALUES ($1, $2, $3)",
            self.run,
            json(&submission.plan)?,
            json(contexts)?
        )
        .execute(self.db())
        .await?;
        if let Some(rerun) = &submission.rerun {
            self.copy_pins(rerun.of).await?;
        }
        for (position, template) in submission.jobs.iter().enumerate() {
            self.insert_template(position, template).await?;
            match submission.rerun.as_ref().filter(|rerun| rerun.kept.contains(template.key())) {
                Some(rerun) => self.copy_legs(rerun.of, position, template).await?,
                None => {
                    let job = self.insert_job(position, 0, template).await?;
                    if let Some(lineage) = &submission.origin.lineage {
                        self.insert_lineage(job, lineage).await?;
                    }
                    let forked = Announcement::Job(EventKind::JobForked, job, Status::Pending);
                    self.announcements.extend((submission.origin.trigger == Trigger::Fork).then_some(forked));
                }
            }
        }
        Ok(())
    }
}
