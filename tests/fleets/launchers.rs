//! The Agent Launcher's protocol, played by the test as a launcher, its executor and its clients.

use sqlx::Executor;

use super::*;

struct Launcher<'a>(&'a Fleet, String);

impl Fleet {
    fn as_launcher(&self, token: &str, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/launcher-api/{token}/{route}", self.url()))
    }

    /// With a body it is a POST.
    async fn as_client(&self, route: &str, body: Option<Value>, status: u16) -> Value {
        let request = self.as_launcher(ADMIN_TOKEN, if body.is_some() { Method::POST } else { Method::GET }, route);
        Self::answer(body.iter().fold(request, RequestBuilder::json), status).await
    }

    async fn launcher(&self) -> String {
        let answer: Value =
            Self::answer(self.as_launcher(&self.agent_token, Method::POST, "launcher/register"), 200).await;
        assert_eq!((&answer["poll_timeout_seconds"], &answer["heartbeat_interval_seconds"]), (&json!(30), &json!(60)));
        answer["launcher_id"].as_str().unwrap().to_owned()
    }

    async fn launcher_job(&self, kind: &str) -> String {
        let job = json!({"type": kind, "session_name": "fix", "prompt": "Fix ${{ it }}", "project_dir": "/srv/app"});
        let answer = self.as_client("jobs", Some(job), 200).await;
        assert_eq!(answer["status"], "pending");
        answer["job_id"].as_str().unwrap().to_owned()
    }

    async fn status_of(&self, job: &str) -> Value {
        self.as_client(&format!("jobs/{job}"), None, 200).await["status"].take()
    }
}

impl Launcher<'_> {
    async fn poll(&self) -> Value {
        Fleet::answer(
            self.0.as_launcher(&self.0.agent_token, Method::GET, &format!("launcher/jobs?launcher_id={}", self.1)),
            200,
        )
        .await
    }

    async fn post(&self, route: &str, mut body: Value, status: u16) -> Value {
        body["launcher_id"] = self.1.clone().into();
        Fleet::answer(self.0.as_launcher(&self.0.agent_token, Method::POST, route).json(&body), status).await
    }

    async fn report(&self, job: &str, what: &str) {
        assert_eq!(
            self.post(&format!("launcher/jobs/{job}/{what}"), json!({"error": "no disk"}), 200).await,
            json!({"ok": true})
        );
    }
}

#[tokio::test]
async fn a_session_is_a_task_and_its_launcher_outlives_a_restart() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let id = fleet.launcher().await;
    fleet.restart_orchestrator().await;
    let launcher = Launcher(&fleet, id);
    let (polled, job) = tokio::join!(launcher.poll(), fleet.launcher_job("start_session"));
    let fields = ["job_id", "type", "session_name", "prompt", "project_dir", "agent_name", "status"]
        .map(|key| &polled["job"][key]);
    assert_eq!(json!(fields), json!([job, "start_session", "fix", "Fix ${{ it }}", "/srv/app", null, "claimed"]));
    launcher.report(&job, "started").await;
    assert_eq!(fleet.status_of(&job).await, "running");

    let session = json!({"session_id": "s-1", "session_name": "fix"});
    assert_eq!(launcher.post("sessions", session.clone(), 200).await["session"]["status"], "running");
    launcher.post("sessions", session, 409).await;
    for event in [
        json!({"event_type": "message", "role": "user", "content": [{"type": "text", "text": "Fix it"}]}),
        json!({"event_type": "post_tool", "tool_name": "Bash", "tool_input": {"command": "ls"}, "tool_output": "a"}),
        json!({"event_type": "message", "role": "assistant", "content": [{"type": "text", "text": "Fixed"}]}),
        json!({"event_type": "session_stop", "exit_code": 0}),
    ] {
        fleet.as_client("sessions/s-1/result", None, 400).await;
        launcher.post("sessions/s-1/events", event, 200).await;
    }
    launcher.report(&job, "completed").await;
    assert_eq!(fleet.as_client("sessions/s-1/result", None, 200).await, json!({"result": "Fixed"}));
    assert_eq!(fleet.as_client("sessions/by-name/fix", None, 200).await["session"]["status"], "finished");
    assert_eq!(fleet.as_client("sessions", None, 200).await["sessions"][0]["session_id"], "s-1");
    let ended = fleet.as_client(&format!("jobs/{job}"), None, 200).await;
    assert!(ended["status"] == "completed" && ended["launcher_id"] == launcher.1 && ended["completed_at"].is_string());

    let task = &fleet.list::<Run>("runs").await[0].jobs[0];
    assert!(task.is_task() && task.task.conversation.summary.as_deref() == Some("Fixed"));
    let page = fleet.http.get(format!("{}/jobs/{job}", fleet.url())).bearer_auth(ADMIN_TOKEN).send().await.unwrap();
    assert_contains(&page.text().await.unwrap(), "<p>Fixed</p>");
    assert!(!fleet.orchestrator.stderr().contains(&fleet.agent_token));

    // Only the launcher that has its transcript can resume it.
    let resumed = fleet.launcher_job("resume_session").await;
    let (other, later) = (Launcher(&fleet, fleet.launcher().await), fleet.launcher_job("start_session").await);
    assert_eq!(
        (other.poll().await["job"]["job_id"].take(), launcher.poll().await["job"]["job_id"].take()),
        (json!(later), json!(resumed))
    );
    other.post(&format!("launcher/jobs/{resumed}/completed"), json!({}), 409).await;
}

#[tokio::test]
async fn reports_come_in_any_order_or_not_at_all_and_a_stop_is_passed_on() {
    let fleet = Fleet::without_agent(&[]).await;
    let launcher = Launcher(&fleet, fleet.launcher().await);
    for (reports, status) in [(["completed", "started"], "completed"), (["started", "failed"], "failed")] {
        let job = fleet.launcher_job("start_session").await;
        launcher.poll().await;
        for report in reports {
            launcher.report(&job, report).await;
        }
        assert_eq!(fleet.status_of(&job).await, status);
    }

    let job = fleet.launcher_job("start_session").await;
    launcher.poll().await;
    launcher.post("sessions", json!({"session_id": "s", "session_name": "fix"}), 200).await;
    launcher.post("sessions/s/events", json!({"event_type": "session_stop"}), 200).await;
    fleet.database().await.execute("UPDATE launcher_attempts SET stopped_at = 1").await.unwrap();
    launcher.post("launcher/heartbeat", json!({}), 200).await;
    assert_eq!(fleet.status_of(&job).await, "completed");

    let job = fleet.launcher_job("start_session").await;
    launcher.poll().await;
    launcher.report(&job, "started").await;
    let route = format!("jobs/{job}/stop");
    let (polled, stopped) = tokio::join!(launcher.poll(), fleet.as_client(&route, Some(json!({})), 200));
    assert_eq!(
        (polled, stopped),
        (json!({"stop_jobs": [job]}), json!({"ok": true, "job_id": job, "status": "stopping"}))
    );
    // Not the same order again.
    let (polled, next) = tokio::join!(launcher.poll(), fleet.launcher_job("start_session"));
    assert_eq!(polled["job"]["job_id"], next);
    launcher.report(&job, "stopped").await;
    assert_eq!(fleet.status_of(&job).await, "stopped");

    let dismiss = fleet.as_launcher(ADMIN_TOKEN, Method::DELETE, &format!("launchers/{}", launcher.1));
    assert_eq!(tokio::join!(launcher.poll(), Fleet::answer::<Value>(dismiss, 200)).0, json!({"deregistered": true}));
}

#[tokio::test]
async fn each_route_needs_its_role_and_no_answer_quotes_the_token() {
    let fleet = Fleet::without_agent(&[]).await;
    let (agent, viewer) = (&*fleet.agent_token, fleet.token("viewer").await.token);
    let other = format!("jobs/{}", fleet.submit(&steps(&["true"])).await.jobs[0].id);
    for (token, method, route, status) in [
        ("wrong", Method::POST, "launcher/register", 401),
        (viewer.expose(), Method::POST, "launcher/register", 403),
        (agent, Method::POST, "jobs", 403),
        (agent, Method::GET, "launcher/jobs?launcher_id=nobody", 401),
        (agent, Method::GET, "sessions/by-name/%00", 404),
        (agent, Method::GET, "no/route", 404),
        (agent, Method::PUT, "sessions", 405),
        (ADMIN_TOKEN, Method::GET, &other, 404),
        (ADMIN_TOKEN, Method::POST, "jobs", 422),
    ] {
        let answer: Value = Fleet::answer(fleet.as_launcher(token, method, route), status).await;
        assert!(!answer["detail"].as_str().unwrap().contains(token), "{answer}");
    }
}
