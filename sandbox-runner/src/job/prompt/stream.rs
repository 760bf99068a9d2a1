//! Reads Claude Code's `stream-json`: one event a line. Whatever is not as expected is passed over or shown as it is.

use serde_json::Value as Json;
use towline_protocol::{
    MessageKind, Timestamp, tail,
    task::{MAX_OUTPUT_BYTES, Message, Tokens, is_session_id},
};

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
            _ => None,
        }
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
        let Tokens { input, output, cache_read, cache_write } = &mut verdict.tokens;
        let counts = [
            (input, "input"),
            (output, "output"),
            (cache_read, "cache_read_input"),
            (cache_write, "cache_creation_input"),
        ];
        for (count, name) in counts {
            *count = count.saturating_add(event["usage"][format!("{name}_tokens")].as_u64().unwrap_or(0));
        }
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
        (self.verdict, self.is_done) = (Some(verdict), true);
    }

    fn add_output(&mut self, text: &str) {
        self.output.extend([if self.output.is_empty() { "" } else { "\n" }, text]);
        self.output.drain(..self.output.len() - tail(&self.output, 3 * MAX_OUTPUT_BYTES).len());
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
