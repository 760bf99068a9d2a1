//! The sessions that a launcher's executor reports. Their events become the conversation of the job with their name.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use towline_protocol::{
    MessageKind, clip,
    journal::{LogChunk, Report, check_payload},
    json_text, one_line,
    spec::MAX_NAME_BYTES,
    task::{Conversation, MAX_MESSAGE_BYTES, MAX_SUMMARY_BYTES, Message},
};

use super::{LABEL, MAX_PATH_BYTES, ok, reports};
use crate::{
    Shared,
    api::{
        App,
        input::{Body, Reference, check_text},
        problem::{Problem, Result},
    },
    now,
    store::LauncherSession,
};

/// Clients look for a name in the whole list.
const MAX_LISTED: usize = 5_000;

type Id = Reference<(String, String)>;

#[derive(Deserialize)]
pub(super) struct NewSession {
    session_id: String,
    session_name: String,
    project_dir: Option<String>,
    agent_name: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Event {
    event_type: String,
    role: Option<String>,
    content: Option<Vec<Value>>,
    exit_code: Option<i64>,
    tool_name: Option<String>,
    #[serde(default)]
    tool_input: Value,
    #[serde(default)]
    tool_output: Value,
    #[serde(default)]
    error: Value,
}

pub(super) async fn create(State(shared): App, Body(new): Body<NewSession>) -> Result<Json<Value>> {
    check_text("session_id", Some(&new.session_id))?;
    check_text("session_name", Some(&new.session_name))?;
    let session = LauncherSession {
        id: new.session_id,
        name: new.session_name,
        project_dir: new.project_dir.map(|path| clip(&path, MAX_PATH_BYTES)),
        agent_name: new.agent_name.map(|name| clip(&name, MAX_NAME_BYTES)),
        created_at: now(),
        ..LauncherSession::default()
    };
    if !shared.store.add_launcher_session(&session).await? {
        return Err(Problem::new(StatusCode::CONFLICT, format!("the session {} exists already", session.id)));
    }
    if let Some(work) = shared.store.work_on_session(&session.name).await? {
        reports::append(&shared, &work, vec![facts(&session, None)]).await?;
    }
    Ok(Json(json!({"ok": true, "session": shown(&session)})))
}

pub(super) async fn add_event(
    State(shared): App,
    Reference((_, id)): Id,
    Body(event): Body<Event>,
) -> Result<Json<Value>> {
    let (store, session) = (&shared.store, find(&shared, &id).await?);
    let texts = event.content.iter().flatten().filter_map(|block| block["text"].as_str());
    let text = clip(&texts.collect::<Vec<_>>().join("\n"), usize::MAX);
    let (work, mut entries) = (store.work_on_session(&session.name).await?, Vec::new());
    match event.event_type.as_str() {
        "session_start" => {
            store.update_launcher_session(&id, Some(false), None, Some(now())).await?;
            entries.push(facts(&session, None));
        }
        "message" if event.role.as_deref() == Some("assistant") => {
            store.update_launcher_session(&id, None, Some(&text), None).await?;
            entries.extend(
                said(message(MessageKind::Assistant, &text), "│").into_iter().chain([facts(&session, Some(&text))]),
            );
        }
        // The prompt is shown already, and `post_tool` has all that `pre_tool` has.
        "message" | "pre_tool" => {}
        "post_tool" => entries.extend(call(&event)),
        "session_stop" => {
            store.update_launcher_session(&id, Some(true), None, None).await?;
            if let Some(work) = &work {
                store.note_session_stop(work.attempt, event.exit_code.unwrap_or(0) == 0, now()).await?;
            }
        }
        other => return Err(Problem::invalid(format!("there is no `event_type` {other}"))),
    }
    if let Some(work) = work {
        reports::append(&shared, &work, entries).await?;
    }
    Ok(ok())
}

/// The executor sends only the time, and drops its other events if this fails.
pub(super) async fn note_resumption(State(shared): App, Reference((_, id)): Id) -> Result<Json<Value>> {
    let session = LauncherSession { resumed_at: Some(now()), ..find(&shared, &id).await? };
    shared.store.update_launcher_session(&id, None, None, session.resumed_at).await?;
    Ok(Json(json!({"ok": true, "session": shown(&session)})))
}

pub(super) async fn list(State(shared): App) -> Result<Json<Value>> {
    let sessions = shared.store.launcher_sessions(None, MAX_LISTED).await?;
    Ok(Json(json!({"sessions": sessions.iter().map(shown).collect::<Vec<_>>()})))
}

pub(super) async fn by_name(State(shared): App, Reference((_, name)): Id) -> Result<Json<Value>> {
    let session = shared.store.launcher_sessions(Some(&clip(&name, MAX_NAME_BYTES)), 1).await?.pop();
    Ok(Json(json!({"session": shown(&session.ok_or_else(|| Problem::not_found("session", name))?)})))
}

pub(super) async fn get(State(shared): App, Reference((_, id)): Id) -> Result<Json<Value>> {
    Ok(Json(json!({"session": shown(&find(&shared, &id).await?)})))
}

pub(super) async fn status(State(shared): App, Reference((_, id)): Id) -> Result<Json<Value>> {
    let session = shared.store.launcher_session(&clip(&id, MAX_NAME_BYTES)).await?;
    Ok(Json(json!({"status": session.map_or(json!("not_existent"), |session| shown(&session)["status"].take())})))
}

pub(super) async fn result(State(shared): App, Reference((_, id)): Id) -> Result<Json<Value>> {
    match find(&shared, &id).await? {
        LauncherSession { is_finished: false, .. } => {
            Err(Problem::new(StatusCode::BAD_REQUEST, "the session has not finished"))
        }
        LauncherSession { result: None, .. } => Err(Problem::not_found("result of the session", id)),
        LauncherSession { result, .. } => Ok(Json(json!({"result": result}))),
    }
}

async fn find(shared: &Shared, id: &str) -> Result<LauncherSession> {
    shared.store.launcher_session(&clip(id, MAX_NAME_BYTES)).await?.ok_or_else(|| Problem::not_found("session", id))
}

fn shown(session: &LauncherSession) -> Value {
    json!({
        "session_id": session.id,
        "session_name": session.name,
        "status": if session.is_finished { "finished" } else { "running" },
        "project_dir": session.project_dir,
        "agent_name": session.agent_name,
        "created_at": session.created_at,
        "last_resumed_at": session.resumed_at,
    })
}

fn facts(session: &LauncherSession, summary: Option<&str>) -> Report {
    let (profile, session_id) = (Some(LABEL.to_owned()), Some(session.id.clone()));
    let summary = summary.map(|text| clip(text, MAX_SUMMARY_BYTES));
    Report::Conversation(Conversation { profile, session_id, summary, ..Conversation::default() }.into())
}

fn call(Event { tool_name, tool_input, tool_output, error, .. }: &Event) -> Vec<Report> {
    let (tool, tool_use_id) =
        (one_line(tool_name.as_deref().unwrap_or("?"), MAX_NAME_BYTES), Some(uuid::Uuid::now_v7().to_string()));
    let input = check_payload(tool_input, MAX_MESSAGE_BYTES).ok().map(|()| tool_input.clone());
    let call = Message {
        tool: Some(tool.clone()),
        tool_use_id: tool_use_id.clone(),
        input,
        ..message(MessageKind::ToolUse, &json_text(tool_input))
    };
    let (is_error, output) = (!error.is_null(), json_text(if error.is_null() { tool_output } else { error }));
    let result = Message { tool_use_id, is_error, ..message(MessageKind::ToolResult, &output) };
    said(call, &format!("→ {tool}")).into_iter().chain([Report::Message { message: result.into() }]).collect()
}

fn message(kind: MessageKind, text: &str) -> Message {
    Message::new(kind, 0, now(), clip(text, MAX_MESSAGE_BYTES))
}

/// In the conversation and in the log.
fn said(message: Message, sign: &str) -> [Report; 2] {
    let text = message.text.lines().map(|line| format!("{sign} {line}\n")).collect();
    [Report::Log(LogChunk { step_index: 0, text }), Report::Message { message: message.into() }]
}
