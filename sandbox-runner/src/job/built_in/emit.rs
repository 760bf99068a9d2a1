//! An `emit` step.

use serde_json::Value as Json;
use towline_protocol::{journal::Emission, runner::Errand, spec::StepSpec};

use super::{Job, Setback, Turn};

impl Turn<'_, '_> {
    pub(in crate::job) fn emit(&mut self, spec: &StepSpec) -> Result<(), Setback> {
        let written = self.scope.render(&spec.emit)?;
        let part = |key| written.get(key).cloned().unwrap_or_default();
        let emission = self.job.emission(&part("event").to_text(), part("payload").to_json())?;
        let event = emission.event.clone();
        self.ask(Errand::Emit(emission))?;
        let unheard =
            if self.job.execution.has_repository { "" } else { ", which no workflow hears in a run of no repository," };
        self.say(&format!("Emitted {event}{unheard} as delivery {}", self.output("delivery-id")));
        Ok(())
    }
}

impl Job<'_> {
    /// Checked, and without secrets.
    pub(in crate::job) fn emission(&self, event: &str, payload: Json) -> Result<Emission, String> {
        let emission = Emission { event: self.output.mask(event), payload: self.output.mask_json(payload) };
        emission.check().map(|()| emission)
    }
}
