//! Exports each finished run as a trace, by OTLP over HTTP. No run waits for this, or fails by it.

mod spans;

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::Method;
use serde_json::Value as Json;
use towline_protocol::{Secret, Timestamp};
use url::Url;

use crate::{
    Shared,
    chore::{Chore, backoff},
    now,
    outbound::{self, Setback},
    store::{Detail, Result, Topic},
};

const PATIENCE: Duration = Duration::from_secs(24 * 60 * 60);
const SPANS_PER_REQUEST: usize = 200;

/// Where traces go.
#[derive(Clone)]
pub struct Collector {
    url: String,
    headers: Vec<(String, Secret)>,
    /// Prompts and what the model says go along.
    takes_text: bool,
}

impl Collector {
    /// `endpoint` may leave `/v1/traces` out.
    pub fn new(endpoint: &Url, headers: Vec<(String, Secret)>, takes_text: bool) -> Self {
        let base = endpoint.as_str().trim_end_matches('/').trim_end_matches("/v1/traces");
        Self { url: format!("{base}/v1/traces"), headers, takes_text }
    }

    pub fn langfuse(host: &Url, public_key: &str, secret_key: &Secret, takes_text: bool) -> Self {
        let login = BASE64_STANDARD.encode(format!("{public_key}:{}", secret_key.expose()));
        let headers = [("authorization", format!("Basic {login}")), ("x-langfuse-ingestion-version", "4".to_owned())];
        Self {
            url: format!("{}/api/public/otel/v1/traces", host.as_str().trim_end_matches('/')),
            headers: headers.map(|(name, value)| (name.to_owned(), Secret::new(value))).into(),
            takes_text,
        }
    }

    async fn send(&self, shared: &Shared, spans: &[Json]) -> std::result::Result<(), Setback> {
        for spans in spans.chunks(SPANS_PER_REQUEST) {
            let request = shared.outbound.request(Method::POST, &self.url)?.json(&spans::request(spans));
            outbound::send(self.headers.iter().fold(request, |it, (name, value)| it.header(name, value.expose())))
                .await?;
        }
        Ok(())
    }
}

pub(crate) struct ExportTraces;

impl Chore for ExportTraces {
    const WHAT: &str = "export a trace";
    const TOPIC: Topic = Topic::Traces;
    type Key = ();

    async fn agenda(shared: &Shared) -> Result<Vec<((), Timestamp)>> {
        Ok(shared.store.next_trace().await?.map(|(_, due_at, _)| ((), due_at)).into_iter().collect())
    }

    async fn work(shared: &Shared, (): ()) -> Result<()> {
        let store = &shared.store;
        let Some(((id, _, tries), collector)) = store.next_trace().await?.zip(shared.collector.as_ref()) else {
            return Ok(());
        };
        let Some(run) = store.run(id, Detail::Brief).await? else { return store.settle_trace(id, None).await };
        // Ids follow from the run, so what is sent twice is the same spans.
        let Err(setback) = collector.send(shared, &spans::of(shared, &run, collector.takes_text).await?).await else {
            return store.settle_trace(id, None).await;
        };
        let gives_up = setback.is_final() || run.finished_at.is_none_or(|end| now().since(end) > PATIENCE);
        let verb = if gives_up { "gave up" } else { "cannot export" };
        tracing::warn!("{verb} the trace of run {}: {}", run.number, setback.cause);
        let again_at = setback.pause.unwrap_or_default().max(now() + backoff(tries));
        store.settle_trace(id, (!gives_up).then_some(again_at)).await?;
        if !gives_up {
            // The next run's would fare no better.
            tokio::time::sleep(again_at.since(now())).await;
        }
        Ok(())
    }
}
