//! The syntax of an action's manifest. As on GitHub, what only describes the action may be anything.

use serde_json::Value as Json;
use towline_protocol::api::Diagnostic;

use super::{
    Findings, graph,
    shape::{Field, Names, Shape, Shape::*, fields, key, required},
    workflow::{ENV, STEP_IF, USES},
};
use crate::{
    action::{Composite, EntryPoint, Input, JavaScript, Manifest, Runs},
    yaml::Node,
};

const DEFAULT: Shape = With(&["github", "strategy", "matrix", "job", "runner", "hashFiles"], &Text);
const INNER: Names = &["github", "inputs", "strategy", "matrix", "steps", "job", "runner", "env", "hashFiles"];
const INNER_IF: Names = &[
    "github",
    "inputs",
    "strategy",
    "matrix",
    "steps",
    "job",
    "runner",
    "env",
    "hashFiles",
    "always",
    "cancelled",
    "failure",
    "success",
];

const JAVASCRIPT: Shape = Mapping(&[fields(
    "a JavaScript action's `runs`",
    &[&[
        key("using", Text),
        required("main", NonEmpty),
        key("pre", NonEmpty),
        key("pre-if", With(STEP_IF, &Condition)),
        key("post", NonEmpty),
        key("post-if", With(STEP_IF, &Condition)),
    ]],
)]);

const COMPOSITE: Shape =
    Mapping(&[fields("a composite action's `runs`", &[&[key("using", Text), required("steps", List(&STEP))]])]);
const STEP: Shape = Mapping(&[
    fields(
        "a step of a composite action",
        &[
            ANY_STEP,
            &[
                required("run", With(INNER, &Text)),
                required("shell", With(INNER, &NonEmpty)),
                key("working-directory", With(INNER, &Text)),
            ],
        ],
    ),
    fields("a step that uses an action", &[ANY_STEP, &[required("uses", USES), key("with", With(INNER, &Map(&Text)))]]),
]);
const ANY_STEP: &[Field] = &[
    key("id", NonEmpty),
    key("name", With(INNER, &Text)),
    key("if", With(INNER_IF, &Condition)),
    key("env", With(INNER, &ENV)),
    key("continue-on-error", With(INNER, &Boolean)),
];

/// What Towline cannot run is passed over, since its step may be for another system and never run.
pub(crate) fn read_manifest(root: &Node) -> Result<Manifest, Diagnostic> {
    let mut findings = Findings::default();
    let input = |(name, input): &(Node, Node)| Input {
        name: name.written().to_owned(),
        default: text_of(&mut findings, input, "default", &DEFAULT),
        deprecation: input.get("deprecationMessage").map(|message| message.written().to_owned()),
    };
    let inputs = section(root, "inputs")?.iter().map(input).collect();
    let runs = read_runs(&mut findings, root);
    findings.errors.pop_first().map_or_else(|| Ok(Manifest { inputs, runs: runs? }), Err)
}

fn read_runs(findings: &mut Findings, root: &Node) -> Result<Runs, Diagnostic> {
    let fault = |node: &Node, message: &str| node.diagnostic(0, message.to_owned());
    let runs = root.get("runs").ok_or_else(|| fault(root, "an action needs `runs`"))?;
    let using = runs.get("using").ok_or_else(|| fault(runs, "`runs` needs `using`"))?;
    let node = match using.written().to_ascii_lowercase().as_str() {
        "docker" => return Ok(Runs::Docker),
        "composite" => return read_composite(findings, root, runs).map(Runs::Composite),
        "node12" => 12,
        "node16" => 16,
        "node20" => 20,
        "node24" => 24,
        other => return Err(fault(using, &format!("`using` is node24, node20, composite or docker, not `{other}`"))),
    };
    let runs = findings.read_part(runs, &JAVASCRIPT, "`runs`");
    let entry_point = |stage: &str| {
        let condition = runs[format!("{stage}-if")].as_str().filter(|it| !it.trim().is_empty()).unwrap_or("always()");
        // Unlike a step's `if`, it implies no `success()`.
        let bare = condition.trim().strip_prefix("${{").and_then(|rest| rest.strip_suffix("}}")).unwrap_or(condition);
        let condition = if bare.contains("${{") { condition.to_owned() } else { format!("always() && ({bare})") };
        runs[stage].as_str().map(|file| EntryPoint { file: file.to_owned(), condition })
    };
    let main = entry_point("main").ok_or_else(|| fault(root, "`runs` needs `main`"))?;
    Ok(Runs::JavaScript(JavaScript { node, main, pre: entry_point("pre"), post: entry_point("post") }))
}

fn read_composite(findings: &mut Findings, root: &Node, runs: &Node) -> Result<Composite, Diagnostic> {
    let steps = findings.read_part(runs, &COMPOSITE, "`runs`").get_mut("steps").map(Json::take).unwrap_or_default();
    graph::check_step_ids(findings, runs.get("steps").into_iter().flat_map(Node::one_or_many), "action");
    let output = |(name, output): &(Node, Node)| {
        (name.written().to_owned(), text_of(findings, output, "value", &With(INNER, &Text)))
    };
    let outputs = section(root, "outputs")?.iter().map(output).collect();
    let steps = serde_json::from_value(steps).map_err(|error| runs.diagnostic(0, error.to_string()))?;
    Ok(Composite { steps, outputs })
}

/// Its entries. It may be left out, or empty.
fn section<'a>(root: &'a Node, key: &str) -> Result<&'a [(Node, Node)], Diagnostic> {
    match root.get(key) {
        Some(node) if !node.is_mapping() && !node.to_json().is_null() => {
            Err(node.diagnostic(0, format!("`{key}` must be a mapping, but is {}", node.describe())))
        }
        node => Ok(node.map(Node::entries).unwrap_or_default()),
    }
}

/// Empty where `owner` has no such key.
fn text_of(findings: &mut Findings, owner: &Node, key: &str, shape: &Shape) -> String {
    let value = owner.get(key).map(|node| findings.read_part(node, shape, &format!("`{key}`")));
    value.as_ref().and_then(Json::as_str).unwrap_or_default().to_owned()
}
