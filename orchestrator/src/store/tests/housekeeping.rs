//! Expiry and deletion.

use super::*;

on_both_databases! {
    async fn the_time_to_live_counts_from_when_a_job_was_last_queued(bench) {
        let (ttl, run) = (Duration::from_secs(100), bench.submit(ONE_JOB).await);
        let attempt = bench.claim(at(90)).await;
        bench.store.reject(bench.agent, attempt.attempt_id, REJECT_BUSY, at(95)).await.unwrap();
        assert!(!bench.store.expire(ttl, at(194)).await.unwrap());
        assert!(bench.store.expire(ttl, at(195)).await.unwrap());
        assert_eq!(bench.statuses(run).await, (Status::Expired, vec![Status::Expired]));
    }

    async fn a_deleted_run_leaves_no_blob_even_if_its_log_was_just_moving(bench) {
        let noise: String = (0..2_000).map(|number| hash(number.to_string())).collect();
        let mut attempts = Vec::new();
        for _ in 0..2 {
            attempts.push(bench.running().await);
            bench.report(attempts[attempts.len() - 1], 2, &[output(&noise), SUCCESS]).await;
        }
        bench.logs.archive_pass().await.unwrap();
        let moving = bench.store.log_segment(attempts[1].attempt_id, 0).await.unwrap().unwrap();
        sql!("DELETE FROM log_segments WHERE attempt_id = $1", attempts[1].attempt_id).execute(&bench.store.pool).await.unwrap();

        assert_eq!(bench.store.runs_beyond(1).await.unwrap(), [attempts[0].run_id]);
        for run in bench.store.runs_ended_before(at(1)).await.unwrap() {
            assert!(bench.store.delete_run(run, at(1)).await.unwrap());
        }
        bench.store.replace_batches(attempts[1].attempt_id, &[moving]).await.unwrap();
        assert_eq!(bench.logs.archive_pass().await.unwrap(), 2);
        assert_eq!(std::fs::read_dir(bench.folder.path().join("blobs/logs")).unwrap().count(), 0);

        assert!(bench.store.prune_stream(at(1)).await.unwrap());
        let (deleted, last) = bench.store.stream_bounds().await.unwrap();
        assert!(deleted == last && last > 0);
    }
}
