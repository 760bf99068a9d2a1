//! Outgoing webhooks. Each is a cursor on the event stream.

use towline_protocol::{
    Secret, SubscriptionId, Timestamp,
    api::{NewSubscription, Subscription},
};

use super::{
    Result, Store,
    column::{Fields, agenda, json, sql},
    driver::Row,
    new_id,
};

const MAX_SUBSCRIPTIONS: u64 = 100;

/// A subscription, as its sender needs it.
pub(crate) struct Subscriber {
    pub(crate) subscription: Subscription,
    /// `None` where it was encrypted under another key.
    pub(crate) secret: Option<Secret>,
    pub(crate) tries: u32,
}

impl Store {
    /// It gets the events from now on. The inner error says which limit stands in the way.
    pub(crate) async fn subscribe(
        &self,
        new: &NewSubscription,
        secret: &Secret,
        now: Timestamp,
    ) -> Result<std::result::Result<SubscriptionId, String>> {
        let (id, (_, last)) = (new_id::<SubscriptionId>(), self.stream_bounds().await?);
        let insert = sql!(
            "INSERT INTO subscriptions (id, url, secret, events, repo, done_to, created_at)
             SELECT $1, $2, $3, $4, $5, $6, $7 WHERE (SELECT COUNT(*) FROM subscriptions) < $8",
            id,
            new.url,
            self.vault.seal(&id.to_string(), secret)?,
            json(&new.events)?,
            new.repo,
            last,
            now,
            MAX_SUBSCRIPTIONS
        );
        let is_added = insert.execute(&self.pool).await? == 1;
        Ok(is_added.then_some(id).ok_or_else(|| format!("there can be at most {MAX_SUBSCRIPTIONS} outgoing webhooks")))
    }

    /// Tells whether there was one.
    pub(crate) async fn unsubscribe(&self, id: SubscriptionId) -> Result<bool> {
        Ok(sql!("DELETE FROM subscriptions WHERE id = $1", id).execute(&self.pool).await? > 0)
    }

    pub(crate) async fn subscriptions(&self) -> Result<Vec<Subscription>> {
        sql!("SELECT * FROM subscriptions ORDER BY id DESC").fetch_all(&self.pool).await?.iter().map(view).collect()
    }

    pub(crate) async fn subscriber(&self, id: SubscriptionId) -> Result<Option<Subscriber>> {
        let row = sql!("SELECT * FROM subscriptions WHERE id = $1", id).fetch_optional(&self.pool).await?;
        let Some(row) = row else { return Ok(None) };
        let secret = self.vault.unseal(&id.to_string(), &row.field::<Vec<u8>>("secret")?);
        Ok(Some(Subscriber { subscription: view(&row)?, secret, tries: row.field("tries")? }))
    }

    pub(crate) async fn subscribers_behind(&self) -> Result<Vec<(SubscriptionId, Timestamp)>> {
        let behind = sql!("SELECT id AS key, due_at FROM subscriptions WHERE done_to < (SELECT MAX(id) FROM stream)");
        agenda(&behind.fetch_all(&self.pool).await?)
    }

    pub(crate) async fn move_subscriber(&self, id: SubscriptionId, done_to: u64) -> Result<()> {
        sql!("UPDATE subscriptions SET done_to = $2 WHERE id = $1", id, done_to).execute(&self.pool).await?;
        Ok(())
    }

    /// What came of a request. With `again_at` the subscriber stays where it is.
    pub(crate) async fn settle_webhook(
        &self,
        id: SubscriptionId,
        event: u64,
        error: Option<&str>,
        again_at: Option<Timestamp>,
    ) -> Result<()> {
        let update = match again_at {
            Some(due_at) => sql!(
                "UPDATE subscriptions SET error = $2, done_to = $3 - 1, tries = tries + 1, due_at = $4 WHERE id = $1",
                id,
                error,
                event,
                due_at
            ),
            None => {
                sql!("UPDATE subscriptions SET error = $2, done_to = $3, tries = 0 WHERE id = $1", id, error, event)
            }
        };
        update.execute(&self.pool).await?;
        Ok(())
    }
}

fn view(row: &Row) -> Result<Subscription> {
    Ok(Subscription {
        id: row.field("id")?,
        url: row.field("url")?,
        secret: None,
        events: row.json("events")?,
        repo: row.field("repo")?,
        cursor: row.field("done_to")?,
        error: row.field("error")?,
        created_at: row.field("created_at")?,
    })
}
