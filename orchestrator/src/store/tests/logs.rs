use super::*;

/// 64 KB that do not compress to nothing.
fn noise(seed: usize) -> String {
    (0..1_000).map(|line| hash(format!("{seed} {line}")) + "\n").collect()
}

on_both_databases! {
    async fn resent_entries_are_stored_once(bench) {
        let attempt = bench.running().await;
        let [a, b, c] = ["a\n", "b\0\n", "c"].map(output);
        bench.report(attempt, 2, &[a.clone(), b.clone()]).await;
        assert_eq!(bench.report(attempt, 1, &[RUNNING, a.clone()]).await.cursor.seq, 3);
        assert_eq!(bench.report(attempt, 2, &[a, b, c]).await.cursor.seq, 4);
        assert_eq!((bench.log(attempt, 0).await, bench.log(attempt, 2).await), ("a\nb\0\nc".into(), "b\0\nc".into()));
    }

    async fn an_entry_after_a_gap_is_refused(bench) {
        let attempt = bench.running().await;
        let receipt = bench.report(attempt, 3, &[output("x"), SUCCESS]).await;
        assert!(receipt.refused.unwrap().ends_with("came where entry 2 was due"));
        assert_eq!((receipt.cursor.seq, bench.job(attempt).await.status), (1, Status::Running));
    }

    async fn the_cursor_does_not_move_past_what_could_not_be_stored(bench) {
        let attempt = bench.running().await;
        let entries = [output("kept\n"), SUCCESS];
        // The log's row goes in, and the transaction fails after it.
        bench.execute("ALTER TABLE events RENAME TO away").await;
        assert!(bench.report_as(bench.agent, attempt.attempt_id, 2, &entries).await.is_err());
        bench.execute("ALTER TABLE away RENAME TO events").await;
        assert_eq!((bench.report(attempt, 2, &[]).await.cursor.seq, bench.log(attempt, 0).await), (1, String::new()));

        bench.report(attempt, 2, &entries).await;
        assert_eq!((bench.job(attempt).await.status, bench.log(attempt, 0).await), (Status::Success, "kept\n".into()));
    }

    async fn a_finished_log_moves_to_a_blob_and_reads_the_same_from_any_cursor(bench) {
        let attempt = bench.running().await;
        let texts: Vec<_> = (0..40).map(noise).collect();
        for (seq, three) in (2..).step_by(3).zip(texts.chunks(3)) {
            bench.report(attempt, seq, &three.iter().map(|text| output(text)).collect::<Vec<_>>()).await;
        }
        assert_eq!(bench.logs.archive_pass().await.unwrap(), 0, "it is not finished");
        bench.report(attempt, 42, &[SUCCESS]).await;
        assert_eq!(bench.logs.archive_pass().await.unwrap(), 1);

        assert!(bench.store.log_piece(attempt.attempt_id, 0).await.unwrap().is_none());
        assert_eq!(bench.folder.path().join("blobs/logs").read_dir().unwrap().count(), 1);
        let second = bench.store.log_segment(attempt.attempt_id, 19).await.unwrap().unwrap();
        assert_eq!((second.first_line, second.last_seq), (18_000, 37));
        for skipped in [0, 1, 17, 18, 39, 40] {
            assert!(bench.log(attempt, skipped as u64 + 1).await == texts[skipped..].concat(), "from chunk {skipped}");
        }
        assert_eq!(bench.logs.archive_pass().await.unwrap(), 0);
    }

    async fn the_late_lines_of_a_lost_job_follow_its_archived_ones(bench) {
        let attempt = bench.running().await;
        let early = noise(0) + &noise(1);
        bench.report(attempt, 2, &[output(&early)]).await;
        bench.reap(120).await;
        assert_eq!(bench.logs.archive_pass().await.unwrap(), 1);
        bench.report(attempt, 3, &[output("late\n"), SUCCESS]).await;
        for moved in [1, 0] {
            assert!(bench.log(attempt, 0).await == format!("{early}late\n"));
            assert_eq!(bench.logs.archive_pass().await.unwrap(), moved);
        }
    }

    async fn a_viewer_goes_on_from_one_attempt_to_the_next(bench) {
        bench.submit(ONE_JOB).await;
        let first = bench.claim(at(0)).await;
        bench.report(first, 1, &[output("pulling\n")]).await;
        bench.reap(120).await;
        bench.report(bench.claim(at(0)).await, 1, &[RUNNING, output("built\n"), SUCCESS]).await;

        let mut pages = Vec::new();
        let mut cursor = LogCursor::default();
        for _ in 0..3 {
            let page = bench.logs.page(first.job_id, cursor).await.unwrap().unwrap();
            cursor = page.next.parse().unwrap();
            pages.push((page.items.len(), page.next, page.done));
        }
        assert_eq!(pages, [(1, "1.1".into(), false), (1, "2.2".into(), false), (0, "2.2".into(), true)]);
    }
}
