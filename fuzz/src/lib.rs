//! What several targets share.

use std::fmt::Debug;

use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use towline_protocol::spec::{MAX_NAME_BYTES, check_name};
use towline_workflow::{Expansion, Happening, JobTemplate, Launch, Room, Scope, Workflow};

/// A matrix's later legs take the same way through the code, and only cost time.
const LEGS_TRIED: usize = 2;

/// `bytes` as the reads of a pipe might bring them. The digits of `rhythm`, in base 8, are their sizes.
pub fn reads(mut bytes: &[u8], mut rhythm: u16) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        rhythm = rhythm.rotate_right(3);
        bytes.split_off(..bytes.len().min(usize::from(rhythm % 8) + 1)).filter(|read| !read.is_empty())
    })
}

/// What is stored or sent as JSON must be the same when it is read again.
pub fn assert_survives_json<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T) {
    let json = serde_json::to_string(value).unwrap();
    let again: T = serde_json::from_str(&json).unwrap();
    // serde_json may read a fraction's last digit differently.
    let has_fraction = || json.as_bytes().windows(2).any(|it| it[0].is_ascii_digit() && b".e".contains(&it[1]));
    assert!(again == *value || has_fraction(), "{value:?} became {again:?}");
}

/// Does with a workflow that has passed its check what the orchestrator does, up to the dispatch.
pub fn plan(workflow: &Workflow) {
    assert_jobs_can_be_ordered(&workflow.jobs);
    assert_survives_json(&workflow.run);
    workflow.schedules().iter().for_each(assert_survives_json);
    for event in ["push", "pull_request"] {
        let (actions, files) = (["opened".to_owned()], ["src/a.rs".to_owned()]);
        let happening = Happening { event, actions: &actions, git_ref: "refs/heads/main", changed_files: Some(&files) };
        let _ = workflow.objection(happening);
    }

    let mut scope = Scope::of(&workflow.contexts(Launch::default()).unwrap_or_default());
    scope.share_room_with(&Room::default());
    scope.set("needs", (&json!({"a": {"result": "success", "outputs": {"list": "[1, 2]"}}})).into());
    let _ = (workflow.run.name(&scope), workflow.run.concurrency(&scope), workflow.run.late_concurrency(&scope));
    for job in &workflow.jobs {
        assert_survives_json(job);
        let Ok(Expansion::Legs(legs)) = job.expand(&scope) else { continue };
        assert!((1..=256).contains(&legs.len()));
        for leg in legs.iter().take(LEGS_TRIED) {
            assert!((1..=MAX_NAME_BYTES).contains(&leg.name.len()) && !leg.labels.is_empty(), "{leg:?}");
            assert_survives_json(leg);
            let mut scope = scope.clone();
            leg.contexts().iter().for_each(|(name, context)| scope.set(name, context.into()));
            let _ = job.secret_names(&scope);
            job.clone().into_spec(leg, false, scope).iter().for_each(assert_survives_json);
        }
    }
}

/// Otherwise the run would wait for ever.
fn assert_jobs_can_be_ordered(jobs: &[JobTemplate]) {
    let mut ended: Vec<&str> = Vec::new();
    while ended.len() < jobs.len() {
        let is_ready =
            |job: &&JobTemplate| !ended.contains(&job.key()) && job.needs.iter().all(|need| ended.contains(&&**need));
        let key = jobs.iter().find(is_ready).expect("a cycle, or a key that stands twice").key();
        assert_eq!(check_name(key), Ok(()), "the key {key:?}");
        ended.push(key);
    }
}
