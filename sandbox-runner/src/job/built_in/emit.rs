//! An `emit` step.

use serde_json::Value as Json;
use towline_protocol::{journal::Emission, runner::Errand, spec::StepSpec};

use super::{Setback, Turn};

impl Turn<'_, '_> {
    pub(super) fn emit(&mut self, spec: &StepSpec) -> Result<(), Setback> {
        let written = self.scope.render(&spec.emit)?;
        let part = |key| written.get(key).cloned().unwrap_or_default();
        let event = self.job.output.mask(&part("event").to_text());
        let emission = Emission { event: event.clone(), payload: self.masked(part("payload").to_json()) };
        emission.check()?;
        self.ask(Errand::Emit(emission))?;
        let unheard =
            if self.job.execution.has_repository { "" } else { ", which no workflow hears in a run of no repository," };
        self.say(&format!("Emitted {event}{unheard} as delivery {}", self.output("delivery-id")));
        Ok(())
    }

    fn masked(&self, json: Json) -> Json {
        match json {
            Json::String(text) => self.job.output.mask(&text).into(),
            Json::Array(items) => items.into_iter().map(|item| self.masked(item)).collect(),
            Json::Object(entries) => {
                entries.into_iter().map(|(key, value)| (self.job.output.mask(&key), self.masked(value))).collect()
            }
            other if self.job.output.mask(&other.to_string()).contains("***") => "***".into(),
            other => other,
        }
    }
}
