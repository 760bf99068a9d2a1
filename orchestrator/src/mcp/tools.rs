//! The tools.

use std::sync::Arc;

use axum::http::{Method, header, request::Parts};
use rmcp::{
    ServerHandler,
    handler::server::wrapper::Parameters,
    model::{CallToolResult, Extensions, Implementation, ServerCapabilities, ServerConfig},
    tool, tool_handler, tool_router,
};
use serde_json::{Value as Json, json};
use towline_protocol::{clip, json_text};

use super::{Api, Call, inputs::*};

/// Below what clients and proxies wait for an answer.
const MAX_WAIT_SECONDS: u32 = 40;
const MESSAGES_AT_ONCE: u32 = 50;
const MAX_TEXT_BYTES: usize = 2_000;
/// What a model's context is better off without.
const NOISE: [&str; 9] =
    ["context", "revision", "output", "labels", "key", "tolerated", "awaitsApproval", "workingTree", "plannedBefore"];

type Answer = Result<CallToolResult, String>;

#[derive(Clone)]
pub(super) struct Tools(Arc<dyn Api>);

#[tool_router]
impl Tools {
    pub(super) fn new(api: Arc<dyn Api>) -> Self {
        Self(api)
    }

    /// Start a coding agent on a prompt, or resume a session. It returns the run and its job at once; see get_job.
    #[tool]
    async fn run_task(&self, Parameters(task): Parameters<RunTask>, request: Extensions) -> Answer {
        self.post(&request, &["tasks"], json!(task)).await
    }

    /// Start a CI workflow. It returns the run and its jobs at once.
    #[tool]
    async fn run_workflow(&self, Parameters(run): Parameters<RunWorkflow>, request: Extensions) -> Answer {
        self.post(&request, &["runs"], json!(run)).await
    }

    /// A job's status and steps; of a task also its summary, cost and pull request (`prUrl`).
    #[tool(annotations(read_only_hint = true))]
    async fn get_job(
        &self,
        Parameters(GetJob { id, wait_seconds }): Parameters<GetJob>,
        request: Extensions,
    ) -> Answer {
        let mut job = self.get(&request, &["jobs", &id], Json::Null).await?;
        if let Some((seconds, run)) = wait_seconds.zip(job["runId"].as_str()).filter(|_| job["finishedAt"].is_null()) {
            self.get(&request, &["runs", run], json!({"wait": seconds.min(MAX_WAIT_SECONDS)})).await?;
            job = self.get(&request, &["jobs", &id], Json::Null).await?;
        }
        Ok(tidy(job))
    }

    /// The newest runs, with their jobs.
    #[tool(annotations(read_only_hint = true))]
    async fn list_jobs(&self, Parameters(mut filter): Parameters<ListJobs>, request: Extensions) -> Answer {
        filter.limit = Some(filter.limit.unwrap_or(10).min(50));
        let mut page = self.get(&request, &["runs"], json!(filter)).await?;
        leave_out(&mut page, &["steps", "summary", "outputs"]);
        Ok(tidy(page))
    }

    /// Stop a job. For one that has ended, `outcome` is `already_stopped`.
    #[tool]
    async fn cancel_job(&self, Parameters(OneJob { id }): Parameters<OneJob>, request: Extensions) -> Answer {
        self.post(&request, &["jobs", &id, "cancel"], json!({})).await
    }

    /// Branch a new task off a finished one, with its conversation and its files.
    #[tool]
    async fn fork_job(&self, Parameters(fork): Parameters<ForkJob>, request: Extensions) -> Answer {
        self.post(&request, &["tasks"], json!(fork)).await
    }

    /// Lines of a job's log.
    #[tool(annotations(read_only_hint = true))]
    async fn read_log(
        &self,
        Parameters(ReadLog { id, from, limit }): Parameters<ReadLog>,
        request: Extensions,
    ) -> Answer {
        let query = json!({"from": from, "tail": from.is_none(), "limit": limit.unwrap_or(100)});
        let page = self.get(&request, &["jobs", &id, "log", "lines"], query).await?;
        let lines = page["items"].as_array().into_iter().flatten().filter_map(|line| line["text"].as_str());
        let text = lines.collect::<Vec<_>>().join("\n");
        Ok(tidy(json!({"from": page["items"][0]["number"], "text": text, "next": page["next"]})))
    }

    /// The next 50 messages of a job's coding agent, each cut short.
    #[tool(annotations(read_only_hint = true))]
    async fn read_conversation(&self, Parameters(part): Parameters<ReadConversation>, request: Extensions) -> Answer {
        let query = json!({"after": part.after, "limit": MESSAGES_AT_ONCE});
        let lines = self.call(&request, &["jobs", &part.id, "messages"], query, None).await?;
        let messages: Result<Vec<Json>, _> = serde_json::Deserializer::from_slice(&lines).into_iter().collect();
        let mut messages = messages.map_err(|error| error.to_string())?;
        for message in messages.iter_mut().filter_map(Json::as_object_mut) {
            message.remove("input");
            message
                .entry("text")
                .and_modify(|text| *text = clip(text.as_str().unwrap_or_default(), MAX_TEXT_BYTES).into());
        }
        Ok(tidy(json!({"items": messages})))
    }

    /// The profiles that a task can have.
    #[tool(annotations(read_only_hint = true))]
    async fn list_profiles(&self, request: Extensions) -> Answer {
        self.get(&request, &["profiles"], Json::Null).await.map(tidy)
    }

    /// Check a repository out ahead of time. Give the `id` to run_task as `worktree`; an unused one expires.
    #[tool]
    async fn prepare_worktree(&self, Parameters(worktree): Parameters<PrepareWorktree>, request: Extensions) -> Answer {
        self.post(&request, &["worktrees"], json!(worktree)).await
    }
}

#[tool_handler]
impl ServerHandler for Tools {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("towline", env!("CARGO_PKG_VERSION")))
            .with_instructions("Runs coding-agent tasks and CI workflows on a fleet. A run has jobs; a task has one.")
    }
}

impl Tools {
    async fn get(&self, request: &Extensions, route: &[&str], query: Json) -> Result<Json, String> {
        serde_json::from_slice(&self.call(request, route, query, None).await?).map_err(|error| error.to_string())
    }

    async fn post(&self, request: &Extensions, route: &[&str], mut body: Json) -> Answer {
        body.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        let answer = self.call(request, route, Json::Null, Some(body)).await?;
        serde_json::from_slice(&answer).map(tidy).map_err(|error| error.to_string())
    }

    async fn call(
        &self,
        request: &Extensions,
        route: &[&str],
        query: Json,
        body: Option<Json>,
    ) -> Result<Vec<u8>, String> {
        let given = query.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        let call = Call {
            method: if body.is_some() { Method::POST } else { Method::GET },
            route: route.iter().map(|&segment| segment.to_owned()).collect(),
            query: given.map(|(name, value)| (name.clone(), json_text(value))).collect(),
            body,
            authorization: request.get::<Parts>().and_then(|parts| parts.headers.get(header::AUTHORIZATION)).cloned(),
        };
        self.0.call(call).await
    }
}

fn tidy(mut answer: Json) -> CallToolResult {
    leave_out(&mut answer, &NOISE);
    CallToolResult::structured(answer)
}

/// And what is null. `outputs` and `matrix` have a workflow's own names in them.
fn leave_out(json: &mut Json, keys: &[&str]) {
    match json {
        Json::Array(items) => items.iter_mut().for_each(|item| leave_out(item, keys)),
        Json::Object(fields) => fields.retain(|key, value| {
            if !["outputs", "matrix"].contains(&key.as_str()) {
                leave_out(value, keys);
            }
            !value.is_null() && !keys.contains(&key.as_str())
        }),
        _ => {}
    }
}
