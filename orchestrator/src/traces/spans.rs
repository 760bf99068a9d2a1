//! A run as spans in OTLP's JSON: the run, its jobs, their steps, and the turns of their conversations.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value as Json, json};
use towline_protocol::{
    MessageKind, Status, Timestamp,
    api::{Job, LogCursor, MessageLine, Run},
    clip,
    task::Message,
};

use crate::{Shared, credentials, store::Result};

const MAX_TEXT_BYTES: usize = 4_000;
const MESSAGES_AT_ONCE: usize = 100;
const INTERNAL: u8 = 1;
const OK: u8 = 1;
const ERROR: u8 = 2;

struct Trace<'a> {
    shared: &'a Shared,
    run: &'a Run,
    takes_text: bool,
    spans: Vec<Json>,
}

struct Span<'a> {
    /// Says where it is in the run, as a path. Its id and its parent's follow from this.
    place: String,
    name: &'a str,
    time: (Timestamp, Timestamp),
    status: Status,
    error: Option<&'a str>,
    /// An object. What is null is left out.
    attributes: Json,
}

#[derive(Default)]
struct Turn {
    end: Timestamp,
    tools: Vec<String>,
    text: String,
}

pub(super) async fn of(shared: &Shared, run: &Run, takes_text: bool) -> Result<Vec<Json>> {
    let mut trace = Trace { shared, run, takes_text, spans: Vec::new() };
    let inputs = shared.store.inputs(run.id).await?;
    let prompt = inputs.iter().find(|(name, _)| name == "prompt").map(|(_, prompt)| prompt.as_str());
    let first = |fact: fn(&Job) -> &Option<String>| run.jobs.iter().find_map(|job| fact(job).as_deref());
    trace.add(Span {
        place: String::new(),
        name: &run.name,
        time: (run.created_at, run.finished_at.unwrap_or(run.created_at)),
        status: run.status,
        error: first(|job| &job.error),
        attributes: json!({
            "cicd.pipeline.name": run.name,
            "cicd.pipeline.run.id": run.id,
            "cicd.pipeline.run.url.full": shared.page_of(run.id),
            "vcs.repository.name": run.repo,
            "vcs.ref.head.name": run.git_ref,
            "vcs.ref.head.revision": run.sha,
            "towline.run.number": run.number,
            "towline.trigger": run.trigger,
            "towline.pull_request.url": first(|job| &job.task.proposal.pr_url),
            "session.id": first(|job| &job.task.conversation.session_id),
            "input.value": trace.text(prompt),
            "output.value": trace.text(first(|job| &job.task.conversation.summary)),
        }),
    });
    for job in run.jobs.iter().filter(|job| job.reused_from.is_none()) {
        trace.add_job(job).await?;
    }
    Ok(trace.spans)
}

pub(super) fn request(spans: &[Json]) -> Json {
    let service = json!({"service.name": "towline", "service.version": env!("CARGO_PKG_VERSION")});
    let scope = json!({"scope": {"name": "towline"}, "spans": spans});
    json!({"resourceSpans": [{"resource": {"attributes": key_values(service)}, "scopeSpans": [scope]}]})
}

impl Trace<'_> {
    async fn add_job(&mut self, job: &Job) -> Result<()> {
        let (place, end) = (format!("/{}", job.id), job.finished_at.unwrap_or(self.run.created_at));
        let (said, codes) =
            (&job.task.conversation, job.steps.iter().filter(|it| !it.tolerated).filter_map(|it| it.exit_code));
        self.add(Span {
            place: place.clone(),
            name: &job.name,
            time: (job.started_at.unwrap_or(end), end),
            status: job.status,
            error: job.error.as_deref(),
            attributes: json!({
                "cicd.pipeline.task.run.id": job.id,
                "cicd.worker.name": job.agent,
                "process.exit.code": codes.reduce(|first, next| if first == 0 { next } else { first }),
                "towline.attempt": job.attempt,
                "towline.exit_reason": job.exit_reason,
                "towline.profile": said.profile,
                "towline.turns": said.turns,
                "towline.pull_request.url": job.task.proposal.pr_url,
                "gen_ai.request.model": said.model,
                "gen_ai.conversation.id": said.session_id,
                "gen_ai.usage.input_tokens": said.tokens.map(|it| it.input.saturating_add(it.cache_read).saturating_add(it.cache_write)),
                "gen_ai.usage.output_tokens": said.tokens.map(|it| it.output),
                "gen_ai.usage.cost": said.cost_usd,
            }),
        });
        let (starts, turns) = (self.shared.store.step_starts(job.id).await?, self.turns_of(job).await?);
        for step in job.steps.iter().filter(|step| step.status != Status::Skipped) {
            let Some(&start) = starts.get(&step.index) else { continue };
            let place = format!("{place}/{}", step.index);
            self.add(Span {
                place: place.clone(),
                name: &step.name,
                time: (start, step.duration_ms.map_or(end, |millis| start + Duration::from_millis(millis))),
                status: step.status,
                error: step.error.as_deref(),
                attributes: json!({"process.exit.code": step.exit_code, "towline.step.index": step.index}),
            });
            let mut start = start;
            for (&(_, number), turn) in turns.range((step.index, 0)..=(step.index, u64::MAX)) {
                let tools = Some(turn.tools.join(",")).filter(|tools| !tools.is_empty());
                self.add(Span {
                    place: format!("{place}/{number}"),
                    name: &format!("Turn {number}"),
                    time: (std::mem::replace(&mut start, turn.end), turn.end),
                    status: Status::Success,
                    error: None,
                    attributes: json!({"towline.tools": tools, "output.value": self.text(Some(&turn.text))}),
                });
            }
        }
        Ok(())
    }

    /// By their steps and their numbers.
    async fn turns_of(&self, job: &Job) -> Result<BTreeMap<(u32, u64), Turn>> {
        let (mut turns, mut cursor) = (BTreeMap::<_, Turn>::new(), LogCursor { attempt: job.attempt, seq: 0 });
        while job.task.conversation.profile.is_some()
            && let Some((_, lines)) = self.shared.store.messages(job.id, cursor, MESSAGES_AT_ONCE).await?
            && let Some(last) = lines.last().and_then(|line| line.cursor.parse().ok())
        {
            cursor = last;
            for MessageLine { message: Message { kind, timestamp, step_index, turn, text, tool, .. }, .. } in lines {
                let Some(turn) = turn.map(|number| turns.entry((step_index, number)).or_default()) else { continue };
                turn.end = timestamp;
                turn.tools.extend(tool.filter(|tool| !turn.tools.contains(tool)));
                if kind == MessageKind::Assistant && self.takes_text {
                    turn.text = clip(format!("{}\n{text}", turn.text).trim_start(), MAX_TEXT_BYTES);
                }
            }
        }
        Ok(turns)
    }

    fn text(&self, text: Option<&str>) -> Option<String> {
        text.filter(|text| self.takes_text && !text.is_empty()).map(|text| clip(text, MAX_TEXT_BYTES))
    }

    fn add(&mut self, Span { place, name, time: (start, end), status, error, mut attributes }: Span<'_>) {
        let id = |place: &str| credentials::hash(format!("{}{place}", self.run.id))[..16].to_owned();
        let nanos = |time: Timestamp| (i128::from(time.millis()) * 1_000_000).to_string();
        attributes["towline.status"] = json!(status);
        self.spans.push(json!({
            "traceId": self.run.id.to_string().replace('-', ""),
            "spanId": id(&place),
            "parentSpanId": place.rsplit_once('/').map(|(parent, _)| id(parent)).unwrap_or_default(),
            "name": name,
            "kind": INTERNAL,
            "startTimeUnixNano": nanos(start),
            "endTimeUnixNano": nanos(end.max(start)),
            "attributes": key_values(attributes),
            "status": match status {
                Status::Success => json!({"code": OK}),
                Status::Failed | Status::Expired => {
                    json!({"code": ERROR, "message": clip(error.unwrap_or_default(), MAX_TEXT_BYTES)})
                }
                _ => json!({}),
            },
        }));
    }
}

fn key_values(attributes: Json) -> Vec<Json> {
    let typed = |value: &Json| match value {
        Json::Null => None,
        Json::Number(number) if number.is_f64() => Some(json!({"doubleValue": number})),
        Json::Number(number) => Some(json!({"intValue": number.as_i64().unwrap_or(i64::MAX).to_string()})),
        other => Some(json!({"stringValue": other})),
    };
    let pairs = attributes.as_object().into_iter().flatten();
    pairs.filter_map(|(key, value)| Some(json!({"key": key, "value": typed(value)?}))).collect()
}
