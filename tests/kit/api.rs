//! A fleet's API, as its admin uses it.

use reqwest::{Method, RequestBuilder};
use serde::de::DeserializeOwned;
use towline_protocol::{
    AgentStatus,
    api::{Agent, CreatedToken},
};

use super::*;

impl Fleet {
    pub(crate) fn request_as(&self, token: &str, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/api/v1/{route}", self.url())).bearer_auth(token)
    }

    pub(crate) fn get(&self, route: &str) -> RequestBuilder {
        self.request_as(ADMIN_TOKEN, Method::GET, route)
    }

    pub(crate) fn post(&self, route: &str) -> RequestBuilder {
        self.request_as(ADMIN_TOKEN, Method::POST, route)
    }

    /// The body of the answer, which must have this status.
    pub(crate) async fn answer<T: DeserializeOwned>(request: RequestBuilder, status: u16) -> T {
        let response = request.send().await.unwrap();
        let (found, body) = (response.status(), response.text().await.unwrap());
        assert_eq!(found, status, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    pub(crate) async fn list<T: DeserializeOwned>(&self, route: &str) -> Vec<T> {
        Self::answer::<Page<T>>(self.get(route), 200).await.items
    }

    /// All runs, oldest first, once there are `count` and all have ended.
    pub(crate) async fn ended_runs(&self, count: usize) -> Vec<Run> {
        eventually(&format!("{count} runs have ended"), async || {
            let runs: Vec<Run> = self.list("runs").await;
            (runs.len() >= count && runs.iter().all(|run| run.status.is_final()))
                .then(|| runs.into_iter().rev().collect())
        })
        .await
    }

    /// Restarts the orchestrator, and waits for the polls of that start.
    pub(crate) async fn poll_anew(&mut self) {
        self.wait_for_polls().await;
        self.orchestrator.kill();
        sqlx::query("UPDATE repos SET poll_at = 0").execute(&mut self.database().await).await.unwrap();
        self.restart_orchestrator().await;
        self.wait_for_polls().await;
    }

    /// Until no poll is due, and so none is under way.
    pub(crate) async fn wait_for_polls(&self) {
        let mut database = self.database().await;
        super::until("the repositories have been polled", async || {
            let due = sqlx::query("SELECT 1 FROM repos WHERE poll_at = 0").fetch_optional(&mut database).await;
            due.unwrap().is_none()
        })
        .await;
    }

    pub(crate) async fn token(&self, role: &str) -> CreatedToken {
        Self::answer(self.post("tokens").json(&json!({"name": role, "role": role})), 201).await
    }

    pub(crate) async fn submit(&self, workflow: &Value) -> Run {
        self.submit_yaml(&workflow.to_string()).await
    }

    pub(crate) async fn submit_yaml(&self, workflow: &str) -> Run {
        Self::answer(self.post("runs").json(&json!({"workflow": workflow})), 201).await
    }

    pub(crate) async fn cancel(&self, run: &Run, force: bool) -> Run {
        Self::answer(self.post(&format!("runs/{}/cancel", run.id)).json(&json!({"force": force})), 202).await
    }

    pub(crate) async fn now(&self, run: &Run) -> Run {
        Self::answer(self.get(&format!("runs/{}", run.id)), 200).await
    }

    pub(crate) async fn finish(&self, run: &Run) -> Run {
        let run: Run = Self::answer(self.get(&format!("runs/{}?wait={}", run.id, DEADLINE.as_secs() - 5)), 200).await;
        assert!(run.status.is_final(), "{run:#?}");
        run
    }

    /// The finished run, and its first job's log.
    pub(crate) async fn run(&self, workflow: &Value) -> (Run, String) {
        self.run_yaml(&workflow.to_string()).await
    }

    pub(crate) async fn run_yaml(&self, workflow: &str) -> (Run, String) {
        let run = self.finish(&self.submit_yaml(workflow).await).await;
        let log = self.log(&run).await;
        (run, log)
    }

    /// Of the run's first job.
    pub(crate) async fn log(&self, run: &Run) -> String {
        self.log_part(run, "").await
    }

    pub(crate) async fn log_part(&self, run: &Run, query: &str) -> String {
        let response = self.get(&format!("jobs/{}/log?{query}", run.jobs[0].id)).send().await.unwrap();
        String::from_utf8(response.error_for_status().unwrap().bytes().await.unwrap().into()).unwrap()
    }

    pub(crate) async fn wait_for_log(&self, run: &Run, text: &str) {
        until(&format!("the log has `{text}`"), async || self.log(run).await.contains(text)).await;
    }

    pub(crate) async fn wait_for_job(&self, run: &Run, status: Status) -> Run {
        let has_status = async || Some(self.now(run).await).filter(|run| run.jobs[0].status == status);
        eventually(&format!("the job is {status}"), has_status).await
    }

    pub(crate) async fn wait_for_agent(&self, name: &str, status: AgentStatus) -> Agent {
        let find = async || {
            self.list::<Agent>("agents").await.into_iter().find(|agent| agent.name == name && agent.status == status)
        };
        eventually(&format!("{name} is {status}"), find).await
    }
}
