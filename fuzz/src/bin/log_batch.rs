//! The stored form of a log: as chunks that are written and read again, and as records that are damaged.
#![no_main]
#![allow(dead_code)]

#[path = "../../../orchestrator/src/log/batch.rs"]
mod batch;
#[path = "../../../orchestrator/src/log/escapes.rs"]
mod escapes;
#[path = "../../../orchestrator/src/log/marks.rs"]
mod marks;

/// The real one needs the database.
mod store {
    #[derive(Debug)]
    pub(crate) enum Error {
        Damaged { what: &'static str, cause: String },
    }

    pub(crate) type Result<T> = std::result::Result<T, Error>;
}

use towline_protocol::{
    Status, StepKind, Timestamp,
    api::LogRecord,
    journal::{Entry, LogChunk, Report, StepReport},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Compressed here, or nothing would get past the checksum.
    for data in [bytes, &zstd::bulk::compress(bytes, 1).unwrap()] {
        let _ = batch::walk(data, 0, |record| record.to_log_record().map(drop));
    }

    // A NUL ends a chunk, and an empty chunk stands for a step's report.
    let text = String::from_utf8_lossy(bytes);
    let entries: Vec<_> = text.split('\0').zip(1..).map(|(chunk, seq)| entry(chunk, seq)).collect();
    let encoded = batch::encode(&entries, false).unwrap();
    let blob: Vec<_> = encoded.batches.iter().flat_map(|batch| &batch.data).copied().collect();
    let (mut output, mut viewed) = (String::new(), String::new());
    batch::walk(&blob, 0, |record| {
        viewed += record.text()?;
        if let Some(LogRecord::Output { text, .. }) = record.to_log_record()? {
            output += &text;
        }
        Ok(())
    })
    .unwrap();
    assert_eq!(output, text.replace('\0', ""));
    assert_eq!(encoded.batches.iter().map(|batch| batch.lines).sum::<u64>(), viewed.matches('\n').count() as u64);
    for (line, kind) in encoded.marks {
        let line = viewed.split('\n').nth(line as usize).unwrap();
        assert!(marks::scan(line, false).1 == [(0, kind)], "{line:?} is no {kind}");
    }
});

fn entry(chunk: &str, seq: u64) -> Entry {
    let report = match chunk {
        "" => Report::Step(StepReport::new(0, StepKind::default(), "step".to_owned(), Status::Running)),
        text => Report::Log(LogChunk { step_index: 0, text: text.to_owned() }),
    };
    let attempt_id = "00000000-0000-0000-0000-000000000000".parse().unwrap();
    Entry { report, attempt_id, seq, timestamp: Timestamp::default() }
}
