//! The orchestrator's machine fails it: a full disk, and a clock that jumps.

mod needs_root {
    use std::{fs, io, io::Read};

    use crate::kit::*;

    #[tokio::test]
    #[ignore = "needs root, to mount a small disk"]
    async fn an_orchestrator_with_a_full_disk_says_so_and_loses_nothing() {
        let mut fleet = Fleet::without_agent(&[]).await;
        let small_disk = "mv orchestrator old; mkdir orchestrator; mount -t tmpfs -o size=64m none orchestrator
                          cp -a old/. orchestrator";
        fleet.restart_orchestrator_with_mounts(small_disk).await;
        let agent = fleet.agent("first", &[]).await;
        let script = format!("echo ran >>$OUT/count; echo ready; {WAIT_FOR_GO}; seq 500000; echo done >$OUT/done");
        let run = fleet.submit(&steps(&[&script])).await;
        fleet.wait_for_log(&run, "ready").await;

        let ballast =
            format!("/proc/{}/root{}", fleet.orchestrator.pid(), fleet.path("orchestrator/ballast").display());
        let filled = io::copy(&mut io::repeat(0).take(65 << 20), &mut fs::File::create(&ballast).unwrap());
        assert_eq!(filled.unwrap_err().kind(), io::ErrorKind::StorageFull);
        fleet.open_gate("go");
        agent.wait_for("the database's disk is full").await;
        fleet.wait_for_out("done").await;
        let refusal: Value =
            Fleet::answer(fleet.post("runs").json(&json!({"workflow": steps(&["true"]).to_string()})), 503).await;
        assert_eq!(refusal["detail"], "the database's disk is full");
        assert!(!fleet.now(&run).await.status.is_final());

        fs::remove_file(ballast).unwrap();
        assert_eq!((fleet.finish(&run).await.status, fleet.read_out("count").as_str()), (Status::Success, "ran\n"));
        assert_same_log(&fleet.log(&run).await, &format!("ready\n{}", numbered_output(500_000)));
        assert_eq!(fleet.list::<Run>("runs").await.len(), 1);
    }
}

mod needs_faketime {
    use std::fs;

    use towline_protocol::AgentStatus;

    use crate::kit::*;

    /// The time of day for the processes that have its variables. Their monotonic clock stays as it is.
    struct Clock(tempfile::TempDir);

    impl Clock {
        fn new() -> Self {
            let clock = Self(tempfile::tempdir().unwrap());
            clock.set("+0");
            clock
        }

        fn set(&self, offset: &str) {
            fs::write(self.0.path().join("draft"), offset).unwrap();
            fs::rename(self.0.path().join("draft"), self.0.path().join("offset")).unwrap();
        }

        fn variables(&self) -> Vec<(String, String)> {
            let library = std::env::var("TOWLINE_TEST_FAKETIME").expect("tests/run sets TOWLINE_TEST_FAKETIME");
            let file = self.0.path().join("offset").display().to_string();
            let flags = ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].map(|name| (name, "1".to_owned()));
            let all = [("LD_PRELOAD", library), ("FAKETIME_TIMESTAMP_FILE", file)].into_iter().chain(flags);
            all.map(|(name, value)| (name.to_owned(), value)).collect()
        }
    }

    #[tokio::test]
    #[ignore = "needs libfaketime, which tests/run installs"]
    async fn a_jump_ahead_ends_no_lease_and_no_time_limit() {
        let clock = Clock::new();
        let fleet = Fleet::new(&[], clock.variables()).await;
        let relay = Relay::to(fleet.address).await;
        let _agent =
            Fleet::connected(fleet.agent_command("first").envs(clock.variables()).env("TOWLINE_URL", &relay.url)).await;
        let run = fleet
            .submit(&job_with(json!({"timeout-minutes": 30}), &[&format!("echo ready; {WAIT_FOR_GO}; echo end")]))
            .await;
        fleet.wait_for_log(&run, "ready").await;
        // So that no heartbeat can save the job.
        relay.set(Mode::BadGateway);
        fleet.wait_for_job(&run, Status::Recovering).await;
        let lease_end = async || {
            sqlx::query_scalar::<_, i64>("SELECT expires_at FROM leases")
                .fetch_one(&mut fleet.database().await)
                .await
                .unwrap()
        };
        let before = lease_end().await;
        clock.set("+2h");
        until("the lease has jumped too", async || lease_end().await >= before + 7_200_000).await;

        relay.set(Mode::Forward);
        fleet.open_gate("go");
        assert_eq!(
            (fleet.finish(&run).await.status, fleet.log(&run).await.as_str()),
            (Status::Success, "ready\nend\n")
        );
    }

    #[tokio::test]
    #[ignore = "needs libfaketime, which tests/run installs"]
    async fn a_jump_back_does_not_keep_a_lost_job_for_hours() {
        let clock = Clock::new();
        let fleet = Fleet::new(&["--lease-seconds=6"], clock.variables()).await;
        let mut agent = fleet.agent("first", &[]).await;
        let run = fleet.submit(&steps(&[&format!("echo $$ >$OUT/pids; {WAIT_FOR_GO}")])).await;
        fleet.wait_for_out("pids").await;
        agent.kill();
        fleet.wait_for_agent("first", AgentStatus::Offline).await;
        clock.set("-2h");
        assert_eq!(ending(&fleet.finish(&run).await), (Status::Failed, Some(ExitReason::AgentLost)));
        until("its runner has stopped it", async || alive(&fleet.out("pids")).is_empty()).await;

        let _agent = fleet.agent("first", &[]).await;
        let next = fleet.run(&steps(&["true"])).await.0;
        assert!(next.status == Status::Success && next.created_at < run.created_at, "{next:#?}");
    }
}
