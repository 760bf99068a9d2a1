//! A log by its lines, and search.

use towline_protocol::api::LogLine;

use crate::kit::*;

async fn lines(fleet: &Fleet, run: &Run, query: &str) -> Vec<String> {
    let lines: Vec<LogLine> = fleet.list(&format!("jobs/{}/log/lines?{query}", run.jobs[0].id)).await;
    lines.into_iter().map(|line| format!("{} {}", line.number, line.text)).collect()
}

async fn search(fleet: &Fleet, run: &Run, query: &str) -> Value {
    Fleet::answer(fleet.get(&format!("jobs/{}/log/search?{query}", run.jobs[0].id)), 200).await
}

#[tokio::test]
async fn lines_are_as_a_terminal_leaves_them_and_a_step_ends_its_last() {
    let (fleet, _agent) = Fleet::start().await;
    let long = r"head -c 900000 /dev/zero | tr '\0' x; echo NÄDEL";
    let scripts = [r"printf 'a\r\n1%%\r2%%\r\e[K\n\nopen'", r"printf 'n\e[1mäd\e[0mel\n'", long];
    let (run, log) = fleet.run(&steps(&scripts)).await;
    let cut = format!("6 {}\x1b[0m … 896006 more bytes in the raw log", "x".repeat(4_000));
    assert_eq!(lines(&fleet, &run, "").await, ["1 a", "2 2%", "3 ", "4 open", "5 n\x1b[1mäd\x1b[0mel", &cut]);
    assert_contains(&log, "openn");
    assert_eq!(search(&fleet, &run, "q=Nädel").await["items"], json!([5, 6]));
    assert_eq!(search(&fleet, &run, "q=a=").await["items"], json!([]));
    assert_eq!(search(&fleet, &run, "q=openn").await["items"], json!([]));

    for from in [7, u64::MAX] {
        assert_eq!(lines(&fleet, &run, &format!("from={from}")).await, [""; 0]);
        assert_eq!(search(&fleet, &run, &format!("q=a&from={from}")).await["items"], json!([]));
    }
    for (query, status) in [("q=a&attempt=2", 404), ("from=1", 400), (&format!("q={}", "a".repeat(1_001)), 422)] {
        Fleet::answer::<Value>(fleet.get(&format!("jobs/{}/log/search?{query}", run.jobs[0].id)), status).await;
    }
}

async fn any_line_is_found_while_the_job_runs_and_from_its_blob(fleet: Fleet) {
    let _agent = fleet.agent("first", &[]).await;
    let script = r#"seq 400000; printf 4000; until [ -e "$OUT/end" ]; do sleep 0.02; done; echo 01"#;
    let run = fleet.submit(&steps(&[script])).await;
    let last = async || lines(&fleet, &run, "from=400001").await;
    until("the open line is there", async || last().await == ["400001 4000"]).await;
    let check = async || {
        for from in (1..399_000).step_by(23_459) {
            let expected: Vec<_> = (from..from + 1_000).map(|number| format!("{number} {number}")).collect();
            assert_eq!(lines(&fleet, &run, &format!("from={from}")).await, expected);
        }
        let found = search(&fleet, &run, "q=77777&from=77778&limit=2").await;
        assert_eq!(found, json!({"items": [177_777, 277_777], "next": "377777"}));
    };
    check().await;

    fleet.open_gate("end");
    fleet.finish(&run).await;
    let blobs = fleet.path("orchestrator/blobs");
    until("the log is a blob", async || !run_in(&blobs, "find . -type f ! -name '*#*'").is_empty()).await;
    check().await;
    assert_eq!(last().await, ["400001 400001"]);
}

#[tokio::test]
async fn any_line_is_found() {
    any_line_is_found_while_the_job_runs_and_from_its_blob(Fleet::without_agent(&[]).await).await;
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn any_line_is_found() {
        any_line_is_found_while_the_job_runs_and_from_its_blob(Fleet::on_postgres().await).await;
    }
}
