//! The stored form of a log. A batch is one zstd frame, so batches can be joined and read as one.
//!
//! Inside it each record is: kind (1 byte), `seq` (8), timestamp (8), step index (4), length (4), all
//! little-endian, and then that many bytes: text for output, JSON for a step. A step that comes in the middle of a
//! line has a break before it, which ends the line for a viewer and is no part of the output.

use bytes::{Buf, BufMut};
use towline_protocol::{
    Timestamp,
    api::{LogRecord, Step},
    journal::{Entry, Report},
};

use super::marks;
use crate::store::{Error, Result};

const OUTPUT: u8 = 0;
const STEP: u8 = 1;
const BREAK: u8 = 2;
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

/// Entries as they are stored. Lines count from the first of these entries.
#[derive(Default)]
pub(crate) struct Encoded {
    pub(crate) batches: Vec<Batch>,
    /// Each with how many lines end before it.
    pub(crate) marks: Vec<(u64, &'static str)>,
    /// For each step report, how many lines end before it.
    pub(crate) steps: Vec<u64>,
    pub(crate) output_bytes: u64,
    /// Whether the last line has no end yet. `None` where that is as it was.
    pub(crate) ends_open: Option<bool>,
    /// It would be otherwise with another `begins_open`.
    pub(crate) minds_its_start: bool,
}

/// A record as it lies in a batch.
pub(super) struct Record<'a> {
    kind: u8,
    pub(super) seq: u64,
    pub(super) timestamp: Timestamp,
    step_index: i32,
    payload: &'a [u8],
}

/// The output and step reports among `entries`. `begins_open` says that the log's last line has no end yet.
pub(crate) fn encode(entries: &[Entry], begins_open: bool) -> Result<Encoded> {
    let (mut encoded, mut batch, mut lines) = (Encoded::default(), Batch::default(), 0);
    for entry in entries {
        let (is_first, is_open) = (encoded.ends_open.is_none(), encoded.ends_open.unwrap_or(begins_open));
        match &entry.report {
            Report::Log(chunk) if !chunk.text.is_empty() => {
                let (ended, marks) = marks::scan(&chunk.text, is_open);
                encoded.minds_its_start |= is_first && marks.first().is_some_and(|&(line, _)| line == 0);
                encoded.marks.extend(marks.into_iter().map(|(line, kind)| (lines + batch.lines + line, kind)));
                encoded.ends_open = Some(!chunk.text.ends_with('\n'));
                encoded.output_bytes += chunk.text.len() as u64;
                (batch.has_output, batch.lines) = (true, batch.lines + ended);
                batch.push(OUTPUT, entry, chunk.step_index, chunk.text.as_bytes())?;
            }
            Report::Step(report) => {
                let index = report.step_index.cast_signed();
                if is_open {
                    batch.lines += 1;
                    batch.push(BREAK, entry, index, b"\n")?;
                }
                (encoded.ends_open, encoded.minds_its_start) = (Some(false), encoded.minds_its_start || is_first);
                encoded.steps.push(lines + batch.lines);
                let json = serde_json::to_vec(&Step { summary: None, ..report.clone().into() }).map_err(damaged)?;
                batch.push(STEP, entry, index, &json)?;
            }
            _ => {}
        }
        if batch.data.len() >= FULL_BYTES {
            lines += batch.lines;
            encoded.batches.push(std::mem::take(&mut batch).compress()?);
        }
    }
    if !batch.data.is_empty() {
        encoded.batches.push(batch.compress()?);
    }
    Ok(encoded)
}

/// Gives `take` each record behind `after` in one or more batches.
pub(super) fn walk(data: &[u8], after: u64, mut take: impl FnMut(Record<'_>) -> Result<()>) -> Result<()> {
    let raw = if data.is_empty() { Vec::new() } else { zstd::decode_all(data).map_err(damaged)? };
    let mut rest = &raw[..];
    while !rest.is_empty() {
        let record = read_record(&mut rest).map_err(damaged)?;
        if record.seq > after {
            take(record)?;
        }
    }
    Ok(())
}

impl<'a> Record<'a> {
    /// What it adds to the log's lines.
    pub(super) fn text(&self) -> Result<&'a str> {
        if self.kind == STEP { Ok("") } else { std::str::from_utf8(self.payload).map_err(damaged) }
    }

    pub(super) fn to_log_record(&self) -> Result<Option<LogRecord>> {
        let Self { step_index, timestamp, .. } = *self;
        Ok(match self.kind {
            OUTPUT => Some(LogRecord::Output { step_index, timestamp, text: self.text()?.to_owned() }),
            STEP => Some(LogRecord::Step(serde_json::from_slice(self.payload).map_err(damaged)?)),
            _ => None,
        })
    }
}

impl Batch {
    fn push(&mut self, kind: u8, entry: &Entry, step_index: i32, payload: &[u8]) -> Result<()> {
        self.last_seq = entry.seq;
        if payload.len() > FULL_BYTES / 16 {
            // At once, or it would be copied at each doubling.
            self.data.reserve_exact((FULL_BYTES + payload.len()).saturating_sub(self.data.len()));
        }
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

fn read_record<'a>(rest: &mut &'a [u8]) -> std::result::Result<Record<'a>, Box<dyn std::error::Error>> {
    let (kind, seq) = (rest.try_get_u8()?, rest.try_get_u64_le()?);
    let (timestamp, step_index) = (Timestamp::from_millis(rest.try_get_i64_le()?), rest.try_get_i32_le()?);
    let length = rest.try_get_u32_le()? as usize;
    let payload = rest.split_off(..length).ok_or("a record is cut short")?;
    if kind > BREAK {
        return Err(format!("a record is of the unknown kind {kind}").into());
    }
    Ok(Record { kind, seq, timestamp, step_index, payload })
}

fn damaged(cause: impl ToString) -> Error {
    Error::Damaged { what: "log", cause: cause.to_string() }
}
