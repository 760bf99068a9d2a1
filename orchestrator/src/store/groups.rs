//! Concurrency groups.
//!
//! A member joins and leaves in the transaction that starts or ends it, so a group is released however its holder
//! ends. What one run does to another is left to [`Store::open_gates`], since a transaction locks only one run.

use std::collections::BTreeMap;

use towline_protocol::{JobId, RunId, Status, Timestamp, clip, spec::Concurrency};

use super::{
    Result, Store, Topic,
    change::{Change, JobState},
    column::{Fields, sql},
    leases::Attempt,
};

const MAX_NAME_BYTES: usize = 1_000;

struct Member {
    id: u64,
    run: RunId,
    run_number: u64,
    job: Option<JobId>,
    cancel_in_progress: bool,
    cancel_waiting: bool,
    holds: bool,
}

impl Store {
    /// One pass: cancels the members that a newer one displaces, and gives each free group to its oldest member.
    pub(crate) async fn open_gates(&self, now: Timestamp) -> Result<()> {
        let mut groups = BTreeMap::<(String, String), Vec<Member>>::new();
        let members = sql!(
            "SELECT g.id, g.repo, g.name, run_id, r.number, job_id, cancel_in_progress, cancel_waiting, holds
             FROM group_members g JOIN runs r ON r.id = g.run_id ORDER BY g.id"
        );
        for row in members.fetch_all(&self.pool).await? {
            groups.entry((row.field("repo")?, row.field("name")?)).or_default().push(Member {
                id: row.field("id")?,
                run: row.field("run_id")?,
                run_number: row.field("number")?,
                job: row.field("job_id")?,
                cancel_in_progress: row.field("cancel_in_progress")?,
                cancel_waiting: row.field("cancel_waiting")?,
                holds: row.field("holds")?,
            });
        }
        for ((_, name), mut members) in groups {
            // A run may join late, after its `__init__` job or an approval, and must not displace a newer one then.
            if members.iter().all(|member| member.job.is_none()) {
                members.sort_by_key(|member| member.run_number);
            }
            // The oldest has the group already, in all but name.
            let holder = members.iter().position(|member| member.holds).unwrap_or(0);
            let all_before = members.iter().rposition(|member| member.cancel_in_progress).unwrap_or(0);
            let waiting_before = members.iter().rposition(|member| member.cancel_waiting).unwrap_or(0);
            for (place, member) in members.iter().enumerate() {
                if place < all_before || (place < waiting_before && place != holder) {
                    self.displace(member, &name, now).await?;
                } else if place == holder && !member.holds {
                    self.admit(member, now).await?;
                }
            }
        }
        Ok(())
    }

    async fn displace(&self, member: &Member, group: &str, now: Timestamp) -> Result<()> {
        let Some(mut change) = self.change(member.run, now).await?.filter(|change| !change.run_status.is_final())
        else {
            return Ok(());
        };
        let why = format!("a newer member of the concurrency group {group} has taken its place");
        match member.job {
            Some(id) => {
                let mut job = change.job_state(id).await?;
                change.cancel_job(&mut job, Some(&why)).await?;
            }
            None if change.run_status == Status::Cancelling => {}
            None => change.cancel_run(Some(&why)).await?,
        }
        change.commit().await
    }

    async fn admit(&self, member: &Member, now: Timestamp) -> Result<()> {
        let Some(mut change) = self.change(member.run, now).await? else { return Ok(()) };
        let admit = sql!(
            "UPDATE group_members SET holds = 1 WHERE id = $1 AND NOT EXISTS
                 (SELECT 1 FROM group_members other
                 WHERE other.repo = group_members.repo AND other.name = group_members.name AND other.holds = 1)",
            member.id
        );
        if admit.execute(change.db()).await? == 1 {
            match member.job {
                Some(id) => {
                    change.move_job(&mut JobState { id, status: Status::Pending }, Status::Queued, None).await?
                }
                None => {
                    let started = sql!("SELECT id FROM runs WHERE id = $1 AND started_at IS NOT NULL", member.run);
                    let has_started = started.fetch_optional(change.db()).await?.is_some();
                    change.move_run(if has_started { Status::Running } else { Status::Queued });
                }
            }
        }
        change.commit().await
    }
}

impl Change<'_> {
    /// Puts the job, or else the run, in line. The inner error says why it could never get the group.
    pub(super) async fn join_group(
        &mut self,
        job: Option<JobId>,
        concurrency: &Concurrency,
    ) -> Result<std::result::Result<(), String>> {
        let name = clip(&concurrency.group.to_lowercase(), MAX_NAME_BYTES);
        let own_run =
            sql!("SELECT id FROM group_members WHERE run_id = $1 AND job_id IS NULL AND name = $2", self.run, name);
        if own_run.fetch_optional(self.db()).await?.is_some() {
            return Ok(Err(format!(
                "it would wait for ever for the concurrency group {name}, which its own run holds"
            )));
        }
        sql!(
            "INSERT INTO group_members (repo, name, run_id, job_id, cancel_in_progress, cancel_waiting)
             VALUES ((SELECT repo FROM runs WHERE id = $1), $2, $1, $3, $4, $5) ON CONFLICT (job_id) DO NOTHING",
            self.run,
            name,
            job,
            concurrency.cancel_in_progress,
            concurrency.cancel_waiting
        )
        .execute(self.db())
        .await?;
        self.notify(Topic::Groups);
        Ok(Ok(()))
    }

    /// The attempt goes on if the group is empty. Otherwise it is over, so that the job waits without an agent.
    pub(super) async fn join_group_from_sandbox(
        &mut self,
        attempt: &mut Attempt,
        concurrency: &Concurrency,
    ) -> Result<()> {
        let job = attempt.job.id;
        if !matches!(attempt.job.status, Status::Running | Status::Recovering) {
            return Ok(());
        }
        if let Err(fault) = self.join_group(Some(job), concurrency).await? {
            self.end_lease(attempt).await?;
            return self.fail_job(&mut attempt.job, fault).await;
        }
        let take = sql!(
            "UPDATE group_members SET holds = 1 WHERE job_id = $1 AND (holds = 1 OR NOT EXISTS
                 (SELECT 1 FROM group_members other
                  WHERE other.repo = group_members.repo AND other.name = group_members.name
                  AND other.id <> group_members.id))",
            job
        );
        if take.execute(self.db()).await? == 0 {
            self.end_lease(attempt).await?;
            self.move_job(&mut attempt.job, Status::Pending, None).await?;
        }
        Ok(())
    }

    pub(super) async fn leave_group(&mut self, job: JobId) -> Result<()> {
        let left = sql!("DELETE FROM group_members WHERE job_id = $1", job).execute(self.db()).await?;
        self.note_leavers(left);
        Ok(())
    }

    pub(super) async fn leave_all_groups(&mut self) -> Result<()> {
        let left = sql!("DELETE FROM group_members WHERE run_id = $1", self.run).execute(self.db()).await?;
        self.note_leavers(left);
        Ok(())
    }

    fn note_leavers(&mut self, count: u64) {
        if count > 0 {
            self.notify(Topic::Groups);
        }
    }
}
