//! Workflows that were written in TypeScript: the lock file, its plans, and the jobs that a run generates.
//!
//! Anybody may have written these, so they pass the same checks as YAML.

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use towline_protocol::{
    api::Diagnostic,
    journal::check_payload,
    spec::check_name,
    typescript::{Compiled, LOCK_FILE, OUT_OF_DATE, REMEDY, SCHEMA_VERSION},
};

use crate::{
    JobTemplate, MAX_WORKFLOW_BYTES, Verdict, Workflow,
    syntax::{Notation, validate},
    yaml::Node,
};

pub const MAX_LOCK_BYTES: usize = 8 * 1024 * 1024;
/// Each job gets a copy of the names of its module's files.
const MAX_MODULE_BYTES: usize = 32 * 1024;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lock {
    pub schema_version: u32,
    pub workflows: Vec<Compiled>,
    /// The files beside them that export no workflow. So a file that was never compiled is known as such.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub helpers: Vec<String>,
}

impl Lock {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let damaged = |cause: String| format!("{LOCK_FILE} cannot be read ({cause}); {REMEDY}");
        let text = crate::decode(bytes).map_err(|fault| damaged(fault.message))?;
        let json: Json = serde_json::from_str(&text).map_err(|error| damaged(error.to_string()))?;
        if let Some(newer) = json["schemaVersion"].as_u64().filter(|&version| version > SCHEMA_VERSION.into()) {
            return Err(format!(
                "{LOCK_FILE} has the schema version {newer}, and this Towline reads up to {SCHEMA_VERSION}; upgrade it"
            ));
        }
        serde_json::from_value(json).map_err(|error| damaged(error.to_string()))
    }

    /// None for a helper.
    pub fn workflows_of(&self, source: &str) -> Result<Vec<Compiled>, String> {
        let own: Vec<_> = self.workflows.iter().filter(|it| it.module.source == source).cloned().collect();
        if own.is_empty() && !self.helpers.iter().any(|helper| helper == source) {
            return Err(format!("{OUT_OF_DATE}: it does not have {source}; {REMEDY}"));
        }
        Ok(own)
    }
}

/// A plan has no lines, so each fault names its job. What cannot run is an error here.
pub fn check_compiled(Compiled { module, plan }: &Compiled) -> Verdict {
    let mut verdict = match check_name(&module.path()) {
        Err(fault) => Verdict::of_fault(format!("the workflow's file and export have a name that {fault}")),
        Ok(()) if json!(module).to_string().len() > MAX_MODULE_BYTES => {
            Verdict::of_fault(format!("the names of its imports and assets are longer than {MAX_MODULE_BYTES} bytes"))
        }
        Ok(()) => check_plan(plan),
    };
    for job in verdict.workflow.iter_mut().flat_map(|workflow| &mut workflow.jobs) {
        job.spec.module = Some(module.clone());
    }
    verdict
}

impl JobTemplate {
    /// The jobs in `output`, which this one has generated. They may need those with the keys in `existing`.
    pub fn generated(&self, output: &str, existing: &[String]) -> Result<Vec<Self>, String> {
        let mut plan: Json = serde_json::from_str(output).map_err(|error| format!("they are no JSON: {error}"))?;
        let jobs = plan.get_mut("jobs").and_then(Json::as_object_mut).ok_or("they are no mapping")?;
        for key in existing {
            if jobs.keys().any(|new| new.eq_ignore_ascii_case(key)) {
                return Err(format!("the run has a job `{key}` already"));
            }
            jobs.insert(key.clone(), json!({"runs-on": "any"}));
        }
        let joined = |errors: Vec<Diagnostic>| errors.into_iter().map(|it| it.message).collect::<Vec<_>>().join("; ");
        let mut jobs = check_plan(&plan).workflow.map_err(joined)?.jobs;
        jobs.retain(|job| !existing.contains(&job.spec.key));
        for job in &mut jobs {
            job.spec.module.clone_from(&self.spec.module);
            // By this a re-run knows whose they are.
            if !job.needs.contains(&self.spec.key) {
                job.needs.push(self.spec.key.clone());
            }
        }
        Ok(jobs)
    }
}

impl Verdict {
    fn of_fault(message: String) -> Self {
        Self { workflow: Err(vec![Diagnostic { line: 1, column: 1, message }]), warnings: Vec::new() }
    }
}

fn check_plan(plan: &Json) -> Verdict {
    if let Err(fault) = check_payload(plan, MAX_WORKFLOW_BYTES) {
        return Verdict::of_fault(fault.replacen("payload", "workflow's plan", 1));
    }
    // A node's line is the number of its job, and 0 outside of any.
    let jobs: Vec<_> = plan["jobs"].as_object().into_iter().flatten().collect();
    let numbered = jobs.iter().zip(1..).map(|((key, job), number)| (key.as_str(), Node::of(job, number)));
    let others = plan.as_object().into_iter().flatten().filter(|(key, _)| *key != "jobs");
    let others = others.map(|(key, value)| (key.as_str(), Node::of(value, 0)));
    let root = Node::mapping(others.chain([("jobs", Node::mapping(numbered, 0))]), 0);

    let (tree, findings) = validate(&root, Notation::Compiled);
    let placed = |Diagnostic { line, message, .. }: &Diagnostic| {
        let job = line.checked_sub(1).and_then(|index| jobs.get(index));
        let message = job.map_or_else(|| message.clone(), |(key, _)| format!("in the job `{key}`: {message}"));
        Diagnostic { line: 1, column: 1, message }
    };
    let errors: Vec<_> = findings.errors.iter().chain(findings.refusals.values()).map(placed).collect();
    if !errors.is_empty() {
        return Verdict { workflow: Err(errors), warnings: Vec::new() };
    }
    match Workflow::new(tree, &findings) {
        Ok(workflow) => Verdict { workflow: Ok(workflow), warnings: findings.warnings.iter().map(placed).collect() },
        Err(fault) => Verdict::of_fault(fault),
    }
}

#[cfg(test)]
mod tests {
    use towline_protocol::typescript::Module;

    use super::*;

    fn checked(plan: Json) -> Result<Workflow, Vec<String>> {
        let module = Module { source: "ci.ts".to_owned(), export: "default".to_owned(), ..Module::default() };
        let messages = |errors: Vec<Diagnostic>| errors.into_iter().map(|error| error.message).collect();
        check_compiled(&Compiled { module, plan }).workflow.map_err(messages)
    }

    #[test]
    fn only_a_compiled_plan_has_functions_and_reserved_ids() {
        let plan = json!({"jobs": {"__build__": {"runs-on": "x", "steps": [{"function": "f"}]}}});
        assert!(checked(plan.clone()).unwrap().has_functions());
        let errors = format!("{:?}", crate::check(&plan.to_string()).workflow.unwrap_err());
        assert!(errors.contains("are reserved") && errors.contains("unknown key `function`"), "{errors}");
    }

    #[test]
    fn a_fault_names_its_job_and_what_cannot_run_is_one() {
        let jobs =
            json!({"a": {"runs-on": "x", "needs": "c"}, "b": {"runs-on": "x", "steps": [{"uses": "docker://b"}]}});
        assert_eq!(
            checked(json!({"jobs": jobs})).unwrap_err(),
            [
                "in the job `a`: the job `a` needs `c`, but there is no such job",
                "in the job `b`: Towline cannot run the action `docker://b`: it is a Docker action"
            ]
        );
        let deep = (0..100).fold(json!(1), |inner, _| json!([inner]));
        for plan in [json!(null), json!([]), json!({"jobs": 1}), json!({"jobs": {"a": 1}}), json!({"env": deep})] {
            assert!(checked(plan).is_err());
        }
    }

    #[test]
    fn generated_jobs_need_their_generator_and_take_no_other_jobs_key() {
        let generator = checked(json!({"jobs": {"__dynamic__1": {"runs-on": "x"}}})).unwrap().jobs.remove(0);
        let generated = |jobs: Json| {
            generator.generated(&json!({"jobs": jobs}).to_string(), &["lint".to_owned(), "__dynamic__1".to_owned()])
        };
        let [job] = &generated(json!({"a": {"runs-on": "x", "needs": "lint"}})).unwrap()[..] else { panic!() };
        assert_eq!((job.needs.join(" "), &job.spec.module), ("lint __dynamic__1".to_owned(), &generator.spec.module));
        assert_eq!(generated(json!({})), Ok(Vec::new()));
        assert!(generated(json!({"Lint": {"runs-on": "x"}})).unwrap_err().contains("`lint` already"));
        assert!(generated(json!({"a": {"runs-on": "x", "needs": "a"}})).unwrap_err().contains("cycle"));
    }

    #[test]
    fn a_lock_file_that_is_newer_damaged_or_behind_says_what_to_do() {
        let fault = |text: &str| Lock::parse(text.as_bytes()).unwrap_err();
        assert!(fault(r#"{"schemaVersion": 2}"#).contains("upgrade it"));
        assert!(fault("<<<<<<< HEAD\n{}").contains("towline compile"));
        let lock =
            Lock::parse("\u{feff}{\"schemaVersion\": 1,\r\n\"workflows\": [], \"helpers\": [\"a.ts\"]}".as_bytes());
        assert_eq!(lock.as_ref().unwrap().workflows_of("a.ts"), Ok(Vec::new()));
        assert!(lock.unwrap().workflows_of("b.ts").unwrap_err().starts_with(OUT_OF_DATE));
    }
}
