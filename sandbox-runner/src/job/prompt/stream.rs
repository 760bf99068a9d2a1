//! Reads Claude Code's `stream-json`: one event a line. Whatever is not as expected is passed over or shown as it is.

use std::collections::{BTreeMap, VecDeque};

use serde_json::Value as Json;
use towline_protocol::{
    MessageKind, Timestamp, one_line, tail,
    task::{MAX_OUTPUT_BYTES, Message, Tokens, is_session_id},
};

const MAX_BACKGROUND: usize = 1_000;
const MAX_DESCRIPTION_BYTES: usize = 200;

/// What has been learnt so far. None of it is masked.
#[derive(Default)]
pub(super) struct Heard {
    pub(super) session_id: Option<String>,
    pub(super) model: Option<String>,
    pub(super) last_text: Option<String>,
    /// Of the assistant, and lines that are no events. It has room for a secret that its cut would halve.
    pub(super) output: String,
    /// Counted, for a run that ends without a result.
    pub(super) turns: u64,
    last_message_id: Option<String>,
    pub(super) verdict: Option<Verdict>,
    /// No more work has followed the result.
    pub(super) is_done: bool,
    /// The background work that has not ended, by its id.
    pub(super) background: BTreeMap<String, Work>,
    /// Some has ended since the result, which wakes the coding agent again.
    pub(super) may_wake: bool,
    /// Counted, like `turns`, and with those of subagents.
    pub(super) tokens: Tokens,
    /// The last answers whose usage has been counted. Subagents' events come in between those of one answer.
    counted: VecDeque<String>,
}

pub(super) struct Work {
    pub(super) description: String,
    /// Such as a server, which the CLI stops at its own end.
    pub(super) is_shell: bool,
}

/// The `result` event.
#[derive(Default)]
pub(super) struct Verdict {
    pub(super) subtype: String,
    pub(super) is_error: bool,
    pub(super) text: Option<String>,
    /// The names of the tools, once each.
    pub(super) denials: Vec<String>,
    pub(super) turns: Option<u64>,
    pub(super) tokens: Tokens,
    pub(super) cost_usd: Option<f64>,
}

impl Heard {
    pub(super) fn take(&mut self, line: &str, step_index: u32, now: Timestamp) -> Vec<Message> {
        let new = |kind, text: String| Message::new(kind, step_index, now, text);
        let event = match serde_json::from_str::<Json>(line) {
            Ok(event) if event["type"].is_string() => event,
            _ if line.trim().is_empty() => return Vec::new(),
            _ => {
                self.add_output(line.trim_end());
                return vec![new(MessageKind::System, line.trim_end().to_owned())];
            }
        };
        self.session_id = text_at(&event, "session_id").filter(|id| is_session_id(id)).or(self.session_id.take());
        let parent_tool_use_id = text_at(&event, "parent_tool_use_id");
        let messages = match event["type"].as_str().unwrap_or_default() {
            "system" => self.system(&event).map(|text| new(MessageKind::System, text)).into_iter().collect(),
            "assistant" => self.assistant(&event, new),
            "user" => blocks(&event).filter(|it| it["type"] == "tool_result").map(|it| tool_result(it, new)).collect(),
            "error" => vec![new(MessageKind::Error, words_of(event.get("error").unwrap_or(&event)))],
            "result" => {
                self.result(&event);
                Vec::new()
            }
            _ => Vec::new(),
        };
        let turn = Some(self.turns).filter(|&turn| turn > 0);
        messages.into_iter().map(|it| Message { turn, parent_tool_use_id: parent_tool_use_id.clone(), ..it }).collect()
    }

    fn system(&mut self, event: &Json) -> Option<String> {
        match event["subtype"].as_str()? {
            "init" => {
                (self.model, self.is_done) = (text_at(event, "model"), false);
                let servers = event["mcp_servers"].as_array().into_iter().flatten();
                let servers = servers
                    .map(|it| format!("; the MCP server {} is {}", words_of(&it["name"]), words_of(&it["status"])));
                let (session, model) = (self.session_id.as_deref(), self.model.as_deref());
                let start = format!("Session {} with {}", session.unwrap_or("?"), model.unwrap_or("its own model"));
                Some(start + &servers.collect::<String>())
            }
            "api_retry" => Some(format!("The API has failed ({}), and is asked again", words_of(&event["error"]))),
            "compact_boundary" => Some("The conversation has been compacted".to_owned()),
            "permission_denied" => Some(format!("The tool {} is denied", words_of(&event["tool_name"]))),
            "task_started" | "task_updated" | "task_notification" => self.background_work(event),
            _ => None,
        }
    }

    fn background_work(&mut self, event: &Json) -> Option<String> {
        let id = one_line(&words_of(&event["task_id"]), MAX_DESCRIPTION_BYTES);
        if event["subtype"] == "task_started" {
            let description =
                one_line(&text_at(event, "description").unwrap_or_else(|| id.clone()), MAX_DESCRIPTION_BYTES);
            if self.background.len() < MAX_BACKGROUND {
                self.background.insert(id, Work { description, is_shell: event["task_type"] == "local_bash" });
            }
            return None;
        }
        let status = text_at(event, "status").or(text_at(&event["patch"], "status")).unwrap_or_default();
        if event["subtype"] == "task_updated"
            && !["completed", "failed", "killed", "stopped"].contains(&status.as_str())
        {
            return None;
        }
        let work = self.background.remove(&id)?;
        self.may_wake = self.is_done;
        self.is_done.then(|| format!("The background work `{}` has ended: {status}", work.description))
    }

    /// Its last word has been said, and nothing that it has started may still lead to another.
    pub(super) fn is_idle(&self) -> bool {
        self.is_done && self.background.is_empty()
    }

    /// Once for each answer, which comes as one event for each of its blocks.
    fn usage(&mut self, answer: &Json) -> Option<Tokens> {
        let id = one_line(&words_of(&answer["id"]), MAX_DESCRIPTION_BYTES);
        if !answer["usage"].is_object() || (!id.is_empty() && self.counted.contains(&id)) {
            return None;
        }
        self.counted.truncate(100);
        self.counted.push_front(id);
        let usage = tokens_of(&answer["usage"]);
        self.tokens = self.tokens + usage;
        Some(usage)
    }

    fn assistant(&mut self, event: &Json, new: impl Fn(MessageKind, String) -> Message) -> Vec<Message> {
        let (id, is_own) = (text_at(&event["message"], "id"), event["parent_tool_use_id"].is_null());
        if is_own {
            self.turns += u64::from(id.is_none() || id != self.last_message_id);
            (self.last_message_id, self.is_done) = (id, false);
        }
        let mut messages = Vec::new();
        for block in blocks(event) {
            match (block["type"].as_str(), text_at(block, "text").or(block.as_str().map(str::to_owned))) {
                // The CLI words a failure of the API as though the model had said it.
                (_, Some(text)) if !event["error"].is_null() => messages.push(new(MessageKind::Error, text)),
                (_, Some(text)) if !text.trim().is_empty() => {
                    if is_own {
                        self.add_output(&text);
                        self.last_text = Some(text.clone());
                    }
                    messages.push(new(MessageKind::Assistant, text));
                }
                (Some("tool_use"), _) => messages.push(Message {
                    tool: text_at(block, "name"),
                    tool_use_id: text_at(block, "id"),
                    input: Some(block["input"].clone()),
                    ..new(MessageKind::ToolUse, gist(&block["input"]))
                }),
                _ => {}
            }
        }
        if let Some(first) = messages.first_mut() {
            first.usage = self.usage(&event["message"]);
        }
        messages
    }

    /// There may be several, where background work has woken the agent again.
    fn result(&mut self, event: &Json) {
        let mut verdict = self.verdict.take().unwrap_or_default();
        let errors = event["errors"].as_array().into_iter().flatten().map(words_of).collect::<Vec<_>>().join("; ");
        verdict.text = text_at(event, "result").into_iter().chain([errors]).find(|text| !text.trim().is_empty());
        (verdict.subtype, verdict.is_error) =
            (text_at(event, "subtype").unwrap_or_default(), event["is_error"] == true);
        for denial in event["permission_denials"].as_array().into_iter().flatten() {
            let tool = text_at(denial, "tool_name").unwrap_or_else(|| "a tool".to_owned());
            if !verdict.denials.contains(&tool) && verdict.denials.len() < 20 {
                verdict.denials.push(tool);
            }
        }
        verdict.turns = event["num_turns"].as_u64().map(|more| more.saturating_add(verdict.turns.unwrap_or(0)));
        // `usage` leaves subagents out. `modelUsage` has them, and counts from the CLI's start.
        let of_models = |key: &str| event[key].as_object()?.values().map(tokens_of).reduce(|sum, more| sum + more);
        let of_models = |key: &str| of_models(key).filter(|tokens| *tokens != Tokens::default());
        verdict.tokens = match (of_models("model_usage_since_last_result"), of_models("modelUsage")) {
            (Some(more), _) => verdict.tokens + more,
            (None, Some(all)) if event["model_usage_since_last_result"].is_null() => all,
            // Results that were held back come together, and the first has counted for all.
            (None, Some(_)) => verdict.tokens,
            (None, None) => verdict.tokens + tokens_of(&event["usage"]),
        };
        // In a CLI that has the first of these, the total includes what a resumed session has cost before.
        verdict.cost_usd = match event["model_usage_since_last_result"].as_object() {
            Some(models) => Some(
                models
                    .values()
                    .filter_map(|it| it["costUSD"].as_f64())
                    .fold(verdict.cost_usd.unwrap_or(0.0), |sum, it| sum + it),
            ),
            None => event["total_cost_usd"].as_f64(),
        };
        (self.verdict, self.is_done, self.may_wake) = (Some(verdict), true, false);
    }

    fn add_output(&mut self, text: &str) {
        self.output.extend([if self.output.is_empty() { "" } else { "\n" }, text]);
        self.output.drain(..self.output.len() - tail(&self.output, 3 * MAX_OUTPUT_BYTES).len());
    }
}

/// In the API's spelling, or the CLI's.
fn tokens_of(usage: &Json) -> Tokens {
    let count = |names: [&str; 2]| names.iter().find_map(|name| usage[name].as_u64()).unwrap_or(0);
    Tokens {
        input: count(["input_tokens", "inputTokens"]),
        output: count(["output_tokens", "outputTokens"]),
        cache_read: count(["cache_read_input_tokens", "cacheReadInputTokens"]),
        cache_write: count(["cache_creation_input_tokens", "cacheCreationInputTokens"]),
    }
}

fn blocks(event: &Json) -> impl Iterator<Item = &Json> {
    let content = &event["message"]["content"];
    content.as_array().map_or(std::slice::from_ref(content), Vec::as_slice).iter()
}

fn tool_result(block: &Json, new: impl Fn(MessageKind, String) -> Message) -> Message {
    // An image or a document is named, and not kept.
    let part = |part: &Json| text_at(part, "text").unwrap_or_else(|| format!("[{}]", words_of(&part["type"])));
    let text = match &block["content"] {
        Json::Array(parts) => parts.iter().map(part).collect::<Vec<_>>().join("\n"),
        other => words_of(other),
    };
    let is_error = block["is_error"] == true;
    Message { tool_use_id: text_at(block, "tool_use_id"), is_error, ..new(MessageKind::ToolResult, text) }
}

/// What tells a call from others of its tool.
fn gist(input: &Json) -> String {
    let keys = ["command", "file_path", "pattern", "url", "query", "description"];
    keys.into_iter().find_map(|key| text_at(input, key)).unwrap_or_else(|| words_of(input))
}

fn text_at(json: &Json, key: &str) -> Option<String> {
    json[key].as_str().map(str::to_owned)
}

fn words_of(json: &Json) -> String {
    match json {
        Json::Null => String::new(),
        Json::String(text) => text.clone(),
        other => text_at(other, "message").unwrap_or_else(|| other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_of_any_shape_become_messages_or_nothing() {
        let lines = [
            r#"{"type":"system","subtype":"init","session_id":"../x","model":"m"}"#,
            r#"{"type":"assistant","message":{"id":"1","content":[{"type":"thinking"},{"type":"text","text":"hi"}]}}"#,
            r#"{"type":"assistant","message":{"id":"1","content":[{"type":"tool_use","input":{"command":"ls"}}]}}"#,
            r#"{"type":"user","message":{"content":[{"type":"tool_result","content":[{"type":"image"}]}]}}"#,
            r#"{"type":"assistant","parent_tool_use_id":"t","message":{"content":"aside"}}"#,
            r#"{"type":"assistant","message":7}"#,
            r#"{"type":"new_kind"}"#,
            r#"{"type":"error","error":{"message":"overloaded"}}"#,
            "[1]",
            " ",
        ];
        let mut heard = Heard::default();
        let messages = lines.iter().flat_map(|line| heard.take(line, 0, Timestamp::default()));
        assert_eq!(
            messages.map(|it| format!("{}: {}", it.kind, it.text)).collect::<Vec<_>>(),
            [
                "system: Session ? with m",
                "assistant: hi",
                "tool_use: ls",
                "tool_result: [image]",
                "assistant: aside",
                "error: overloaded",
                "system: [1]"
            ]
        );
        assert_eq!((heard.turns, heard.last_text.as_deref(), &*heard.output), (2, Some("hi"), "hi\n[1]"));
    }
}
