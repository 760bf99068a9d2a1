//! What a run in TypeScript learns from its own jobs: further jobs, and its concurrency group.

use towline_protocol::{JobId, Status, journal::JobReport, typescript::DYNAMIC_JOB};
use towline_workflow::{RunPlan, Scope};

use super::{
    Result,
    change::Change,
    column::{Fields, sql},
};

const GENERATED_OUTPUT: &str = "jobs";

impl Change<'_> {
    /// Adds the jobs that `job` has generated, if it is one that does. The inner error is its own fault.
    pub(super) async fn add_generated_jobs(
        &mut self,
        job: JobId,
        outcome: &JobReport,
    ) -> Result<std::result::Result<(), String>> {
        let Some(output) = outcome.outputs.get(GENERATED_OUTPUT).filter(|_| outcome.status == Status::Success) else {
            return Ok(Ok(()));
        };
        let row = sql!("SELECT job_key, position FROM jobs WHERE id = $1", job).fetch_one(self.db()).await?;
        if !row.field::<String>("job_key")?.starts_with(DYNAMIC_JOB) {
            return Ok(Ok(()));
        }
        let existing = sql!("SELECT job_key FROM jobs WHERE run_id = $1 AND leg_index = 0", self.run);
        let existing = existing.fetch_all(self.db()).await?;
        let keys = existing.iter().map(|row| row.field("job_key")).collect::<Result<Vec<String>>>()?;
        let templates = match self.template(row.field("position")?).await?.generated(output, &keys) {
            Ok(templates) => templates,
            Err(fault) => return Ok(Err(format!("the jobs that it has generated cannot run: {fault}"))),
        };
        for (position, template) in (keys.len()..).zip(&templates) {
            self.insert_template(position, template).await?;
            self.insert_job(position, 0, template).await?;
        }
        Ok(Ok(()))
    }

    /// Puts the run in line for the group that its `__init__` job has named, once. Tells whether it now waits.
    pub(super) async fn join_late_group(&mut self, scope: &Scope) -> Result<std::result::Result<bool, String>> {
        let plan = sql!(
            "SELECT plan FROM run_plans
             WHERE run_id = $1 AND NOT EXISTS (SELECT 1 FROM group_members WHERE run_id = $1 AND job_id IS NULL)",
            self.run
        );
        let Some(plan) = plan.fetch_optional(self.db()).await?.filter(|_| self.run_status != Status::Cancelling) else {
            return Ok(Ok(false));
        };
        match plan.json::<RunPlan>("plan")?.late_concurrency(scope) {
            Ok(None) => Ok(Ok(false)),
            Ok(concurrency) => self.begin_run(concurrency).await.map(|()| Ok(true)),
            Err(fault) => Ok(Err(fault)),
        }
    }
}
