use Status::*;
use towline_protocol::spec::Concurrency;

use super::*;

fn grouped(workflow_keys: &str, job_keys: &str) -> String {
    format!("{workflow_keys}\njobs: {{a: {{runs-on: linux, steps: [run: x], {job_keys}}}}}")
}

impl Bench {
    /// Each run's first job, once the gates have been kept.
    async fn after_gates<const N: usize>(&self, runs: [RunId; N]) -> Vec<Status> {
        // The second pass is for what the first one's cancels have freed.
        for _ in 0..2 {
            self.store.open_gates(at(0)).await.unwrap();
        }
        join_all(runs.map(|run| self.statuses(run))).await.into_iter().map(|(_, jobs)| jobs[0]).collect()
    }
}

on_both_databases! {
    async fn a_group_goes_to_its_members_in_order_however_each_ends(bench) {
        let (of_run, of_job) = (grouped("concurrency: Live", ""), grouped("", "concurrency: live"));
        let runs = [bench.submit(&of_run).await, bench.submit(&of_job).await, bench.submit(&of_run).await, bench.submit(&of_job).await];
        assert_eq!(bench.after_gates(runs).await, [Queued, Pending, Pending, Pending]);
        bench.finish_next(failure()).await;
        assert_eq!(bench.after_gates(runs).await, [Failed, Queued, Pending, Pending]);
        bench.report(bench.claim(at(0)).await, 1, &[RUNNING]).await;
        bench.reap(120).await;
        assert_eq!(bench.after_gates(runs).await, [Failed, Failed, Queued, Pending]);
        bench.store.cancel(runs[2], None, false, at(0)).await.unwrap();
        assert_eq!(bench.after_gates(runs).await, [Failed, Failed, Cancelled, Queued]);
    }

    async fn a_newcomer_cancels_those_before_it_and_waits_until_they_have_stopped(bench) {
        let plain = grouped("concurrency: g", "");
        let holder = bench.submit(&plain).await;
        bench.after_gates([]).await;
        let attempt = bench.claim(at(0)).await;
        let (waiting, single) = (bench.submit(&plain).await, bench.submit(&grouped("concurrency: {group: g, queue: single}", "")).await);
        assert_eq!(bench.after_gates([holder, waiting, single]).await, [Claimed, Cancelled, Pending]);

        let newest = bench.submit(&grouped("", "concurrency: {group: g, cancel-in-progress: true}")).await;
        assert_eq!(bench.after_gates([holder, single, newest]).await, [Cancelling, Cancelled, Pending]);
        bench.report(attempt, 1, &[Report::Job(JobReport::CANCELLED)]).await;
        assert_eq!(bench.after_gates([holder, newest]).await, [Cancelled, Queued]);
        assert!(bench.job(attempt).await.error.unwrap().contains("the concurrency group g"));
    }

    async fn a_job_that_wants_its_own_runs_group_fails_at_once(bench) {
        let run = bench.submit(&grouped("concurrency: g", "concurrency: g")).await;
        assert_eq!(bench.after_gates([run]).await, [Failed]);
    }

    async fn a_group_that_the_sandbox_reports_is_taken_or_waited_for_without_an_agent(bench) {
        let workflow = grouped("", "concurrency: '${{ runner.os }}'");
        let runs = [bench.submit(&workflow).await, bench.submit(&workflow).await];
        let reports = [RUNNING, Report::Concurrency(Concurrency { group: "Linux".into(), cancel_in_progress: false, cancel_waiting: false })];
        let (first, second) = (bench.claim(at(0)).await, bench.claim(at(0)).await);
        assert_eq!(bench.report(first, 1, &reports).await.cursor.stop, None);
        assert_eq!(bench.report(second, 1, &reports).await.cursor.stop, Some(Stop::Superseded));
        bench.report(second, 3, &[Report::Job(JobReport::CANCELLED)]).await;
        assert_eq!(bench.after_gates(runs).await, [Running, Pending]);

        bench.report(first, 3, &[SUCCESS]).await;
        assert_eq!(bench.after_gates(runs).await, [Success, Queued]);
        assert!(bench.finish_next(JobReport::SUCCESS).await.job.concurrency.is_null(), "it is not asked again");
    }
}
