//! What Prometheus is told. Gauges are read from the store when it asks, and counters count from the start.

use std::collections::BTreeMap;

use prometheus_client::{
    encoding::text,
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};
use towline_protocol::AgentStatus;

use crate::{
    now,
    store::{Result, Store},
};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const WAIT_SECONDS: [f64; 10] = [0.01, 0.1, 0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3_600.0];

#[derive(Clone)]
pub(crate) struct Meters {
    pub(crate) queue_wait: Histogram,
    pub(crate) log_bytes: Counter,
}

impl Default for Meters {
    fn default() -> Self {
        Self { queue_wait: Histogram::new(WAIT_SECONDS), log_bytes: Counter::default() }
    }
}

pub(crate) async fn render(store: &Store) -> Result<String> {
    let (queues, census) = (store.queues().await?, store.census().await?);
    let mut registry = Registry::with_prefix("towline");
    let Meters { queue_wait, log_bytes } = store.meters.clone();
    registry.register("queue_wait_seconds", "From when a job was queued to when an agent claimed it", queue_wait);
    registry.register("log_bytes", "Output that has been stored, before compression", log_bytes);

    // A label that agents offer is there also at 0, so that a rule on it need not reckon with its absence.
    let offered = store.offers().await?.into_iter().flat_map(|offer| offer.labels);
    let mut labels: BTreeMap<String, (u64, u64)> = offered.map(|label| (label, (0, 0))).collect();
    for queue in &queues {
        for label in &queue.labels {
            let (depth, oldest) = labels.entry(label.clone()).or_default();
            (*depth, *oldest) = (*depth + queue.depth, now().since(queue.oldest).as_secs().max(*oldest));
        }
    }
    let agents = AgentStatus::ALL.iter().map(|status| {
        let found = census.agents.iter().find(|(name, ..)| name == status.as_str());
        (status.to_string(), found.map_or((0, 0), |&(_, count, slots)| (count, slots)))
    });
    let pairs = [
        (
            "label",
            labels,
            [
                ("queue_depth", "Queued jobs that ask for the label"),
                ("queue_oldest_seconds", "How long the oldest of them has been queued"),
            ],
        ),
        ("status", agents.collect(), [("agents", "Agents"), ("slots", "Their slots")]),
    ];
    for (key, values, names) in pairs {
        let families = [(); 2].map(|()| Family::<[(&str, String); 1], Gauge>::default());
        for (value, (first, second)) in values {
            for (family, number) in families.iter().zip([first, second]) {
                family.get_or_create(&[(key, value.clone())]).set(number.cast_signed());
            }
        }
        names.into_iter().zip(families).for_each(|((name, help), family)| registry.register(name, help, family));
    }
    for (name, help, number) in [
        ("queued_jobs", "Queued jobs", queues.iter().map(|queue| queue.depth).sum()),
        ("active_jobs", "Jobs that an agent has", census.active_jobs),
        ("pending_deliveries", "Deliveries that have not been worked off", census.pending_deliveries),
        ("unsent_statuses", "Commit statuses in the outbox", census.unsent_statuses),
    ] {
        let gauge = Gauge::<i64>::default();
        gauge.set(number.cast_signed());
        registry.register(name, help, gauge);
    }
    let mut page = String::new();
    // Writing to a string cannot fail.
    let _ = text::encode(&mut page, &registry);
    Ok(page)
}
