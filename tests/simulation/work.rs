//! The runs that users submit.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::sleep;
use towline_protocol::spec::JobSpec;

use crate::{
    server,
    world::{World, millis, one_in},
};

pub(crate) const GROUP: &str = "deploy";

/// What a simulated runner does. It is its job's one variable.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Script {
    pub(crate) lines: u32,
    pub(crate) may_fail: bool,
    pub(crate) tries: usize,
    pub(crate) is_in_group: bool,
    /// From the sandbox, as a job does whose group only code can work out.
    pub(crate) asks_for_group: bool,
}

impl Script {
    pub(crate) fn of(job: &JobSpec) -> Self {
        serde_json::from_str(job.env.iter().find_map(|layer| layer["SCRIPT"].as_str()).unwrap()).unwrap()
    }
}

pub(crate) async fn submit_all(world: &World) {
    for key in 0..fastrand::u32(1..=3) {
        let mut workflow = json!({"on": "push", "jobs": {"first": job()}});
        if one_in(2) {
            workflow["jobs"]["second"] = job();
            workflow["jobs"]["second"]["needs"] = if one_in(2) { json!(["first"]) } else { json!([]) };
        }
        if one_in(4) {
            workflow["concurrency"] = json!({"group": "runs", "cancel-in-progress": one_in(2)});
        }
        let run = server::request(world, |process| process.submit(&workflow.to_string(), key.to_string())).await;
        world.note("a run is accepted", format_args!("{run} {workflow}"));
        world.state().runs.push(run);
        sleep(millis(0..=1_000)).await;
    }
}

fn job() -> Value {
    let (is_in_group, tries) = (one_in(3), if one_in(4) { 2 } else { 1 });
    let script = Script {
        lines: fastrand::u32(0..=6),
        may_fail: one_in(3),
        tries,
        is_in_group,
        asks_for_group: is_in_group && one_in(2),
    };
    let mut job = json!({"runs-on": "linux", "env": {"SCRIPT": json!(script).to_string()}, "steps": [{"run": "true"}]});
    if tries > 1 {
        job["retry"] = json!({"attempts": tries});
    }
    if is_in_group && !script.asks_for_group {
        job["concurrency"] = GROUP.into();
    }
    job
}
