//! The flags that say where traces go.

use clap::Args;
use reqwest::header::{HeaderName, HeaderValue};
use towline_orchestrator::Collector;
use towline_protocol::Secret;
use url::Url;

use super::values::http_url;
use crate::failure::Failure;

#[derive(Args)]
pub(crate) struct TraceArgs {
    /// Export each run as a trace to this OTLP/HTTP address
    #[arg(long, value_name = "URL", value_parser = http_url, help_heading = "Traces")]
    otlp_endpoint: Option<Url>,
    /// Headers for that, as NAME=VALUE with commas between
    #[arg(long, value_name = "HEADERS", hide_env_values = true, hide_default_value = true, help_heading = "Traces")]
    otlp_headers: Option<Secret>,
    /// Export to Langfuse instead, with this key and its secret one
    #[arg(long, value_name = "KEY", help_heading = "Traces")]
    langfuse_public_key: Option<String>,
    /// Other users of the machine can see a flag, so prefer the variable
    #[arg(long, value_name = "KEY", hide_env_values = true, hide_default_value = true, help_heading = "Traces")]
    langfuse_secret_key: Option<Secret>,
    /// Where Langfuse is
    #[arg(long, default_value = "https://cloud.langfuse.com", value_name = "URL", value_parser = http_url)]
    #[arg(help_heading = "Traces")]
    langfuse_url: Url,
    /// Put prompts, and what the model says, into the traces
    #[arg(long, help_heading = "Traces")]
    trace_text: bool,
}

impl TraceArgs {
    pub(super) fn collector(self) -> Result<Option<Collector>, Failure> {
        let usage = |fault: &str| Err(Failure::Usage(fault.to_owned()));
        match (self.otlp_endpoint, self.langfuse_public_key, self.langfuse_secret_key) {
            (None, None, None) => Ok(None),
            (Some(url), None, None) => match headers(self.otlp_headers.as_ref().map_or("", Secret::expose)) {
                Some(headers) => Ok(Some(Collector::new(&url, headers, self.trace_text))),
                None => usage("--otlp-headers takes NAME=VALUE, with commas between"),
            },
            (None, Some(public), Some(secret)) => {
                Ok(Some(Collector::langfuse(&self.langfuse_url, &public, &secret, self.trace_text)))
            }
            (Some(_), ..) => usage("traces go to --otlp-endpoint or to Langfuse, and not to both"),
            (None, ..) => usage("Langfuse needs both --langfuse-public-key and --langfuse-secret-key"),
        }
    }
}

/// As OpenTelemetry writes them, which has `%20` for a space.
fn headers(text: &str) -> Option<Vec<(String, Secret)>> {
    let header = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        let value = percent_encoding::percent_decode_str(value.trim()).decode_utf8().ok()?;
        HeaderValue::from_str(&value).ok()?;
        Some((HeaderName::try_from(name.trim()).ok()?.to_string(), Secret::new(value)))
    };
    text.split(',').filter(|pair| !pair.trim().is_empty()).map(header).collect()
}
