//! Reads one job.

use towline_protocol::spec::{Env, JobSpec, MAX_LABELS, MAX_STEPS, StepSpec, normalize_labels};

use crate::{
    PlannedJob, container,
    reader::{MapEntry, Reader, one_or_many},
    step,
    yaml::{Node, Value},
};

const KEYS: &[&str] = &["name", "needs", "runs-on", "env", "container", "timeout-minutes", "steps"];
const UNSUPPORTED: &[&str] = &[
    "if",
    "strategy",
    "outputs",
    "defaults",
    "permissions",
    "environment",
    "concurrency",
    "continue-on-error",
    "services",
    "uses",
    "with",
    "secrets",
    "retry",
    "rules",
    "init",
    "hooks",
    "checkout",
];
const MAX_KEY_BYTES: usize = 100;
const MAX_NEEDS: usize = crate::MAX_JOBS;

/// The job, and the node of each of its `needs`.
pub(crate) fn read<'a>(reader: &mut Reader, entry: &MapEntry<'a>, workflow_env: &Env) -> (PlannedJob, Vec<&'a Node>) {
    let key = entry.key;
    if !is_valid_key(key) {
        let rule = format!("begins with a letter or `_`, and has at most {MAX_KEY_BYTES} letters, digits, `-` and `_`");
        reader.error(entry.key_node, format!("`{key}` cannot be a job's id: an id {rule}"));
    }
    let what = format!("the job `{key}`");
    let fields = reader.fields(entry.value, &what, KEYS, UNSUPPORTED);

    let (container, env) = fields.get("container").and_then(|node| container::read(reader, node)).unzip();
    let mut env = env.unwrap_or_default();
    env.extend(workflow_env.clone());
    env.extend(fields.get("env").map(|node| reader.env(node)).unwrap_or_default());

    // The steps of a job that calls another workflow are not missing; `uses` has been refused.
    let mut required = |key| if fields.get("uses").is_some() { None } else { reader.required(&fields, key) };
    let (runs_on, steps) = (required("runs-on"), required("steps"));
    let spec = JobSpec {
        key: key.to_owned(),
        env,
        timeout_ms: fields.get("timeout-minutes").and_then(|node| reader.timeout(node)),
        steps: steps.map(|node| read_steps(reader, node, container.is_some())).unwrap_or_default(),
        container,
    };
    let (needs, needs_nodes) = fields.get("needs").map(|node| read_needs(reader, node)).unwrap_or_default();
    let job = PlannedJob {
        name: fields.get("name").and_then(|node| reader.name(node, "`name`")).unwrap_or_else(|| key.to_owned()),
        needs,
        labels: runs_on.map(|node| read_labels(reader, node)).unwrap_or_default(),
        spec,
    };
    (job, needs_nodes)
}

fn is_valid_key(key: &str) -> bool {
    key.len() <= MAX_KEY_BYTES
        && key.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && key.chars().all(|character| character.is_ascii_alphanumeric() || matches!(character, '-' | '_'))
}

fn read_needs<'a>(reader: &mut Reader, node: &'a Node) -> (Vec<String>, Vec<&'a Node>) {
    let items = one_or_many(node);
    if items.len() > MAX_NEEDS {
        reader.error(node, format!("`needs` has more than {MAX_NEEDS} jobs"));
        return Default::default();
    }
    items.iter().filter_map(|item| Some((reader.name(item, "a job in `needs`")?, item))).unzip()
}

fn read_labels(reader: &mut Reader, node: &Node) -> Vec<String> {
    let mut node = node;
    if let Value::Mapping(_) = *node.value {
        let fields = reader.fields(node, "`runs-on`", &["labels"], &["group"]);
        let Some(labels) = reader.required(&fields, "labels") else { return Vec::new() };
        node = labels;
    }
    let items = one_or_many(node);
    if items.is_empty() || items.len() > MAX_LABELS {
        reader.error(node, format!("`runs-on` has {} labels; a job has 1 to {MAX_LABELS}", items.len()));
    }
    normalize_labels(items.iter().filter_map(|item| reader.name(item, "a label in `runs-on`")))
}

fn read_steps(reader: &mut Reader, node: &Node, in_container: bool) -> Vec<StepSpec> {
    let Some(items) = reader.list(node, "`steps`") else { return Vec::new() };
    if items.is_empty() || items.len() > MAX_STEPS {
        reader.error(node, format!("`steps` has {} steps; a job has 1 to {MAX_STEPS}", items.len()));
        return Vec::new();
    }
    items.iter().map(|item| step::read(reader, item, in_container)).collect()
}
