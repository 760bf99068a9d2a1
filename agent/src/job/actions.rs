//! Brings a job's actions into its sandbox. Each job gets a copy of its own.

use anyhow::bail;
use futures_util::{StreamExt, stream};
use serde_json::json;
use towline_protocol::{
    runner::{Fetched, action_file},
    uses::{ActionRepo, ActionRequest, MAX_ACTION_REPOS, ResolvedAction},
};

use super::Job;
use crate::archives::Archives;

const AT_ONCE: usize = 8;

impl Job<'_> {
    /// For the errand with this id.
    pub(super) async fn fetch_actions(&self, id: u32, repos: Vec<ActionRepo>) -> Vec<Result<ResolvedAction, String>> {
        let fetches =
            stream::iter(repos.into_iter().take(MAX_ACTION_REPOS).enumerate()).map(|(place, repo)| async move {
                self.fetch_action(repo, &action_file(id, place)).await.map_err(|error| format!("{error:#}"))
            });
        fetches.buffered(AT_ONCE).collect().await
    }

    async fn fetch_action(&self, repo: ActionRepo, file: &str) -> anyhow::Result<ResolvedAction> {
        let (archives, work) =
            (Archives::of(self.shared, self.dispatch)?, self.shared.sandboxes.folder_of(self.dispatch));
        let mut request = ActionRequest { repo, damaged: None };
        // The orchestrator fetches one anew that is gone or damaged.
        for _ in 0..2 {
            let action: ResolvedAction = archives.post("actions", &json!(request)).await?;
            let (archive, target) = (&action.archive, work.stage_anew(file)?);
            if archives.fetch(archive.id, &archive.checksum, &target, None).await? == Fetched::Whole {
                return work.hand_over(file).await.map(|()| action);
            }
            request.damaged = Some(archive.id);
        }
        bail!("its archive does not match its checksum")
    }
}
