//! What an attempt reports: the numbered entries that an agent journals and the orchestrator commits.

mod chunk;
mod lines;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::chunk::LogChunk;
use self::chunk::{JoinedLines, WireChunk};
use crate::{
    AttemptId, ExitReason, JobId, Level, RunId, SandboxKind, Stage, Status, StepKind, Timestamp,
    spec::Concurrency,
    task::{Conversation, Message},
};

/// The most text in one `log.chunk`.
pub const MAX_CHUNK_BYTES: usize = 256 * 1024;
/// The `stepIndex` of output from before the first step.
pub const SETUP_STEP: i32 = -1;

/// An attempt, with the job and run that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AttemptRef {
    pub run_id: RunId,
    pub job_id: JobId,
    pub attempt_id: AttemptId,
}

/// One report and its place in its attempt's journal.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    #[serde(flatten)]
    pub report: Report,
    pub attempt_id: AttemptId,
    /// Counts from 1, without gaps.
    pub seq: u64,
    pub timestamp: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
pub enum Report {
    #[serde(rename = "job.status")]
    Job(JobReport),
    #[serde(rename = "job.context")]
    Context(JobContext),
    #[serde(rename = "step.status")]
    Step(StepReport),
    #[serde(rename = "log.chunk")]
    Log(LogChunk),
    #[serde(rename = "job.concurrency.report")]
    Concurrency(Concurrency),
    #[serde(rename = "event.emit")]
    Emit(Emission),
    #[serde(rename = "prompt.message")]
    Message { message: Box<Message> },
    #[serde(rename = "prompt.report")]
    Conversation(Box<Conversation>),
    /// From a newer agent. It is passed over, but the cursor moves past it.
    #[serde(other, rename = "unknown")]
    Unknown,
}

/// `running`, or the final status, which is a journal's last entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobReport {
    pub status: Status,
    pub exit_reason: Option<ExitReason>,
    pub error: Option<String>,
    /// Those that have been tried, once the last of them has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<RuleResult>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub outputs: BTreeMap<String, String>,
    /// With `agent_lost`: the agent knows that no step has started, so the job can be queued again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unstarted: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RuleResult {
    pub name: String,
    pub passed: bool,
    pub duration_ms: u64,
    /// `None` also for a condition that was simply false.
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct JobContext {
    pub os: String,
    pub arch: String,
    pub sandbox: SandboxKind,
    pub image: Option<String>,
    pub working_directory: String,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    /// Names only: values may be secret.
    pub env_names: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StepReport {
    pub step_index: u32,
    pub name: String,
    pub status: Status,
    pub exit_code: Option<i32>,
    /// Such as `SIGKILL`.
    pub signal: Option<String>,
    pub duration_ms: Option<u64>,
    #[serde(default)]
    pub kind: StepKind,
    pub error: Option<String>,
    /// It failed, and `continue-on-error` lets its job pass.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tolerated: bool,
    /// Which try this is, where the step has a `retry`.
    pub attempt: Option<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub annotations: Vec<Annotation>,
    /// Markdown, from `GITHUB_STEP_SUMMARY`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// The row of the composite action that it is a step of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<u32>,
    /// For a row of a JavaScript or composite action.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage: Option<Stage>,
    /// For a row that was found as the job ran, and so has an index above those of the planned rows: how many of those
    /// come before it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub planned_before: Option<u32>,
}

/// From `::notice`, `::warning` or `::error`, or from Towline about a step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Annotation {
    pub level: Level,
    pub message: String,
    pub title: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub end_line: Option<u32>,
    pub column: Option<u32>,
    pub end_column: Option<u32>,
}

/// An event for the workflows that subscribe to it with `repository_dispatch`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Emission {
    pub event: String,
    #[serde(default)]
    pub payload: serde_json::Value,
}

impl JobReport {
    pub const RUNNING: Self = Self::new(Status::Running, None, None);
    pub const SUCCESS: Self = Self::new(Status::Success, Some(ExitReason::Success), None);
    pub const CANCELLED: Self = Self::new(Status::Cancelled, Some(ExitReason::Cancelled), None);

    pub fn failed(reason: ExitReason, error: impl Into<String>) -> Self {
        Self::new(Status::Failed, Some(reason), Some(error.into()))
    }

    pub fn skipped(why: impl Into<String>) -> Self {
        Self::new(Status::Skipped, None, Some(why.into()))
    }

    const fn new(status: Status, exit_reason: Option<ExitReason>, error: Option<String>) -> Self {
        Self { status, exit_reason, error, rules: Vec::new(), outputs: BTreeMap::new(), unstarted: false }
    }
}

impl StepReport {
    pub fn new(step_index: u32, kind: StepKind, name: String, status: Status) -> Self {
        Self {
            step_index,
            name,
            status,
            exit_code: None,
            signal: None,
            duration_ms: None,
            kind,
            error: None,
            tolerated: false,
            attempt: None,
            annotations: Vec::new(),
            summary: None,
            parent: None,
            stage: None,
            planned_before: None,
        }
    }
}

impl Emission {
    const MAX_PAYLOAD_BYTES: usize = 64 * 1024;

    pub fn check(&self) -> Result<(), String> {
        crate::spec::check_name(&self.event).map_err(|fault| format!("the event's name {fault}"))?;
        check_payload(&self.payload, Self::MAX_PAYLOAD_BYTES)
    }
}

/// A payload is read again from within other JSON, so it must stay well below the parser's own depth.
pub fn check_payload(payload: &serde_json::Value, max_bytes: usize) -> Result<(), String> {
    const MAX_DEPTH: usize = 64;
    fn fits(json: &serde_json::Value, levels: usize) -> bool {
        let items = json.as_array().into_iter().flatten();
        let mut children = items.chain(json.as_object().into_iter().flat_map(|entries| entries.values()));
        children.all(|child| levels > 0 && fits(child, levels - 1))
    }

    if !fits(payload, MAX_DEPTH) {
        Err(format!("the payload is nested more than {MAX_DEPTH} levels deep"))
    } else if payload.to_string().len() > max_bytes {
        Err(format!("the payload is larger than {max_bytes} bytes"))
    } else {
        Ok(())
    }
}

impl Annotation {
    pub fn new(level: Level, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { level, message, title: None, file: None, line: None, end_line: None, column: None, end_column: None }
    }
}

impl Report {
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Job(job) if job.status.is_final())
    }

    /// The entry as it is journalled and sent: one line of JSON, without its end.
    pub fn encode(&self, attempt: AttemptRef, seq: u64, timestamp: Timestamp) -> serde_json::Result<Vec<u8>> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Envelope<'a> {
            #[serde(flatten)]
            report: Option<&'a Report>,
            message_id: String,
            #[serde(flatten)]
            attempt: AttemptRef,
            seq: u64,
            timestamp: Timestamp,
        }

        let message_id = format!("{}:{seq}", attempt.attempt_id);
        let Self::Log(chunk) = self else {
            return serde_json::to_vec(&Envelope { report: Some(self), message_id, attempt, seq, timestamp });
        };
        let rest = serde_json::to_string(&Envelope { report: None, message_id, attempt, seq, timestamp })?;
        let mut json = Vec::with_capacity(chunk.text.len() * 3 / 2 + 2 * rest.len());
        json.extend(Entry::CHUNK_PREFIX.as_bytes());
        chunk.write_fields(&mut json);
        json.extend([b",", &rest.as_bytes()[1..]].concat());
        Ok(json)
    }
}

impl Entry {
    /// How [`Report::encode`] begins a log chunk.
    pub(crate) const CHUNK_PREFIX: &str = r#"{"type":"log.chunk","#;

    pub fn decode(json: &str) -> serde_json::Result<Self> {
        // A tagged enum is buffered value by value. Chunks are nearly all the bytes, so they skip that.
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct ChunkEntry {
            attempt_id: AttemptId,
            seq: u64,
            timestamp: Timestamp,
            step_index: i32,
            lines: JoinedLines,
            #[serde(default)]
            partial: bool,
        }

        if !json.starts_with(Self::CHUNK_PREFIX) {
            return serde_json::from_str(json);
        } else if let Some(entry) = Self::decode_own_chunk(json) {
            return Ok(entry);
        }
        let ChunkEntry { attempt_id, seq, timestamp, step_index, lines, partial } = serde_json::from_str(json)?;
        let report = Report::Log(WireChunk { step_index, lines, partial }.into());
        Ok(Self { report, attempt_id, seq, timestamp })
    }

    /// Only as `Report::encode` spells it.
    fn decode_own_chunk(json: &str) -> Option<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Envelope {
            attempt_id: AttemptId,
            seq: u64,
            timestamp: Timestamp,
            partial: Option<bool>,
        }

        let (chunk, rest) = LogChunk::read_fields(json.strip_prefix(Self::CHUNK_PREFIX)?)?;
        let Envelope { attempt_id, seq, timestamp, partial } = serde_json::from_str(&format!("{{{rest}")).ok()?;
        partial.is_none().then_some(Self { report: Report::Log(chunk), attempt_id, seq, timestamp })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use uuid::Uuid;

    use super::*;

    fn encode(text: &str) -> String {
        let id = Uuid::nil();
        let attempt = AttemptRef { run_id: id.into(), job_id: id.into(), attempt_id: id.into() };
        let chunk = Report::Log(LogChunk { step_index: 2, text: text.to_owned() });
        String::from_utf8(chunk.encode(attempt, 7, Timestamp::default()).unwrap()).unwrap()
    }

    #[test]
    fn a_chunk_has_the_documented_shape() {
        let id = Uuid::nil();
        assert_eq!(
            serde_json::from_str::<Value>(&encode("a\r\n\nb")).unwrap(),
            json!({
                "type": "log.chunk", "messageId": format!("{id}:7"), "runId": id, "jobId": id, "attemptId": id,
                "seq": 7, "stepIndex": 2, "lines": ["a\r", "", "b"], "partial": true,
                "timestamp": "1970-01-01T00:00:00.000Z",
            })
        );
    }

    #[test]
    fn a_chunk_in_another_spelling_is_read_as_json_has_it() {
        let own = encode("a\nb\n");
        for (old, new, text) in [
            (r#""a","b""#, r#""a", "b""#, "a\nb\n"),
            (r#""a""#, r#""\u00e9\ud83d\ude00\/\u001B""#, "é😀/\x1b\nb\n"),
            (r#""seq""#, r#""partial":true,"seq""#, "a\nb"),
        ] {
            let expected = Report::Log(LogChunk { step_index: 2, text: text.to_owned() });
            assert_eq!(Entry::decode(&own.replace(old, new)).unwrap().report, expected);
        }
        assert!(Entry::decode(&own.replace(r#""a""#, "\"\t\"")).is_err());
    }

    #[test]
    fn any_text_survives_both_ways_of_decoding() {
        for text in ["", "\n", "\n\n", "a", "a\n", "a\n\n", "\na", "\"€\0\u{1b}[0m\r"] {
            let fast = encode(text);
            assert_eq!(Entry::decode_own_chunk(&fast).is_some(), !text.is_empty());
            for json in [format!(" {fast}"), fast] {
                let expected = Report::Log(LogChunk { step_index: 2, text: text.to_owned() });
                assert_eq!(Entry::decode(&json).unwrap().report, expected);
            }
        }
    }
}
