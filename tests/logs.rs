//! A log has what its steps wrote: all of it, in order, and live.

use crate::kit::*;

#[tokio::test]
async fn each_step_has_its_own_output_and_nothing_added() {
    let (fleet, _agent) = Fleet::start().await;
    let (run, log) = fleet.run(&steps(&["echo one", "printf 'no end'", "true", "printf '\\n\\n'"])).await;
    assert_eq!(log, "one\nno end\n\n");
    for (step, expected) in [(-1, ""), (0, "one\n"), (1, "no end"), (2, ""), (3, "\n\n")] {
        assert_eq!(fleet.log_part(&run, &format!("step={step}")).await, expected);
    }
}

#[tokio::test]
async fn standard_output_and_error_keep_their_order() {
    let (fleet, _agent) = Fleet::start().await;
    let (_, log) = fleet.run(&steps(&["for i in $(seq 500); do echo o$i; echo e$i >&2; done"])).await;
    assert_same_log(&log, &(1..=500).map(|line| format!("o{line}\ne{line}\n")).collect::<String>());
}

#[tokio::test]
async fn bad_bytes_are_replaced_and_a_split_character_is_whole() {
    let (fleet, _agent) = Fleet::start().await;
    let script = r"printf 'a\377b\000c\n\342\202'; until [ -e $OUT/go ]; do sleep 0.02; done; printf '\254\nEND\n\342'";
    let run = fleet.submit(&steps(&[script])).await;
    fleet.wait_for_log(&run, "c\n").await;
    fleet.open_gate("go");
    assert_eq!(fleet.log(&fleet.finish(&run).await).await, "a\u{fffd}b\0c\n€\nEND\n\u{fffd}");
}

#[tokio::test]
async fn a_progress_bar_shows_before_its_line_ends() {
    let (fleet, _agent) = Fleet::start().await;
    let run = fleet
        .submit(&steps(&[r"for i in 1 2; do printf '\r%s/2' $i; until [ -e $OUT/$i ]; do sleep 0.02; done; done"]))
        .await;
    for update in ["1", "2"] {
        fleet.wait_for_log(&run, &format!("\r{update}/2")).await;
        fleet.open_gate(update);
    }
    assert_eq!(fleet.log(&fleet.finish(&run).await).await, "\r1/2\r2/2");
}

#[tokio::test]
async fn a_line_of_60_mb_passes_through_in_bounded_memory() {
    let (fleet, agent) = Fleet::start().await;
    let peaks_kib_after = async |length: usize| {
        let script = format!("head -c {length} /dev/zero | tr '\\0' 7; echo; echo END");
        let (_, log) = fleet.run(&steps(&[&script, "awk '/VmHWM/ {print $2}' /proc/$PPID/status >$OUT/runner"])).await;
        assert_same_log(&log, &("7".repeat(length) + "\nEND\n"));
        [
            fleet.read_out("runner").trim().parse().unwrap(),
            agent.peak_memory_kib(),
            fleet.orchestrator.peak_memory_kib(),
        ]
    };
    let (small, large): ([u64; 3], _) = (peaks_kib_after(5_000_000).await, peaks_kib_after(60_000_000).await);
    assert!(small.iter().zip(large).all(|(small, large)| large < small + 45_000), "{small:?}, {large:?}");
}

#[tokio::test]
async fn chunks_that_json_writes_six_times_as_long_fit_their_frames() {
    let (fleet, _agent) = Fleet::start().await;
    let (_, log) = fleet.run(&steps(&["head -c 1500000 /dev/zero"])).await;
    assert_same_log(&log, &"\0".repeat(1_500_000));
}

#[tokio::test]
async fn past_its_cap_a_step_keeps_a_marker_and_its_last_64_kib() {
    let fleet = Fleet::without_agent(&[]).await;
    let _agent = fleet.agent("first", &["--max-log-size-bytes", "10"]).await;
    let (workflow, written) = (steps(&["seq 100000", "echo next"]), numbered_output(100_000));
    let tail = &written[written.len() - 65_536..];

    let (run, log) = fleet.run(&workflow).await;
    assert_eq!(run.status, Status::Success);
    assert_same_log(&log, &format!("1\n2\n3\n4\n5\n[TRUNCATED: log output exceeded 10 bytes]\n{tail}next\n"));

    let request = json!({"workflow": workflow.to_string(), "maxLogSizeBytes": 5});
    let run = fleet.finish(&Fleet::answer(fleet.post("runs").json(&request), 201).await).await;
    assert_same_log(
        &fleet.log(&run).await,
        &format!("1\n2\n3\n[TRUNCATED: log output exceeded 5 bytes]\n{tail}next\n"),
    );
}

#[tokio::test]
async fn a_background_process_keeps_writing_to_the_step_that_started_it() {
    let (fleet, _agent) = Fleet::start().await;
    let background = "(until [ -e $OUT/go ]; do sleep 0.02; done; echo late; touch $OUT/said) & echo early";
    let (run, _) = fleet
        .run(&steps(&[background, "touch $OUT/go; until [ -e $OUT/said ]; do sleep 0.02; done; echo second"]))
        .await;
    assert_eq!(fleet.log_part(&run, "step=0").await, "early\nlate\n");
    assert_eq!(fleet.log_part(&run, "step=1").await, "second\n");
}

#[tokio::test]
async fn output_that_looks_like_a_message_is_only_text() {
    let (fleet, _agent) = Fleet::start().await;
    let message = r#"{"type":"finished","status":"success"}"#;
    let (run, log) = fleet.run(&steps(&[&format!("echo '{message}'; exit 1")])).await;
    assert_eq!((run.status, log), (Status::Failed, format!("{message}\n")));
}

#[tokio::test]
async fn a_finished_log_moves_to_a_blob_and_a_damaged_one_is_not_passed_off_as_whole() {
    let (mut fleet, _agent) = Fleet::start().await;
    let (run, _) = fleet.run(&steps(&["seq 400000"])).await;
    let mut database = fleet.database().await;
    let rows = "SELECT COUNT(*) FROM log_batches";
    until("the rows are gone", async || {
        sqlx::query_scalar::<_, i64>(rows).fetch_one(&mut database).await.unwrap() == 0
    })
    .await;
    fleet.restart_orchestrator().await;
    assert_same_log(&fleet.log(&run).await, &numbered_output(400_000));

    let blobs = fleet.path("orchestrator/blobs/logs");
    let blob = blobs.join(&names_in(&blobs)[0]);
    let mut bytes = std::fs::read(&blob).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(&blob, bytes).unwrap();
    let download = async { fleet.get(&format!("jobs/{}/log", run.jobs[0].id)).send().await?.bytes().await };
    assert!(download.await.is_err());
}

#[tokio::test]
async fn a_start_deletes_the_drafts_of_blobs_that_a_crash_has_left() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let blobs = fleet.path("orchestrator/blobs");
    run_in(&blobs, "mkdir -p logs archives; touch 'logs/a.zst#1' 'archives/b#1' logs/c.zst");
    fleet.restart_orchestrator().await;
    assert_eq!(run_in(&blobs, "find logs archives -type f").trim(), "logs/c.zst");
}
