use Status::*;
use serde_json::json;

use super::*;

fn job(keys: &str) -> String {
    format!("{{runs-on: linux, steps: [run: x], {keys}}}")
}

fn with_output(value: &str) -> JobReport {
    JobReport { outputs: [("out".to_owned(), value.to_owned())].into(), ..JobReport::SUCCESS }
}

on_both_databases! {
    async fn a_matrix_from_an_output_keeps_max_parallel_and_fails_fast(bench) {
        let matrix = job("needs: a, strategy: {max-parallel: 2, matrix: {n: '${{ fromJSON(needs.a.outputs.out) }}'}}");
        let run = bench.submit(&format!("jobs: {{a: {}, b: {matrix}, c: {}}}", job(""), job("needs: b, if: failure()"))).await;
        bench.finish_next(with_output("[1, 2, 3, 4, 5]")).await;
        assert_eq!(bench.statuses(run).await.1, [Success, Queued, Queued, Pending, Pending, Pending, Pending]);
        assert_eq!(bench.finish_next(with_output("one")).await.contexts["matrix"], json!({"n": 1}));
        let running = bench.claim(at(0)).await;
        bench.finish_next(failure()).await;
        assert_eq!(bench.statuses(run).await.1, [Success, Success, Cancelling, Failed, Cancelled, Cancelled, Pending]);

        bench.report(running, 1, &[Report::Job(JobReport::CANCELLED)]).await;
        let last = bench.finish_next(JobReport::SUCCESS).await;
        assert_eq!(last.contexts["needs"], json!({"b": {"result": "failure", "outputs": {"out": "one"}}}));
        assert_eq!(bench.statuses(run).await.0, Failed);
    }

    async fn a_started_job_runs_again_only_as_its_retry_says(bench) {
        let workflow = format!("jobs: {{a: {}}}", job("retry: {attempts: 2, on: agent_lost}"));
        let run = bench.submit(&workflow).await;
        for expected in [Queued, Failed] {
            bench.report(bench.claim(at(0)).await, 1, &[RUNNING]).await;
            bench.reap(120).await;
            assert_eq!(bench.statuses(run).await.1, [expected]);
        }
        let other = bench.submit(&workflow).await;
        bench.finish_next(failure()).await;
        assert_eq!(bench.statuses(other).await.1, [Failed]);
    }

    async fn a_rerun_of_the_failed_keeps_the_other_legs_and_their_outputs(bench) {
        let matrix = job("needs: a, strategy: {fail-fast: false, matrix: {n: [1, 2]}}");
        let first = bench.submit(&format!("jobs: {{a: {}, b: {matrix}, c: {}}}", job(""), job("needs: b"))).await;
        for outcome in [with_output("kept"), JobReport::SUCCESS, failure()] {
            bench.finish_next(outcome).await;
        }
        let first = bench.store.run(first, Detail::Full).await.unwrap().unwrap();
        let again = bench.store.resubmission(&first, true, "me").await.unwrap();
        let Submitted::Run(again, _) = bench.store.submit(&again, at(1)).await.unwrap() else { panic!() };
        assert_eq!(bench.statuses(again).await.1, [Success, Success, Queued, Pending]);

        let contexts = bench.finish_next(JobReport::SUCCESS).await.contexts;
        let found = json!([contexts["matrix"]["n"], contexts["needs"]["a"]["outputs"]["out"], contexts["github"]["run_attempt"]]);
        assert_eq!(found, json!([2, "kept", "2"]));
        bench.finish_next(JobReport::SUCCESS).await;
        assert_eq!((bench.statuses(again).await.0, bench.statuses(first.id).await.0), (Success, Failed));
    }

    async fn a_job_gets_the_secrets_that_it_names_and_a_repositorys_own_come_first(bench) {
        for (kind, repo, name) in [(Kind::Secret, "", "A"), (Kind::Secret, "", "B"), (Kind::Secret, "app", "B"), (Kind::Secret, "", "UNNAMED"),
            (Kind::Secret, "other", "C"), (Kind::Variable, "app", "V"), (Kind::Variable, "", "V")]
        {
            bench.store.set_setting(kind, repo, name, &Secret::new(format!("{name} of {repo}")), at(0)).await.unwrap().unwrap();
        }
        let request = Submission { repo: "app".into(), ..submission(&format!("jobs: {{a: {}}}", job("env: {X: '${{ secrets.a }} ${{ secrets.B }} ${{ secrets.C }}'}"))) };
        bench.store.submit(&request, at(0)).await.unwrap();
        let dispatch = bench.finish_next(JobReport::SUCCESS).await;
        assert_eq!(json!([dispatch.secrets, dispatch.contexts["vars"]]), json!([{"A": "A of ", "B": "B of app"}, {"V": "V of app"}]));
        let listed = bench.store.settings(Kind::Secret, Some("app")).await.unwrap();
        assert_eq!((listed.len(), listed.iter().find(|secret| secret.value.is_some()).is_none()), (4, true));

        // Whoever can write the database cannot hand one repository's secret to another.
        bench.execute("UPDATE settings SET repo = 'app' WHERE name = 'C'").await;
        let Submitted::Run(run, _) = bench.store.submit(&request, at(0)).await.unwrap() else { panic!() };
        assert_eq!(bench.store.claim(&bench.store.queue_heads().await.unwrap()[0], bench.agent, ACK_TIMEOUT, at(0)).await.unwrap(), None);
        assert!(bench.store.run(run, Detail::Full).await.unwrap().unwrap().jobs[0].error.as_ref().unwrap().contains("C was encrypted under another key"));
    }
}
