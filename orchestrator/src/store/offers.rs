//! Which jobs an agent takes: by their labels, and by what it has declared that it can do.

use towline_protocol::{AgentId, matches_pattern, session::Registration};

use super::{
    Result, Store,
    column::{Fields, sql},
    driver::Row,
};

const PIN: &str = "agent-id:";

#[derive(Clone, Debug, Default)]
pub(crate) struct Offer {
    /// Patterns.
    pub(crate) labels: Vec<String>,
    /// Likewise, for labels that no known agent has.
    pub(crate) fallback_labels: Vec<String>,
    pub(crate) capabilities: Vec<String>,
    pub(crate) any_label: bool,
    pub(crate) draining: bool,
    /// Why it drains, if it has not been told to.
    pub(crate) problem: Option<String>,
}

/// What a job asks of its agent.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand<'a> {
    pub(crate) labels: &'a [String],
    pub(crate) capabilities: &'a [String],
    /// The labels of all known agents. Without them no agent's fallback counts.
    pub(crate) known_labels: Option<&'a [String]>,
}

impl Offer {
    pub(super) fn of(row: &Row) -> Result<Self> {
        Ok(Self {
            labels: row.json("labels")?,
            fallback_labels: row.json("fallback_labels")?,
            capabilities: row.json("capabilities")?,
            any_label: row.field("any_label")?,
            draining: row.field::<bool>("draining")? || row.field("drained")?,
            problem: row.field("problem")?,
        })
    }

    /// Also by the agent that the labels may name.
    pub(crate) fn fits(&self, agent: AgentId, demand: Demand<'_>) -> bool {
        self.has_labels(demand)
            && self.missing_capability(demand).is_none()
            && pinned(demand.labels).is_none_or(|id| id.parse::<AgentId>().is_ok_and(|id| id == agent))
    }

    pub(crate) fn has_labels(&self, demand: Demand<'_>) -> bool {
        demand.labels.iter().all(|label| self.has_label(label, demand.known_labels))
    }

    pub(crate) fn has_label(&self, label: &str, known_labels: Option<&[String]>) -> bool {
        let is_among = |patterns: &[String]| {
            patterns.iter().any(|it| it == label || (it.contains('*') && matches_pattern(it, label)))
        };
        self.any_label
            || label.starts_with(PIN)
            || is_among(&self.labels)
            || (is_among(&self.fallback_labels) && known_labels.is_some_and(|known| !is_among(known)))
    }

    pub(crate) fn missing_capability<'a>(&self, demand: Demand<'a>) -> Option<&'a String> {
        demand.capabilities.iter().find(|needed| !self.capabilities.contains(needed))
    }
}

impl From<Registration> for Offer {
    fn from(
        Registration { labels, fallback_labels, capabilities, any_label, draining, problem, .. }: Registration,
    ) -> Self {
        Self { labels, fallback_labels, capabilities, any_label, draining, problem }
    }
}

/// The label that only this agent has.
pub(crate) fn pin(agent: AgentId) -> String {
    format!("{PIN}{agent}")
}

/// The id that a job's labels name its agent by, if they do.
pub(crate) fn pinned(labels: &[String]) -> Option<&str> {
    labels.iter().find_map(|label| label.strip_prefix(PIN))
}

impl Store {
    /// What the connected agents offer, each offer once.
    pub(crate) async fn offers(&self) -> Result<Vec<Offer>> {
        let offers = sql!(
            "SELECT DISTINCT labels, fallback_labels, capabilities, any_label, draining, drained, problem FROM agents
             WHERE status <> 'offline'"
        );
        offers.fetch_all(&self.pool).await?.iter().map(Offer::of).collect()
    }

    /// Also of those that are offline, since a job should wait for the machine that was meant for it.
    pub(crate) async fn known_labels(&self) -> Result<Vec<String>> {
        let sets = sql!("SELECT DISTINCT labels FROM agents").fetch_all(&self.pool).await?;
        Ok(sets.iter().map(|row| row.json("labels")).collect::<Result<Vec<Vec<String>>>>()?.concat())
    }
}
