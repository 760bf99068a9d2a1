//! What an agent sends, which is also what its journal holds.
#![no_main]

use towline_protocol::{
    journal::{AttemptRef, Entry, LogChunk, Report},
    session::AgentFrame,
};

libfuzzer_sys::fuzz_target!(|json: &str| {
    let Ok(AgentFrame::Entry(entry)) = AgentFrame::decode(json) else { return };
    assert_is_read_as_written(&entry);
    let report = Report::Log(LogChunk { step_index: 0, text: json.to_owned() });
    assert_is_read_as_written(&Entry { report, ..entry });
});

fn assert_is_read_as_written(entry: &Entry) {
    let id = entry.attempt_id.to_string();
    let attempt = AttemptRef { run_id: id.parse().unwrap(), job_id: id.parse().unwrap(), attempt_id: entry.attempt_id };
    let line = String::from_utf8(entry.report.encode(attempt, entry.seq, entry.timestamp).unwrap()).unwrap();
    assert!(!line.contains('\n'));
    // With a blank before it, a chunk does not take its short cut.
    for line in [format!(" {line}"), line] {
        let AgentFrame::Entry(again) = AgentFrame::decode(&line).unwrap() else { panic!("no entry: {line}") };
        // These hold JSON of any kind, and serde_json may read a fraction's last digit differently.
        let may_round = matches!(entry.report, Report::Emit(_) | Report::Message { .. } | Report::Conversation(_));
        assert!(again == *entry || may_round, "{entry:?} became {again:?}");
    }
}
