use super::*;

on_both_databases! {
    async fn of_many_claimants_one_wins(bench) {
        bench.submit(ONE_JOB).await;
        let heads = bench.store.queue_heads().await.unwrap();
        let claims = join_all((0..16).map(|_| bench.store.claim(&heads[0], bench.agent, ACK_TIMEOUT, at(0)))).await;
        assert_eq!(claims.into_iter().filter_map(Result::unwrap).count(), 1);
    }

    async fn each_set_of_labels_has_its_own_queue_oldest_first(bench) {
        let mut runs = Vec::new();
        for labels in ["gpu", "[a, b]", "GPU", "[b, a]", "linux"] {
            runs.push(bench.submit(&ONE_JOB.replace("linux", labels)).await);
        }
        let heads = bench.store.queue_heads().await.unwrap();
        assert_eq!(heads.iter().map(|head| head.run).collect::<Vec<_>>(), [runs[0], runs[1], runs[4]]);
        for depth in 2..7 {
            let heads = bench.store.claimable_heads(depth).await.unwrap();
            assert_eq!(heads.iter().map(|head| head.run).collect::<Vec<_>>(), runs);
        }
    }

    async fn a_job_whose_spec_is_gone_fails_and_blocks_nobody(bench) {
        let broken = bench.submit(ONE_JOB).await;
        bench.execute("DELETE FROM job_templates").await;
        let whole = bench.submit(ONE_JOB).await;
        let heads = bench.store.queue_heads().await.unwrap();
        assert_eq!(bench.store.claim(&heads[0], bench.agent, ACK_TIMEOUT, at(0)).await.unwrap(), None);
        assert_eq!(bench.statuses(broken).await, (Status::Failed, vec![Status::Failed]));
        assert_eq!(bench.claim(at(0)).await.run_id, whole);
    }

    async fn an_unacknowledged_claim_is_requeued_after_ten_seconds_and_five_times_at_most(bench) {
        let run = bench.submit(ONE_JOB).await;
        for _ in 0..5 {
            bench.claim(at(0)).await;
            assert_eq!(bench.reap(9).await, 0);
            assert_eq!(bench.reap(10).await, 1);
            assert_eq!(bench.statuses(run).await.1, [Status::Queued]);
        }
        let last = bench.claim(at(0)).await;
        bench.reap(10).await;
        assert_eq!(bench.ending(last).await, (Status::Failed, Some(ExitReason::AgentLost)));
    }

    async fn a_busy_agent_costs_a_job_no_requeue_but_a_broken_one_does(bench) {
        let run = bench.submit(ONE_JOB).await;
        for reason in [REJECT_BUSY; 8].into_iter().chain(["its disk is full\0"; 6]) {
            let attempt = bench.claim(at(0)).await;
            bench.store.reject(bench.agent, attempt.attempt_id, reason, at(0)).await.unwrap();
        }
        let job = bench.store.run(run, Detail::Full).await.unwrap().unwrap().jobs.remove(0);
        assert_eq!((job.status, job.attempt), (Status::Failed, 14));
        assert!(job.error.unwrap().contains("its disk is full"));
    }

    async fn a_superseded_attempt_is_told_to_stop_and_changes_nothing_but_its_own_log(bench) {
        bench.submit(ONE_JOB).await;
        let stale = bench.claim(at(0)).await;
        bench.reap(10).await;
        let current = bench.claim(at(10)).await;

        let receipt = bench.report(stale, 1, &[RUNNING, output("late\n")]).await;
        assert_eq!((receipt.cursor.seq, receipt.cursor.stop), (2, Some(Stop::Superseded)));
        bench.report(stale, 3, &[SUCCESS]).await;
        assert_eq!(bench.ending(current).await, (Status::Claimed, None));
        assert_eq!((bench.log(stale, 0).await, bench.log(current, 0).await), ("late\n".into(), String::new()));
    }

    async fn an_agent_cannot_touch_the_attempt_of_another(bench) {
        bench.submit(ONE_JOB).await;
        let attempt = bench.claim(at(0)).await;
        let other = register(&bench.store, "other").await.agent;
        let receipt = bench.report_as(other, attempt.attempt_id, 1, &[RUNNING, output("forged"), SUCCESS]).await.unwrap();
        assert_eq!(receipt.cursor, Cursor { attempt_id: attempt.attempt_id, seq: 0, complete: true, stop: Some(Stop::Disowned) });
        bench.store.reject(other, attempt.attempt_id, REJECT_BUSY, at(0)).await.unwrap();
        assert_eq!((bench.job(attempt).await.status, bench.log(attempt, 0).await), (Status::Claimed, String::new()));
    }

    async fn a_started_job_recovers_within_its_lease_and_is_lost_after_it(bench) {
        let attempt = bench.running().await;
        bench.store.disconnect(bench.connected, at(1)).await.unwrap();
        assert_eq!(bench.reap(119).await, 0);
        assert_eq!(bench.job(attempt).await.status, Status::Recovering);

        register(&bench.store, "first").await;
        bench.store.resume_jobs(bench.agent, &[attempt.attempt_id], Began::now(), at(119)).await.unwrap();
        assert_eq!(bench.job(attempt).await.status, Status::Running);

        bench.reap(120).await;
        bench.report(attempt, 2, &[SUCCESS]).await;
        assert_eq!(bench.ending(attempt).await, (Status::Failed, Some(ExitReason::AgentLost)));
        assert!(bench.store.queue_heads().await.unwrap().is_empty());
    }

    async fn time_without_an_orchestrator_does_not_count_against_a_lease(bench) {
        let attempt = bench.running().await;
        bench.store.take_over(&Member::default(), LEASE, at(10_000)).await.unwrap();
        assert_eq!(bench.reap(10_119).await, 0);
        assert_eq!(bench.job(attempt).await.status, Status::Recovering);
        assert_eq!(bench.reap(10_120).await, 1);
    }

    async fn the_end_of_an_old_session_leaves_the_new_one_alone(bench) {
        let attempt = bench.running().await;
        assert_eq!(register(&bench.store, "first").await.agent, bench.agent);
        bench.store.disconnect(bench.connected, at(1)).await.unwrap();
        let agents = bench.store.agents(uuid::Uuid::max().into(), 10).await.unwrap();
        assert_eq!(agents.iter().map(|agent| (agent.status, agent.active_jobs)).collect::<Vec<_>>(), [(AgentStatus::Online, 1)]);
        assert_eq!(bench.job(attempt).await.status, Status::Running);
    }

    async fn an_agent_that_returns_empty_handed_loses_only_what_had_started(bench) {
        let started = bench.running().await;
        bench.submit(ONE_JOB).await;
        let claimed = bench.claim(at(0)).await;
        bench.store.resume_jobs(bench.agent, &[], Began::now(), at(1)).await.unwrap();
        assert_eq!(bench.ending(started).await, (Status::Failed, Some(ExitReason::AgentLost)));
        assert_eq!(bench.ending(claimed).await, (Status::Queued, None));
    }
}
