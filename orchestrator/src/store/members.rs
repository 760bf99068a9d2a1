//! The orchestrators that share a database.

use std::sync::atomic::Ordering;

use sqlx::PgConnection;

use super::{
    Result, Store,
    column::{Fields, sql},
    driver::{self, Row},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Member {
    pub(crate) id: u64,
    pub(crate) place: String,
    pub(crate) beat: u64,
    pub(crate) blobs: String,
    pub(crate) vault: String,
}

/// A connection of its own, so that a busy orchestrator does not look dead.
pub(crate) struct Pulse<'a> {
    store: &'a Store,
    db: PgConnection,
}

impl Store {
    /// As the youngest, and instead of what was in its place before.
    pub(crate) async fn join(&self, own: &Member) -> Result<()> {
        let mut transaction = self.begin().await?;
        sql!("DELETE FROM orchestrators WHERE place = $1 OR $2 = 0", own.place, self.is_shared())
            .execute(&mut transaction)
            .await?;
        let insert = sql!(
            "INSERT INTO orchestrators (place, blobs, vault) VALUES ($1, $2, $3) RETURNING id",
            own.place,
            own.blobs,
            own.vault
        );
        let id = insert.fetch_one(&mut transaction).await?.field("id")?;
        transaction.commit().await?;
        self.member.store(id, Ordering::Relaxed);
        Ok(())
    }

    pub(crate) fn member_id(&self) -> u64 {
        self.member.load(Ordering::Relaxed)
    }

    /// So that the next need not wait to find it gone.
    pub(crate) async fn leave(&self) -> Result<()> {
        sql!("DELETE FROM orchestrators WHERE id = $1", self.member_id()).execute(&self.pool).await.map(drop)
    }

    pub(crate) async fn pulse(&self) -> Result<Pulse<'_>> {
        Ok(Pulse { store: self, db: driver::connect(self.pool.url()?).await? })
    }
}

impl Pulse<'_> {
    /// All members, the oldest first.
    pub(crate) async fn beat(&mut self) -> Result<Vec<Member>> {
        sql!("UPDATE orchestrators SET beat = beat + 1 WHERE id = $1", self.store.member_id())
            .execute(&mut self.db)
            .await?;
        sql!("SELECT * FROM orchestrators ORDER BY id").fetch_all(&mut self.db).await?.iter().map(member).collect()
    }

    /// Unless it has shown a sign of life after all.
    pub(crate) async fn expel(&mut self, member: &Member) -> Result<()> {
        let expel = sql!("DELETE FROM orchestrators WHERE id = $1 AND beat = $2", member.id, member.beat);
        expel.execute(&mut self.db).await.map(drop)
    }
}

fn member(row: &Row) -> Result<Member> {
    Ok(Member {
        id: row.field("id")?,
        place: row.field("place")?,
        beat: row.field("beat")?,
        blobs: row.field("blobs")?,
        vault: row.field("vault")?,
    })
}
