use futures_util::FutureExt;
use towline_protocol::{
    journal::{Entry, JobReport},
    session::Stop,
};

use super::*;

fn ids() -> AttemptRef {
    let id = "0190a000-0000-7000-8000-000000000000";
    AttemptRef { run_id: id.parse().unwrap(), job_id: id.parse().unwrap(), attempt_id: id.parse().unwrap() }
}

fn output(text: &str) -> Report {
    Report::Log(LogChunk { step_index: 0, text: text.to_owned() })
}

async fn reports(journal: &Journal) -> Vec<(u64, Report)> {
    let lines = read(journal.attempt(), Position::default()).await.unwrap();
    lines
        .iter()
        .map(|line| (line.end.seq, Entry::decode(str::from_utf8(&line.json).unwrap()).unwrap().report))
        .collect()
}

#[tokio::test]
async fn a_journal_cut_at_any_byte_keeps_its_whole_entries_and_takes_more() {
    let folder = tempfile::tempdir().unwrap();
    let journal = Journal::create(folder.path(), ids(), u64::MAX).unwrap();
    let written = [output("one €\n"), Report::Job(JobReport::SUCCESS)];
    for report in &written {
        journal.append(report.clone()).await;
    }
    let bytes = fs::read(&journal.path).unwrap();

    for length in 0..=bytes.len() {
        // Zeros, as a file system leaves them after a power cut.
        fs::write(&journal.path, [&bytes[..length], &[0; 9]].concat()).unwrap();
        let whole = bytes[..length].iter().filter(|&&byte| byte == b'\n').count();
        let recovered = recover(folder.path().to_owned(), u64::MAX).await.unwrap().pop();
        assert_eq!(recovered.is_some(), whole > 0);
        assert_eq!(journal.path.exists(), whole > 0);
        if let Some(recovered) = recovered {
            assert_eq!(recovered.has_final_status(), whole == 2);
            if whole == 1 {
                recovered.append(written[1].clone()).await;
            }
            assert_eq!(reports(&recovered).await, [(1, written[0].clone()), (2, written[1].clone())]);
        }
    }
}

#[tokio::test]
async fn a_full_backlog_holds_output_back_until_it_is_acknowledged_or_the_job_is_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let journal = Journal::create(folder.path(), ids(), 10).unwrap();
    journal.append(output("one\n")).await;

    let mut second = std::pin::pin!(journal.append(output("two\n")));
    assert_eq!(second.as_mut().now_or_never(), None);
    assert_eq!(journal.append(Report::Job(JobReport::RUNNING)).await, 2, "a status passes the waiting output");
    journal.attempt().update(|progress| progress.acknowledged = progress.written);
    assert_eq!(second.await, 3);

    journal.attempt().stop(Stop::Cancel);
    assert_eq!(journal.append(output("three\n")).await, 4);
}

#[tokio::test]
async fn what_has_been_changed_from_outside_is_not_sent() {
    let folder = tempfile::tempdir().unwrap();
    let journal = Journal::create(folder.path(), ids(), u64::MAX).unwrap();
    journal.append(output("one\n")).await;
    let bytes = fs::read(&journal.path).unwrap();
    for changed in [bytes[..9].to_vec(), vec![b' '; bytes.len()], [&[0xff], &bytes[1..]].concat()] {
        fs::write(&journal.path, changed).unwrap();
        let error = read(journal.attempt(), Position::default()).await.err().unwrap();
        assert_eq!(error.to_string(), "the journal was changed from outside");
    }
}
