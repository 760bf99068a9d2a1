//! An action's manifest, `action.yml`.

use serde_json::Value as Json;
use towline_protocol::{Stage, api::Diagnostic, spec::StepSpec};

use crate::{Scope, Value, syntax, yaml};

/// In the order in which they are looked for.
pub const MANIFEST_NAMES: [&str; 2] = ["action.yml", "action.yaml"];

#[derive(Debug)]
pub struct Manifest {
    pub(crate) inputs: Vec<Input>,
    pub runs: Runs,
}

#[derive(Debug)]
pub(crate) struct Input {
    pub(crate) name: String,
    /// A template.
    pub(crate) default: String,
    pub(crate) deprecation: Option<String>,
}

#[derive(Debug)]
pub enum Runs {
    JavaScript(JavaScript),
    Composite(Composite),
    Docker,
}

#[derive(Debug)]
pub struct JavaScript {
    /// The major version that it names.
    pub node: u32,
    pub(crate) main: EntryPoint,
    pub(crate) pre: Option<EntryPoint>,
    pub(crate) post: Option<EntryPoint>,
}

#[derive(Debug)]
pub struct EntryPoint {
    /// From the action's folder.
    pub file: String,
    /// The main stage has its step's instead.
    pub condition: String,
}

#[derive(Debug)]
pub struct Composite {
    pub steps: Vec<StepSpec>,
    /// A template for each name.
    pub outputs: Json,
}

impl Manifest {
    /// The error is its first fault.
    pub fn read(text: &str) -> Result<Self, Diagnostic> {
        if text.trim().is_empty() {
            return Err(Diagnostic { line: 1, column: 1, message: "it is empty".to_owned() });
        }
        syntax::read_manifest(&yaml::parse(text)?)
    }

    /// For an action that has nothing else.
    pub fn of_dockerfile() -> Self {
        Self { inputs: Vec::new(), runs: Runs::Docker }
    }

    /// What its step has `given`, as text, and the default of each input that that leaves out.
    pub fn inputs(&self, given: &Value, scope: &Scope) -> Result<Value, String> {
        if !matches!(given, Value::Object(_) | Value::Null) {
            return Err("`with` must be a mapping".to_owned());
        }
        let mut inputs = Vec::new();
        for (name, value) in given.entries() {
            if !value.is_primitive() {
                return Err(format!("the input `{}` is given a list or a mapping; use toJSON()", &**name));
            }
            inputs.push((&**name, Value::String(value.to_text())));
        }
        for Input { name, default, .. } in self.inputs.iter().filter(|input| given.get(&input.name).is_none()) {
            let value = scope.render_text(default).map_err(|error| format!("the default of `{name}`: {error}"))?;
            inputs.push((name, Value::String(value)));
        }
        Ok(Value::object(inputs))
    }

    /// Of inputs that it does not have, or no longer wants.
    pub fn warnings(&self, given: &Value) -> Vec<String> {
        let warning = |name: &str| match self.inputs.iter().find(|input| input.name.eq_ignore_ascii_case(name)) {
            Some(input) => input.deprecation.as_ref().map(|why| format!("The input `{name}` is deprecated: {why}")),
            None => {
                let hint = syntax::suggestion(name, self.inputs.iter().map(|input| input.name.as_str()));
                Some(format!("The action has no input `{name}`{hint}"))
            }
        };
        given.entries().iter().filter_map(|(name, _)| warning(name)).collect()
    }

    /// Whether an input that is not `given` stands for the job's token.
    pub fn defaults_to_token(&self, given: &Value) -> bool {
        self.inputs.iter().any(|input| input.default.contains("github.token") && given.get(&input.name).is_none())
    }
}

impl JavaScript {
    pub fn entry_point(&self, stage: Stage) -> Option<&EntryPoint> {
        match stage {
            Stage::Pre => self.pre.as_ref(),
            Stage::Main => Some(&self.main),
            Stage::Post => self.post.as_ref(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_an_absent_input_gets_its_default() {
        let manifest = Manifest::read(
            "description: Use ${{ secrets.ANY }}\nbranding: {icon: x}\nruns: {using: Node20, main: a.js}\ninputs:
              Empty: {default: x, description: '${{ unclosed'}
              number: {default: 3.10, type: number}
              os: {default: '${{ runner.os }}'}
              bare:
              old: {deprecationMessage: use os}",
        )
        .unwrap();
        let given = Value::from(&json!({"empty": "", "OLD": true, "numbr": 1}));
        let scope = Scope::of(json!({"runner": {"os": "Linux"}}).as_object().unwrap());
        assert_eq!(
            manifest.inputs(&given, &scope).unwrap().to_json(),
            json!({"empty": "", "OLD": "true", "numbr": "1", "number": "3.1", "os": "Linux", "bare": ""})
        );
        assert_eq!(
            manifest.warnings(&given),
            ["The input `OLD` is deprecated: use os", "The action has no input `numbr`; did you mean `number`?"]
        );
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        let composite = |step: &str| format!("runs:\n  using: composite\n  steps:\n    - {step}");
        for (text, line, cause) in [
            ("name: x".to_owned(), 1, "needs `runs`"),
            ("runs:\n  using: node8".to_owned(), 2, "not `node8`"),
            ("runs:\n  using: node20".to_owned(), 2, "needs `main`"),
            ("inputs: [a]\nruns: {using: node20, main: a}".to_owned(), 1, "`inputs` must be a mapping"),
            ("inputs:\n  a: {default: '${{ secrets.A }}'}\nruns: {using: node20, main: a}".to_owned(), 2, "secrets"),
            (composite("run: x"), 4, "needs `shell`"),
            (composite("{run: '${{ secrets.A }}', shell: sh}"), 4, "secrets"),
            (composite("{run: x, shell: sh, timeout-minutes: 1}"), 4, "timeout-minutes"),
            (composite("uses: nothing"), 4, "is no action"),
            (composite("{id: a, uses: ./a}\n    - {id: A, uses: ./a}"), 5, "has the id `A`"),
        ] {
            let fault = Manifest::read(&text).unwrap_err();
            assert!(fault.line == line && fault.message.contains(cause), "{text}: {fault:?}");
        }
    }

    #[test]
    fn what_cannot_run_here_is_no_fault_until_its_step_runs() {
        let text = "runs: {using: composite, steps: [{run: x, shell: cmd}, {uses: 'docker://x'}]}";
        assert!(matches!(Manifest::read(text).unwrap().runs, Runs::Composite(it) if it.steps.len() == 2));
    }
}
