//! The stored form of a log. A batch is one zstd frame, so batches can be joined and read as one.
//!
//! Inside it each record is: kind (1 byte), `seq` (8), timestamp (8), step index (4), length (4), all
//! little-endian, and then that many bytes: text for output, JSON for a step.

use bytes::{Buf, BufMut};
use towline_protocol::{
    Timestamp,
    api::{LogRecord, Step},
    journal::{Entry, Report},
};

use crate::store::{Error, Result};

const OUTPUT: u8 = 0;
const STEP: u8 = 1;
/// A batch is read whole, so this bounds a reader's memory.
const FULL_BYTES: usize = 1024 * 1024;
/// The fastest level: compression is on the way of every job.
const LEVEL: i32 = 1;

#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) last_seq: u64,
    pub(crate) has_output: bool,
    /// How many lines end in it.
    pub(crate) lines: u64,
    pub(crate) raw_bytes: usize,
    pub(crate) data: Vec<u8>,
}

/// The output and step reports among `entries`.
pub(crate) fn encode(entries: &[Entry]) -> Result<Vec<Batch>> {
    let mut batches = Vec::new();
    let mut open = Batch::default();
    for entry in entries {
        match &entry.report {
            Report::Log(chunk) => {
                open.has_output = true;
                open.lines += memchr::memchr_iter(b'\n', chunk.text.as_bytes()).count() as u64;
                open.push(OUTPUT, entry, chunk.step_index, chunk.text.as_bytes())?;
            }
            Report::Step(report) => {
                let json = serde_json::to_vec(&Step { summary: None, ..report.clone().into() }).map_err(damaged)?;
                open.push(STEP, entry, report.step_index.cast_signed(), &json)?;
            }
            _ => {}
        }
        if open.data.len() >= FULL_BYTES {
            batches.push(std::mem::take(&mut open).compress()?);
        }
    }
    if !open.data.is_empty() {
        batches.push(open.compress()?);
    }
    Ok(batches)
}

/// The records behind `after` in one or more batches, each with its `seq`.
pub(super) fn decode(data: &[u8], after: u64) -> Result<Vec<(u64, LogRecord)>> {
    let raw = zstd::decode_all(data).map_err(damaged)?;
    let mut rest = &raw[..];
    let mut records = Vec::new();
    while !rest.is_empty() {
        let (seq, record) = read_record(&mut rest).map_err(damaged)?;
        if seq > after {
            records.push((seq, record));
        }
    }
    Ok(records)
}

impl Batch {
    fn push(&mut self, kind: u8, entry: &Entry, step_index: i32, payload: &[u8]) -> Result<()> {
        self.last_seq = entry.seq;
        self.data.put_u8(kind);
        self.data.put_u64_le(entry.seq);
        self.data.put_i64_le(entry.timestamp.millis());
        self.data.put_i32_le(step_index);
        self.data.put_u32_le(payload.len().try_into().map_err(damaged)?);
        self.data.put_slice(payload);
        Ok(())
    }

    fn compress(self) -> Result<Self> {
        let mut compressor = zstd::bulk::Compressor::new(LEVEL).map_err(damaged)?;
        compressor.include_checksum(true).map_err(damaged)?;
        Ok(Self { raw_bytes: self.data.len(), data: compressor.compress(&self.data).map_err(damaged)?, ..self })
    }
}

fn read_record(rest: &mut &[u8]) -> std::result::Result<(u64, LogRecord), Box<dyn std::error::Error>> {
    let (kind, seq) = (rest.try_get_u8()?, rest.try_get_u64_le()?);
    let (timestamp, step_index) = (Timestamp::from_millis(rest.try_get_i64_le()?), rest.try_get_i32_le()?);
    let length = rest.try_get_u32_le()? as usize;
    let payload = rest.split_off(..length).ok_or("a record is cut short")?;
    let record = match kind {
        OUTPUT => LogRecord::Output { step_index, timestamp, text: std::str::from_utf8(payload)?.to_owned() },
        STEP => LogRecord::Step(serde_json::from_slice(payload)?),
        _ => return Err(format!("a record is of the unknown kind {kind}").into()),
    };
    Ok((seq, record))
}

fn damaged(cause: impl ToString) -> Error {
    Error::Damaged { what: "log", cause: cause.to_string() }
}
