//! A step's event becomes a delivery in the transaction that commits its journal entry, and so only once.

use towline_protocol::{AttemptId, DeliveryId, DeliverySource, RunId, journal::Emission, session::Emitted};

use super::{
    Arrival, Result, Topic,
    change::Change,
    column::{Fields, json, sql},
    deliveries,
};
use crate::trigger::{Chain, Occurrence, Subject};

/// How many runs may start one another in a row, and how many events all that come of one run may emit.
const MAX_CHAIN_DEPTH: u32 = 5;
const MAX_CHAIN_EVENTS: u64 = 200;

impl Change<'_> {
    pub(super) async fn emit(&mut self, attempt_id: AttemptId, seq: u64, emission: &Emission) -> Result<Emitted> {
        let result = self.deliver(emission).await?;
        let emitted = Emitted { attempt_id, seq, delivery_id: result.clone().ok(), error: result.err() };
        sql!("UPDATE attempts SET emitted = $2 WHERE id = $1", attempt_id, json(&emitted)?).execute(self.db()).await?;
        self.notify(Topic::Deliveries);
        Ok(emitted)
    }

    /// The inner error fails the step.
    async fn deliver(&mut self, emission: &Emission) -> Result<std::result::Result<DeliveryId, String>> {
        let run = sql!(
            "SELECT COALESCE(r.chain, r.id) AS root, r.chain_depth, r.is_fork, r.withheld, repos.name,
                    (SELECT COUNT(*) FROM deliveries WHERE chain = COALESCE(r.chain, r.id)) AS events
             FROM runs r LEFT JOIN repos ON repos.id = r.repo_id AND repos.removed = 0 WHERE r.id = $1",
            self.run
        );
        let run = run.fetch_one(self.db()).await?;
        let chain = Chain { root: run.field::<RunId>("root")?, depth: run.field::<u32>("chain_depth")? + 1 };
        let refusal = if run.field("is_fork")? {
            Some("a pull request from a fork cannot emit events, which start runs that have secrets".to_owned())
        } else if run.field::<Option<String>>("withheld")?.is_some() {
            Some("a run that gets no secrets cannot emit events, which start runs that have them".to_owned())
        } else if chain.depth > MAX_CHAIN_DEPTH {
            Some(format!("a chain of events is at most {MAX_CHAIN_DEPTH} long"))
        } else if run.field::<u64>("events")? >= MAX_CHAIN_EVENTS {
            Some(format!("one run, with all that it starts, emits at most {MAX_CHAIN_EVENTS} events"))
        } else {
            emission.check().err()
        };
        if let Some(refusal) = refusal {
            return Ok(Err(refusal));
        }
        let mut occurrence = Occurrence::dispatch(emission.clone(), Some(chain));
        occurrence.payload.insert("run_id".to_owned(), self.run.to_string().into());
        if run.field::<Option<String>>("name")?.is_none() {
            occurrence.subject =
                Subject::Nothing { why: "its run has no repository, so no workflow subscribes".to_owned() };
        }
        let (repo, now) = (self.repo.clone(), self.now);
        let arrival = Arrival {
            repo: &repo,
            source: DeliverySource::Emit,
            external_id: None,
            replay_of: None,
            occurrence: &occurrence,
        };
        deliveries::insert(self.db(), arrival, now).await
    }
}
