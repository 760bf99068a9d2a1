//! The schedules of default branches. A slot becomes a delivery in the transaction that moves its schedule on.

use towline_protocol::{DeliverySource, RepoId, Timestamp, api};
use towline_workflow::{DueSlots, Missed, Schedule};

use super::{
    Arrival, Result, Store, Topic,
    column::{Fields, agenda, json, sql},
    deliveries,
    driver::Row,
};
use crate::{
    credentials,
    trigger::{Occurrence, Subject},
};

impl Store {
    /// Makes the stored ones `found`, by their files. Those of `unreadable` files stay, so that their faults show.
    pub(crate) async fn set_schedules(
        &self,
        repo: RepoId,
        found: &[(String, Schedule)],
        unreadable: &[String],
        now: Timestamp,
    ) -> Result<()> {
        // Without its policy, so that a change of that moves no slot.
        let id_of = |(path, it): &(String, Schedule)| {
            credentials::hash(format!("{repo} {path} {} {:?}", it.text(), it.timezone))
        };
        let rows: Vec<_> = found.iter().map(|found| (id_of(found), found, found.1.next_after(now))).collect();
        let mut transaction = self.begin().await?;
        for row in sql!("SELECT id, path FROM schedules WHERE repo_id = $1", repo).fetch_all(&mut transaction).await? {
            let (id, path) = (row.field::<String>("id")?, row.field("path")?);
            if !unreadable.contains(&path) && !rows.iter().any(|(found, ..)| *found == id) {
                sql!("DELETE FROM schedules WHERE id = $1", id).execute(&mut transaction).await?;
            }
        }
        for (id, (path, schedule), next_at) in rows {
            sql!(
                "INSERT INTO schedules (id, repo_id, path, schedule, next_at)
                 SELECT $1, id, $3, $4, $5 FROM repos WHERE id = $2 AND removed = 0
                 ON CONFLICT (id) DO UPDATE SET schedule = excluded.schedule",
                id,
                repo,
                path,
                json(schedule)?,
                next_at
            )
            .execute(&mut transaction)
            .await?;
        }
        transaction.commit().await?;
        self.watchers.notify(&Topic::Schedules);
        Ok(())
    }

    /// The next to come first.
    pub(crate) async fn schedules(&self, repo: Option<&str>) -> Result<Vec<api::Schedule>> {
        let schedules = sql!(
            "SELECT r.name, s.path, s.schedule, s.next_at, s.last_at FROM schedules s JOIN repos r ON r.id = s.repo_id
             WHERE r.name = COALESCE($1, r.name) ORDER BY s.next_at NULLS LAST, s.id",
            repo
        );
        schedules.fetch_all(&self.pool).await?.iter().map(view).collect()
    }

    pub(crate) async fn schedules_due(&self) -> Result<Vec<(String, Timestamp)>> {
        let due = sql!(
            "SELECT id AS key, next_at AS due_at FROM schedules WHERE next_at IS NOT NULL ORDER BY next_at LIMIT 100"
        );
        agenda(&due.fetch_all(&self.pool).await?)
    }

    /// Deals with all of a schedule's slots up to `now`.
    pub(crate) async fn fire(&self, id: &str, now: Timestamp) -> Result<()> {
        let due = sql!(
            "SELECT r.name, s.path, s.schedule, s.next_at FROM schedules s JOIN repos r ON r.id = s.repo_id
             WHERE s.id = $1 AND s.next_at <= $2",
            id,
            now
        );
        let Some(row) = due.fetch_optional(&self.pool).await? else { return Ok(()) };
        let (repo, path, first) = (row.field::<String>("name")?, row.field::<String>("path")?, row.field("next_at")?);
        let schedule: Schedule = row.json("schedule")?;
        let DueSlots { to_run, missed_from, next } = schedule.due(first, now);

        let mut transaction = self.begin().await?;
        let advance = sql!(
            "UPDATE schedules SET next_at = $3, last_at = COALESCE($4, last_at) WHERE id = $1 AND next_at = $2",
            id,
            first,
            next,
            to_run.last()
        );
        if advance.execute(&mut transaction).await? == 0 {
            return Ok(());
        }
        let slot = |slot| Occurrence::slot(path.clone(), schedule.clone(), slot);
        if schedule.missed != Missed::All && !to_run.is_empty() {
            // Slots that wait for a host that is down must not come in a burst when it is back.
            sql!(
                "UPDATE deliveries SET status = 'ignored', outcome = $3
                 WHERE status = 'pending' AND repo = $1 AND lane = $2 AND replay_of IS NULL",
                repo,
                slot(first).lane(),
                json(&["missed: it had not started by the next slot"])?
            )
            .execute(&mut transaction)
            .await?;
        }
        let missed = missed_from.map(|from| {
            let until = to_run.first().unwrap_or(&now);
            let why = format!("missed: the slots of {path} ({}) from {from} to before {until}", schedule.text());
            Occurrence { subject: Subject::Nothing { why }, ..slot(from) }
        });
        for occurrence in missed.into_iter().chain(to_run.iter().copied().map(slot)) {
            let arrival = Arrival {
                repo: &repo,
                source: DeliverySource::Schedule,
                external_id: None,
                replay_of: None,
                occurrence: &occurrence,
            };
            if let Err(full) = deliveries::insert(&mut transaction, arrival, now).await? {
                tracing::warn!("{repo}: a slot of {path} is missed, since {full}");
            }
        }
        transaction.commit().await?;
        self.watchers.notify(&Topic::Deliveries);
        Ok(())
    }
}

fn view(row: &Row) -> Result<api::Schedule> {
    let Schedule { cron, timezone, every, missed, .. } = row.json("schedule")?;
    Ok(api::Schedule {
        repo: row.field("name")?,
        path: row.field("path")?,
        timezone: cron.as_ref().map(|_| timezone.unwrap_or_else(|| "UTC".to_owned())),
        cron,
        every,
        missed: json(&missed)?.replace('"', ""),
        next_at: row.field("next_at")?,
        last_at: row.field("last_at")?,
    })
}
