//! What the agent does for a job that its sandbox cannot: checkouts, actions, events, archives and pushes.

use serde_json::json;
use towline_protocol::{
    runner::{Answer, Changes, Transfer, archive_file},
    source::CheckoutRequest,
    uses::{ActionRepo, NodeSource},
};

use super::Job;
use crate::archives::Archives;

/// An errand that has been taken on.
#[derive(Clone)]
pub(super) enum Duty {
    Checkout(Box<CheckoutRequest>),
    /// The journal's entry with this `seq` awaits its response.
    Emitted(u64),
    Archive(Transfer),
    HandIn(Changes),
    Actions(Vec<ActionRepo>),
    Node {
        source: NodeSource,
        in_container: bool,
    },
}

impl Job<'_> {
    /// It is dropped where the runner stops waiting.
    pub(super) async fn carry_out(&self, id: u32, duty: Duty) -> anyhow::Result<Answer> {
        let reply = match duty {
            Duty::Checkout(request) => return self.check_out(id, &request).await,
            Duty::Emitted(seq) => {
                let delivery = self.journal.attempt().emitted(seq).await.map_err(anyhow::Error::msg)?;
                return Ok(Answer {
                    outputs: vec![("delivery-id".to_owned(), delivery.to_string())],
                    ..Answer::default()
                });
            }
            Duty::HandIn(changes) => json!(self.hand_in(id, changes).await?),
            Duty::Archive(transfer) => {
                let (archives, work) =
                    (Archives::of(self.shared, self.dispatch)?, self.shared.sandboxes.folder_of(self.dispatch));
                archives.carry_out(transfer, &self.offered, &work, &archive_file(id)).await?
            }
            Duty::Actions(repos) => json!(self.fetch_actions(id, repos).await),
            Duty::Node { source, in_container } => {
                serde_json::to_value(self.shared.sandboxes.tools.nodes.offer(source, in_container).await?)?
            }
        };
        Ok(Answer { reply: reply.into(), ..Answer::default() })
    }
}
