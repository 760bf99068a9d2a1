//! What a job learns of the jobs that it needs.

use std::collections::BTreeMap;

use serde_json::{Value as Json, json};
use towline_protocol::Status;

/// The legs of one job, taken together.
#[derive(Clone, Debug, Default)]
pub struct Needed {
    statuses: Vec<Status>,
    outputs: BTreeMap<String, String>,
}

impl Needed {
    /// A failure that `continue-on-error` tolerates is given as a success.
    pub fn add(&mut self, status: Status, outputs: BTreeMap<String, String>) {
        self.statuses.push(status);
        // A leg that leaves an output empty does not wipe out another's.
        for (name, value) in outputs {
            if !value.is_empty() || !self.outputs.contains_key(&name) {
                self.outputs.insert(name, value);
            }
        }
    }

    /// `None` while a leg has not ended.
    pub fn result(&self) -> Option<Status> {
        let worst = [Status::Failed, Status::Expired, Status::Cancelled, Status::Success]
            .into_iter()
            .find(|it| self.statuses.contains(it));
        self.statuses.iter().all(|status| status.is_final()).then(|| worst.unwrap_or(Status::Skipped))
    }
}

pub fn needs_context<'a>(needs: impl Iterator<Item = (&'a str, &'a Needed)>) -> Json {
    let entry = |(key, job): (&str, &Needed)| {
        let result = match job.result() {
            Some(Status::Failed | Status::Expired) => "failure",
            other => other.map_or("", Status::as_str),
        };
        (key.to_owned(), json!({"result": result, "outputs": job.outputs}))
    };
    Json::Object(needs.map(entry).collect())
}
