//! What the agent does for a job that its sandbox cannot: checkouts, events, archives and pushes.

use std::time::Duration;

use anyhow::Context;
use towline_git::Tip;
use towline_protocol::{
    runner::{Answer, Changes, Transfer, archive_file},
    source::CheckoutOptions,
};

use super::Job;
use crate::archives::{Archives, apply_overlay};

/// A checkout that takes longer is worth a line in the log.
const SLOW: Duration = Duration::from_secs(5);

/// An errand that has been taken on.
#[derive(Clone)]
pub(super) enum Duty {
    Checkout(CheckoutOptions),
    /// The journal's entry with this `seq` awaits its response.
    Emitted(u64),
    Archive(Transfer),
    HandIn(Changes),
}

impl Job<'_> {
    /// What the workspace starts from.
    pub(super) async fn first_checkout(&self) -> anyhow::Result<Option<Answer>> {
        if let Some((source, life)) = self.dispatch.source.as_ref().zip(self.dispatch.job.keeps_worktree_ms) {
            return self.prepare_worktree(source, Duration::from_millis(life)).await.map(|()| None);
        }
        let Some(source) = self.dispatch.source.as_ref().filter(|_| self.dispatch.job.starts_checked_out()) else {
            return Ok(None);
        };
        let options = CheckoutOptions::default();
        let mut checkout = std::pin::pin!(self.check_out(0, &options));
        if let Ok(result) = tokio::time::timeout(SLOW, &mut checkout).await {
            return result.map(Some);
        }
        self.journal.say(&format!("Fetching {} from {}", source.sha, source.url)).await;
        checkout.await.map(Some)
    }

    /// It is dropped where the runner stops waiting.
    pub(super) async fn carry_out(&self, id: u32, duty: Duty) -> Result<Answer, String> {
        match duty {
            Duty::Checkout(options) => self.check_out(id, &options).await.map_err(|error| format!("{error:#}")),
            Duty::Emitted(seq) => {
                let delivery = self.journal.attempt().emitted(seq).await?;
                Ok(Answer { outputs: vec![("delivery-id".to_owned(), delivery.to_string())], ..Answer::default() })
            }
            Duty::HandIn(changes) => {
                let handed_in = self.hand_in(id, changes).await.map_err(|error| format!("{error:#}"))?;
                Ok(Answer { reply: serde_json::json!(handed_in).into(), ..Answer::default() })
            }
            Duty::Archive(transfer) => self.transfer(id, transfer).await.map_err(|error| format!("{error:#}")),
        }
    }

    async fn transfer(&self, id: u32, transfer: Transfer) -> anyhow::Result<Answer> {
        let (archives, work) =
            (Archives::of(self.shared, self.dispatch)?, self.shared.sandboxes.folder_of(self.dispatch));
        let reply = archives.carry_out(transfer, &self.offered, &work, &archive_file(id)).await?;
        Ok(Answer { reply: reply.into(), ..Answer::default() })
    }

    async fn check_out(&self, id: u32, options: &CheckoutOptions) -> anyhow::Result<Answer> {
        let source = self.dispatch.source.as_ref().context("the run has no repository")?;
        let (work, name) = (self.shared.sandboxes.folder_of(self.dispatch), format!("checkout-{id}"));
        // A working tree stands in for its own ref, wherever that has moved to, and for no other.
        let own = [&*source.git_ref, source.git_ref.trim_start_matches("refs/heads/"), &source.sha];
        let has_overlay = source.overlay.is_some() && options.git_ref.as_deref().is_none_or(|name| own.contains(&name));
        let options = CheckoutOptions { git_ref: options.git_ref.clone().filter(|_| !has_overlay), ..options.clone() };
        let staged = work.stage_anew(&name)?;
        let tip = match &self.dispatch.job.task {
            Some(task) => {
                self.make_worktree(source, task, &staged).await?;
                Tip { git_ref: source.git_ref.clone(), sha: source.sha.clone() }
            }
            None => self.shared.mirrors.check_out(source, &options, &staged).await?,
        };
        if has_overlay {
            apply_overlay(self.shared, self.dispatch, &staged).await?;
        }
        work.hand_over(&name).await?;
        Ok(Answer {
            folder: Some(name),
            outputs: vec![("ref".to_owned(), tip.git_ref), ("commit".to_owned(), tip.sha)],
            ..Answer::default()
        })
    }
}
