//! The checks that look at more than one place: ids, `needs`, and how many of everything there are.

use std::collections::{HashMap, HashSet};

use towline_protocol::{Action, spec::MAX_STEPS};

use super::{Findings, Notation, advice, shape::Finding, suggestion};
use crate::{expression::has_expression, yaml::Node};

const MAX_JOBS: usize = 256;
const MAX_ID_BYTES: usize = 100;
const MAX_RULES: usize = 100;

struct Job<'a> {
    id: &'a str,
    key_node: &'a Node,
    /// The jobs that it needs and that exist, each with the node that names it.
    needs: Vec<(usize, &'a Node)>,
}

pub(super) fn check(findings: &mut Findings, root: &Node) {
    if let Some(on) = root.get("on") {
        advice::check_events(findings, on);
        advice::check_schedules(findings, on);
    }
    let Some(jobs_node) = root.get("jobs").filter(|jobs| jobs.is_mapping()) else { return };
    let entries = jobs_node.entries();
    if entries.is_empty() || entries.len() > MAX_JOBS {
        return findings.note(jobs_node, format!("`jobs` has {} jobs; a workflow has 1 to {MAX_JOBS}", entries.len()));
    }
    let ids: Vec<_> = entries.iter().map(|(key, _)| key.meant()).collect();
    let positions: HashMap<_, _> = ids.iter().map(|id| id.to_lowercase()).zip(0..).collect();

    let mut jobs = Vec::new();
    for ((key_node, job), id) in entries.iter().zip(&ids) {
        findings.job = Some(id.to_string());
        check_id(findings, key_node, "a job");
        check_rows(findings, job);
        let mut needs = Vec::new();
        for node in
            job.get("needs").map(Node::one_or_many).unwrap_or_default().iter().filter(|node| !node.meant().is_empty())
        {
            match positions.get(&node.meant().to_lowercase()) {
                Some(position) if needs.iter().any(|(known, _)| known == position) => {}
                Some(&position) => needs.push((position, node)),
                None if findings.is_full() => {}
                None => {
                    let (need, hint) = (node.meant(), suggestion(&node.meant(), ids.iter().map(|id| &**id)));
                    findings.note(node, format!("the job `{id}` needs `{need}`, but there is no such job{hint}"));
                }
            }
        }
        jobs.push(Job { id, key_node, needs });
    }
    check_cycles(findings, &jobs);
}

fn check_id(findings: &mut Findings, node: &Node, whose: &str) {
    let id = node.meant();
    // These are faults of the syntax, and have been noted as such.
    let is_noted = id.is_empty() || (id == node.written() && has_expression(&id));
    let is_valid = id.len() <= MAX_ID_BYTES
        && id.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && id.chars().all(|character| character.is_ascii_alphanumeric() || matches!(character, '-' | '_'));
    if id.starts_with("__") && findings.notation == Notation::Yaml {
        findings.note(node, format!("`{id}` cannot be the id of {whose}: ids that begin with `__` are reserved"));
    } else if !is_valid && !is_noted {
        let rule = format!("begins with a letter or `_`, and has at most {MAX_ID_BYTES} letters, digits, `-` and `_`");
        findings.note(node, format!("`{id}` cannot be the id of {whose}: an id {rule}"));
    }
}

fn check_rows(findings: &mut Findings, job: &Node) {
    let hooks = job.get("hooks").map(Node::entries).unwrap_or_default().iter().map(|(_, hook)| hook);
    let rows: Vec<_> =
        job.get("init").into_iter().chain(job.get("steps")).chain(hooks).flat_map(Node::one_or_many).collect();
    let action_of = |row: &Node| Action::named(&row.get("uses")?.meant());
    let caches = rows.iter().filter(|row| action_of(row) == Some(Action::Cache)).count();
    if rows.len() + caches + usize::from(rows.iter().any(|row| row.get("prompt").is_some())) > MAX_STEPS {
        return findings.note(job, format!("a job has at most {MAX_STEPS} steps, init entries and hooks together"));
    }
    if let Some(rules) = job.get("rules").filter(|rules| rules.one_or_many().len() > MAX_RULES) {
        findings.note(rules, format!("a job has at most {MAX_RULES} rules"));
    }
    if rows.is_empty() && job.get("runs-on").is_some() {
        findings.note(job, Finding::Warning("this job has no steps".to_owned()));
    }

    job.get("rules").into_iter().flat_map(Node::one_or_many).for_each(|rule| advice::check_script(findings, rule));
    check_step_ids(findings, rows.iter().copied(), "job");
    for row in rows {
        advice::check_script(findings, row);
        if let Some(action) = action_of(row) {
            advice::check_inputs(findings, action, row);
        }
    }
}

pub(super) fn check_step_ids<'a>(findings: &mut Findings, steps: impl Iterator<Item = &'a Node>, owner: &str) {
    let mut ids = HashSet::new();
    for id in steps.filter_map(|step| step.get("id")) {
        check_id(findings, id, "a step");
        if !ids.insert(id.meant().to_lowercase()) {
            findings.note(id, format!("another step of this {owner} has the id `{}`", id.meant()));
        }
    }
}

/// Each edge of a cycle is a fault, since any of them could be the wrong one.
fn check_cycles(findings: &mut Findings, jobs: &[Job<'_>]) {
    let has_start = jobs.iter().any(|job| job.needs.is_empty());
    for (position, job) in jobs.iter().enumerate() {
        let toward_job = routes_to(jobs, position);
        for &(need, node) in job.needs.iter().filter(|(need, _)| *need == position || toward_job.contains_key(need)) {
            let route = std::iter::successors(Some(need), |at| toward_job.get(at).copied().filter(|_| *at != position));
            let cycle = format!("{} → {}", job.id, route.map(|at| jobs[at].id).collect::<Vec<_>>().join(" → "));
            if !has_start {
                return findings.note(
                    jobs[0].key_node,
                    format!("no job can start: these jobs need each other in a cycle: {cycle}"),
                );
            }
            findings.note(node, format!("these jobs need each other in a cycle: {cycle}"));
            if findings.is_full() {
                return;
            }
        }
    }
}

/// For each job that needs `goal`, directly or not, the job that it needs on the shortest way there.
fn routes_to(jobs: &[Job<'_>], goal: usize) -> HashMap<usize, usize> {
    let mut needed_by = vec![Vec::new(); jobs.len()];
    for (position, job) in jobs.iter().enumerate() {
        job.needs.iter().for_each(|&(need, _)| needed_by[need].push(position));
    }
    let (mut routes, mut reached) = (HashMap::new(), std::collections::VecDeque::from([goal]));
    while let Some(at) = reached.pop_front() {
        for &other in &needed_by[at] {
            routes.entry(other).or_insert_with(|| {
                reached.push_back(other);
                at
            });
        }
    }
    routes
}
