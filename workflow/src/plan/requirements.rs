//! What a job needs beside its labels: of its agent, and of its forge.

use serde_json::Value as Json;
use towline_protocol::{
    Action, capability,
    spec::{StepSpec, mentions},
};

use super::JobTemplate;

/// The inputs that an agent without the capability would drop or refuse, each with the values that change nothing.
const NEWER_INPUTS: &[(&str, &[&str])] = &[
    ("repository", &["${{github.repository}}"]),
    ("run-id", &["${{github.run_id}}"]),
    ("token", &["${{secrets.github_token}}"]),
    ("ssh-key", &[]),
    ("sparse-checkout", &[]),
    ("filter", &[]),
];
/// What only a runner with the capability puts into the contexts.
const NEWER_KEYS: &[&str] =
    &["github.token", "github.artifacts", "runner.workspace", "job.check_run_id", "job.container", "job.workflow_"];

impl JobTemplate {
    /// `has_app` where its forge would make it a token.
    pub fn capabilities(&self, has_app: bool) -> Vec<String> {
        let spec = &self.spec;
        let uses = |step: &&StepSpec| step.uses.is_some();
        let needs_actions = spec.uses_actions()
            || spec.all_steps().filter(uses).count() > spec.steps.iter().filter(uses).count()
            || spec.steps.iter().any(has_newer_input)
            || spec.mentions(NEWER_KEYS)
            || (has_app && self.mentions_token());
        needs_actions.then(|| capability::ACTIONS.to_owned()).into_iter().collect()
    }

    /// Whether anything in it would use `GITHUB_TOKEN`.
    pub fn wants_token(&self) -> bool {
        let persists = |step: &StepSpec| step.input("persist-credentials").is_none_or(|value| value != "false");
        self.spec.uses_actions() || self.spec.checkouts().any(persists) || self.mentions_token()
    }

    fn mentions_token(&self) -> bool {
        const NAMES: &[&str] = &["github.token", "secrets.github_token"];
        self.spec.mentions(NAMES) || mentions(&self.container, NAMES)
    }

    /// As they are written; null where they are not.
    pub fn permissions(&self) -> &Json {
        &self.permissions
    }
}

fn has_newer_input(step: &StepSpec) -> bool {
    let changes_something = |(name, neutral): &(&str, &[&str])| {
        let value = step.input(name).and_then(Json::as_str).unwrap_or_default().replace(' ', "").to_ascii_lowercase();
        !value.is_empty() && !neutral.contains(&value.as_str())
    };
    matches!(step.action(), Some(Action::Checkout | Action::DownloadArtifact))
        && (step.with.is_string() || NEWER_INPUTS.iter().any(changes_something))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_job_needs_the_capability_only_for_what_an_earlier_agent_would_get_wrong() {
        let needs = |keys: &str, has_app| {
            let workflow = crate::check(&format!("jobs:\n  a:\n    runs-on: x\n    {keys}")).workflow.unwrap();
            !workflow.jobs[0].capabilities(has_app).is_empty()
        };
        let checkout = |with: &str| format!("steps: [{{uses: actions/checkout@v4, with: {{{with}}}}}]");
        let token = "steps: [{run: 'echo ${{ secrets.GITHUB_TOKEN }}'}]";
        for keys in [token, &checkout("fetch-depth: 0"), &checkout("repository: '${{ github.repository }}'")] {
            assert!(!needs(keys, false), "{keys}");
        }
        assert!(needs(token, true));
        for keys in [
            "steps: [{uses: ./a}]",
            "hooks: {cleanup: {uses: actions/upload-artifact@v4, with: {path: x}}}",
            "steps: [{run: 'echo ${{ github.token }}'}]",
            &checkout("Sparse-Checkout: src"),
            &checkout("repository: a/b"),
        ] {
            assert!(needs(keys, false), "{keys}");
        }
    }
}
