use Status::*;

use super::{column::Fields, *};

const DIAMOND: &str = "
jobs:
  last: {needs: join, runs-on: linux, steps: [{run: x}]}
  join: {needs: [left, right], runs-on: linux, steps: [{run: x}]}
  left: {runs-on: linux, steps: [{run: x}]}
  right: {runs-on: linux, steps: [{run: x}]}
";

fn step(step_index: u32, status: Status) -> Report {
    Report::Step(StepReport::new(step_index, StepKind::Step, "x".into(), status))
}

on_both_databases! {
    async fn every_change_of_state_has_its_event(bench) {
        let attempt = bench.running().await;
        bench.report(attempt, 2, &[SUCCESS]).await;
        let events = sql!("SELECT status FROM events ORDER BY id").fetch_all(&bench.store.pool).await.unwrap();
        let events: Vec<Status> = events.iter().map(|row| row.field("status").unwrap()).collect();
        assert_eq!(events, [Queued, Claimed, Running, Success]);
        let run = bench.store.run(attempt.run_id, Detail::Full).await.unwrap().unwrap();
        assert_eq!((run.status, run.started_at, run.finished_at), (Success, Some(at(0)), Some(at(0))));
    }

    async fn two_jobs_that_end_together_release_the_one_that_needs_both(bench) {
        for _ in 0..10 {
            let run = bench.submit(DIAMOND).await;
            let (left, right) = (bench.claim(at(0)).await, bench.claim(at(0)).await);
            let reports = [RUNNING, SUCCESS];
            join_all([left, right].map(|attempt| bench.report(attempt, 1, &reports))).await;
            assert_eq!(bench.statuses(run).await, (Running, vec![Pending, Queued, Success, Success]));
            bench.store.cancel(run, None, false, at(0)).await.unwrap();
        }
    }

    async fn a_failure_skips_all_that_needs_it_and_nothing_else(bench) {
        let run = bench.submit(DIAMOND).await;
        let left = bench.claim(at(0)).await;
        bench.report(left, 1, &[RUNNING, Report::Job(JobReport::failed(ExitReason::Error, "no\0"))]).await;
        assert_eq!(bench.statuses(run).await, (Running, vec![Pending, Pending, Failed, Queued]));
        bench.report(bench.claim(at(0)).await, 1, &[RUNNING, SUCCESS]).await;
        assert_eq!(bench.statuses(run).await, (Failed, vec![Skipped, Skipped, Failed, Success]));
    }

    async fn a_cancel_is_stored_and_its_job_is_never_green(bench) {
        let run = bench.submit(DIAMOND).await;
        let left = bench.claim(at(0)).await;
        bench.store.cancel(run, None, false, at(0)).await.unwrap();
        assert_eq!(bench.store.leases_of(bench.agent).await.unwrap(), [(left.attempt_id, Some(Stop::Cancel))].into());
        assert_eq!(bench.statuses(run).await, (Cancelling, vec![Cancelled, Cancelled, Cancelling, Cancelled]));
        assert_eq!(bench.report(left, 1, &[RUNNING]).await.cursor.stop, Some(Stop::Cancel));

        bench.store.cancel(run, None, true, at(0)).await.unwrap();
        bench.store.cancel(run, None, false, at(0)).await.unwrap();
        assert_eq!(bench.report(left, 2, &[]).await.cursor.stop, Some(Stop::Force));
        bench.report(left, 2, &[SUCCESS]).await;
        assert_eq!(bench.statuses(run).await, (Cancelled, vec![Cancelled; 4]));
    }

    async fn a_final_state_never_changes(bench) {
        let attempt = bench.running().await;
        bench.report(attempt, 2, &[SUCCESS]).await;
        bench.store.cancel(attempt.run_id, None, true, at(1)).await.unwrap();
        assert_eq!(bench.reap(10_000).await, 0);
        let late = bench.report(attempt, 3, &[Report::Job(JobReport::CANCELLED)]).await;
        assert!(late.refused.unwrap().contains("follows the final status"));
        assert_eq!(bench.statuses(attempt.run_id).await, (Success, vec![Success]));
    }

    async fn a_lost_job_shows_no_step_as_running_or_pending(bench) {
        let attempt = bench.running().await;
        bench.report(attempt, 2, &[step(0, Running)]).await;
        let steps = async || bench.job(attempt).await.steps.iter().map(|step| step.status).collect::<Vec<_>>();
        assert_eq!(steps().await, [Running, Pending]);
        bench.reap(120).await;
        bench.report(attempt, 3, &[step(0, Success)]).await;
        assert_eq!(steps().await, [Failed, Skipped]);
    }

    async fn a_run_that_ends_while_it_is_read_is_not_shown_as_running_with_all_its_jobs_ended(bench) {
        let attempt = bench.running().await;
        let early = driver::Query::fixed("SELECT * FROM runs").fetch_one(&bench.store.pool).await.unwrap();
        bench.report(attempt, 2, &[SUCCESS]).await;
        let run = bench.store.run_of(&early, Detail::Jobs).await.unwrap();
        assert_eq!((run.status, run.jobs[0].status), (Status::Success, Status::Success));
    }

    async fn requests_with_one_idempotency_key_make_one_run(bench) {
        let keyed = |request_hash: &str| Submission {
            idempotency: Some(Idempotency { key: "key".into(), request_hash: request_hash.into() }),
            ..submission(ONE_JOB)
        };
        let request = keyed("same");
        let mut answers: Vec<_> = join_all((0..8).map(|_| bench.store.submit(&request, at(0)))).await.into_iter().map(Result::unwrap).collect();
        answers.dedup();
        assert!(matches!(answers[..], [Submitted::Run(..)]), "{answers:?}");
        assert_eq!(bench.store.submit(&keyed("other"), at(0)).await.unwrap(), Submitted::KeyReused);

        bench.submit(ONE_JOB).await;
        let runs = bench.store.runs(&RunFilter { status: Some(Queued), repo: None, ..RunFilter::default() }, u64::MAX, 10, Detail::Brief).await.unwrap();
        assert_eq!(runs.iter().map(|run| run.number).collect::<Vec<_>>(), [2, 1]);
    }
}
