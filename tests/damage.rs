//! A data folder that has lost something, and one that has room to give back.

use std::{fs, os::unix::fs::FileExt};

use sqlx::Row;

use crate::kit::*;

const USES_KEY: &str = "test ${{ secrets.KEY }} = the-value";

#[tokio::test]
async fn no_key_is_made_in_the_place_of_a_lost_one() {
    let (mut fleet, _agent) = Fleet::start().await;
    fleet.say("secret set KEY the-value").await;
    let file = fleet.path("orchestrator/secrets.key");
    let key = fs::read_to_string(&file).unwrap();
    fs::remove_file(&file).unwrap();
    assert_contains(&fleet.refusal_to_start().await, "secrets.key is missing");
    assert!(!file.exists());

    fs::write(&file, "1".repeat(64)).unwrap();
    fleet.restart_orchestrator().await;
    assert_contains(&fleet.orchestrator.stderr(), "encrypted under another key");
    fs::write(&file, format!("\u{feff}{}\r\n", key.trim())).unwrap();
    fleet.restart_orchestrator().await;
    assert_eq!(fleet.run(&steps(&[USES_KEY])).await.0.status, Status::Success);
}

#[tokio::test]
async fn an_emptied_lost_or_damaged_database_is_said_to_be_so() {
    let (mut fleet, _agent) = Fleet::start().await;
    fleet
        .run(&json!({"jobs": {"test": job_of(json!(["touch x", action("upload-artifact", json!({"path": "x"}))]))}}))
        .await;
    let place = "SELECT (rootpage - 1) * 4096 FROM sqlite_master WHERE name = 'runs'";
    let place: i64 = sqlx::query(place).fetch_one(&mut fleet.database().await).await.unwrap().get(0);
    fleet.orchestrator.signal(Signal::SIGTERM);
    fleet.orchestrator.exit_code().await;
    let file = fleet.path("orchestrator/towline.db");
    let whole = fs::read(&file).unwrap();

    fs::write(&file, "").unwrap();
    assert_contains(&fleet.refusal_to_start().await, "towline.db is empty, although the folder has been used. Restore");
    fs::remove_file(&file).unwrap();
    assert_contains(&fleet.refusal_to_start().await, "towline.db is missing");

    fs::write(&file, whole).unwrap();
    fs::File::options().write(true).open(&file).unwrap().write_all_at(&[0; 4096], place.cast_unsigned()).unwrap();
    fleet.restart_orchestrator().await;
    let ready = async || fleet.http.get(format!("{}/readyz", fleet.url())).send().await.unwrap();
    until("it is not ready", async || ready().await.status() == 503).await;
    assert_contains(&ready().await.text().await.unwrap(), "the database is damaged");
    assert_contains(&Fleet::answer::<Value>(fleet.get("runs"), 500).await.to_string(), "restore a copy");
}

#[tokio::test]
async fn the_room_of_a_large_log_comes_back_after_a_long_reader() {
    for was_made_earlier in [false, true] {
        let (mut fleet, _agent) = Fleet::start().await;
        if was_made_earlier {
            fleet.orchestrator.kill();
            sqlx::raw_sql("PRAGMA auto_vacuum = NONE; VACUUM").execute(&mut fleet.database().await).await.unwrap();
            fleet.restart_orchestrator().await;
        }
        let size = || {
            ["", "-wal"]
                .map(|end| fleet.path(&format!("orchestrator/towline.db{end}")).metadata().unwrap().len())
                .iter()
                .sum::<u64>()
        };
        let mut reader = fleet.database().await;
        sqlx::raw_sql("BEGIN; SELECT COUNT(*) FROM runs").execute(&mut reader).await.unwrap();
        let run = fleet.finish(&fleet.submit(&steps(&["head -c 24000000 /dev/urandom | base64"])).await).await;
        assert!(size() > 20 << 20);
        fleet.say(&format!("delete {}", run.number)).await;
        drop(reader);
        until("the room is back", async || size() < 10 << 20).await;
    }
}

#[tokio::test]
async fn a_bucket_over_plain_http_names_the_variable_that_allows_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = towline();
    command.args(["orchestrator", "--blob-url=s3://bucket", "--listen=127.0.0.1:0", "--data"]).arg(folder.path());
    let refused = Process::finished(command.env("AWS_ENDPOINT", format!("http://{}\r", own_address())), 3).await;
    assert_contains(&refused.stderr(), "set AWS_ALLOW_HTTP=true");
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_shared_key_is_read_and_never_written_again() {
        let (blobs, database) = (tempfile::tempdir().unwrap(), new_postgres_database().await);
        let flags = [format!("--database-url={database}"), format!("--blob-url=file://{}", blobs.path().display())];
        let mut fleet = Fleet::without_agent(&[&flags[0], &flags[1]]).await;
        fleet.say("secret set KEY the-value").await;
        fs::rename(blobs.path().join("secrets.key"), blobs.path().join("away")).unwrap();
        assert_contains(&fleet.refusal_to_start().await, "secrets.key is missing from the blob store");
        fs::rename(blobs.path().join("away"), blobs.path().join("secrets.key")).unwrap();
        fleet.restart_orchestrator().await;
        let _agent = fleet.agent("first", &[]).await;
        assert_eq!(fleet.run(&steps(&[USES_KEY])).await.0.status, Status::Success);
    }

    mod needs_pgbouncer {
        use super::*;

        #[tokio::test]
        #[ignore = "needs PgBouncer"]
        async fn it_works_behind_pgbouncer_with_its_defaults() {
            let (folder, address, direct) =
                (tempfile::tempdir().unwrap(), own_address(), new_postgres_database().await);
            let (login, rest) = direct.trim_start_matches("postgres://").split_once('@').unwrap();
            let ((user, password), (server, name)) = (login.split_once(':').unwrap(), rest.split_once('/').unwrap());
            let settings = format!(
                "[databases]\n* = host={}\n[pgbouncer]\nlisten_addr = {}\nlisten_port = {}\nunix_socket_dir =\nauth_file = users\n",
                server.replace(':', " port="),
                address.ip(),
                address.port()
            );
            fs::write(folder.path().join("settings"), settings).unwrap();
            fs::write(folder.path().join("users"), format!("\"{user}\" \"{password}\"\n")).unwrap();
            run_in(folder.path(), "chmod -R a+rX .");
            let mut command = std::process::Command::new("/usr/sbin/pgbouncer");
            command.current_dir(folder.path()).args(nix::unistd::Uid::effective().is_root().then_some("--user=nobody"));
            let bouncer = Process::start(command.arg("settings"));
            bouncer.wait_for("process up").await;
            let fleet = Fleet::without_agent(&[&format!("--database-url=postgres://{login}@{address}/{name}")]).await;
            let _agent = fleet.agent("first", &[]).await;
            assert_eq!(fleet.run(&steps(&["echo through"])).await.1, "through\n");
        }
    }
}
