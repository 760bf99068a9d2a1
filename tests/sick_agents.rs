//! An agent whose disk is full.

mod needs_root {
    use std::{fs, path::PathBuf};

    use towline_protocol::AgentStatus;

    use crate::kit::*;

    #[tokio::test]
    #[ignore = "needs root"]
    async fn it_frees_its_copies_and_else_takes_no_jobs_until_it_has_room() {
        for transport in ["--transport=websocket", "--transport=poll"] {
            let fleet = Fleet::without_agent(&[]).await;
            let mut command = fleet.agent_command_with_mounts("sick", "mount -t tmpfs -o size=8m none sick");
            let sick = Fleet::connected(command.arg(transport)).await;
            let data = PathBuf::from(format!("/proc/{}/root{}", sick.pid(), fleet.path("sick").display()));
            let fill = |name: &str| fs::write(data.join(name), vec![0; 9 << 20]).unwrap_err();

            fs::create_dir_all(data.join("archives")).unwrap();
            fill("archives/copy");
            // A file's name goes before its room comes back.
            sick.wait_for("taking jobs again").await;
            assert!(!data.join("archives/copy").exists());
            fleet.wait_for_agent("sick", AgentStatus::Online).await;

            fill("ballast");
            let run = fleet.submit(&steps(&["true"])).await;
            assert_contains(&fleet.wait_for_agent("sick", AgentStatus::Draining).await.problem.unwrap(), "is full");
            assert_contains(&fleet.say("agents").await, "draining: the disk of");
            let healthy = fleet.agent("healthy", &[]).await;
            let run = fleet.finish(&run).await;
            assert_eq!((run.status, run.jobs[0].agent.as_deref()), (Status::Success, Some("healthy")));

            drop(healthy);
            fs::remove_file(data.join("ballast")).unwrap();
            assert_eq!(fleet.wait_for_agent("sick", AgentStatus::Online).await.problem, None);
            assert_eq!(fleet.run(&steps(&["true"])).await.0.jobs[0].agent.as_deref(), Some("sick"));
        }
    }

    #[tokio::test]
    #[ignore = "needs root"]
    async fn a_job_whose_checkout_finds_no_room_goes_to_another_agent() {
        let fleet = Fleet::without_agent(&[]).await;
        let mut command = fleet.agent_command_with_mounts("small", "mount -t tmpfs -o size=8m none small");
        let _small = Fleet::connected(&mut command).await;
        let (_forge, project) = Project::added(&fleet, "").await;
        project.push("yes | head -c 20000000 >large");
        let run = fleet.submit_at("trunk", &steps(&["test -s large"]).to_string()).await;
        fleet.wait_for_agent("small", AgentStatus::Draining).await;
        until("the job says why it waits", async || {
            fleet.now(&run).await.jobs[0].waiting_reason.as_ref().is_some_and(|why| why.contains("takes no jobs: "))
        })
        .await;
        let _large = fleet.agent("large", &[]).await;
        let run = fleet.finish(&run).await;
        assert_eq!((run.status, run.jobs[0].agent.as_deref()), (Status::Success, Some("large")));
    }

    mod needs_docker {
        use super::*;

        #[tokio::test]
        #[ignore = "needs root and Docker"]
        async fn it_frees_its_mirrors_and_the_images_that_it_has_pulled() {
            let (fleet, registry) = (Fleet::without_agent(&[]).await, Registry::start().await);
            let mut command = fleet.agent_command_with_mounts("sick", "mount -t tmpfs -o size=8m none sick");
            let sick = Fleet::connected(&mut command).await;
            let data = PathBuf::from(format!("/proc/{}/root{}", sick.pid(), fleet.path("sick").display()));
            let (_forge, project) = Project::added(&fleet, "").await;
            project.push("true");
            fleet.passes("[run: 'true']").await;
            let image = format!("{}/shell", registry.host);
            let container = json!({"image": image, "credentials": {"username": "user", "password": "secret"}});
            let has_image = || !docker(&["images", "--quiet", &image]).is_empty();
            let has_mirror =
                || fs::read_dir(data.join("mirrors")).into_iter().flatten().flatten().any(|it| it.path().is_dir());
            assert!(has_mirror());
            // It gets as far as having its image: the engine does not see the agent's mounts.
            let (run, _) = fleet.run(&job_with(json!({"container": container}), &["true"])).await;
            assert_contains(error_of(&run), "cannot start a container");

            until("both are gone", async || {
                // What it frees is filled again.
                let _ = fs::write(data.join(uuid::Uuid::now_v7().to_string()), vec![0; 9 << 20]);
                !has_image() && !has_mirror()
            })
            .await;
        }
    }
}
