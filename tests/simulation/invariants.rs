//! What must hold, whatever has gone wrong.

use std::time::Duration;

use rusqlite::{Params, types::FromSql};
use tokio::time::{Instant, sleep};
use towline_orchestrator::simulation::Simulated;
use towline_protocol::{
    AttemptId, JobId, Status,
    journal::AttemptRef,
    session::{OrchestratorMessage, Stop},
};

use crate::{link::Condition, server, world::World};

/// Past a whole lease of the longest kind.
const PATIENCE: Duration = Duration::from_secs(1_500);

/// As it leaves the orchestrator.
pub(crate) fn check_acknowledgement(world: &World, frame: &str) {
    let cursors = match serde_json::from_str(frame) {
        Ok(OrchestratorMessage::JournalAck(cursor)) => vec![cursor],
        Ok(OrchestratorMessage::RegisterAck { cursors, .. }) => cursors,
        _ => return,
    };
    for cursor in cursors {
        assert_ne!(cursor.stop, Some(Stop::Disowned), "an attempt that was dispatched is forgotten");
        check_cursor(world, cursor.attempt_id, cursor.seq);
        world.state().cursors.insert(cursor.attempt_id, cursor.seq);
    }
}

pub(crate) fn check_start(world: &World, ids: AttemptRef) {
    let runners = &world.state().runners;
    let script = runners[&ids.attempt_id].script;
    let starts = runners.values().filter(|other| other.job == ids.job_id && other.has_started).count();
    assert!(starts <= script.tries, "job {} has started {starts} times", ids.job_id);

    // A runner that is cut off for longer than its lease goes on, though its group is free again.
    if script.is_in_group && world.is_patient() {
        let at_work = runners.values().filter(|it| it.has_started && it.outcome.is_none() && !it.has_lost_power);
        assert_eq!(at_work.filter(|other| other.script.is_in_group).count(), 1, "a group has several jobs at work");
    }
}

/// Once the faults have passed, all must come to rest.
pub(crate) async fn check_at_rest(world: &World) {
    // Nothing else would end these.
    for machine in &world.machines {
        machine.state().link.send_if_modified(|now| {
            matches!(now, Condition::Slow | Condition::Echoing) && std::mem::take(now) != Condition::Good
        });
    }
    let (process, began) = (server::wait_until_up(world).await, Instant::now());
    while let Some(what) = unfinished(world, &process) {
        assert!(began.elapsed() < PATIENCE, "{what}");
        sleep(Duration::from_millis(500)).await;
    }

    let (runs, cancels, cursors) = {
        let state = world.state();
        (state.runs.clone(), state.cancels.clone(), state.cursors.clone())
    };
    let stored: Vec<String> = column(world, "SELECT id FROM runs ORDER BY number", []);
    assert_eq!(stored, runs.iter().map(ToString::to_string).collect::<Vec<_>>(), "the runs are not those accepted");
    for run in cancels {
        assert_eq!(column::<String>(world, "SELECT status FROM runs WHERE id = ?", [run.to_string()]), ["cancelled"]);
    }
    cursors.into_iter().for_each(|(attempt, seq)| check_cursor(world, attempt, seq));
    for job in column::<String>(world, "SELECT id FROM jobs", []) {
        check_job(world, job.parse().unwrap());
    }
    for attempt in column::<String>(world, "SELECT id FROM attempts", []) {
        let attempt = attempt.parse().unwrap();
        check_log(world, attempt, &process.log(attempt).await.unwrap());
    }
}

fn unfinished(world: &World, process: &Simulated) -> Option<String> {
    let left = "SELECT 'run ' || id || ' stays ' || status FROM runs WHERE finished_at IS NULL
                UNION ALL SELECT 'the lease of ' || attempt_id || ' is left' FROM leases
                UNION ALL SELECT 'the group ' || name || ' keeps a member' FROM group_members";
    column(world, left, []).pop().or_else(|| {
        let slots: usize = world.machines.iter().map(|machine| machine.slots).sum();
        let left_on_machines = world.machines.iter().find_map(|machine| {
            let file = machine.files("journals").pop().or_else(|| machine.files("custody").pop());
            let sandbox = machine.state().sandboxes.keys().next().map(|id| format!("the sandbox of {id} is left"));
            sandbox.or_else(|| Some(format!("{} is left", file?.display())))
        });
        left_on_machines.or_else(|| (process.free_slots() != slots).then(|| "not all slots are free".to_owned()))
    })
}

fn check_cursor(world: &World, attempt: AttemptId, seq: u64) {
    let stored: Vec<u32> = column(world, "SELECT cursor_seq FROM attempts WHERE id = ?", [attempt.to_string()]);
    assert!(u64::from(stored[0]) >= seq, "entry {seq} of {attempt} is acknowledged, and {stored:?} are stored");
}

fn check_job(world: &World, job: JobId) {
    let of_job = |query| column::<String>(world, query, [job.to_string()]);
    let history = of_job("SELECT status FROM events WHERE job_id = ? ORDER BY id");
    let status = of_job("SELECT status FROM jobs WHERE id = ?").remove(0);
    let endings: Vec<_> = history.iter().filter(|status| status.parse::<Status>().unwrap().is_final()).collect();
    assert!(endings == [&status] && history.last() == Some(&status), "job {job} is {status} after {history:?}");

    let ending = of_job("SELECT COALESCE(exit_reason, status) FROM jobs WHERE id = ?").remove(0);
    world.count(format!("jobs: {ending}"), 1);
    let last = of_job("SELECT id FROM attempts WHERE job_id = ? ORDER BY number").pop();
    let state = world.state();
    let record = last.and_then(|attempt| state.runners.get(&attempt.parse().unwrap()));
    match ending.as_str() {
        "cancelled" | "skipped" => {}
        "agent_lost" => {
            let error = of_job("SELECT error FROM jobs WHERE id = ?").remove(0);
            let never_began = state.has_had_power_cut || error.contains("after it was requeued");
            let had_cause = !world.is_patient() || record.map_or(never_began, |record| record.has_lost_power);
            assert!(had_cause, "job {job} is lost, though its runner lived and its lease lasted");
        }
        _ => {
            let own = record.and_then(|record| record.outcome.as_ref()?.exit_reason).map(|it| it.to_string());
            assert_eq!(Some(ending), own, "job {job} has not the result of its last attempt");
        }
    }
}

fn check_log(world: &World, attempt: AttemptId, log: &str) {
    world.count("attempts", 1);
    let state = world.state();
    match state.runners.get(&attempt) {
        Some(record) if record.has_lost_power && log != record.written => {
            assert!(record.written.starts_with(log), "attempt {attempt} wrote {:?}, not {log:?}", record.written);
            let result = "SELECT COALESCE(j.error, '') FROM attempts a JOIN jobs j ON j.id = a.job_id
                          WHERE a.id = ? AND a.number = j.attempt AND j.status <> 'cancelled'";
            for error in column::<String>(world, result, [attempt.to_string()]) {
                assert!(error.contains("log may be missing"), "attempt {attempt} has lost lines, and says {error:?}");
            }
        }
        record => assert_eq!(log, record.map_or("", |record| &record.written), "the log of attempt {attempt}"),
    }
}

fn column<T: FromSql>(world: &World, query: &str, arguments: impl Params) -> Vec<T> {
    let database = world.database();
    let mut statement = database.prepare_cached(query).unwrap();
    statement.query_map(arguments, |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}
